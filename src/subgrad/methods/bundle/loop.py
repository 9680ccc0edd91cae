"""All the work between two calls of the oracles: judge the last trial, and propose the next."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import cutting, proximal
from subgrad.methods.bundle.certificate import certify
from subgrad.methods.bundle.cuts import Cuts, compare_cuts, drop_cuts
from subgrad.methods.bundle.cutting import Cutter
from subgrad.methods.bundle.masters import active_set, stops
from subgrad.methods.bundle.masters.base import Solution
from subgrad.methods.bundle.pairs import MEASURABLE, favour_trial, measure_pair
from subgrad.methods.bundle.penalty import lower_prices, penalty
from subgrad.methods.bundle.rows import RowTable, measure_trial
from subgrad.methods.bundle.stopping import Goal, Patience, has_run_out, review
from subgrad.methods.bundle.vectors import add_multiple, clear, copy, dot
from subgrad.structs import Struct, routine

# What Python must do next.
EVALUATE = 0  # call the oracles at the trial
RESUME = 1  # nothing: this lets it look at the clock and the target
CROWDED = 2  # make room for cuts or columns
RAY, INFEASIBLE_STEP = 3, 4  # the constraints' cuts may conflict
OVERFLOW = 5  # the step is not finite
CONVERGED, STUCK = 6, 7
SUSPECT = 8  # a row may not be convex
NOT_FINITE = 9  # no step is short enough to stay where the functions are finite
ORACLE_FAILED = 10  # in compiled code
SOLVE = 11  # the master problem, which is not compiled
FAILED = 12  # another master problem must take its place
BOUND = 13  # see whether a new lower bound pays
REVIEW = 14  # see whether another master problem would

_SERIOUS = 0.01  # a trial becomes the centre if it achieves this share of the predicted decrease
_UNINFORMED = 0.7  # a null step whose cuts show this share of it has hardly raised the model
_FLOOR_GROWTH = 2.0
_NEGLIGIBLE = 0.8  # tolerances; a step that predicts less is lengthened, with no call
_LENGTHENING, _MOST_LENGTHENINGS = 3.0, 40
_EXACT_LENGTHENING, _MOST_EXACT_LENGTHENINGS = 8.0, 12  # where each costs a cone program
_SLIGHT = 5.0  # tolerances; a step that predicts less is never shortened
_PROBING_UP_TO = 30.0  # tolerances predicted, below which each probe doubles t
_SIGNIFICANT = 1e3  # tolerances; the length of such a serious step is kept for a fresh start
_FORCED = 1e-2  # the objective's part of a step that the constraints dictate, whatever t is
_BACKTRACK, _LEAST_BACKTRACK, _LEAST_SHARE = 0.2, 1e-8, 1e-100  # after a value that is not finite
_FIRST_INSET, _INSET_GROWTH, _MOST_INSET = 1e-4, 4.0, 0.5  # after a feasibility cut
_BOUND_ROUNDING = 1e-13  # of a move; a trial this near a bound is put on it
_MOST_ROUGH, _MOST_ROUGH_PROBES = 10, 3  # master problems in a row that rounding spoils
# Under the secant metric so many cuts are kept for each active one, and so many entries more.
_SMOOTH_CUTS, _SMOOTH_ENTRIES = 5, 50_000
_DROPPED_SHARE = 16  # one cut in this many goes when the bundle is full
WORK_PER_CALL = 2e5  # multiplications: a call is taken to cost what a small linear program does
_WORK_PER_STEP = 2e9  # about a second; also what probes may always take in all
_PROBE_WORK = 0.3  # or else this share of the search's
_LEVEL_STEP = 2.0  # a step that predicts under so many levels is due to the level
_LEVEL_FADING = 0.8
_MOST_TIES, _TIED = 3, 0.02  # the latter is a cut's error at the centre, over its gain at the trial
_WORK_PER_TURN = 2e8  # multiplications, before Python gets a turn


class State(Struct):
    rows: RowTable
    cuts: Cuts
    solution: Solution
    cutter: Cutter
    goal: Goal
    patience: Patience
    steps: int
    target: float
    size_limit: float  # of the centre
    headroom: int  # the most cuts that one evaluation, or one look at the linear rows, adds
    headroom_entries: int
    predicted: float  # the decrease of the penalty function at the step
    share: float  # of the step that the trial takes
    inset: float  # what that falls short of 1, after feasibility cuts
    is_scouting: bool  # the trial is only there to be cut
    lengthenings: int  # since the last evaluation
    error: float  # by how much inexact oracles may overstate the penalty function at the trial
    rough: int
    failures: int  # trials at which a function was not finite
    last_move: Array  # the last significant serious step
    reach: float  # its length
    failed_instruction: int
    level_share: float  # of the gap between the bounds, that a step must predict
    review_due: float  # the evaluation, or else the master's work, after which REVIEW comes
    review_work: float
    called_work: float  # the master's work at the latest evaluation
    searched_work: float  # and when probing began
    ties: int  # null steps at the start whose cuts were exact there; -1 once that cannot matter
    bounded_at: int  # the evaluation after which BOUND was last answered
    bound_due: float  # and that after which it will be
    is_probing_bounded: bool  # it has been answered since probing began

    def __init__(self, cutter: Cutter, goal: Goal, patience: Patience) -> None:
        self.cutter, self.goal, self.patience, self.share = cutter, goal, patience, 1.0
        self.ties, self.review_due, self.review_work = -1, math.inf, math.inf
        self.solution, self.cuts, self.rows = cutter.solution, cutter.cuts, cutter.cuts.rows
        self.proximal, self.last_move = self.solution.proximal, np.zeros(len(self.cuts.slope))


@routine
def place_trial(rows: RowTable, solution: Solution, share: float) -> bool:
    """Go a share of the step, onto any bound that it passes or nearly meets. True if it moved."""
    centre, trial, lower, upper = rows.centre.x, rows.trial.x, rows.lower, rows.upper
    has_moved = False
    for i in range(len(trial)):
        x = centre[i] + share * solution.step[i]
        nearly = _BOUND_ROUNDING * share * abs(solution.step[i])
        x = lower[i] if x < lower[i] + nearly else x
        x = upper[i] if x > upper[i] - nearly else x
        has_moved |= x != trial[i]
        trial[i], rows.move[i] = x, x - centre[i]
    return has_moved


@routine
def make_room(state: State) -> bool:
    """Drop old cuts beyond the capacity. False if there is still no room for the next ones."""
    cuts = state.cuts
    most = cuts.capacity
    if state.solution.aggregate.is_curved:  # the metric knows more than old cuts do
        active = state.cutter.master.active
        wanted = _SMOOTH_CUTS * (active.terms + active.size) + _SMOOTH_ENTRIES // len(cuts.slope)
        most = min(most, wanted)
    if cuts.count > most:
        kept = most - most // _DROPPED_SHARE
        if state.solution.is_exact:
            drop_cuts(cuts, kept)
        else:
            active_set.drop_unused(state.cutter.master, kept)
    has_slots = cuts.count + state.headroom < len(cuts.start) and cuts.count <= cuts.capacity
    return has_slots and cuts.start[cuts.count] + state.headroom_entries <= len(cuts.entries)


@routine
def _work(state: State) -> float:
    return 0.0 if state.solution.is_exact else state.cutter.master.active.work


@routine
def _is_overdue(state: State) -> bool:
    """Whether the master problem has kept the oracles, and so the callback, waiting too long."""
    return state.solution.terms > 0 and _work(state) - state.called_work > _WORK_PER_STEP


@routine
def _solve_compiled(state: State) -> int:
    """Solve the active-set master problem, cutting the linear rows that it needs."""
    cutter, master, rows, step = state.cutter, state.cutter.master, state.rows, state.solution.step
    while True:
        ending = active_set.solve_master(master)
        if ending == active_set.UNFINISHED:
            if master.active.work >= state.review_work:
                return REVIEW
            if not (_is_overdue(state) and active_set.is_step_feasible(master)):
                return RESUME
            active_set.evaluate_model(master)  # any multipliers give a step worth cutting
        if ending == active_set.RAY:
            return RAY
        state.rough = state.rough + 1 if ending == active_set.ROUGH else 0
        if state.rough and rows.best.excess and not active_set.is_step_feasible(master):
            return INFEASIBLE_STEP
        if not dot(step, step) < math.inf:
            return OVERFLOW
        if not make_room(state) or ending == active_set.FULL:
            return CROWDED
        copy(rows.move, step)
        copy(rows.trial.x, rows.centre.x)
        add_multiple(rows.trial.x, 1.0, step)
        if not cutting.choose_linear(cutter):
            rise = dot(state.solution.aggregate.slope, step) + stops.separable_rise(state.solution)
            state.solution.due = -rise
            certify(state.goal.certificate, state.solution.aggregate)
            return EVALUATE
        if not cutting.cut_chosen(cutter):
            return OVERFLOW


@routine
def find_step(state: State) -> int:
    """Get the master problem's step and certificate, and put the trial there."""
    solution = state.solution
    if solution.is_exact:
        event, solution.is_ready = EVALUATE if solution.is_ready else SOLVE, False
    else:
        event = _solve_compiled(state)
    if event == EVALUATE and place_trial(state.rows, solution, state.share):
        cutting.evaluate_linear(state.cutter)
    return event


@routine
def begin_turn(state: State) -> None:
    """Let the compiled master problem work for so long before Python gets a turn."""
    if not state.solution.is_exact:
        state.cutter.master.work_limit = state.cutter.master.active.work + _WORK_PER_TURN


@routine
def _wants_bound(state: State) -> bool:
    """When it is due, and whenever it might end the run."""
    goal, rows = state.goal, state.rows
    state.is_probing_bounded &= goal.is_probing
    is_near = rows.centre.objective + rows.constant - goal.lower_bound <= goal.tolerance
    is_due = state.cuts.now >= state.bound_due or (is_near and not rows.centre.excess)
    is_new = state.cuts.now > state.bounded_at
    return (is_due and is_new) or (goal.is_probing and not state.is_probing_bounded)


@routine
def _level(state: State) -> float:
    """The decrease that keeps pace with the lower bound (de Oliveira and Solodov 2016)."""
    rows, bound = state.rows, state.goal.lower_bound
    if bound == -math.inf or rows.centre.excess or state.solution.proximal.metric.secant.is_on:
        return 0.0
    return state.level_share * (rows.centre.objective + rows.constant - bound)


@routine
def propose(state: State) -> int:
    """Find a trial that is worth a call, unless the run is over."""
    goal, solution, rows = state.goal, state.solution, state.rows
    begin_turn(state)
    while True:
        event = find_step(state)
        if event != EVALUATE:
            return event
        # Probing is over once rounding spoils its master problems, which are then slow too.
        state.searched_work = state.searched_work if goal.is_probing else _work(state)
        allowed = state.searched_work + max(_PROBE_WORK * state.searched_work, _WORK_PER_STEP)
        is_spent = state.rough > _MOST_ROUGH_PROBES or _work(state) > allowed
        is_spent &= goal.is_probing and not goal.has_slope
        if review(goal, solution) or is_spent:
            return CONVERGED
        if solution.is_exact and (goal.has_slope or state.lengthenings > _MOST_EXACT_LENGTHENINGS):
            return FAILED  # what is left is too slight for its accuracy
        if state.cuts.now >= state.review_due or _work(state) >= state.review_work:
            return REVIEW
        if _wants_bound(state):
            return BOUND
        if min(state.rough, state.patience.steps - state.patience.left) > _MOST_ROUGH:
            return STUCK
        state.predicted = solution.predicted + penalty(rows, rows.centre, solution.slack)
        # Where no multipliers exist, slight violations can be repaired for ever: prove first.
        is_repair = solution.predicted < 0.0 and not rows.centre.excess
        is_unproven = is_repair and goal.certificate.near > goal.tolerance
        least = (_SLIGHT if is_unproven else _NEGLIGIBLE) * goal.resolution
        if solution.aggregate.is_curved and solution.due > 0.0:
            break  # however short, the step makes the slope smaller
        is_late = state.lengthenings >= _MOST_LENGTHENINGS or _is_overdue(state)
        level = _level(state)
        if state.predicted >= max(least, level) or is_late:
            break
        # Only the aggregate's slope is left, and a longer step makes that smaller.
        state.lengthenings += 1
        factor = _EXACT_LENGTHENING if solution.is_exact else _LENGTHENING
        if state.predicted >= least:  # the predicted decrease is concave in t
            factor = min(max(1.2 * level / state.predicted, 1.5), 10.0)
        proximal.lengthen(solution.proximal, factor)
    clear(solution.proximal.metric.change)
    return EVALUATE


@routine
def expected_decrease(state: State) -> float:
    """Of the penalty function, at the trial."""
    solution, rows = state.solution, state.rows
    return state.share * (solution.predicted + penalty(rows, rows.centre, solution.slack))


@routine
def _ratio(state: State) -> float:
    """The achieved over the expected decrease."""
    solution, rows = state.solution, state.rows
    expected, achieved = expected_decrease(state), rows.centre.objective - rows.trial.objective
    slack = solution.slack
    achieved += penalty(rows, rows.centre, slack) - penalty(rows, rows.trial, slack)
    return achieved / expected if expected > 0.0 else 0.0


@routine
def is_uninformed(state: State) -> bool:
    """Whether the trial fails the descent test, though its cuts hardly raise the model."""
    ratio, expected = _ratio(state), expected_decrease(state)
    return expected > 0.0 and ratio <= _SERIOUS and ratio + state.error / expected > _UNINFORMED


@routine
def _proximal_share(state: State, expected: float) -> float:
    """The part of the predicted decrease that is due to dᵀH⁻¹d / t; inf if t cannot matter."""
    solution, metric, t = state.solution, state.solution.proximal.metric, state.solution.proximal.t
    due = solution.due
    if not len(metric.basis):
        due = 0.0
        for i in range(len(solution.step)):
            due += (solution.step[i] / metric.scale[i]) ** 2 / t
    is_forced = t * active_set.objective_norm(state.cutter.master) ** 2 < _FORCED**2 * due
    return math.inf if is_forced else due / expected


@routine
def _is_tied(state: State, ratio: float) -> bool:
    """Whether to leave a start at which many pieces meet, though the trial is higher.

    Each call there finds one more of them, and nearby only a few are in play. It happens once.
    """
    if state.ties < 0:
        return False
    cuts = state.cuts
    newest = cuts.count - 1
    miss = expected_decrease(state) * (1.0 - ratio)  # of the model, at the trial
    is_exact = cuts.last_used[newest] == cuts.now and -cuts.level[newest] <= _TIED * miss
    state.ties = state.ties + 1 if ratio <= _SERIOUS and is_exact else -1
    if state.ties < _MOST_TIES:
        return False
    state.ties = -1
    return True


@routine
def _take_step(state: State) -> None:
    """The descent test, and the serious or null step that follows."""
    goal, solution, rows, control = state.goal, state.solution, state.rows, state.solution.proximal
    expected, ratio, t, metric = expected_decrease(state), _ratio(state), control.t, control.metric
    if not solution.is_exact:
        active_set.finish_change(state.cutter.master)
    if metric.may_be_smooth and not solution.is_exact:
        blur = goal.certificate.rounding + goal.certificate.noise
        metric.asymmetry, q = measure_pair(state.cuts, blur), rows.separable.curvature
        for i in range(len(q)):
            metric.secant_change[i] += q[i] * rows.move[i]
        if metric.secant.is_on and max(abs(expected), solution.due) < MEASURABLE * blur:
            # Rounding hides the decrease, but for a quadratic the slopes tell it.
            ratio = 1.0 - 0.5 * dot(metric.secant_change, rows.move) / (state.share * solution.due)
            ratio = ratio if metric.asymmetry < 0.0 and ratio < math.inf else 0.0
        if metric.secant.is_on and ratio > _SERIOUS:
            favour_trial(state.cuts)
    if _is_tied(state, ratio):
        compare_cuts(state.cuts, -2, True)
        return
    compare_cuts(state.cuts, solution.priced_at if state.share == 1.0 else -2, ratio > _SERIOUS)
    if ratio > _SERIOUS:
        hidden = state.error / expected if expected > 0.0 else 0.0  # by inexact oracles
        # Among bounds it is large at any t, since they take the rest of a long step.
        is_gauged = control.is_rising and not (solution.is_exact or state.cutter.master.may_stop)
        binding = _proximal_share(state, expected) if is_gauged else 0.0
        proximal.after_serious_step(control, ratio + hidden, state.share, solution.due, binding)
        goal.floor = 0.0
        if not metric.is_plain:
            lower_prices(rows)
        if expected > _SIGNIFICANT * goal.tolerance:
            copy(state.last_move, rows.move)
            state.reach = math.sqrt(dot(rows.move, rows.move))
    else:
        if expected < _LEVEL_STEP * _level(state):  # it was too ambitious, and so fades out
            state.level_share *= _LEVEL_FADING
        share = 1.0 if solution.is_exact else _proximal_share(state, expected)
        ratio += state.error / expected if expected > 0.0 else 0.0
        is_slight = expected < _SLIGHT * goal.resolution and not rows.centre.excess
        if ratio > _UNINFORMED:  # errors hide the step's worth, so it must be longer (Kiwiel 2006)
            goal.floor = _FLOOR_GROWTH * expected
        elif share == math.inf or (is_slight and not solution.aggregate.is_curved):
            ratio, share = 0.0, math.inf
        proximal.after_null_step(control, ratio, state.share, share)
    is_probe = goal.is_probing and expected < _PROBING_UP_TO * goal.tolerance
    if metric.secant.is_on and not solution.is_exact:
        if state.cutter.master.may_stop:
            stops.choose_coupled(solution)
    elif is_probe and state.share == 1.0 and control.t < 2.0 * t:
        proximal.lengthen(control, max(2.0, t / control.t) if metric.secant.is_on else 2.0)


@routine
def judge(state: State, is_finite: bool) -> int:
    """Learn from an evaluated and cut trial. RESUME if the next may be proposed."""
    rows = state.rows
    state.steps, state.lengthenings, state.called_work = state.steps + 1, 0, _work(state)
    if rows.last_cut[rows.domain] == state.cuts.now:
        # Trials close in on a curved domain from outside, so stop ever farther short of its edge.
        state.inset = min(max(_INSET_GROWTH * state.inset, _FIRST_INSET), _MOST_INSET)
        state.share = 1.0 - state.inset
    elif state.is_scouting:
        if is_finite:
            compare_cuts(state.cuts, -2, False)
    elif is_finite:
        _take_step(state)
        state.share, state.inset = 1.0, 0.0
    else:
        state.share *= min(_BACKTRACK, max(math.sqrt(state.share), _LEAST_BACKTRACK))
        state.failures += 1
        state.goal.is_walled = True
        if state.share < _LEAST_SHARE or dot(rows.move, rows.move) == 0.0:
            return NOT_FINITE
    state.is_scouting, centre = False, rows.centre
    if rows.suspect >= 0:
        return SUSPECT
    if has_run_out(state.patience, state.goal, centre) or (
        dot(centre.x, centre.x) > state.size_limit**2
    ):
        return STUCK
    return RESUME


@routine
def go_on(state: State, event: int) -> int:
    """After `judge`, propose the next trial unless Python must act or the target is met."""
    rows = state.rows
    is_low = rows.centre.objective + rows.constant <= state.target
    is_met = is_low and rows.centre.violation <= rows.tol
    return event if event != RESUME or is_met else propose(state)


@routine
def step(state: State) -> int:
    """Everything after the curved rows have been evaluated on their tape."""
    cutter, rows = state.cutter, state.rows
    copy(rows.trial.values, cutter.curved.rows)
    is_finite = measure_trial(rows)
    if is_finite:
        cutting.choose_rows(cutter)
        is_finite = cutting.cut_chosen(cutter)
    return go_on(state, judge(state, is_finite))


@routine
def run(state: State, last_step: int) -> int:
    """Take steps without Python, for a model of atoms and Numba oracles."""
    cuts, tape, event = state.cuts, state.cutter.curved, EVALUATE
    while event == EVALUATE and state.steps < last_step:
        cuts.now += 1
        copy(tape.x, cuts.rows.trial.x)
        state.failed_instruction = cutting.forward(tape)
        event = step(state) if state.failed_instruction < 0 else ORACLE_FAILED
    return event
