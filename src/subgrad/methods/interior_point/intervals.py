"""Linear inequalities, absolute values and squares on the central path."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.interior_point.cone import Cone, ScaledRows
from subgrad.methods.interior_point.newton import NewtonMatrix


class Intervals(Cone):
    """Rows of a `Piecewise` term other than equalities: each y lies between `low` and `high`.

    Each finite end pairs a slack with its distance from y, and u = softness y - sum(sign slack).
    """

    def __init__(self, part: ScaledRows, limits: Array) -> None:
        self._part, self.rows = part, part.indices
        self._low, self._high, self._softness = limits
        below, above = (np.flatnonzero(np.isfinite(end)) for end in limits[:2])
        self._owner = np.concatenate([below, above])
        self._sign = np.repeat([1.0, -1.0], [below.size, above.size])
        self._ends = np.concatenate([self._low[below], self._high[above]])
        self.degree = self._owner.size

    def violation(self, u: Array) -> float:
        is_hard = np.isinf(self._high) & (self._softness == 0)
        return (u / self._part.slack_units)[is_hard].max(initial=0.0)

    def begin(self, u: Array, y: Array, depth: float) -> None:
        part, low, high = self._part, self._low, self._high
        reach = np.minimum(depth * part.y_units, min(depth, 1.0) * (high - low) / 2)
        self.y = np.clip(y, low + reach, high - reach)
        fitted = np.maximum(self._sign * (self._softness * self.y - u)[self._owner], 0.0)
        slack = fitted + (depth**2 * part.slack_units * part.y_units / reach)[self._owner]
        self.pair = np.array([slack, self._sign * (self.y[self._owner] - self._ends)])

    def linearise(self, u: Array) -> None:
        slack, distance = self.pair
        self.residual = u - self._softness * self.y + self._by_row(self._sign * slack)
        self._weights = 1 / (self._softness + self._by_row(slack / distance))

    def add_to(self, matrix: NewtonMatrix) -> None:
        matrix.add_rows(self._part.matrix, self._weights)

    def scaled(self, du: Array) -> Array:
        return np.sqrt(self._weights) * du

    def wanted(self, target: float, change: Array) -> Array:
        return (target - change[0] * change[1]) / self.pair[1]

    def respond(self, du: Array, wanted: Array | float) -> tuple[Array, Array]:
        dy = self._weights * (du + self._by_row(self._sign * wanted))
        d_distance = self._sign * dy[self._owner]
        return dy, np.array([wanted - self.pair[0] / self.pair[1] * d_distance, d_distance])

    def rates(self, change: Array) -> Array:
        return (-change / self.pair).max(axis=1, initial=-np.inf)

    def move(self, du: Array, dy: Array, change: Array) -> None:
        self.pair, self.y = self.pair + change, self.y + dy

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self._owner, values, self.rows.size)
