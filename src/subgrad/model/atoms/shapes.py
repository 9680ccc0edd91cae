"""Linear functions that rearrange, pick or difference entries, as NumPy's of the same names do."""

from typing import Any

import numpy as np
from scipy import sparse

from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.model.atoms.base import printed, require_composable
from subgrad.model.atoms.sums import sum
from subgrad.model.curvature import Curvature, Monotonicity
from subgrad.model.data import whole_number
from subgrad.model.deferred import deferred_among
from subgrad.model.expression import Expression, as_expression
from subgrad.model.indexing import checked_axis

_BYTES_PER_ENTRY = 24.0


@printed
def multiply(left: Any, right: Any) -> Expression:
    """The elementwise product, as ``left * right``.

    Parameters
    ----------
    left, right : Expression or array
        One must be constant, and of one sign unless the other is affine.

    Returns
    -------
    Expression
        In the shape that they broadcast to.
    """
    if deferred_among(left, right) is not None:
        return left * right
    return as_expression(left) * as_expression(right)


@printed
def reshape(e: Any, shape: int | tuple[int, ...], order: str = "C") -> Expression:
    """The same entries in another shape.

    Parameters
    ----------
    e : Expression
    shape : int or tuple of int
        One length may be -1.
    order : {"C", "F"}
        Row by row, or column by column.

    Returns
    -------
    Expression
        Of the curvature of `e`.
    """
    e = as_expression(e)
    if order not in ("C", "F"):
        raise ModelError(f"order must be 'C' or 'F', not {order!r}")
    try:
        lengths = e.offset.reshape(shape).shape
    except (TypeError, ValueError):
        raise ModelError(f"{e} has shape {e.shape}, and cannot take the shape {shape}") from None
    if len(lengths) > 2:
        raise ModelError(f"expressions have at most two dimensions, not the shape {lengths}")
    return e.shaped(lengths) if order == "C" else e.T.shaped(lengths[::-1]).T


@printed
def vec(e: Any, order: str = "C") -> Expression:
    """The entries as a vector.

    Parameters
    ----------
    e : Expression
    order : {"C", "F"}
        Row by row, or column by column.

    Returns
    -------
    Expression
        Of the curvature of `e`.
    """
    return reshape(e, -1, order)


@printed
def diag(e: Any, k: int = 0) -> Expression:
    """A diagonal of a matrix, or the square matrix that has a vector as that diagonal.

    Parameters
    ----------
    e : Expression
        A single row or column counts as a vector.
    k : int
        How far above the main diagonal.

    Returns
    -------
    Expression
        A vector for a matrix, and a matrix for a vector.
    """
    e = as_expression(e)
    if not isinstance(k, int | np.integer):
        raise ModelError(f"diag needs a whole number k, not {k!r}")
    if e.ndim == 2 and 1 not in e.shape:
        rows = np.arange(max(-k, 0), min(e.shape[0], e.shape[1] - k))
        return e[rows, rows + k]
    order, entries = e.size + abs(int(k)), np.arange(e.size)
    positions = (entries + max(-k, 0)) * order + entries + max(k, 0)
    require_memory(_BYTES_PER_ENTRY * order**2, f"a diagonal matrix of order {order:,}")
    spread = sparse.csr_array((np.ones(e.size), (positions, entries)), shape=(order**2, e.size))
    return e.mapped(spread, (order, order))


@printed
def trace(e: Any) -> Expression:
    """The sum of the diagonal.

    Parameters
    ----------
    e : Expression
        A square matrix.

    Returns
    -------
    Expression
        A scalar of the curvature of `e`.
    """
    e = as_expression(e)
    if e.ndim != 2 or e.shape[0] != e.shape[1]:
        raise ModelError(f"trace needs a square matrix, and {e} has shape {e.shape}")
    return sum(diag(e))


@printed
def diff(e: Any, k: int = 1, axis: int = 0) -> Expression:
    """Differences between neighbouring entries.

    Parameters
    ----------
    e : Expression
        Affine.
    k : int
        How many times to take them.
    axis : int
        0 subtracts rows, and 1 columns.

    Returns
    -------
    Expression
        Affine, and shorter by `k` along `axis`.
    """
    e = as_expression(e)
    axis, k = checked_axis(axis, e.shape), whole_number(k, "k", least=0)
    if k >= e.shape[axis]:
        raise ModelError(f"diff needs k < {e.shape[axis]}, the length of that axis of {e}, not {k}")
    if k:
        require_composable("diff", Curvature.AFFINE, Monotonicity.NONE, e)
    for _ in range(k):
        e = e[:, 1:] - e[:, :-1] if axis else e[1:] - e[:-1]
    return e
