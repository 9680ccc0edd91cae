"""What the path-following method needs of each kind of row."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.alm.semidefinite.path.newton import NewtonMatrix


class Rows(NamedTuple):
    """Some rows of a form, with the typical sizes of their slacks and multipliers."""

    indices: Indices
    matrix: sparse.csr_array
    slack_units: Array
    y_units: Array


class Cone(ABC):
    """Some `rows` of u = A x + b, with slacks and multipliers `y` strictly inside their cones.

    A cone also holds its part of the direction being built. That starts with `aim`, as if x stood
    still, and each `follow` adds the effect dy = W du of a move of x.
    """

    rows: Indices
    y: Array
    #: The number of products of a slack and a multiplier. On the path they are all equal.
    degree: int

    @abstractmethod
    def violation(self, u: Array) -> float:
        """Return how far u is from the rows' domain, in their units. Call it before `begin`."""

    @abstractmethod
    def begin(self, u: Array, y: Array, depth: float) -> None:
        """Start near u and y, but `depth` units inside the cones."""

    @abstractmethod
    def linearise(self, u: Array) -> None:
        """Compute W and the residuals of the slacks, and clear the direction."""

    @abstractmethod
    def add_to(self, matrix: NewtonMatrix) -> None:
        """Add A'WA."""

    @abstractmethod
    def aim(self, target: float) -> Array:
        """Start a direction that takes each product to `target`, and return its dy.

        The direction before, if any, supplies the second-order term.
        """

    @abstractmethod
    def follow(self, du: Array) -> Array:
        """Add `du` to the direction, and return the change in dy."""

    @abstractmethod
    def rates(self) -> tuple[float, float]:
        """Return one over the steps that take the slacks, and the multipliers, to the boundary."""

    @abstractmethod
    def products(self, primal: float, dual: float) -> float:
        """Return the sum of the products after steps of these lengths."""

    @abstractmethod
    def move(self, primal: float, dual: float) -> None:
        """Take steps of these lengths."""


class Intervals(Cone):
    """Rows of a `Piecewise` term other than equalities: each y lies between `low` and `high`.

    Each finite end has a distance from y and a slack, and u = softness y - sum(sign * slack).
    """

    def __init__(self, part: Rows, limits: Array) -> None:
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
        self._distance = self._sign * (self.y[self._owner] - self._ends)
        fitted = np.maximum(self._sign * (self._softness * self.y - u)[self._owner], 0.0)
        self._slack = fitted + (depth**2 * part.slack_units * part.y_units / reach)[self._owner]

    def linearise(self, u: Array) -> None:
        self._residual = u - self._softness * self.y + self._by_row(self._sign * self._slack)
        self._weights = 1 / (self._softness + self._by_row(self._slack / self._distance))
        self._dy, self._wanted = np.zeros(self.rows.size), np.zeros(self.degree)

    def add_to(self, matrix: NewtonMatrix) -> None:
        matrix.add_rows(self._part.matrix, self._weights)

    def aim(self, target: float) -> Array:
        d_slack, d_distance = self._changes()
        self._wanted = (target - d_slack * d_distance) / self._distance - self._slack
        self._dy = self._weights * (self._residual + self._by_row(self._sign * self._wanted))
        return self._dy

    def follow(self, du: Array) -> Array:
        change = self._weights * du
        self._dy = self._dy + change
        return change

    def rates(self) -> tuple[float, float]:
        d_slack, d_distance = self._changes()
        primal, dual = -d_slack / self._slack, -d_distance / self._distance
        return primal.max(initial=0.0), dual.max(initial=0.0)

    def products(self, primal: float, dual: float) -> float:
        d_slack, d_distance = self._changes()
        return float((self._slack + primal * d_slack) @ (self._distance + dual * d_distance))

    def move(self, primal: float, dual: float) -> None:
        d_slack, d_distance = self._changes()
        self._slack += primal * d_slack
        self._distance += dual * d_distance
        self.y = self.y + dual * self._dy

    def _changes(self) -> tuple[Array, Array]:
        d_distance = self._sign * self._dy[self._owner]
        return self._wanted - self._slack * d_distance / self._distance, d_distance

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self._owner, values, self.rows.size)
