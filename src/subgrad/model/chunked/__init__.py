"""Expressions whose rows are those of a Dask array. Only users of Dask load this package."""
