"""Elementwise atoms with kinks."""

from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom, deferrable
from subgrad.model.data import finite_number
from subgrad.model.expression import Expression, as_expression, broadcast


class Abs(Atom):
    name = "abs"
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
    is_elementwise = True
    is_monotone = True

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
    is_elementwise = True
    is_monotone = True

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
    """|e|, elementwise, of an affine `e`."""
    return Abs(e).expression()


@deferrable
def pos(e: Any) -> Expression:
    """max(e, 0), elementwise, of a convex `e`."""
    return Pos(e).expression()


@deferrable
def pinball(e: Any, q: float) -> Expression:
    """The quantile loss max(q·e, (q − 1)·e), elementwise, of an affine `e`; 0 ≤ q ≤ 1."""
    q = finite_number(q, "q")
    if not 0 <= q <= 1:
        raise ModelError(f"pinball needs a quantile q in [0, 1], not {q:g}")
    return Pinball(e, parameters=(q,)).expression()


@deferrable
def maximum(*expressions: Any) -> Expression:
    """The elementwise maximum of convex expressions and constants."""
    if not expressions:
        raise ModelError("maximum needs at least one argument")
    return Maximum(*broadcast(*map(as_expression, expressions))).expression()
