"""The master problem, solved in its dual by a warm-started active-set method.

With multipliers μ ≥ 0 on the cuts (of either sign on equalities, and summing to 1 for each term),
the *aggregate* slope is p = Σ μⱼ slopeⱼ, and the step is −tHp clipped to the bounds. The dual is
concave and piecewise quadratic. Each iteration takes a Newton step in the active multipliers, with
an exact line search that passes any number of bounds at once, so the dual never falls.
"""

import math

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.cuts import NEVER, add_slope, drop_cuts, rise_along, slope_of
from subgrad.methods.bundle.masters import factor, stops
from subgrad.methods.bundle.masters.base import Solution
from subgrad.methods.bundle.masters.factor import ActiveSet, member, term_of
from subgrad.methods.bundle.metrics.base import from_metric, metric_norm
from subgrad.methods.bundle.rows import EQUALITY
from subgrad.methods.bundle.separable import ridge_slope
from subgrad.methods.bundle.vectors import add_multiple, clear, combine, copy, dot
from subgrad.structs import Struct, routine

# ROUGH is as near as rounding allows. With RAY the constraints' cuts seem to conflict, and
# `direction` holds the weights on the columns that show it. FULL asks for room for more columns.
SOLVED, ROUGH, UNFINISHED, RAY, FULL = range(5)

REAL_CHANGE = 1e-12  # of the slopes; a smaller change is rounding
_MODEL_ERROR = 0.05  # a cut may exceed the model by this share of the predicted decrease
_CUT_ROUNDING = 1e-15  # of the numbers in a cut's value
_ACTIVE_SLACK = 0.1  # of the slack, for an active cut, so that its copies stay out
_DOMAIN_MARGIN = 1e-12  # of its size: rounding must not put a trial outside a feasibility cut
_LONGEST = 1e6  # Newton steps; a dual that rises for so long is taken to rise for ever
_NEARLY_NEWTON = 1.01  # up to this length, a step scales the residuals, which saves a pass
_RECENT = 100  # evaluations; cuts that were active so lately are priced more often
_SEARCH_ACCURACY, _MOST_SEARCH_STEPS = 1e-3, 200
_SHORTLIST = 100  # violated cuts among which the next column is chosen
_REFACTOR_SHARE = 0.125  # of the variables; when more meet or leave a bound, R is not updated
_MOST_REFINEMENTS = 30  # Newton steps on one active set
_MOST_REFUSALS = 100  # cuts that leave in the iteration in which they enter
_FIRST_COLUMNS, _SPARE_COLUMNS, _FIRST_ENTRIES = 200, 8, 400_000
_WORK_PER_TERM, _PASSES = 20, 10  # in an iteration, as multiplications; the latter a variable
_ITERATIONS_PER_CUT = 10  # more, and the method is going round in circles


class ActiveSetMaster(Struct):
    solution: Solution
    active: ActiveSet
    work_limit: float  # at which to return UNFINISHED
    may_stop: bool  # some variable has a bound or a kink
    iterations: int  # on the present problem
    unclipped: Array  # the step, if there were no bounds or kinks
    direction: Array  # by position
    key_rate: Array  # the direction of each key's multiplier
    slope: Array  # Dᵀ direction
    rate: Array  # B Dᵀ direction
    violated: Indices  # cuts that may enter
    waiting: int  # how many

    def __init__(self, solution: Solution) -> None:
        self.solution, self.active = solution, ActiveSet(solution.cuts, solution.proximal.metric)
        self.unclipped, self.slope, self.rate = np.zeros((3, len(solution.step)))
        rows = solution.cuts.rows
        has_bounds = np.isfinite(rows.lower).any() or np.isfinite(rows.upper).any()
        self.may_stop = bool(has_bounds or len(solution.side))
        self.key_rate, self.violated = np.zeros(len(solution.model)), np.zeros(0, np.intp)

    def reserve(self, slots: int) -> None:
        """Make room for so many cuts, and for one more column."""
        active = self.active
        if len(self.violated) != slots:
            self.violated = np.zeros(slots, np.intp)
        if active.size == len(active.column):
            first = min(len(self.slope) + _SPARE_COLUMNS, slots, _FIRST_COLUMNS)
            first = min(first, active.cuts.capacity, max(_FIRST_ENTRIES // len(self.slope), 2))
            active.reserve(min(2 * active.size, slots) or first)
            self.direction = np.zeros(len(active.column))


@routine
def aggregate(master: ActiveSetMaster) -> None:
    """Make each term's multipliers sum to 1, mark the active cuts as used, and add them up."""
    active, summed = master.active, master.solution.aggregate
    total, bulk, steepest = summed.slope, summed.bulk, summed.steepest
    cuts, sums = active.cuts, master.key_rate
    for vector in (total, bulk, steepest, sums, cuts.rows.multiplier):
        clear(vector)
    for a in range(active.terms + active.size):
        cut = member(active, a)
        if term_of(active, cut) >= 0:
            sums[term_of(active, cut)] += cuts.multiplier[cut]
    for a in range(active.terms + active.size):
        cut = member(active, a)
        if term_of(active, cut) >= 0:
            cuts.multiplier[cut] /= sums[term_of(active, cut)]
        weight, cuts.last_used[cut] = cuts.multiplier[cut], cuts.now
        cuts.rows.multiplier[cuts.row[cut]] += weight
        entries, columns = slope_of(cuts, cut)
        if len(entries) == len(total):
            for i in range(len(entries)):
                total[i] += weight * entries[i]
                bulk[i] += abs(weight * entries[i])
                steepest[i] = max(steepest[i], abs(entries[i]))
            continue
        for entry in range(len(entries)):
            i = columns[entry]
            total[i] += weight * entries[entry]
            bulk[i] += abs(weight * entries[entry])
            steepest[i] = max(steepest[i], abs(entries[entry]))


@routine
def restart(master: ActiveSetMaster, terms: int) -> None:
    """Forget the multipliers, and start from the highest cut of each of `terms` terms."""
    active, cuts = master.active, master.active.cuts
    active.terms, active.size, master.iterations = terms, 0, 0
    master.solution.terms = terms
    for term in range(terms):
        active.key[term] = -1
    for cut in range(cuts.count):
        cuts.is_active[cut], cuts.multiplier[cut], term = 0, 0.0, term_of(active, cut)
        if 0 <= term < terms and (
            active.key[term] < 0 or cuts.level[cut] > cuts.level[active.key[term]]
        ):
            active.key[term] = cut
    for term in range(terms):
        cuts.is_active[active.key[term]], cuts.multiplier[active.key[term]] = 1, 1.0
    aggregate(master)


@routine
def _value(master: ActiveSetMaster, cut: int) -> float:
    """A cut's value at the step."""
    cuts = master.active.cuts
    if cuts.priced_at[cut] != master.solution.priced_at:
        rise, travel = rise_along(cuts, cut, master.solution.step)
        level = cuts.level[cut]
        if cuts.row[cut] == cuts.rows.domain:  # the centre is known to be within the domain
            level = min(level, 0.0 if master.active.terms else math.inf)
            level += _DOMAIN_MARGIN * cuts.size[cut]
        cuts.value[cut], cuts.priced_at[cut] = level + rise, master.solution.priced_at
        cuts.rounding[cut] = _CUT_ROUNDING * (abs(level) + travel)
        master.active.work += cuts.start[cut + 1] - cuts.start[cut]
    return cuts.value[cut]


@routine
def _residual(master: ActiveSetMaster, cut: int) -> float:
    """By how much a cut exceeds its key, or 0, at the step."""
    term = term_of(master.active, cut)
    return _value(master, cut) - (_value(master, master.active.key[term]) if term >= 0 else 0.0)


@routine
def _excess(master: ActiveSetMaster, cut: int) -> float:
    """The same beyond what is allowed. Without leeway, copies of a cut would take turns."""
    active, cuts = master.active, master.active.cuts
    residual, term, row = _residual(master, cut), term_of(active, cut), cuts.row[cut]
    allowed = cuts.rounding[cut]
    if term >= 0:
        allowed += cuts.rounding[active.key[term]]
        allowed += (
            max(_MODEL_ERROR * abs(master.solution.predicted), master.solution.accuracy)
            / active.terms
        )
    else:
        slack = master.solution.least_slack if row == cuts.rows.domain else master.solution.slack
        slack *= cuts.rows.unit[row] * (_ACTIVE_SLACK if cuts.is_active[cut] else 1.0)
        allowed += _CUT_ROUNDING * cuts.size[cut] + slack
    return (abs(residual) if cuts.is_active[cut] or term == EQUALITY else residual) - allowed


@routine
def _list_violated(master: ActiveSetMaster, used_since: int) -> None:
    cuts = master.active.cuts
    master.waiting = 0
    for cut in range(cuts.count):
        is_due = cuts.last_used[cut] >= used_since and not cuts.is_active[cut]
        if is_due and _excess(master, cut) > 0.0:
            master.violated[master.waiting] = cut
            master.waiting += 1


@routine
def evaluate_model(master: ActiveSetMaster) -> None:
    active, cuts = master.active, master.active.cuts
    clear(master.solution.model)
    master.solution.predicted = -stops.separable_rise(master.solution) if active.terms else 0.0
    for a in range(active.terms + active.size):
        cut = member(active, a)
        if term_of(active, cut) >= 0:
            master.solution.model[term_of(active, cut)] += cuts.multiplier[cut] * _value(
                master, cut
            )
            master.solution.predicted -= cuts.multiplier[cut] * _value(master, cut)


@routine
def _choose(master: ActiveSetMaster) -> int:
    """Of the newest cuts on that list, the one farthest from holding; -1 if all of them hold."""
    active, violated = master.active, master.violated
    chosen, farthest, seen, place = -1, 0.0, 0, master.waiting
    while place > 0 and seen < _SHORTLIST:
        place -= 1
        cut = violated[place]
        if active.cuts.is_active[cut] or not _excess(master, cut) > 0.0:
            master.waiting -= 1
            violated[place] = violated[master.waiting]
            continue
        norm, term, seen = active.cuts.norm[cut], term_of(active, cut), seen + 1
        norm += active.cuts.norm[active.key[term]] if term >= 0 else 0.0
        if abs(_residual(master, cut)) > farthest * norm or chosen < 0:
            chosen, farthest = cut, abs(_residual(master, cut)) / norm
    return chosen


@routine
def _is_balanced(master: ActiveSetMaster) -> bool:
    """Whether the active cuts hold with equality."""
    for a in range(master.active.size):  # noqa: SIM110 (Numba has no generators here)
        if _excess(master, master.active.column[a]) > 0.0:
            return False
    return True


@routine
def _clip(master: ActiveSetMaster) -> None:
    """Clip the step, and bring R in line. With a full metric the bounds are rows instead."""
    active, step, unclipped = master.active, master.solution.step, master.unclipped
    place, free, switches = active.place, active.free, 0
    master.solution.priced_at += 1
    if len(active.metric.basis) or not master.may_stop:
        copy(step, unclipped)
    else:
        for i in range(len(step)):
            step[i], is_free = stops.stopped(master.solution, i, unclipped[i])
            switches += is_free != (place[i] < free)
    if switches > _REFACTOR_SHARE * len(step):
        active.version = -1
    for i in range(len(step) if switches else 0):
        if stops.stopped(master.solution, i, unclipped[i])[1] != (place[i] < active.free):
            factor.switch_variable(active, i)
    if active.version != active.metric.version:
        factor.follow_metric(active)


@routine
def _newton_direction(master: ActiveSetMaster) -> float:
    """Solve RᵀR direction = residual, and return the dual's slope along it."""
    active, k = master.active, master.active.size
    direction = master.direction[:k]
    for a in range(k):
        if not active.has_residuals:
            active.residual[a] = _residual(master, active.column[a])
        direction[a] = active.residual[a]
    factor.solve_transposed(active.factor, direction)
    ascent = dot(direction, direction)
    for a in range(k - 1, -1, -1):
        direction[a] -= dot(direction[a + 1 :], active.factor[a][a + 1 :])
        direction[a] /= active.factor[a, a]
    ordered, place = active.scratch, active.place
    combine(ordered, direction, active.vectors, active.home[:k])
    for i in range(len(ordered)):
        master.slope[i] = ordered[place[i]]
    from_metric(master.rate, active.metric, master.slope)
    active.work += k * (len(master.slope) + k) + active.metric.basis.size
    active.work += (_PASSES + 3 * active.metric.secant.count * active.metric.secant.is_on) * len(
        ordered
    )
    return ascent


@routine
def _search_line(master: ActiveSetMaster, ascent: float, limit: float) -> float:
    """Maximise the dual along the direction, by Newton's method on its piecewise linear slope."""
    metric, step = master.active.metric, master.solution.step
    slopes, rate, unclipped, secant = master.slope, master.rate, master.unclipped, metric.secant
    if len(metric.basis) or not master.may_stop:
        return min(ascent / dot(slopes, slopes), limit)
    low, high, length = 0.0, math.inf, min(1.0, limit)
    for _ in range(_MOST_SEARCH_STEPS):
        slope, curvature = ascent, 0.0
        for i in range(len(step)):
            moved, is_free = stops.stopped(master.solution, i, unclipped[i] - length * rate[i])
            is_coupled = secant.is_on and secant.coupled[i]
            slope += slopes[i] * (
                -length * slopes[i] if is_coupled else (moved - step[i]) / metric.scale[i]
            )
            curvature += slopes[i] ** 2 * is_free
        if (slope > 0.0 and length == limit) or abs(slope) <= _SEARCH_ACCURACY * ascent:
            return length
        low, high = (length, high) if slope > 0.0 else (low, length)
        length += slope / curvature
        length = min(length if low < length < high else 0.5 * (low + high), limit)
    return low


@routine
def _ascend(master: ActiveSetMaster, ascent: float) -> int:
    """Move the multipliers. Returns the cut whose own reached 0, -1 if none, or -2 for a ray."""
    active, cuts, t = master.active, master.active.cuts, master.solution.proximal.t
    limit, leaving = _LONGEST, -2
    clear(master.key_rate)
    for a in range(active.size):
        if term_of(active, active.column[a]) >= 0:
            master.key_rate[term_of(active, active.column[a])] -= master.direction[a]
    for a in range(active.terms + active.size):
        cut = member(active, a)
        rate = master.key_rate[a] if a < active.terms else master.direction[a - active.terms]
        if t * cuts.multiplier[cut] < -limit * rate and term_of(active, cut) != EQUALITY:
            limit, leaving = -t * cuts.multiplier[cut] / rate, cut
    length = _search_line(master, ascent, limit)
    active.work += _WORK_PER_TERM * active.terms
    if length == limit and leaving < 0:
        return leaving
    # The step is updated, not recomputed: that keeps it accurate when the cuts nearly cancel.
    add_multiple(master.unclipped, -length, master.rate)
    add_multiple(active.residual, -length, active.residual[: active.size])
    active.has_residuals = length < _NEARLY_NEWTON
    for a in range(active.terms + active.size):
        cut = member(active, a)
        rate = master.key_rate[a] if a < active.terms else master.direction[a - active.terms]
        if rate != 0.0:
            moved = cuts.multiplier[cut] + length / t * rate
            cuts.multiplier[cut] = moved if term_of(active, cut) == EQUALITY else max(moved, 0.0)
    return leaving if length == limit else -1


@routine
def _iterate(master: ActiveSetMaster) -> int:
    active = master.active
    was_blocked, refinements, refusals, first = False, 0, 0, master.iterations
    while active.work < master.work_limit or master.iterations < first + _MOST_REFINEMENTS:
        _clip(master)
        entering = -1
        if not was_blocked:
            # Adding a cut before the others balance saves iterations, unless it is thrown out.
            is_due = master.iterations > first and refinements >= min(refusals // 2, 3)
            if is_due or _is_balanced(master):
                entering = _choose(master)
                if entering < 0:
                    _list_violated(master, active.cuts.now - _RECENT)
                    entering = _choose(master)
                if entering < 0:
                    evaluate_model(master)
                    _list_violated(master, NEVER)
                    entering = _choose(master)
                if entering < 0 and _is_balanced(master):
                    return SOLVED
            refinements = refinements + 1 if entering < 0 else 0
        is_cycling = master.iterations > _ITERATIONS_PER_CUT * (active.cuts.count + _SHORTLIST)
        is_cycling |= refusals > _MOST_REFUSALS + active.terms
        if refinements > _MOST_REFINEMENTS or is_cycling:
            evaluate_model(master)
            return ROUGH
        if entering >= 0:
            if active.size == len(active.column):
                return FULL
            active.residual[active.size] = _residual(master, entering)
            factor.add_column(active, entering)
        active.has_residuals &= (was_blocked or entering >= 0) and master.iterations > first
        active.has_residuals &= refusals < 2
        master.iterations += 1
        ascent = _newton_direction(master)
        leaving = _ascend(master, ascent) if 0.0 < ascent < math.inf else -1
        if leaving == -2:
            return RAY
        was_blocked = leaving >= 0
        if was_blocked:
            refusals += leaving == entering
            factor.remove_cut(active, leaving)
    return UNFINISHED


@routine
def solve_master(master: ActiveSetMaster) -> int:
    """Work on the master problem, from the present multipliers."""
    solution, metric, rows = master.solution, master.active.metric, master.active.cuts.rows
    h, secant = rows.separable, metric.secant
    if len(h.curvature) and master.active.terms and not secant.is_on:
        stops.hold_ridge(solution)
    while True:
        copy(metric.vector, solution.aggregate.slope)
        for i in range(len(h.curvature) if master.active.terms else 0):
            metric.vector[i] += ridge_slope(h, i, rows.centre.x[i])
        for i in range(len(h.weight) if secant.is_on else 0):
            metric.vector[i] += secant.coupled[i] * solution.side[i] * h.weight[i]
        metric_norm(metric)
        from_metric(master.rate, metric, metric.image)
        clear(master.unclipped)
        add_multiple(master.unclipped, -solution.proximal.t, master.rate)
        master.waiting = 0
        ending = _iterate(master)
        if ending not in (UNFINISHED, FULL):
            master.iterations = 0
        aggregate(master)
        solution.aggregate.is_curved = secant.is_on
        if ending > ROUGH or not (
            secant.is_on and master.may_stop and stops.uncouple_crossing(solution)
        ):
            return ending


@routine
def drop_unused(master: ActiveSetMaster, kept: int) -> None:
    """Drop cuts as `drop_cuts` does, and follow the active ones to their new places."""
    active, cuts = master.active, master.active.cuts
    drop_cuts(cuts, kept)
    for term in range(active.terms):
        active.key[term] = cuts.priced_at[active.key[term]]
    for a in range(active.size):
        active.column[a] = cuts.priced_at[active.column[a]]
    for cut in range(cuts.count):
        cuts.priced_at[cut] = -1


@routine
def is_step_feasible(master: ActiveSetMaster) -> bool:
    active, cuts = master.active, master.active.cuts
    for a in range(active.size):
        row = cuts.row[active.column[a]]
        allowed = cuts.rows.tol * cuts.rows.unit[row]
        if row >= cuts.rows.first_constraint and cuts.value[active.column[a]] > allowed:
            return False
    return True


@routine
def objective_norm(master: ActiveSetMaster) -> float:
    """The length in the metric of a slope of the objective near the centre."""
    active = master.active
    clear(active.metric.vector)
    for term in range(active.terms):
        add_slope(active.metric.vector, 1.0, active.cuts, active.key[term])
    h, x = active.cuts.rows.separable, active.cuts.rows.centre.x
    for i in range(len(h.curvature)):
        active.metric.vector[i] += ridge_slope(h, i, x[i])
    for i in range(len(h.weight)):
        at_kink = min(max(-active.metric.vector[i], -h.weight[i]), h.weight[i])
        active.metric.vector[i] += (
            at_kink if x[i] == h.kink[i] else math.copysign(h.weight[i], x[i] - h.kink[i])
        )
    return metric_norm(active.metric)


@routine
def finish_change(master: ActiveSetMaster) -> None:
    """Take from the new slopes the old ones of the same rows, with the same multipliers."""
    active, change, summed = master.active, master.active.metric.change, master.solution.aggregate
    cuts = active.cuts
    add_multiple(change, -1.0, summed.slope)
    for a in range(active.terms + active.size):
        cut = member(active, a)
        if cuts.rows.last_cut[cuts.row[cut]] != cuts.now or cuts.row[cut] >= cuts.rows.first_affine:
            add_slope(change, cuts.multiplier[cut], cuts, cut)
    for i in range(len(change)):
        change[i] = change[i] if abs(change[i]) > REAL_CHANGE * summed.bulk[i] else 0.0
