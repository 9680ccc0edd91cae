"""Atoms that are finite only where an argument is not negative.

Outside that domain a convex one is inf and a concave one -inf. On its edge the slope of `sqrt` and
`entr` is infinite, so they give the slope a little inside, whose cut is wrong by under 1e-12.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom, ConeBuilder, deferrable, printed
from subgrad.model.atoms.sums import sum_squares
from subgrad.model.curvature import Curvature, Monotonicity, Sign
from subgrad.model.expression import Expression, as_expression

_SQRT_EDGE, _ENTROPY_EDGE = 1e-24, 1e-16


class Restricted(Atom):
    """Its last argument must not be negative."""

    is_finite_on_edge = binds_unused_entries = True

    def domain(self) -> Expression:
        return self.args[-1]


class Sqrt(Restricted):
    name = "sqrt"
    curvature = Curvature.CONCAVE
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.INCREASING
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return np.where(z < 0, -np.inf, np.sqrt(np.abs(z)))

    def cone_form(self, cones: ConeBuilder) -> Expression:
        root, z = cones.variable(self.expression()), cones.affine(self.args[0])
        ones = as_expression(np.ones(self.size))
        cones.rotated(z, ones, root, like=(self.args[0], ones))
        return root

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i] = -np.inf if z[i] < 0 else math.sqrt(z[i])
            slope[i] = 0.5 / (math.sqrt(_SQRT_EDGE) if z[i] < _SQRT_EDGE else out[i])


class InvPos(Restricted):
    name = "inv_pos"
    sign = Sign.NONNEGATIVE
    monotonicity = Monotonicity.DECREASING
    is_elementwise = True
    is_finite_on_edge = False

    def value(self, z: Array) -> Array:
        return np.where(z <= 0, np.inf, 1.0 / z)

    def cone_form(self, cones: ConeBuilder) -> Expression:
        inverse, z = cones.variable(self.expression()), cones.affine(self.args[0])
        ones = as_expression(np.ones(self.size))
        cones.rotated(z, inverse, ones, like=(self.args[0], self.expression()))
        return inverse

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i] = np.inf if z[i] <= 0 else 1.0 / z[i]
            slope[i] = -out[i] * out[i]


class Entropy(Restricted):
    name = "entr"
    curvature = Curvature.CONCAVE
    is_elementwise = True

    def value(self, z: Array) -> Array:
        return np.where(z < 0, -np.inf, -z * np.log(np.where(z > 0, z, 1.0)))

    def cone_form(self, cones: ConeBuilder) -> Expression:
        entropy = cones.variable(self.expression())
        cones.exponential(entropy, cones.affine(self.args[0]), as_expression(np.ones(self.size)))
        return entropy

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i] = -np.inf if z[i] < 0 else 0.0 if z[i] == 0 else -z[i] * math.log(z[i])
            slope[i] = -1.0 - math.log(_ENTROPY_EDGE if z[i] < _ENTROPY_EDGE else z[i])


class QuadOverLin(Restricted):
    """Its arguments are the numerator's entries and the scalar denominator. 0 / 0 is 0."""

    name = "quad_over_lin"
    sign = Sign.NONNEGATIVE

    def monotonicity_in(self, position: int) -> Monotonicity:
        return Monotonicity.DECREASING if position else Monotonicity.WITH_MAGNITUDE

    def value(self, z: Array) -> float:
        squares, divisor = z[:-1] @ z[:-1], z[-1]
        if divisor <= 0 and not np.isnan(squares):
            return 0.0 if squares == divisor == 0 else np.inf
        return float(squares / divisor)

    def edge_margin(self, value_of: Callable[[Expression], Array]) -> float:
        return float(np.linalg.norm(value_of(self.args[0])))

    def cone_form(self, cones: ConeBuilder) -> Expression:
        ratio, (x, y) = cones.variable(self.expression()), map(cones.affine, self.args)
        cones.rotated(y, ratio, x, like=(self.args[1], self.expression()))
        return ratio

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        squares, divisor = 0.0, z[n - 1]
        for i in range(n - 1):
            squares += z[i] * z[i]
        inverse = 0.0 if divisor <= 0 else 1.0 / divisor
        is_outside = divisor < 0 or (divisor == 0 and squares > 0)
        out[0] = squares + np.inf if is_outside else squares * inverse
        for i in range(n - 1):
            slope[i] = 2.0 * z[i] * inverse
        slope[n - 1] = -out[0] * inverse


@deferrable
def sqrt(e: Any) -> Expression:
    """The square root, elementwise; -inf where e < 0.

    Parameters
    ----------
    e : Expression
        Concave or affine.

    Returns
    -------
    Expression
        Concave, in the shape of `e`.
    """
    return Sqrt(e).expression()


@deferrable
def inv_pos(e: Any) -> Expression:
    """1 / e, elementwise; inf where e ≤ 0.

    Parameters
    ----------
    e : Expression
        Concave or affine.

    Returns
    -------
    Expression
        Convex, in the shape of `e`.
    """
    return InvPos(e).expression()


@deferrable
def entr(e: Any) -> Expression:
    """−e·log(e), elementwise; 0 at 0, and -inf where e < 0.

    Parameters
    ----------
    e : Expression
        Affine.

    Returns
    -------
    Expression
        Concave, in the shape of `e`.
    """
    return Entropy(e).expression()


@printed
def quad_over_lin(x: Any, y: Any) -> Expression:
    """The sum of the squares of `x`, divided by `y`; inf where y ≤ 0, except that 0 / 0 is 0.

    Parameters
    ----------
    x : Expression
        Affine, or convex and nonnegative, or concave and nonpositive.
    y : Expression
        A concave or affine scalar.

    Returns
    -------
    Expression
        A convex scalar.
    """
    y = as_expression(y)
    if y.size != 1:
        raise ModelError(f"quad_over_lin divides by a scalar, and {y} has shape {y.shape}")
    if not y.is_constant:
        return QuadOverLin(x, y).expression()
    if y.offset[0] <= 0:
        raise ModelError(f"quad_over_lin divides by a positive number, not {y.offset[0]:g}")
    return sum_squares(x) / float(y.offset[0])
