"""Differentiable elementwise atoms."""

import math
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom, deferrable
from subgrad.model.atoms.piecewise import Abs
from subgrad.model.curvature import Curvature, Monotonicity, Sign
from subgrad.model.data import finite_number
from subgrad.model.expression import Expression


class Square(Atom):
    name = "square"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.WITH_MAGNITUDE
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return z * z

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i] = z[i] * z[i]
            slope[i] = 2.0 * z[i]


class Power(Atom):
    """|z| ** p. Parameters: (p,), with p > 1."""

    name = "power"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.WITH_MAGNITUDE
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return np.abs(z) ** self.parameters[0]

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        p = parameters[0]
        for i in range(n):
            size = np.fabs(z[i])
            lowered = size * size * size if p == 4.0 else size ** (p - 1.0)
            out[i] = lowered * size
            slope[i] = math.copysign(p * lowered, z[i])


class Exp(Atom):
    name = "exp"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.INCREASING
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return np.exp(z)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i] = slope[i] = math.exp(z[i])


class Log(Atom):
    """Parameters: (knot,). Below a positive knot the tangent there replaces the logarithm.

    With the knot at 0 it is the plain logarithm, and -inf outside its domain.
    """

    name = "log"
    curvature = Curvature.CONCAVE
    monotonicity = Monotonicity.INCREASING
    is_elementwise = True

    def value(self, z: Array) -> Array:
        (knot,) = self.parameters
        logarithm = np.log(np.maximum(z, knot))
        return logarithm + np.minimum(z - knot, 0.0) / knot if knot else logarithm

    def domain(self) -> Expression | None:
        return None if self.parameters[0] else self.args[0]

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        knot = parameters[0]
        for i in range(n):
            touching = knot if z[i] <= knot else z[i]
            out[i] = math.log(touching)
            slope[i] = 1.0 / touching
            if z[i] < knot and knot > 0:
                out[i] += (z[i] - knot) / knot


class Huber(Atom):
    """Parameters: (M,), with M > 0."""

    name = "huber"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.WITH_MAGNITUDE
    is_elementwise = True

    def value(self, z: Array) -> Array:
        (limit,) = self.parameters
        return np.where(np.abs(z) <= limit, z * z, 2 * limit * np.abs(z) - limit**2)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        limit = parameters[0]
        for i in range(n):
            clipped = limit if z[i] > limit else (-limit if z[i] < -limit else z[i])
            out[i] = clipped * (2.0 * z[i] - clipped)
            slope[i] = 2.0 * clipped


class Logistic(Atom):
    name = "logistic"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.INCREASING
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return np.logaddexp(0.0, z)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            small = math.exp(-np.fabs(z[i]))
            out[i] = math.log1p(small) + (z[i] if z[i] > 0 else 0.0)
            slope[i] = (1.0 if z[i] > 0 else small) / (1.0 + small)


@deferrable
def square(e: Any) -> Expression:
    """e², elementwise.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    return Square(e).expression()


@deferrable
def power(e: Any, p: float) -> Expression:
    """|e| to the power p, elementwise.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.
    p : float
        At least 1.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    p = finite_number(p, "p")
    if p < 1:
        raise ModelError(f"power needs p >= 1 to be convex, not {p:g}; see sqrt and inv_pos")
    atom = Abs(e) if p == 1 else Square(e) if p == 2 else Power(e, parameters=(p,))
    return atom.expression()


@deferrable
def exp(e: Any) -> Expression:
    """The exponential, elementwise.

    Parameters
    ----------
    e : Expression
        Convex or affine.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    return Exp(e).expression()


@deferrable
def log(e: Any) -> Expression:
    """The natural logarithm, elementwise; -inf where e ≤ 0.

    Parameters
    ----------
    e : Expression
        Concave or affine.

    Returns
    -------
    Expression
        Concave, in the shape of `e`.
    """
    return Log(e, parameters=(0.0,)).expression()


@deferrable
def huber(e: Any, M: float = 1) -> Expression:
    """e² where |e| ≤ M and 2M|e| − M² elsewhere, elementwise.

    Parameters
    ----------
    e : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.
    M : float
        Positive.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    limit = finite_number(M, "M")
    if limit <= 0:
        raise ModelError(f"huber needs M > 0, not {limit:g}")
    return Huber(e, parameters=(limit,)).expression()


@deferrable
def logistic(e: Any) -> Expression:
    """log(1 + exp(e)), elementwise.

    Parameters
    ----------
    e : Expression
        Convex or affine.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    return Logistic(e).expression()
