"""Sums, which are linear maps and need no atom of their own."""

from typing import Any

import numpy as np

from subgrad.errors import ModelError
from subgrad.model.atoms.base import deferrable
from subgrad.model.atoms.piecewise import abs
from subgrad.model.atoms.smooth import square
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression, as_expression


@deferrable
def sum(e: Any) -> Expression:
    """The sum of the entries of `e`, or of a list of expressions."""
    if isinstance(e, list | tuple):
        total = as_expression(0.0)
        for term in e:
            total += sum(term)
        return total
    e = as_expression(e)
    return np.ones(e.size) @ e


@deferrable
def mean(e: Any) -> Expression:
    """The mean of the entries of `e`."""
    e = as_expression(e)
    if not e.size:
        raise ModelError("mean of an empty vector is not defined")
    return sum(e) / e.size


@deferrable
def norm1(e: Any) -> Expression:
    """The sum of the absolute values of an affine `e`."""
    return sum(abs(_affine(e, "norm1")))


@deferrable
def sum_squares(e: Any) -> Expression:
    """The sum of the squares of an affine `e`."""
    return sum(square(_affine(e, "sum_squares")))


def _affine(e: Any, name: str) -> Expression:
    e = as_expression(e)
    if e.curvature is not Curvature.AFFINE:
        raise ModelError(
            f"{name} needs an affine argument to be known convex, and this one is {e.curvature}"
        )
    return e
