"""Weighted sums of the functions in `scalar`: in the objective, or held below a bound."""

from typing import TYPE_CHECKING, Self

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.terms import scalar
from subgrad.methods.conic.terms.base import Jacobian, Mask, Term
from subgrad.methods.conic.terms.epigraphs import bound_squares, table_bounds
from subgrad.methods.conic.terms.piecewise import far_slopes

if TYPE_CHECKING:
    from subgrad.methods.conic.expansion import Expansion


class Sum(Term):
    """The sum over rows of weights[i] times the function table[i] of u[i]."""

    def __init__(self, table: Array, weights: Array) -> None:
        self.size = len(weights)
        self._table, self._weights = table, weights
        self._out = np.zeros((3, self.size))
        self._logarithms = table[:, scalar.KIND] == scalar.NEGATIVE_LOG
        # Only a logarithm without a knot restricts its argument, to u >= 0.
        self._restricted = self._logarithms & (table[:, scalar.SHAPE] == 0)

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        scalar.prox_of_sum(self._table, self._weights, v, sigma, 0, self.size, 1.0, self._out)
        return self._out[0].copy()

    def jacobian(self) -> Jacobian:
        return Jacobian(self._out[1])

    @property
    def is_piecewise(self) -> bool:
        return bool((self._table[:, scalar.KIND] == scalar.PIECEWISE).all())

    def project(self, y: Array) -> None:
        np.clip(y, *self._limits(y), out=y)

    def drop(self, y: Array, rows: Mask) -> None:
        y[rows] = 0.0

    def conjugate(self, y: Array) -> float:
        return scalar.sum_of_conjugates(self._table, self._prices(y), np.ascontiguousarray(y))

    def moves(self, y: Array) -> Entries:
        low, high = self._limits(y)
        room = np.minimum(y - low, high - y)
        return Entries.diagonal(np.where(np.isinf(room), np.abs(y), room))

    def cone_form(self, expansion: "Expansion", u: Affine) -> None:
        for rows, value, softness in table_bounds(expansion, u, self._table):
            if softness is None:
                expansion.minimise(value.scaled(self._weights[rows]))
            else:
                expansion.minimise_squares(value, softness / self._weights[rows])

    def _prices(self, y: Array) -> Array:
        """Return the weight of each row's function in the Lagrangian."""
        return self._weights

    def _limits(self, y: Array) -> tuple[Array, Array]:
        """Return the range of each multiplier. Without a price it can serve only a restriction."""
        prices = self._prices(y)
        low, high = (
            np.multiply(prices, self._table[:, end], out=np.zeros(self.size), where=prices > 0)
            for end in (scalar.LOW, scalar.HIGH)
        )
        low[self._restricted] = -np.inf
        return low, high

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

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        scalar.project_on_bounds(self._table, self._weights, v, sigma, self._starts, self._out)
        return self._out[0].copy()

    def jacobian(self) -> Jacobian:
        return Jacobian(self._out[1], self._starts, self._out[2])

    def project(self, y: Array) -> None:
        y[self._heads] = np.maximum(y[self._heads], 0.0)
        super().project(y)

    def drop(self, y: Array, rows: Mask) -> None:
        whole = rows[self._heads] | np.logical_or.reduceat(rows & self._logarithms, self._heads)
        y[rows | (whole[self._group] & ~self._restricted)] = 0.0

    def moves(self, y: Array) -> Entries:
        # A price moves its whole group, in the column that its own row leaves empty.
        together = Entries(np.arange(self.size), self._heads[self._group], y)
        return Entries.join([super().moves(y), together])

    def cone_form(self, expansion: "Expansion", u: Affine) -> None:
        count, total = self._heads.size, u.take(self._heads)
        others = np.delete(np.arange(self.size), self._heads)
        for rows, value, softness in table_bounds(expansion, u.take(others), self._table[others]):
            groups, weights = self._group[others[rows]], self._weights[others[rows]]
            if softness is not None:
                roots = value.scaled(np.sqrt(weights / (2 * softness)))
                groups, places = np.unique(groups, return_inverse=True)
                levels = np.abs(expansion.offset_of(u.take(self._heads[groups])))
                value = bound_squares(expansion, roots, places, np.where(levels, levels, 1.0))
                weights = np.ones(groups.size)
            total += value.mixed(Entries(groups, np.arange(groups.size), weights), count)
        expansion.require_at_most_zero(total)

    def _prices(self, y: Array) -> Array:
        prices = y[self._heads][self._group] * self._weights
        prices[self._heads] = 0.0
        return prices

    def _limits(self, y: Array) -> tuple[Array, Array]:
        low, high = super()._limits(y)
        low[self._heads] = high[self._heads] = y[self._heads]
        return low, high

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

    def holds(self, u: Array) -> bool:
        out = np.zeros_like(self._out)
        scalar.project_on_bounds(
            self._table, self._weights, u, np.ones(self.size), self._starts, out
        )
        return not out[0][self.outward() != 0].any()

    def domain(self) -> Self:
        return self
