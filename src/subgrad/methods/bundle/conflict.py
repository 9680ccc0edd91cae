"""Looking for weights on the cuts of the constraints that prove them infeasible."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.cuts import ROUNDING_EXCESS, Cuts
from subgrad.methods.bundle.least_squares import nonnegative_fit
from subgrad.methods.bundle.masters.base import Aggregate
from subgrad.methods.bundle.rows import EQUALITY, INEQUALITY, ROUNDING

# The weighted slopes must cancel to this share of their size, for each variable.
_CANCELLATION = 2e-14
_MOST_INACTIVE = 300  # cuts that may join the active ones in a conflict
_LONGEST_LEAD = 1e4  # times the size of the centre
_NEGLIGIBLE = 1e-11  # a cut's share of the combination
_STOPPED = 1e-5  # a slope above this share of its size is left for a bound to stop
_NOISE_MARGIN = 10.0


class Conflict(NamedTuple):
    """Weights under which the rows add up to something positive everywhere within the bounds."""

    weights: Array  # for each row
    margin: float  # that sum, over the sum of the rows' units
    slope: Array  # of that sum
    serials: Indices  # of its cuts
    cut_weights: Array

    @classmethod
    def of_aggregate(cls, aggregate: Aggregate) -> "Conflict":
        """From multipliers that a master problem has proven to be a ray."""
        cuts, rows = aggregate.cuts, aggregate.cuts.rows
        size = np.abs(aggregate.multiplier[rows.first_constraint :]).max(initial=0.0) or 1.0
        serials, weights = cuts.serial[: cuts.count].copy(), aggregate.weights[: cuts.count] / size
        return cls(aggregate.multiplier / size, np.inf, aggregate.slope / size, serials, weights)


class Combination:
    """A weighted sum of constraint cuts, which is at most 0 wherever the constraints hold."""

    def __init__(self, cuts: Cuts, chosen: Indices, weights: Array) -> None:
        self._cuts, self._chosen, self._weights = cuts, chosen, weights
        slopes, rows = cuts.slopes(chosen), cuts.rows
        self._slope, self._bulk = weights @ slopes, np.abs(weights) @ np.abs(slopes)
        # The move against the slope as far as the bounds allow.
        self._descent = np.where(self._slope > 0.0, rows.lower, rows.upper) - rows.centre.x
        self._level = float(weights @ cuts.level[chosen])
        self._allowed = float(np.abs(weights) @ rows.unit[cuts.row[chosen]])

    @classmethod
    def of_active(cls, cuts: Cuts, active: Indices, weights: Array) -> "Combination":
        """The constraints' part of weights on the active cuts, without the negligible ones."""
        groups = cuts.rows.group[cuts.row[active]]
        is_valid = (groups == EQUALITY) | ((groups == INEQUALITY) & (weights > 0.0))
        weights = np.where(is_valid & np.isfinite(weights), weights, 0.0)
        weights /= np.abs(weights).max(initial=0.0) or 1.0
        shares = np.abs(weights) * cuts.norm[active]
        is_used = (weights != 0.0) & ((shares == 0.0) | (shares >= _NEGLIGIBLE * shares.sum()))
        return cls(cuts, active[is_used], weights[is_used])

    def conflict(self) -> Conflict | None:
        """The proof of infeasibility, if this is one."""
        cuts, room = self._cuts, np.abs(self._descent)
        has_cancelled = np.abs(self._slope) <= _CANCELLATION * self._bulk
        nearby = np.maximum(1.0, np.abs(cuts.rows.centre.x))
        room = np.where(has_cancelled, np.minimum(room, nearby), room)
        least = self._level - float(np.abs(self._slope) @ room) - self._doubt()
        if not least > 0.0:
            return None
        weights = np.bincount(cuts.row[self._chosen], self._weights, len(cuts.rows.group))
        margin = least / self._allowed if self._allowed else np.inf
        size, serials = np.abs(weights).max(), cuts.serial[self._chosen]
        return Conflict(weights / size, margin, self._slope / size, serials, self._weights / size)

    def lead(self, tol: float) -> Array | None:
        """If this misses being a proof by a slight slope, a long move against that slope.

        Either the rows hold out there, or the cuts made there cancel the slope.
        """
        is_open = np.isinf(self._descent) & (np.abs(self._slope) > _CANCELLATION * self._bulk)
        if not (is_open.any() and self._level > tol * self._allowed + self._doubt()):
            return None
        scales = self._bulk[is_open]
        move = np.zeros(len(is_open))
        move[is_open] = -self._slope[is_open] / scales / scales
        move *= self._level / -(self._slope @ move)
        longest = _LONGEST_LEAD * max(1.0, np.abs(self._cuts.rows.centre.x).max())
        return move * min(1.0, longest / np.abs(move).max())

    def refined(self) -> "Combination":
        """The weights on all recent cuts that best cancel the slope where no bound stops it.

        The subproblem works with products of slopes, and so sees only half of their digits.
        """
        cuts = self._cuts
        chosen, signs = _candidates(cuts)
        is_stopped = np.isfinite(self._descent) & (np.abs(self._slope) > _STOPPED * self._bulk)
        slopes = signs[:, None] * cuts.slopes(chosen)
        levels = signs * cuts.level[chosen]
        levels += slopes[:, is_stopped] @ self._descent[is_stopped]
        unit = self._level + self._slope[is_stopped] @ self._descent[is_stopped]
        if not unit > 0.0:
            return self
        scales = np.where(self._bulk > 0.0, self._bulk, np.abs(slopes).max(axis=0))
        is_open = ~is_stopped & (scales > 0.0)
        system = np.vstack([(slopes[:, is_open] / scales[is_open]).T, levels / unit])
        lengths = np.maximum(np.linalg.norm(system, axis=0), np.finfo(float).tiny)
        target = np.append(np.zeros(len(system) - 1), 1.0)
        if not np.isfinite(lengths).all():
            return self
        present = np.bincount(self._chosen, self._weights, cuts.count)[chosen]
        weights = nonnegative_fit(
            system / lengths, target, np.maximum(signs * present, 0.0) * lengths
        )
        is_used = weights > 0.5 * ROUNDING * weights.max()
        return Combination(cuts, chosen[is_used], (signs * weights / lengths)[is_used])

    def _doubt(self) -> float:
        """How much of the sum may be due to errors in the oracles' answers."""
        rows, own = self._cuts.rows, self._cuts.row[self._chosen]
        precision = np.maximum(2.0 * rows.precision[own], ROUNDING_EXCESS)
        errors = precision * self._cuts.size[self._chosen] + _NOISE_MARGIN * rows.noise[own]
        return float(np.abs(self._weights) @ errors)


def _candidates(cuts: Cuts) -> tuple[Indices, Array]:
    """The constraints' active and latest cuts, with signs: an equality comes once with each."""
    groups = cuts.rows.group[cuts.row[: cuts.count]]
    held = np.flatnonzero(groups < 0)
    recency = np.where(cuts.is_active[held], np.inf, cuts.last_used[held])
    chosen = held[
        np.argsort(-recency, kind="stable")[: cuts.is_active[held].sum() + _MOST_INACTIVE]
    ]
    mirrored = chosen[groups[chosen] == EQUALITY]
    return np.concatenate([chosen, mirrored]), np.repeat([1.0, -1.0], [len(chosen), len(mirrored)])
