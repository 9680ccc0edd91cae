"""Looking for weights on the cuts of the constraints that prove them infeasible."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.least_squares import nonnegative_fit

# The weighted slopes must cancel to this share of their size, for each variable.
_CANCELLATION = 2e-14
_MOST_INACTIVE = 300  # cuts that may join the active ones in a conflict
_LONGEST_LEAD = 1e4  # times the size of the centre


class Conflict(NamedTuple):
    """Weights under which the rows add up to something positive everywhere within the bounds."""

    weights: Array  # for each row
    margin: float  # that sum, over the sum of the rows' SLACK


class Combination:
    """A weighted sum of constraint cuts, which is at most 0 wherever the constraints hold."""

    def __init__(self, cuts: Cuts, slots: Indices, weights: Array) -> None:
        self._cuts, self._slots, self._weights = cuts, slots, weights
        slopes, points = cuts.slopes[slots], cuts.points
        self._slope, self._bulk = weights @ slopes, np.abs(weights) @ np.abs(slopes)
        # The move against the slope as far as the bounds allow.
        self._descent = np.where(self._slope > 0.0, points[at.FLOOR], points[at.CEILING])
        self._descent -= points[at.CENTRE]
        self._level = float(weights @ cuts.book[at.LEVEL, slots])
        self._allowed = float(np.abs(weights) @ cuts.book[at.SLACK, slots])

    @classmethod
    def of_active(cls, cuts: Cuts, weights: Array) -> "Combination":
        """The constraints' part of weights on the active cuts, without the negligible ones."""
        active = cuts.active
        groups = cuts.index[at.GROUP, active]
        is_valid = (groups == at.EQUALITY) | ((groups == at.INEQUALITY) & (weights > 0.0))
        weights = np.where(is_valid & np.isfinite(weights), weights, 0.0)
        weights /= np.abs(weights).max() or 1.0
        shares = np.abs(weights) * np.sqrt(cuts.book[at.NORM, active])
        is_used = (weights != 0.0) & ((shares == 0.0) | (shares >= 1e-11 * shares.sum()))
        return cls(cuts, active[is_used], weights[is_used])

    def conflict(self) -> Conflict | None:
        """The proof of infeasibility, if this is one."""
        cuts, room = self._cuts, np.abs(self._descent)
        has_cancelled = np.abs(self._slope) <= _CANCELLATION * self._bulk
        nearby = np.maximum(1.0, np.abs(cuts.points[at.CENTRE]))
        room = np.where(has_cancelled, np.minimum(room, nearby), room)
        least = self._level - float(np.abs(self._slope) @ room) - self._doubt()
        if not least > 0.0:
            return None
        rows = cuts.index[at.SOURCE, self._slots]
        weights = np.bincount(rows, self._weights, cuts.sheet.shape[1])
        return Conflict(weights / np.abs(weights).max(), least / max(self._allowed, 1e-300))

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
        longest = _LONGEST_LEAD * max(1.0, np.abs(self._cuts.points[at.CENTRE]).max())
        return move * min(1.0, longest / np.abs(move).max())

    def refined(self) -> "Combination":
        """The weights on all recent cuts that best cancel the slope where no bound stops it.

        The subproblem works with products of slopes, and so sees only half of their digits.
        """
        cuts = self._cuts
        slots, signs = _candidates(cuts)
        is_stopped = np.isfinite(self._descent) & (np.abs(self._slope) > 1e-5 * self._bulk)
        slopes = signs[:, None] * cuts.slopes[slots]
        levels = signs * cuts.book[at.LEVEL, slots]
        levels += slopes[:, is_stopped] @ self._descent[is_stopped]
        unit = self._level + self._slope[is_stopped] @ self._descent[is_stopped]
        if not unit > 0.0:
            return self
        scales = np.where(self._bulk > 0.0, self._bulk, np.abs(slopes).max(axis=0))
        is_open = ~is_stopped & (scales > 0.0)
        system = np.vstack([(slopes[:, is_open] / scales[is_open]).T, levels / unit])
        lengths = np.maximum(np.linalg.norm(system, axis=0), 1e-300)
        target = np.append(np.zeros(len(system) - 1), 1.0)
        if not np.isfinite(lengths).all():
            return self
        present = np.bincount(self._slots, self._weights, len(cuts.slopes))[slots]
        weights = nonnegative_fit(
            system / lengths, target, np.maximum(signs * present, 0.0) * lengths
        )
        is_used = weights > 1e-16 * weights.max()
        return Combination(cuts, slots[is_used], (signs * weights / lengths)[is_used])

    def _doubt(self) -> float:
        """How much of the sum may be due to errors in the oracles' answers."""
        cuts, rows = self._cuts, self._cuts.index[at.SOURCE, self._slots]
        precision = np.maximum(2.0 * cuts.sheet[at.PRECISION, rows], 1e-13)
        errors = precision * cuts.book[at.SIZE, self._slots] + 10.0 * cuts.sheet[at.NOISE, rows]
        return float(np.abs(self._weights) @ errors)


def _candidates(cuts: Cuts) -> tuple[Indices, Array]:
    """The constraints' active and latest cuts, with signs: an equality comes once with each."""
    held = np.flatnonzero(cuts.index[at.GROUP, : cuts.counts[at.CUTS]] < 0)
    recency = np.where(cuts.index[at.POSITION, held] >= 0, np.inf, cuts.book[at.USED, held])
    slots = held[np.argsort(-recency, kind="stable")[: len(cuts.active) + _MOST_INACTIVE]]
    mirrored = slots[cuts.index[at.GROUP, slots] == at.EQUALITY]
    return np.concatenate([slots, mirrored]), np.repeat([1.0, -1.0], [len(slots), len(mirrored)])
