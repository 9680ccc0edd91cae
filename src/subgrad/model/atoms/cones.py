"""Cones as constraints that have a value and a subgradient everywhere.

The *excess* of a point p over a cone K is the least t with p + t e in K, for a fixed e inside K
(Renegar 2016, "Efficient subgradient methods for general convex optimization"). It is finite,
sublinear, and negative exactly inside K, as -lambda_min is for the semidefinite cone. If n is an
inward normal of K at p + t e, then -n / (n·e) is a subgradient.

t is the root of a concave increasing function, so Newton's method rises to it from the left. It
starts just past `edge`, the least t at which the entries that must be nonnegative are.
"""

import math
from collections.abc import Callable

import numpy as np

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.norms import Norm2
from subgrad.model.expression import Expression

# For a point of size 1. A root nearer to the edge than this is the edge, to rounding.
_FIRST = 1e-20
_MOST_STEPS, _LEAST_STEP = 100, 1e-15


class ConeNorm(Norm2):
    """The norm in a second-order cone whose dual vector is wanted."""


class Excess(Atom):
    """One output for each cone. The first three arguments are vectors of the cones' entries."""

    is_elementwise = True
    centre: tuple[float, float, float]

    def _unit_points(self, z: Array) -> tuple[Array, Array]:
        points = z[: 3 * self.size].reshape(3, -1)
        size = np.abs(points).max(axis=0)
        return points / np.where(size == 0, 1.0, size), size


class ExponentialExcess(Excess):
    """Over the cone b exp(a / b) ≤ c. With B = b + t and C = c + t, B log(C / B) = a - t."""

    name = "exponential cone"
    centre = (-1.0, 1.0, 1.0)

    def value(self, z: Array) -> Array:
        (a, b, c), size = self._unit_points(z)
        edge = -np.minimum(b, c)

        def newton_step(u: Array) -> Array:
            B, C = (b + edge) + u, (c + edge) + u
            logarithm = np.log(C / B)
            return (a - edge - u - B * logarithm) / (logarithm + B / C)

        return size * (edge + _root(newton_step, self.size))

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(m):
            size = abs(z[i]) + abs(z[m + i]) + abs(z[2 * m + i])
            unit = 1.0 if size == 0 else size
            a, b, c = z[i] / unit, z[m + i] / unit, z[2 * m + i] / unit
            edge, u = -min(b, c), _FIRST
            # On the edge the normal is that of b ≥ 0 or c ≥ 0.
            slope[i], slope[m + i], slope[2 * m + i] = 0.0, -1.0 * (b <= c), -1.0 * (b > c)
            for _ in range(_MOST_STEPS):
                B, C = max(b - c, 0.0) + u, max(c - b, 0.0) + u
                logarithm = math.log(C / B)
                rate = logarithm + B / C
                step = (a - edge - u - B * logarithm) / rate
                if step > 0 or u > _FIRST:
                    slope[i], slope[m + i] = 1.0 / rate, (1.0 - logarithm) / rate
                    slope[2 * m + i] = -B / C / rate
                if not step > _LEAST_STEP * u:
                    break
                u += step
            out[i] = size * (edge + u)


class PowerExcess(Excess):
    """Over the cone a^α b^(1 - α) ≥ |c|. The fourth argument is the constant α."""

    name = "power cone"
    centre = (1.0, 1.0, 0.0)

    def __init__(self, a: Expression, b: Expression, c: Expression, exponents: Array) -> None:
        super().__init__(a, b, c, exponents)

    @property
    def exponents(self) -> Array:
        return self.args[3].offset

    def value(self, z: Array) -> Array:
        (a, b, c), size = self._unit_points(z)
        edge, alpha = -np.minimum(a, b), self.exponents

        def newton_step(u: Array) -> Array:
            A, B = (a + edge) + u, (b + edge) + u
            mean = A**alpha * B ** (1 - alpha)
            return (np.abs(c) / mean - 1) / (alpha / A + (1 - alpha) / B)

        return size * (edge + _root(newton_step, self.size))

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(m):
            size = abs(z[i]) + abs(z[m + i]) + abs(z[2 * m + i])
            unit = 1.0 if size == 0 else size
            a, b, c, alpha = z[i] / unit, z[m + i] / unit, z[2 * m + i] / unit, z[3 * m + i]
            u, by_a, by_b, mean = _FIRST, 1.0, 1.0, 1.0
            for _ in range(_MOST_STEPS):
                A, B = max(a - b, 0.0) + u, max(b - a, 0.0) + u
                mean, by_a, by_b = A**alpha * B ** (1.0 - alpha), alpha / A, (1.0 - alpha) / B
                step = (abs(c) / mean - 1.0) / (by_a + by_b)
                if not step > _LEAST_STEP * u:
                    break
                u += step
            out[i] = size * (u - min(a, b))
            slope[i], slope[m + i] = -by_a / (by_a + by_b), -by_b / (by_a + by_b)
            # On the edge, a ≥ 0 or b ≥ 0 is what binds.
            slope[2 * m + i] = (u > _FIRST) * math.copysign(1.0, c) / (mean * (by_a + by_b))
            slope[3 * m + i] = 0.0


def _root(newton_step: Callable[[Array], Array], count: int) -> Array:
    u = np.full(count, _FIRST)
    for _ in range(_MOST_STEPS):
        step = newton_step(u)
        is_moving = step > _LEAST_STEP * u
        if not is_moving.any():
            break
        u = np.where(is_moving, u + step, u)
    return u
