"""SciPy's conventions for `minimize`."""

from subgrad.interfaces.scipy.method import minimize

__all__ = ["minimize"]
