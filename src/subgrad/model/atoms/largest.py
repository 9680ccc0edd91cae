"""Atoms that pick out the largest entries of a vector."""

import math
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import (
    Atom,
    ColumnAtom,
    ConeBuilder,
    along,
    deferrable,
    printed,
    require_composable,
)
from subgrad.model.atoms.piecewise import Maximum, negative, pos
from subgrad.model.atoms.smooth import exp
from subgrad.model.atoms.sums import sum
from subgrad.model.curvature import Curvature, Monotonicity, Sign
from subgrad.model.data import finite_number
from subgrad.model.expression import Expression


class ColumnMax(ColumnAtom):
    name = "max along an axis"
    monotonicity = Monotonicity.INCREASING
    kernel = staticmethod(Maximum.kernel)  # the elementwise maximum of the rows

    def __init__(self, e: Expression) -> None:
        super().__init__(e)
        self.sign = self.args[0].sign

    def value(self, z: Array) -> Array:
        return self.columns(z).max(axis=0)


class Max(ColumnMax):
    """The largest entry of a vector, whose entries a method may treat as separate pieces."""

    name = "max"


class LogSumExp(ColumnAtom):
    name = "log_sum_exp"
    monotonicity = Monotonicity.INCREASING

    def __init__(self, e: Expression) -> None:
        super().__init__(e)
        self.sign = Sign.NONNEGATIVE if self.args[0].sign.is_nonnegative else Sign.UNKNOWN

    def value(self, z: Array) -> Array:
        return np.logaddexp.reduce(self.columns(z))

    def cone_form(self, cones: ConeBuilder) -> Expression:
        # log(s) is the least of t + s exp(-t) - 1.
        level = cones.variable(self.expression())
        return level - 1.0 + sum(exp(self.args[0] - level), axis=0)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for column in range(m):
            top = z[column]
            for i in range(column, n, m):
                top = z[i] if z[i] > top else top
            total = 0.0
            for i in range(column, n, m):
                slope[i] = math.exp(z[i] - top)
                total += slope[i]
            for i in range(column, n, m):
                slope[i] /= total
            out[column] = top + math.log(total)


class SumLargest(Atom):
    """Parameters: (k,), with 0 < k < the argument's length. A fraction takes part of an entry."""

    name = "sum_largest"
    monotonicity = Monotonicity.INCREASING

    def __init__(self, e: Any, k: float) -> None:
        super().__init__(e, parameters=(k,))
        self.sign = self.args[0].sign

    def cone_form(self, cones: ConeBuilder) -> Expression:
        # The least of k t + Σ max(zᵢ - t, 0) is at the kth largest entry.
        (e,), (k,) = self.args, self.parameters
        level = cones.variable(e, lambda z: np.sort(z)[-math.ceil(k)], size=1)
        return k * level + sum(pos(e - level))

    def value(self, z: Array) -> float:
        shares = np.clip(self.parameters[0] - np.arange(len(z)), 0.0, 1.0)
        return float(shares @ np.sort(z)[::-1])

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        # Quickselect, with `slope` as scratch, finds the smallest entry that takes part.
        rank = math.ceil(parameters[0]) - 1
        for i in range(n):
            slope[i] = z[i]
        low, high = 0, n - 1
        while low < high:
            pivot, left, right = slope[rank], low, high
            while left <= right:
                while slope[left] > pivot:
                    left += 1
                while slope[right] < pivot:
                    right -= 1
                if left <= right:
                    slope[left], slope[right] = slope[right], slope[left]
                    left, right = left + 1, right - 1
            low = left if right < rank else low
            high = right if rank < left else high
        threshold = slope[rank]
        unshared = parameters[0]
        for i in range(n):
            slope[i] = 1.0 if z[i] > threshold else 0.0
            unshared -= slope[i]
        out[0] = 0.0
        for i in range(n):
            if z[i] == threshold and unshared > 0:
                slope[i] = 1.0 if unshared > 1 else unshared
                unshared -= slope[i]
            out[0] += slope[i] * z[i]


@deferrable
def max(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The largest entry.

    Parameters
    ----------
    e : Expression
        Convex or affine.
    axis : int, optional
        0 gives one value for each column, and 1 one for each row.
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Convex; a scalar unless `axis` is given.
    """
    _require_axis("max", axis)
    require_composable("max", Curvature.CONVEX, Monotonicity.INCREASING, e)
    return along(lambda z: (ColumnMax if z.ndim == 2 else Max)(z).expression(), e, axis, keepdims)


@printed
def min(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """The smallest entry.

    Parameters
    ----------
    e : Expression
        Concave or affine.
    axis : int, optional
        0 gives one value for each column, and 1 one for each row.
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Concave; a scalar unless `axis` is given.
    """
    _require_axis("min", axis)
    require_composable("min", Curvature.CONCAVE, Monotonicity.INCREASING, e)
    return -max(negative(e), axis, keepdims)


@deferrable
def log_sum_exp(e: Any, axis: int | None = None, keepdims: bool = False) -> Expression:
    """log(Σ exp(eᵢ)).

    Parameters
    ----------
    e : Expression
        Convex or affine.
    axis : int, optional
        0 gives one value for each column, and 1 one for each row.
    keepdims : bool
        Keep the reduced axes, with length 1.

    Returns
    -------
    Expression
        Convex; a scalar unless `axis` is given.
    """
    return along(lambda z: LogSumExp(z).expression(), e, axis, keepdims)


@deferrable
def sum_largest(e: Any, k: float) -> Expression:
    """The sum of the k largest entries.

    Parameters
    ----------
    e : Expression
        Convex or affine.
    k : float
        Positive, and at most the number of entries. A fraction takes part of the next entry.

    Returns
    -------
    Expression
        A convex scalar.
    """
    k = finite_number(k, "k")
    atom = SumLargest(e, k)
    length = atom.args[0].size
    if not 0 < k <= length:
        raise ModelError(f"sum_largest needs 0 < k <= {length}, the vector's length, not {k:g}")
    return atom.expression() if k < length else sum(e)


def _require_axis(name: str, axis: Any) -> None:
    if isinstance(axis, Expression | float | np.ndarray):
        raise ModelError(f"{name} takes one expression and an axis; {name}imum compares several")
