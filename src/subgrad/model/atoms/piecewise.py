"""Elementwise atoms with kinks."""

from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom, deferrable, printed, require_composable
from subgrad.model.curvature import Curvature, Monotonicity, Sign
from subgrad.model.data import finite_number
from subgrad.model.deferred import Deferred, is_dask
from subgrad.model.expression import Expression, as_expression, broadcast


class Abs(Atom):
    name = "abs"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.WITH_MAGNITUDE
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return np.abs(z)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i] = np.fabs(z[i])
            slope[i] = 1.0 if z[i] > 0 else (-1.0 if z[i] < 0 else 0.0)


class Pos(Atom):
    name = "pos"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.INCREASING
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return np.maximum(z, 0.0)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i] = 0.0 if z[i] <= 0 else z[i]
            slope[i] = 0.0 if z[i] <= 0 else 1.0


class Pinball(Atom):
    """Parameters: (q,)."""

    name = "pinball"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.WITH_MAGNITUDE
    is_elementwise = True

    def value(self, z: Array) -> Array:
        (q,) = self.parameters
        return np.maximum(q * z, (q - 1) * z)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        q = parameters[0]
        for i in range(n):
            slope[i] = q if z[i] >= 0 else q - 1
            out[i] = slope[i] * z[i]


class Maximum(Atom):
    """Its arguments all have its own shape."""

    name = "maximum"
    monotonicity = Monotonicity.INCREASING
    is_elementwise = True

    def __init__(self, *args: Expression) -> None:
        super().__init__(*args)
        is_nonnegative = any(argument.sign.is_nonnegative for argument in args)
        is_nonpositive = all(argument.sign.is_nonpositive for argument in args)
        self.sign = Sign(is_nonnegative + 2 * is_nonpositive)

    def value(self, z: Array) -> Array:
        return z.reshape(len(self.args), self.size).max(axis=0)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(m):
            first_largest = i
            j = i
            while j < n:
                slope[j] = 0.0
                if z[j] > z[first_largest] or z[j] != z[j]:
                    first_largest = j
                j += m
            out[i] = z[first_largest]
            slope[first_largest] = 1.0


@deferrable
def abs(e: Any) -> Expression:
    """|e|, elementwise.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    return Abs(e).expression()


@deferrable
def pos(e: Any) -> Expression:
    """max(e, 0), elementwise.

    Parameters
    ----------
    e : Expression
        Convex or affine.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    return Pos(e).expression()


@printed
def neg(e: Any) -> Expression:
    """max(−e, 0), elementwise.

    Parameters
    ----------
    e : Expression
        Concave or affine.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    require_composable("neg", Curvature.CONVEX, Monotonicity.DECREASING, e)
    return pos(negative(e))


@deferrable
def pinball(e: Any, q: float) -> Expression:
    """The quantile loss max(q·e, (q − 1)·e), elementwise.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.
    q : float
        The quantile, from 0 to 1.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    q = finite_number(q, "q")
    if not 0 <= q <= 1:
        raise ModelError(f"pinball needs a quantile q in [0, 1], not {q:g}")
    return Pinball(e, parameters=(q,)).expression()


@deferrable
def maximum(*expressions: Any) -> Expression:
    """The elementwise maximum.

    Parameters
    ----------
    *expressions : Expression or array
        Convex or affine.

    Returns
    -------
    Expression
        Convex, in the shape that they broadcast to.
    """
    if not expressions:
        raise ModelError("maximum needs at least one argument")
    return Maximum(*broadcast(*map(as_expression, expressions))).expression()


@printed
def minimum(*expressions: Any) -> Expression:
    """The elementwise minimum.

    Parameters
    ----------
    *expressions : Expression or array
        Concave or affine.

    Returns
    -------
    Expression
        Concave, in the shape that they broadcast to.
    """
    if not expressions:
        raise ModelError("minimum needs at least one argument")
    require_composable("minimum", Curvature.CONCAVE, Monotonicity.INCREASING, *expressions)
    return -maximum(*map(negative, expressions))


def negative(e: Any) -> Any:
    """−e, for anything that an atom takes."""
    return -e if isinstance(e, Deferred) or is_dask(e) else -as_expression(e)
