"""Primal-dual Newton steps along the central path: how `alm` begins on a semidefinite model."""
