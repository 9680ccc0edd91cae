"""A scale for each variable, learned from how its slope changes and how far it moves."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.metrics.base import Metric, set_scales
from subgrad.structs import routine, subroutine

_SCALE_RANGE = 1e14  # a scale stays within this factor of the others
_CANCELLED = 1e-10  # of a slope's largest entry; a smaller one may be only rounding
_SLOPE_SHARE = 0.01  # slopes count towards the scales too, since linear rows have no changes
_IDLE_SHARE = 0.3  # a variable that a bound has held still counts as moving this much
_FIXED_STEPS = 150
_FIXED_TRIAL = 4  # the smooth pairs that the secant metric needs then
_SPACING = 1.15  # new scales cost a factorisation, so they come ever more rarely
# Their logarithms' spread, below which the secant metric uses none: noise in the scales would
# scatter the clusters of eigenvalues that it profits from.
_SIGNIFICANT, _FIRST_NOISE = 0.8, 10.0  # the latter in its square, over the number of steps
_LEAST_RESCALING = 0.25  # in the logarithm of a scale


def guess_scales(metric: Metric, slope: Array, x: Array) -> None:
    """Take the first scales from the sizes of a slope at the start x, and of x itself."""
    products = slope * x
    if len(metric.basis) and products.min() > products.max() / math.sqrt(_SCALE_RANGE):
        slope = np.sqrt(slope / x)
    metric.vector[:] = np.where(slope > _CANCELLED * slope.max(), slope, 0.0)
    _normalise(metric)
    metric.scale[:] = metric.vector
    metric.changes[:], metric.vector[:] = 0.0, slope
    learn_slope(metric)


def fix_scales(metric: Metric, widths: Array) -> None:
    """Measure steps against the widths of a box, and learn other scales only if that is slow.

    Learned ones would let a variable whose slope has been 0 so far cross the box at no cost.
    """
    metric.vector[:] = np.divide(1.0, widths, out=np.zeros(len(widths)), where=widths > 0.0)
    _normalise(metric)
    metric.scale[:], metric.fixed_until = metric.vector, _FIXED_STEPS
    metric.secant.trial = _FIXED_TRIAL


@subroutine
def _add_squares(sums: Array, vector: Array, scale: Array, weight: float, is_slope: bool) -> float:
    """Add the squares of a vector over its squared length in scaled variables; return that."""
    square = 0.0
    for i in range(len(sums)):
        square += (vector[i] * scale[i] if is_slope else vector[i] / scale[i]) ** 2
    if math.isfinite(square) and math.isfinite(weight / square):
        for i in range(len(sums)):
            sums[i] += weight / square * vector[i] ** 2
    return square


@routine
def learn_slope(metric: Metric) -> float:
    """Take in the slope in `vector`, and return its length in scaled variables."""
    sums, slope = metric.changes, metric.vector
    return math.sqrt(_add_squares(sums, slope, metric.scale, _SLOPE_SHARE, True))


@routine
def _normalise(metric: Metric) -> None:
    """Turn the sizes of slopes in `vector` into scales with a geometric mean of 1.

    A size of 0, or nearly, says nothing, and gets that mean.
    """
    sizes, largest, logarithms, known = metric.vector, 0.0, 0.0, 0
    for i in range(len(sizes)):
        largest = max(largest, sizes[i])
    for i in range(len(sizes)):
        if sizes[i] > largest / _SCALE_RANGE:
            logarithms, known = logarithms + math.log(sizes[i]), known + 1
    mean = math.exp(logarithms / max(known, 1))
    for i in range(len(sizes)):
        sizes[i] = mean / sizes[i] if sizes[i] > largest / _SCALE_RANGE else 1.0


@routine
def rescale(metric: Metric, may_grow: bool) -> None:
    """Scale each variable by how much its slope changes, set against how far it moves."""
    scale, learned, n = metric.scale, metric.vector, len(metric.scale)
    if metric.updates < metric.fixed_until:
        return
    idle = 0.0
    for i in range(n):
        idle += _IDLE_SHARE * metric.moves[i] / scale[i] ** 2 / n
    for i in range(n):
        moves = metric.moves[i] + (idle or 1.0) * scale[i] ** 2
        # Equal powers would give the secant equation, which is too bold at a kink.
        learned[i] = (metric.changes[i] ** 2 / moves) ** (1 / 6)
    _normalise(metric)
    farthest = variance = 0.0
    for i in range(n if metric.secant.is_on else 0):
        variance += math.log(learned[i]) ** 2 / n
    is_noise = variance < _SIGNIFICANT**2 * (1.0 + _FIRST_NOISE / metric.updates)
    for i in range(n if metric.secant.is_on and is_noise else 0):
        learned[i] = 1.0
    for i in range(n):
        learned[i] = learned[i] if may_grow else min(learned[i], scale[i])
        farthest = max(farthest, learned[i] / scale[i], scale[i] / learned[i])
    if farthest > math.exp(_LEAST_RESCALING):
        set_scales(metric)


@routine
def learn_scales(metric: Metric, is_serious: bool) -> None:
    """Take in the latest move and change."""
    _add_squares(metric.changes, metric.change, metric.scale, 1.0, True)
    _add_squares(metric.moves, metric.move, metric.scale, 1.0, False)
    metric.updates += 1
    if metric.updates >= metric.next_look and (
        is_serious or not (len(metric.basis) or metric.secant.is_on)
    ):
        metric.next_look = _SPACING * metric.updates
        rescale(metric, is_serious)
