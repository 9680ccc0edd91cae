"""The modelling layer: expressions, atoms, oracles and constraints."""
