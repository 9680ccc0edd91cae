"""Expressions, atoms, oracles and constraints, with their curvature."""

from subgrad.model.operators import connect_operators

connect_operators()
