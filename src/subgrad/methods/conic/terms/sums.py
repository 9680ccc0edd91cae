"""Weighted sums of the functions in `scalar`: in the objective, or held below a bound."""

from typing import Self

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.terms import scalar
from subgrad.methods.conic.terms.base import Curvature, Mask, Term
from subgrad.methods.conic.terms.piecewise import far_slopes


class Sum(Term):
    """The sum over rows of weights[i] times the function table[i] of u[i]."""

    def __init__(self, table: Array, weights: Array) -> None:
        self.size = len(weights)
        self._table, self._weights = table, weights
        self._out = np.zeros((4, self.size))
        self._logarithms = table[:, scalar.KIND] == scalar.NEGATIVE_LOG
        # Only a logarithm without a knot restricts its argument, to u >= 0.
        self._restricted = self._logarithms & (table[:, scalar.SHAPE] == 0)

    def respond(self, v: Array, sigma: Array) -> Array:
        scalar.respond_sum(self._table, self._weights, v, sigma, 0, self.size, 1.0, self._out)
        return self._out[0].copy()

    def curvature(self) -> Curvature:
        return Curvature(self._out[1])

    def release(self, y: Array, rows: Mask) -> float:
        y[rows] = 0.0
        # The conjugate at 0 is minus the infimum, which is 0 for all but the logarithm.
        is_priced = self._priced(y)
        if (self._logarithms & (y == 0) & is_priced).any():
            return np.inf
        return float(self._out[3][(y != 0) & is_priced].sum())

    def _priced(self, y: Array) -> Mask:
        """Mark the rows whose function counts in the Lagrangian."""
        return np.ones(self.size, bool)

    def _far_slopes(self, du: Array, slack: Array) -> tuple[Array, Mask]:
        low, high = self._table[:, scalar.LOW], self._table[:, scalar.HIGH]
        slopes, blocked = far_slopes(low, high, du, slack)
        return self._weights * slopes, blocked

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        slopes, blocked = self._far_slopes(du, slack)
        return float(slopes.sum()), blocked

    def weights(self) -> Array:
        return self._weights

    def outward(self) -> Array:
        return -1.0 * self._restricted

    def domain(self) -> Self:
        table = np.zeros_like(self._table)
        table[self._restricted, scalar.LOW] = -np.inf
        return type(self)(table, self._weights)


class BoundedSums(Sum):
    """The constraints u[0] + a weighted sum of functions of u[1:] <= 0, one for each group."""

    def __init__(self, table: Array, weights: Array, sizes: Indices) -> None:
        super().__init__(table, weights)
        self._starts = np.concatenate([[0], sizes.cumsum()])
        self._heads = self._starts[:-1]
        self._group = np.arange(len(sizes)).repeat(sizes)

    def respond(self, v: Array, sigma: Array) -> Array:
        scalar.respond_bounded(self._table, self._weights, v, sigma, self._starts, self._out)
        return self._out[0].copy()

    def curvature(self) -> Curvature:
        return Curvature(self._out[1], self._starts, self._out[2])

    def release(self, y: Array, rows: Mask) -> float:
        whole = rows[self._heads] | np.logical_or.reduceat(rows & self._logarithms, self._heads)
        # At a price of zero, such a row's multiplier still serves its restriction.
        return super().release(y, rows | (whole[self._group] & ~self._restricted))

    def _priced(self, y: Array) -> Mask:
        return (y[self._heads] > 0)[self._group]

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        slopes, blocked = self._far_slopes(du, slack)
        slopes -= np.abs(slopes) * np.minimum(slack / (np.abs(du) + 1e-300), 1.0)
        slopes[self._heads] = du[self._heads] - slack[self._heads]
        rising = (np.add.reduceat(slopes, self._heads) > 0)[self._group]
        return 0.0, blocked | (rising & (slopes > 0))

    def weights(self) -> Array:
        return np.zeros(self.size)

    def outward(self) -> Array:
        change, is_smooth = np.zeros(self.size), self._table[:, scalar.KIND] != scalar.PIECEWISE
        change[self._heads] = np.logical_or.reduceat(is_smooth, self._heads)
        return change

    def domain(self) -> Self:
        return self
