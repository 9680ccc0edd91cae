"""The Euclidean and maximum norms, and `norm`, which chooses among all of them."""

import math
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms import largest
from subgrad.model.atoms.base import ColumnAtom, along, deferrable, printed
from subgrad.model.atoms.singular import NuclearNorm, sigma_max
from subgrad.model.atoms.sums import norm1
from subgrad.model.curvature import Monotonicity, Sign
from subgrad.model.deferred import Deferred
from subgrad.model.expression import Expression, as_expression


class Norm2(ColumnAtom):
    name = "norm2"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.WITH_MAGNITUDE

    def value(self, z: Array) -> Array | float:
        return np.linalg.norm(self.columns(z), axis=0) if self.shape else float(np.linalg.norm(z))

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        if m == 1:
            # Apart, since a loop with a known stride is vectorised.
            squares = 0.0
            for i in range(n):
                squares += z[i] * z[i]
            out[0] = math.sqrt(squares)
            inverse = 1.0 / out[0] if squares > 0 else 0.0
            for i in range(n):
                slope[i] = inverse * z[i]
            return
        for column in range(m):
            squares = 0.0
            for i in range(column, n, m):
                squares += z[i] * z[i]
            out[column] = math.sqrt(squares)
            inverse = 1.0 / out[column] if squares > 0 else 0.0
            for i in range(column, n, m):
                slope[i] = inverse * z[i]


class NormInf(ColumnAtom):
    name = "norm_inf"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.WITH_MAGNITUDE

    def value(self, z: Array) -> Array:
        return np.abs(self.columns(z)).max(axis=0)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for column in range(m):
            first_largest, top = column, 0.0
            for i in range(column, n, m):
                slope[i] = 0.0
                if np.fabs(z[i]) > top or z[i] != z[i]:
                    first_largest, top = i, np.fabs(z[i])
            out[column] = top
            if top > 0:
                slope[first_largest] = math.copysign(1.0, z[first_largest])


@deferrable
def norm2(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The Euclidean norm of a vector; of a whole matrix, `sigma_max`.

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
    e = as_expression(e)
    if axis is None and e.ndim == 2 and 1 not in e.shape:
        return sigma_max(e).shaped((1, 1) if keepdims else ())
    return along(lambda z: Norm2(z).expression(), e, axis, keepdims)


@deferrable
def norm_inf(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The largest absolute value of an entry.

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
    return along(lambda z: NormInf(z).expression(), e, axis, keepdims)


@printed
def norm(e: Any, p: float | str = 2, axis: int | None = None, keepdims: bool = False) -> Expression:
    """A norm of a vector or a matrix, as in ``numpy.linalg.norm``.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.
    p : {1, 2, "inf", "fro", "nuc"}
        Of a whole matrix, 1 and "inf" give the largest absolute column and row sum, 2 the largest
        singular value, and "nuc" the sum of the singular values; these two need an affine `e`.
    axis : int, optional
        Gives the vector norm of each column (0) or each row (1).
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Convex; a scalar unless `axis` is given.
    """
    kind = p.lower() if isinstance(p, str) else "inf" if np.isscalar(p) and p == np.inf else p
    if not (np.isscalar(kind) and kind in (1, 2, "inf", "fro", "nuc")):
        raise ModelError(f"norm takes p = 1, 2, 'inf', 'fro' or 'nuc', not {p!r}")
    e = e if isinstance(e, Deferred) else as_expression(e)
    if kind in ("fro", "nuc") and axis is not None:
        raise ModelError(f"the {kind!r} norm is of a whole matrix, so it takes no axis")
    if len(e.shape) < 2 or axis is not None or kind == 2:
        if kind == "nuc" and e.size > 1:
            raise ModelError(f"the 'nuc' norm needs a matrix, and {e} has shape {e.shape}")
        return (norm1 if kind == 1 else norm_inf if kind == "inf" else norm2)(e, axis, keepdims)
    if kind == "fro":
        result = norm2(e.shaped((e.size,)))
    elif kind == "nuc":
        result = NuclearNorm(e).expression()
    else:
        result = largest.max(norm1(e, axis=0 if kind == 1 else 1))
    return result.shaped((1, 1)) if keepdims else result
