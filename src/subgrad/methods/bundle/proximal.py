"""The proximal term dᵀH⁻¹d / 2t. Only this module changes the parameter t, or has H learn.

t follows Kiwiel's (1990) proximity control. The rules for H = BBᵀ are in `metrics`.

Invariants:
- t is within a fixed range; so are the scales S, and so is the condition of S⁻¹B.
- Between serious steps H never grows, in any direction. t grows only by `lengthen`, and each time
  its floor at least doubles, so that it happens finitely often. The secant metric may grow in a
  null step, but a few of those in a row switch it off.
"""

import math

from subgrad.methods.bundle.metrics.base import Metric, metric_norm
from subgrad.methods.bundle.metrics.diagonal import learn_scales, rescale
from subgrad.methods.bundle.metrics.dilation import DILATION, dilate, gauge_alignment, recondition
from subgrad.methods.bundle.metrics.secant import factorise, judge_pair, next_slot, update_gram
from subgrad.methods.bundle.vectors import copy, dot
from subgrad.structs import Struct, routine

_T_RANGE = 1e100  # t stays within this factor of its first value
_MOST_CHANGE = 10.0  # of t in one step
_GOOD_RATIO = 0.5  # achieved over predicted decrease: above it t may grow
_BAD_RATIO = -5.0  # below it t shrinks
_LONG_STREAK = 3  # serious steps at one t, after which it doubles
_LEAST_PROXIMAL_SHARE = 0.005  # of the predicted decrease; below it the cuts alone choose trials
_TRIM = 0.4  # of t then, since that is slow with many variables
_STRAIGHT = 0.9  # a ratio at which the secant metric has overrated the curvature
_AFTER_SECANT = 10.0  # times its largest gamma, when it is switched off
_BINDING = 0.15  # of the predicted decrease, above which it then doubles
_ALIGNED = 1.001  # the largest cosine that rounding explains


class Proximal(Struct):
    metric: Metric
    t: float
    floor: float  # of t at this centre
    is_rising: bool  # t has come from the secant metric, and no step has yet been too long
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
def _learn_secant(proximal: Proximal, is_serious: bool) -> None:
    """Take in the latest pair. While the secant metric is on, t follows its `gamma`."""
    metric, secant = proximal.metric, proximal.metric.secant
    was_on, row = secant.is_on, -1
    if judge_pair(secant, metric.asymmetry, is_serious):
        row = next_slot(secant)
        for i in range(len(metric.scale)):
            secant.pairs[row, i] = metric.move[i] / metric.scale[i]
            secant.pairs[row + 1, i] = metric.secant_change[i] * metric.scale[i]
    metric.version += was_on or secant.is_on
    if was_on and not secant.is_on:
        # Among kinks the cuts hold long steps back, and t falls far more readily than it grows.
        rescale(metric, True)
        proximal.is_rising = True
        _multiply(proximal, max(_AFTER_SECANT * math.exp(secant.most_gamma) / proximal.t, 1.0))
    if not secant.is_on:
        return
    if not was_on:
        rescale(metric, True)
        secant.gamma = proximal.t
    if row >= 0:
        update_gram(secant, row)
        update_gram(secant, row + 1)
        gamma = secant.gram[row, row + 1] / secant.gram[row + 1, row + 1]
        if secant.is_bold and gamma > 0.0:
            gamma = math.sqrt(secant.gram[row, row] / secant.gram[row + 1, row + 1])
        if 0.0 < gamma < math.inf:
            factor = gamma / secant.gamma
            proximal.floor, secant.gamma = max(factor * proximal.floor, proximal.least), gamma
            _multiply(proximal, factor)
    if not was_on:
        secant.mean_gamma = secant.most_gamma = math.log(secant.gamma)
    factorise(secant)


@routine
def _learn(proximal: Proximal, is_serious: bool) -> None:
    metric = proximal.metric
    if metric.is_plain:
        return
    learn_scales(metric, is_serious)
    if metric.may_be_smooth:
        _learn_secant(proximal, is_serious)
    if len(metric.probe):
        gauge_alignment(metric)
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
def after_serious_step(
    proximal: Proximal, ratio: float, share: float, due: float, binding: float
) -> None:
    """`ratio` is the achieved over the predicted decrease, and `share` of the step d was taken.

    `due` is dᵀH⁻¹d / t, and `binding` its part of the predicted decrease, or 0 if unknown.
    """
    proximal.floor, factor, metric = proximal.least, 1.0, proximal.metric
    if metric.secant.is_on:  # a whole step achieves half of what it predicts
        length = share * proximal.t / metric.secant.gamma
        wanted = min(0.5 / max(1.0 - ratio, 0.0), 4.0) if ratio > _STRAIGHT else 1.0
        factor = (wanted * max(length, 1.0) if wanted > 1.0 else min(4.0 * length, 1.0)) / length
    elif ratio > _GOOD_RATIO and proximal.streak >= 0:
        # The best multiple of the step, if the function were quadratic along it.
        factor = 0.5 / max(1.0 - ratio, 0.5 / _MOST_CHANGE)
        if len(metric.basis) and not metric.is_plain:  # undo the coming dilation along d
            copy(metric.vector, metric.change)
            cosine = dot(metric.change, metric.move) / metric_norm(metric)
            cosine /= share * math.sqrt(proximal.t * due)
            factor *= 1.0 + (DILATION**-2 - 1.0) * cosine**2 if cosine <= _ALIGNED else 1.0
    elif proximal.streak > _LONG_STREAK or (proximal.is_rising and binding > _BINDING):
        factor = 2.0
    proximal.streak = 1 if factor > 1.0 else max(proximal.streak + 1, 1)
    _multiply(proximal, share * factor)
    _learn(proximal, True)


@routine
def after_null_step(proximal: Proximal, ratio: float, share: float, proximal_share: float) -> None:
    """`proximal_share` is the part of the predicted decrease that is due to dᵀH⁻¹d / t."""
    factor = 1.0
    if proximal.metric.secant.is_on:
        factor = max(0.5 / (1.0 - min(ratio, 0.0)), 1.0 / _MOST_CHANGE)
    elif ratio < _BAD_RATIO:
        factor = 1.0 / _MOST_CHANGE
    elif proximal_share < _LEAST_PROXIMAL_SHARE:
        factor = _TRIM
    proximal.is_rising &= factor == 1.0
    proximal.streak, proximal.floor = -1, max(share * proximal.floor, proximal.least)
    _multiply(proximal, share * factor)
    _learn(proximal, False)
