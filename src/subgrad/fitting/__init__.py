"""Quantile regression and support vector machines, as problems and as saved models.

The estimators and the ``fit`` command both build on this package, which needs no extra.
"""
