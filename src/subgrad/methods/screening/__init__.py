"""Exact screening of tall piecewise linear losses, in memory or on Dask."""
