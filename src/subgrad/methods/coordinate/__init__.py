"""Coordinate descent for penalised linear models of wide, sparse data."""
