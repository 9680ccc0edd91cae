"""Piecewise linear-quadratic functions of single rows, linear constraints among them."""

from typing import TYPE_CHECKING, Self

import numpy as np

from subgrad.arrays import Array
from subgrad.compiled import kernel
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.terms.base import Jacobian, Mask, Term

if TYPE_CHECKING:
    from subgrad.methods.conic.expansion import Expansion


class Piecewise(Term):
    """The sum over rows of the largest y u - softness y**2 / 2 with low <= y <= high.

    ==========  ====  ====  ========
    function    low   high  softness
    ==========  ====  ====  ========
    abs(u)      -1    1     0
    pos(u)      0     1     0
    u**2        -inf  inf   1/2
    huber(u)    -2M   2M    1/2
    u <= 0      0     inf   0
    u == 0      -inf  inf   0
    ==========  ====  ====  ========
    """

    def __init__(self, low: Array, high: Array, softness: Array) -> None:
        self.size = len(low)
        self.low, self.high, self.softness = low, high, softness
        self.slopes = np.zeros(self.size)

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        y = np.empty(self.size)
        _dual_prox(v, sigma, self.low, self.high, self.softness, y, self.slopes)
        return y

    def jacobian(self) -> Jacobian:
        return Jacobian(self.slopes)

    def held(self, v: Array, sigma: Array, rows: Mask) -> tuple[Array, Array]:
        """Return the slopes, and the change in the multipliers, if `rows` ignored their limits."""
        gain, overshoot = self._unclipped(v, sigma)
        return np.where(rows, gain, self.slopes), overshoot * rows

    def blurred_slopes(self, v: Array, sigma: Array, width: float, most: int) -> Array:
        """Return slopes that fade away from each kink, over `width` in units of the objective.

        At `most` so many rows that are off their kinks get one.
        """
        gain, overshoot = self._unclipped(v, sigma)
        share = width / (width + overshoot**2 / gain) * (self.low < self.high)
        dropped = self.size - np.count_nonzero(self.slopes) - most
        if dropped > 0:
            share *= (share > np.partition(share, dropped - 1)[dropped - 1]) | (self.slopes > 0)
        return gain * share

    def _unclipped(self, v: Array, sigma: Array) -> tuple[Array, Array]:
        gain = 1.0 / (1.0 / sigma + self.softness)
        free = gain * v
        return gain, free - np.minimum(np.maximum(free, self.low), self.high)

    def project(self, y: Array) -> None:
        np.clip(y, self.low, self.high, out=y)

    def drop(self, y: Array, rows: Mask) -> None:
        y[rows] = 0.0

    def conjugate(self, y: Array) -> float:
        return 0.5 * float((self.softness * y) @ y)

    def moves(self, y: Array) -> Entries:
        room = np.minimum(y - self.low, self.high - y)
        return Entries.diagonal(np.where(np.isinf(room), np.abs(y), room))

    def cone_form(self, expansion: "Expansion", u: Affine) -> None:
        from subgrad.methods.conic.terms.epigraphs import piecewise_bounds

        # The square of a single variable needs no new one.
        is_plain = np.isinf(self.low) & np.isinf(self.high) & (self.softness > 0)
        is_plain &= expansion.is_single[: self.size]
        plain, rest = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
        if plain.size:
            expansion.minimise_squares(u.take(plain), self.softness[plain])
        limits = self.low[rest], self.high[rest], self.softness[rest]
        for _, value, softness in piecewise_bounds(expansion, u.take(rest), *limits):
            if softness is None:
                expansion.minimise(value)
            else:
                expansion.minimise_squares(value, softness)

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        slopes, blocked = far_slopes(self.low, self.high, du, slack)
        return float(slopes.sum()), blocked

    def weights(self) -> Array:
        width = self.high - self.low
        return np.where(np.isfinite(width), width / 2, 0.0)

    def domain(self) -> Self:
        hard = (self.softness == 0) & np.isinf(self.high)
        low, high = np.where(hard, self.low, 0.0), np.where(hard, self.high, 0.0)
        return type(self)(low, high, np.zeros(self.size))

    def line_minimum(self, v: Array, dv: Array, sigma: Array, slope: float, bend: float) -> float:
        """Return the step at which the subproblem is least along a line.

        `slope` is its derivative at 0, and `bend` the second derivative of all but this term.
        """
        return _line_minimum(v, dv, sigma, self.low, self.high, self.softness, slope, bend)


def far_slopes(low: Array, high: Array, du: Array, slack: Array) -> tuple[Array, Mask]:
    """Return the slopes far along `du` of functions whose derivatives span [low, high].

    Also return the rows where that slope is infinite, however `du` moves within `slack`.
    """
    limit = np.where(du > 0, high, low)
    steep = np.isinf(limit)
    return np.where(steep, 0.0, limit) * du, steep & (np.abs(du) > slack)


@kernel("void(f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def _dual_prox(
    v: Array, sigma: Array, low: Array, high: Array, softness: Array, y: Array, slopes: Array
) -> None:
    for i in range(len(v)):
        slope = 1.0 / (1.0 / sigma[i] + softness[i])
        free = slope * v[i]
        y[i] = min(max(free, low[i]), high[i])
        slopes[i] = slope if (low[i] < free) & (free < high[i]) else 0.0


@kernel("f8(f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8, f8)")
def _line_minimum(
    v: Array,
    dv: Array,
    sigma: Array,
    low: Array,
    high: Array,
    softness: Array,
    slope: float,
    bend: float,
) -> float:
    """Find the root of a piecewise linear, increasing derivative.

    Row i adds rate[i] to the second derivative between the steps enter[i] and leave[i].
    Rows with neither step inside the bracket are folded into `slope` and `bend`, so each
    pass is shorter than the last.
    """
    enter, leave, rate = np.empty(len(v)), np.empty(len(v)), np.empty(len(v))
    for i in range(len(v)):
        gain = 1.0 / (1.0 / sigma[i] + softness[i])
        inverse = 1.0 / (gain * dv[i] + 1e-300)
        first, second = (low[i] - gain * v[i]) * inverse, (high[i] - gain * v[i]) * inverse
        enter[i] = max(min(first, second), 0.0)
        leave[i] = max(max(first, second), 0.0)
        rate[i] = gain * dv[i] * dv[i]
    count, left, right, step = len(v), 0.0, np.inf, 1.0
    for attempt in range(200):
        value, growth = slope + bend * (step - left), bend
        for k in range(count):
            value += rate[k] * max(min(step, leave[k]) - max(enter[k], left), 0.0)
            growth += rate[k] if (enter[k] <= step) & (step < leave[k]) else 0.0
        if value < 0.0:
            left, slope = step, value
        else:
            right = step
        kept = 0
        for k in range(count):
            start, end, weight = enter[k], leave[k], rate[k]
            bend += weight if (start <= left) & (end >= right) else 0.0
            enter[kept], leave[kept], rate[kept] = start, end, weight
            kept += ((left < start) & (start < right)) | ((left < end) & (end < right))
        count = kept
        if count == 0:
            return min(left - slope / bend, right) if bend > 0.0 else left
        step -= value / (growth + 1e-300)
        if not left < step < right or attempt % 3 == 2:
            middle = count // 2
            step = enter[middle] if left < enter[middle] < right else leave[middle]
    return left
