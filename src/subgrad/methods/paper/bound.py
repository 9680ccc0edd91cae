"""A lower bound on the optimum from the cuts that the steps have seen (Nesterov 2009).

A step at x weighs the rows r = (f₀, f, Ax − b) by w, with w ≥ 0 but on the equalities, and finds a
subgradient g of wᵀr. By convexity every feasible y has

    w₀·f₀(y) ≥ wᵀr(y) ≥ wᵀr(x) + gᵀ(y − x).

A weighted sum of such cuts, divided by its sum of w₀, is an affine function below f₀ on the
feasible set. Its least value within the bounds is at most the optimum.
"""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.model.model import Model

# The shares of a new cut that are tried in a mixture with the aggregate of the earlier ones.
_SHARES = (0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
_ROUNDING = 4 * float(np.finfo(np.float64).eps)


class Minorant(NamedTuple):
    """f₀(y) ≥ value + s·(y − centre) at any feasible y, for an s within `slope` ± `slope_error`."""

    centre: Array
    value: float
    slope: Array
    slope_error: Array

    def about(self, centre: Array) -> "Minorant":
        """The same cut, written about another centre."""
        shift = centre - self.centre
        error = self.slope_error @ np.abs(shift) + _ROUNDING * abs(self.value)
        return self._replace(centre=centre, value=self.value + self.slope @ shift - error)

    def mixed(self, other: "Minorant", share: float) -> "Minorant":
        """The convex combination with `share` of another cut about the same centre."""
        return Minorant(
            self.centre,
            (1 - share) * self.value + share * other.value,
            (1 - share) * self.slope + share * other.slope,
            (1 - share) * self.slope_error + share * other.slope_error,
        )


class LowerBound:
    """The best bound so far, in `value`, and the aggregate cut that proves it."""

    def __init__(self, model: Model) -> None:
        self.value = -np.inf
        self._lower, self._upper = model.variable.lower, model.variable.upper
        self._aggregate: Minorant | None = None
        # Along a variable with no bound at all, only a slope of exactly zero would prove anything.
        is_bounded = (np.isfinite(self._lower) | np.isfinite(self._upper)).all()
        self.is_provable = bool(is_bounded) and not model.is_known_nonconvex

    def add(self, cut: Minorant) -> None:
        """Keep the mixture of `cut` and the aggregate that gives the highest bound."""
        if not self.is_provable:
            return
        with np.errstate(over="ignore", invalid="ignore"):
            earlier = None if self._aggregate is None else self._aggregate.about(cut.centre)
            self._consider(cut)
            if earlier is not None:
                for share in _SHARES:
                    self._consider(earlier.mixed(cut, share))

    def _consider(self, cut: Minorant) -> None:
        # The steepest that the cut may fall towards each bound, times the distance to it.
        slopes = np.concatenate([cut.slope_error + cut.slope, cut.slope_error - cut.slope])
        distances = np.concatenate([cut.centre - self._lower, self._upper - cut.centre])
        falls = ~(slopes <= 0)  # a NaN stays in, and spoils the bound
        value = cut.value - slopes[falls] @ distances[falls]
        if self.value < value < np.inf:
            self.value, self._aggregate = float(value), cut
