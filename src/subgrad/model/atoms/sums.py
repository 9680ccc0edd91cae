"""Sums, which are linear maps and need no atom of their own."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from subgrad.errors import ModelError
from subgrad.model.atoms.base import along, deferrable, require_composable
from subgrad.model.atoms.piecewise import abs
from subgrad.model.atoms.smooth import square
from subgrad.model.curvature import Curvature, Monotonicity
from subgrad.model.expression import Expression, as_expression
from subgrad.model.indexing import checked_axis


@deferrable
def sum(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The sum of the entries.

    Parameters
    ----------
    e : Expression or list of Expression
        Of a list, all the entries of all its items are added.
    axis : int, optional
        0 gives one value for each column, and 1 one for each row.
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Of the curvature of `e`; a scalar unless `axis` is given.
    """
    if isinstance(e, list | tuple | Iterator) and axis is None and not keepdims:
        total = as_expression(0.0)
        for term in e:
            total += sum(term)
        return total
    e = as_expression(e)
    if axis is None or e.ndim < 2:
        return along(lambda z: z @ np.ones(z.size), e, axis, keepdims)
    axis = checked_axis(axis, e.shape)
    totals = e.mapped_along(np.ones((1, e.shape[axis])), axis)
    return totals if keepdims else totals.shaped((totals.size,))


@deferrable
def mean(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The mean of the entries.

    Parameters
    ----------
    e : Expression
    axis : int, optional
        0 gives one value for each column, and 1 one for each row.
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Of the curvature of `e`; a scalar unless `axis` is given.
    """
    e = as_expression(e)
    if not e.size:
        raise ModelError("mean of an empty vector is not defined")
    totals = sum(e, axis, keepdims)
    return totals / (e.size // totals.size)


@deferrable
def norm1(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The sum of the absolute values of the entries.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.
    axis : int, optional
        0 gives one value for each column, and 1 one for each row.
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Convex; a scalar unless `axis` is given.
    """
    require_composable("norm1", Curvature.CONVEX, Monotonicity.WITH_MAGNITUDE, e)
    return sum(abs(e), axis, keepdims)


@deferrable
def sum_squares(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The sum of the squares of the entries.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.
    axis : int, optional
        0 gives one value for each column, and 1 one for each row.
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Convex; a scalar unless `axis` is given.
    """
    require_composable("sum_squares", Curvature.CONVEX, Monotonicity.WITH_MAGNITUDE, e)
    return sum(square(e), axis, keepdims)
