"""What the active-set master problem holds a variable at a time: bounds, kinks and ridge terms."""

import math

from subgrad.methods.bundle.cuts import add_slope
from subgrad.methods.bundle.masters.base import Solution
from subgrad.methods.bundle.metrics.base import set_scales
from subgrad.methods.bundle.metrics.secant import couple
from subgrad.methods.bundle.separable import kink_rise, ridge_slope, shrunk
from subgrad.methods.bundle.vectors import clear
from subgrad.structs import routine, subroutine

_RIDGE_ROUNDING = 1e-9


@routine
def separable_rise(solution: Solution) -> float:
    """Of h along the step. The secant metric stands for all curvature, and so for that of h."""
    rows, step, rise = solution.cuts.rows, solution.step, 0.0
    h, x = rows.separable, rows.centre.x
    share = 0.0 if solution.proximal.metric.secant.is_on else 0.5
    for i in range(len(h.curvature)):
        rise += h.curvature[i] * (x[i] - h.middle[i] + share * step[i]) * step[i]
    for i in range(len(h.weight)):
        rise += kink_rise(h.weight[i], h.kink[i] - x[i], step[i])
    return rise


@subroutine
def stopped(solution: Solution, i: int, unclipped: float) -> tuple[float, bool]:
    """A variable's step, and whether it is off its bounds and its kink."""
    rows, metric = solution.cuts.rows, solution.proximal.metric
    if metric.secant.is_on and metric.secant.coupled[i]:
        return unclipped, True
    x, h, step, is_free = rows.centre.x[i], rows.separable, unclipped, True
    if len(h.weight) and h.weight[i] and solution.terms:
        pull = solution.proximal.t * metric.scale[i] ** 2 * h.weight[i]
        step = shrunk(unclipped, h.kink[i] - x, pull)
        is_free = step != h.kink[i] - x
    clipped = min(max(step, rows.lower[i] - x), rows.upper[i] - x)
    return clipped, is_free and clipped == step


@routine
def hold_ridge(solution: Solution) -> None:
    """Keep H⁻¹ / t at least the curvature of h, of which the rest is then the proximal term."""
    proximal, q = solution.proximal, solution.cuts.rows.separable.curvature
    metric, least, most = proximal.metric, math.inf, 0.0
    for i in range(len(q)):
        scaled = q[i] * metric.scale[i] ** 2
        least, most = min(least, scaled), max(most, scaled)
    if proximal.t * least > 1.0:
        proximal.t = 1.0 / least
        proximal.floor = min(proximal.floor, proximal.t)
    if proximal.t * most > 1.0 + _RIDGE_ROUNDING:
        for i in range(len(q)):
            metric.vector[i] = min(metric.scale[i], 1.0 / math.sqrt(proximal.t * q[i]))
        set_scales(metric)


@routine
def choose_coupled(solution: Solution) -> None:
    """Couple the variables that no bound or kink is likely to hold, by the centre's slopes."""
    cuts, metric = solution.cuts, solution.proximal.metric
    secant, slopes = metric.secant, metric.image
    rows, h = cuts.rows, cuts.rows.separable
    clear(slopes)
    for cut in range(cuts.count):
        if cuts.made_at[cut] == cuts.centre_at:
            add_slope(slopes, rows.multiplier[cuts.row[cut]], cuts, cut)
        elif cuts.row[cut] >= rows.first_affine and cuts.is_active[cut]:
            add_slope(slopes, cuts.multiplier[cut], cuts, cut)
    for i in range(len(slopes)):
        x, slope = rows.centre.x[i], slopes[i]
        slope += ridge_slope(h, i, x)
        is_held = False
        if len(h.weight):
            solution.side[i] = math.copysign(1.0, -slope if x == h.kink[i] else x - h.kink[i])
            is_held = x == h.kink[i] and abs(slope) < h.weight[i]
            slope += solution.side[i] * h.weight[i]
        is_held |= (x <= rows.lower[i] and slope >= 0.0) or (x >= rows.upper[i] and slope <= 0.0)
        secant.work[i] = 0.0 if is_held else 1.0
    solution.proximal.metric.version += couple(secant)


@routine
def uncouple_crossing(solution: Solution) -> bool:
    """Uncouple the variables that the step takes past a bound or a kink. True if there are any."""
    rows, secant, step = solution.cuts.rows, solution.proximal.metric.secant, solution.step
    h = rows.separable
    for i in range(len(step)):
        x = rows.centre.x[i]
        is_past = not rows.lower[i] - x <= step[i] <= rows.upper[i] - x
        if len(h.weight) and h.weight[i]:
            is_past |= solution.side[i] * (step[i] - (h.kink[i] - x)) < 0.0
        secant.work[i] = 0.0 if is_past else secant.coupled[i]
    has_changed = couple(secant)
    solution.proximal.metric.version += has_changed
    return has_changed
