"""Checking that weights on the cuts of the constraints prove them infeasible."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.cuts import Cuts

# The weighted slopes must cancel to this share of their size, for each variable.
_CANCELLATION = 1e-11


class Conflict(NamedTuple):
    """Weights under which the rows add up to something positive everywhere within the bounds."""

    weights: Array  # for each row
    margin: float  # that sum, over the sum of the rows' SLACK


def find_conflict(cuts: Cuts) -> Conflict | None:
    """The conflict behind a ray of the subproblem, if it survives a check on the cuts as made."""
    active = cuts.active
    groups, norms = cuts.index[at.GROUP, active], np.sqrt(cuts.book[at.NORM, active])
    ray = cuts.book[at.DIRECTION, : len(active)] * (groups < 0)
    ray[(groups == at.INEQUALITY) & (ray < 0.0)] = 0.0
    ray[np.abs(ray) * norms < 1e-11 * (np.abs(ray) @ norms)] *= 0.0
    if not (ray.any() and np.isfinite(ray).all()):
        return None
    ray /= np.abs(ray).max()
    for weights in (ray, _polished(cuts, ray)):
        if (weights[groups == at.INEQUALITY] >= 0.0).all():
            excess = _least_sum(cuts, weights) - _doubt(cuts, weights)
            if excess > 0.0:
                allowed = np.abs(weights) @ cuts.book[at.SLACK, active]
                return Conflict(cuts.by_row(weights), excess / max(allowed, 1e-300))
    return None


def _remainder(cuts: Cuts, weights: Array) -> tuple[Array, Array, Array]:
    """The weighted slope, the size of its terms, and the room to move against it."""
    slopes, points = cuts.slopes[cuts.active], cuts.points
    slope = weights @ slopes
    room = np.abs(np.where(slope > 0.0, points[at.FLOOR], points[at.CEILING]) - points[at.CENTRE])
    return slope, np.abs(weights) @ np.abs(slopes), room


def _least_sum(cuts: Cuts, weights: Array) -> float:
    """The least value of the weighted cuts within the bounds."""
    slope, bulk, room = _remainder(cuts, weights)
    has_cancelled = np.abs(slope) <= _CANCELLATION * bulk
    nearby = np.maximum(1.0, np.abs(cuts.points[at.CENTRE]))
    room = np.where(has_cancelled, np.minimum(room, nearby), room)
    return float(weights @ cuts.book[at.LEVEL, cuts.active] - np.abs(slope) @ room)


def _polished(cuts: Cuts, weights: Array) -> Array:
    """The nearest weights that cancel exactly for the variables that no bound stops."""
    slope, bulk, _ = _remainder(cuts, weights)
    is_open = (bulk > 0.0) & (np.abs(slope) <= 1e-5 * bulk)
    used = weights != 0.0
    if not is_open.any():
        return weights
    system = cuts.slopes[cuts.active[used]][:, is_open].T * weights[used] / bulk[is_open, None]
    correction = np.linalg.lstsq(system, system.sum(axis=1), rcond=1e-12)[0]
    polished = weights.copy()
    polished[used] *= 1.0 - correction
    return polished


def _doubt(cuts: Cuts, weights: Array) -> float:
    """How much of the weighted sum may be due to errors in the oracles' answers."""
    active = cuts.active
    slopes, rows = cuts.slopes[active], cuts.index[at.SOURCE, active]
    with np.errstate(over="ignore"):
        may_be_single = (slopes.astype(np.float32) == slopes).all(axis=1)
    may_be_single &= rows < cuts.counts[at.FIRST_LINEAR]
    errors = np.where(may_be_single, 2e-7, 1e-13) * cuts.book[at.SIZE, active]
    return float(np.abs(weights) @ (errors + cuts.sheet[at.NOISE, rows]))
