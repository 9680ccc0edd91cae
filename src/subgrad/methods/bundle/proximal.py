"""The proximal term dᵀH⁻¹d / 2t. Only this module changes the parameter t, or has H learn.

t follows Kiwiel's (1990) proximity control. The rules for H = BBᵀ are in `metrics`.

Invariants:
- t is within a fixed range; so are the scales S, and so is the condition of S⁻¹B.
- Between serious steps H never grows, in any direction. t grows only by `lengthen`, and each time
  its floor at least doubles, so that it happens finitely often.
"""

import math

from subgrad.methods.bundle.metrics.base import Metric, metric_norm
from subgrad.methods.bundle.metrics.diagonal import learn_scales
from subgrad.methods.bundle.metrics.dilation import DILATION, dilate, recondition
from subgrad.methods.bundle.vectors import copy, dot
from subgrad.structs import Struct, routine

_T_RANGE = 1e100  # t stays within this factor of its first value
_MOST_CHANGE = 10.0  # of t in one step
_GOOD_RATIO = 0.5  # achieved over predicted decrease: above it t may grow
_BAD_RATIO = -5.0  # below it t shrinks
_LONG_STREAK = 3  # serious steps at one t, after which it doubles
_LEAST_PROXIMAL_SHARE = 0.005  # of the predicted decrease; below it the cuts alone choose trials
_TRIM = 0.4  # of t then, since that is slow with many variables
_ALIGNED = 1.001  # the largest cosine that rounding explains


class Proximal(Struct):
    metric: Metric
    t: float
    floor: float  # of t at this centre
    least: float
    most: float
    streak: int  # serious steps (positive) or null steps (negative) since t changed

    def __init__(self, metric: Metric) -> None:
        self.metric = metric
        self.start(1.0)

    def start(self, t: float) -> None:
        self.t, self.least, self.most, self.streak = t, t / _T_RANGE, t * _T_RANGE, 0
        self.floor = self.least

    def retreat(self, factor: float) -> None:
        """Take back a step that was too long for the master problem's arithmetic."""
        self.t = max(factor * self.t, self.least)
        self.floor, self.streak = min(self.floor, self.t), 0


@routine
def _multiply(proximal: Proximal, factor: float) -> None:
    proximal.t = min(max(factor * proximal.t, proximal.floor), proximal.most)


@routine
def _learn(proximal: Proximal, is_serious: bool) -> None:
    metric = proximal.metric
    if metric.is_plain:
        return
    learn_scales(metric, is_serious)
    if len(metric.basis):
        dilate(metric)
        if is_serious:
            _multiply(proximal, recondition(metric))


@routine
def lengthen(proximal: Proximal, factor: float) -> None:
    """Multiply t by at least 2, because its step predicts too little to be worth a call."""
    proximal.floor = min(max(proximal.t, 2.0 * proximal.floor), proximal.most)
    proximal.streak = 0
    _multiply(proximal, factor)


@routine
def after_serious_step(proximal: Proximal, ratio: float, share: float, due: float) -> None:
    """`ratio` is the achieved over the predicted decrease, and `share` of the step d was taken.

    `due` is dᵀH⁻¹d / t.
    """
    proximal.floor, factor, metric = proximal.least, 1.0, proximal.metric
    if ratio > _GOOD_RATIO and proximal.streak >= 0:
        # The best multiple of the step, if the function were quadratic along it.
        factor = 0.5 / max(1.0 - ratio, 0.5 / _MOST_CHANGE)
        if len(metric.basis) and not metric.is_plain:  # undo the coming dilation along d
            copy(metric.vector, metric.change)
            cosine = dot(metric.change, metric.move) / metric_norm(metric)
            cosine /= share * math.sqrt(proximal.t * due)
            factor *= 1.0 + (DILATION**-2 - 1.0) * cosine**2 if cosine <= _ALIGNED else 1.0
    elif proximal.streak > _LONG_STREAK:
        factor = 2.0
    proximal.streak = 1 if factor > 1.0 else max(proximal.streak + 1, 1)
    _multiply(proximal, share * factor)
    _learn(proximal, True)


@routine
def after_null_step(proximal: Proximal, ratio: float, share: float, proximal_share: float) -> None:
    """`proximal_share` is the part of the predicted decrease that is due to dᵀH⁻¹d / t."""
    factor = 1.0
    if ratio < _BAD_RATIO:
        factor = 1.0 / _MOST_CHANGE
    elif proximal_share < _LEAST_PROXIMAL_SHARE:
        factor = _TRIM
    proximal.streak, proximal.floor = -1, max(share * proximal.floor, proximal.least)
    _multiply(proximal, share * factor)
    _learn(proximal, False)
