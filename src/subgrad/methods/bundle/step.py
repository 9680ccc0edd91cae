"""All the work between two calls of the oracles: judge the last trial, and propose the next."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import cutting, proximal
from subgrad.methods.bundle import master as solver
from subgrad.methods.bundle.cuts import compare_cuts, drop_cuts
from subgrad.methods.bundle.cutting import Cutter
from subgrad.methods.bundle.master import Master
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

SERIOUS = 0.01  # a trial becomes the centre if it achieves this share of the predicted decrease
UNINFORMED = 0.7  # a null step whose cuts show this share of it has hardly raised the model
FLOOR_GROWTH = 2.0
NEGLIGIBLE = 0.8  # tolerances; a step that predicts less is lengthened, with no call
_LENGTHENING, _MOST_LENGTHENINGS = 3.0, 40
SLIGHT = 5.0  # tolerances; a step that predicts less is never shortened
_PROBING_UP_TO = 30.0  # tolerances predicted, below which each probe doubles t
_SIGNIFICANT = 1e3  # tolerances; the length of such a serious step is kept for a fresh start
_FORCED = 1e-2  # the objective's part of a step that the constraints dictate, whatever t is
_BACKTRACK, _LEAST_BACKTRACK, _LEAST_SHARE = 0.2, 1e-8, 1e-100  # after a value that is not finite
_FIRST_INSET, _INSET_GROWTH, _MOST_INSET = 1e-4, 4.0, 0.5  # after a feasibility cut
_BOUND_ROUNDING = 1e-13  # of a move; a trial this near a bound is put on it
_MOST_ROUGH, _MOST_ROUGH_PROBES = 10, 3  # master problems in a row that rounding spoils
_DROPPED_SHARE = 16  # one cut in this many goes when the bundle is full
OVERSHOOT = 1.5  # times the step to the nearest point that meets the feasibility cuts
KEPT_LENGTHENING = 1e3  # of the first step, since kept cuts are a good model far and wide
WORK_PER_CALL = 2e8  # multiplications, before Python gets a turn
RUNAWAY = 1e30  # times the size of the start


class State(Struct):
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

    def __init__(self, cutter: Cutter, goal: Goal, patience: Patience) -> None:
        self.cutter, self.goal, self.patience, self.share = cutter, goal, patience, 1.0
        self.master = cutter.master
        self.cuts, self.proximal = self.master.active.cuts, self.master.active.proximal
        self.rows, self.last_move = self.cuts.rows, np.zeros(len(self.cuts.slope))


@routine
def place_trial(rows: RowTable, master: Master, share: float) -> bool:
    """Go a share of the step, onto any bound that it passes or nearly meets. True if it moved."""
    centre, trial, lower, upper = rows.centre.x, rows.trial.x, rows.lower, rows.upper
    has_moved = False
    for i in range(len(trial)):
        x = centre[i] + share * master.step[i]
        nearly = _BOUND_ROUNDING * share * abs(master.step[i])
        x = lower[i] if x < lower[i] + nearly else x
        x = upper[i] if x > upper[i] - nearly else x
        has_moved |= x != trial[i]
        trial[i], rows.move[i] = x, x - centre[i]
    return has_moved


@routine
def drop_unused(state: State, kept: int) -> None:
    active, cuts = state.cutter.master.active, state.cutter.master.active.cuts
    drop_cuts(cuts, kept)
    for term in range(active.terms):
        active.key[term] = cuts.priced_at[active.key[term]]
    for a in range(active.size):
        active.column[a] = cuts.priced_at[active.column[a]]
    for cut in range(cuts.count):
        cuts.priced_at[cut] = -1


@routine
def make_room(state: State) -> bool:
    """Drop old cuts beyond the capacity. False if there is still no room for the next ones."""
    cuts = state.cutter.master.active.cuts
    if cuts.count > cuts.capacity:
        drop_unused(state, cuts.capacity - cuts.capacity // _DROPPED_SHARE)
    has_slots = cuts.count + state.headroom < len(cuts.start) and cuts.count <= cuts.capacity
    return has_slots and cuts.start[cuts.count] + state.headroom_entries <= len(cuts.entries)


@routine
def _is_step_feasible(master: Master) -> bool:
    active, cuts = master.active, master.active.cuts
    for a in range(active.size):
        row = cuts.row[active.column[a]]
        allowed = cuts.rows.tol * cuts.rows.unit[row]
        if row >= cuts.rows.first_constraint and cuts.value[active.column[a]] > allowed:
            return False
    return True


@routine
def find_step(state: State) -> int:
    """Solve the master problem, cutting the linear rows that it needs."""
    cutter, master = state.cutter, state.cutter.master
    rows = master.active.cuts.rows
    while True:
        ending = solver.solve_master(master)
        if ending == solver.UNFINISHED:
            return RESUME
        if ending == solver.RAY:
            return RAY
        state.rough = state.rough + 1 if ending == solver.ROUGH else 0
        if state.rough and rows.best.excess and not _is_step_feasible(master):
            return INFEASIBLE_STEP
        if not dot(master.step, master.step) < math.inf:
            return OVERFLOW
        if not make_room(state) or ending == solver.FULL:
            return CROWDED
        copy(rows.move, master.step)
        copy(rows.trial.x, rows.centre.x)
        add_multiple(rows.trial.x, 1.0, master.step)
        if not cutting.choose_linear(cutter):
            if place_trial(rows, master, state.share):
                cutting.evaluate_linear(cutter)
            return EVALUATE
        if not cutting.cut_chosen(cutter):
            return OVERFLOW


@routine
def propose(state: State) -> int:
    """Find a trial that is worth a call, unless the run is over."""
    goal, master = state.goal, state.cutter.master
    rows = master.active.cuts.rows
    master.work_limit = master.active.work + WORK_PER_CALL
    while True:
        event = find_step(state)
        if event != EVALUATE:
            return event
        # Probing is over once rounding spoils its master problems, which are then slow too.
        is_spent = goal.is_probing and state.rough > _MOST_ROUGH_PROBES and not goal.has_slope
        if review(goal, master) or is_spent:
            return CONVERGED
        if min(state.rough, state.patience.steps - state.patience.left) > _MOST_ROUGH:
            return STUCK
        state.predicted = master.predicted + penalty(rows, rows.centre, master.slack)
        # Where no multipliers exist, slight violations can be repaired for ever: prove first.
        is_repair = master.predicted < 0.0 and not rows.centre.excess
        is_unproven = is_repair and goal.certificate.near > goal.tolerance
        least = (SLIGHT if is_unproven else NEGLIGIBLE) * goal.resolution
        if state.predicted >= least or state.lengthenings >= _MOST_LENGTHENINGS:
            break
        # Only the aggregate's slope is left, and a longer step makes that smaller.
        state.lengthenings += 1
        proximal.lengthen(master.active.proximal, _LENGTHENING)
    clear(master.active.proximal.change)
    return EVALUATE


@routine
def expected_decrease(state: State) -> float:
    """Of the penalty function, at the trial."""
    master, rows = state.cutter.master, state.cutter.master.active.cuts.rows
    return state.share * (master.predicted + penalty(rows, rows.centre, master.slack))


@routine
def _ratio(state: State) -> float:
    """The achieved over the expected decrease."""
    master, rows = state.cutter.master, state.cutter.master.active.cuts.rows
    expected, achieved = expected_decrease(state), rows.centre.objective - rows.trial.objective
    achieved += penalty(rows, rows.centre, master.slack) - penalty(rows, rows.trial, master.slack)
    return achieved / expected if expected > 0.0 else 0.0


@routine
def is_uninformed(state: State) -> bool:
    """Whether the trial fails the descent test, though its cuts hardly raise the model."""
    ratio, expected = _ratio(state), expected_decrease(state)
    return expected > 0.0 and ratio <= SERIOUS and ratio + state.error / expected > UNINFORMED


@routine
def _take_step(state: State) -> None:
    """The descent test, and the serious or null step that follows."""
    goal, master = state.goal, state.cutter.master
    cuts, metric = master.active.cuts, master.active.proximal
    rows, t = cuts.rows, metric.t
    expected, ratio = expected_decrease(state), _ratio(state)
    cutting.finish_change(master)
    compare_cuts(cuts, master.priced_at if state.share == 1.0 else -2, ratio > SERIOUS)
    due = -dot(master.aggregate, master.step)  # dᵀH⁻¹d / t, and what the bounds withhold
    if ratio > SERIOUS:
        proximal.after_serious_step(metric, ratio, state.share, due)
        goal.floor = 0.0
        if not metric.is_plain:
            lower_prices(rows)
        if expected > _SIGNIFICANT * goal.tolerance:
            copy(state.last_move, rows.move)
            state.reach = math.sqrt(dot(rows.move, rows.move))
    else:
        if not len(metric.basis):
            due = 0.0
            for i in range(len(master.step)):
                due += (master.step[i] / metric.scale[i]) ** 2 / t
        is_forced = t * cutting.objective_norm(master) ** 2 < _FORCED**2 * due
        ratio += state.error / expected if expected > 0.0 else 0.0
        if ratio > UNINFORMED:  # errors hide the step's worth, so it must be longer (Kiwiel 2006)
            goal.floor = FLOOR_GROWTH * expected
        elif is_forced or (expected < SLIGHT * goal.resolution and not rows.centre.excess):
            ratio, due = 0.0, math.inf
        proximal.after_null_step(metric, ratio, state.share, due / expected)
    is_probe = goal.is_probing and expected < _PROBING_UP_TO * goal.tolerance
    if is_probe and state.share == 1.0 and metric.t < 2.0 * t:
        proximal.lengthen(metric, 2.0)


@routine
def next_inset(inset: float) -> float:
    """Trials close in on a curved domain from outside, so stop ever farther short of its edge."""
    return min(max(_INSET_GROWTH * inset, _FIRST_INSET), _MOST_INSET)


@routine
def judge(state: State, is_finite: bool) -> int:
    """Learn from an evaluated and cut trial. RESUME if the next may be proposed."""
    master, rows = state.cutter.master, state.cutter.master.active.cuts.rows
    state.steps, state.lengthenings = state.steps + 1, 0
    if rows.last_cut[rows.domain] == master.active.cuts.now:
        state.inset = next_inset(state.inset)
        state.share = 1.0 - state.inset
    elif state.is_scouting:
        if is_finite:
            compare_cuts(master.active.cuts, -2, False)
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
    rows = state.cutter.master.active.cuts.rows
    is_low = rows.centre.objective + rows.constant <= state.target
    is_met = is_low and rows.centre.violation <= rows.tol
    return event if event != RESUME or is_met else propose(state)


@routine
def step(state: State) -> int:
    """Everything after the curved rows have been evaluated on their tape."""
    cutter, rows = state.cutter, state.cutter.master.active.cuts.rows
    copy(rows.trial.values, cutter.curved.rows)
    is_finite = measure_trial(rows)
    if is_finite:
        cutting.choose_rows(cutter)
        is_finite = cutting.cut_chosen(cutter)
    return go_on(state, judge(state, is_finite))


@routine
def run(state: State, last_step: int) -> int:
    """Take steps without Python, for a model of atoms and Numba oracles."""
    cuts, tape, event = state.cutter.master.active.cuts, state.cutter.curved, EVALUATE
    while event == EVALUATE and state.steps < last_step:
        cuts.now += 1
        copy(tape.x, cuts.rows.trial.x)
        state.failed_instruction = cutting.forward(tape)
        event = step(state) if state.failed_instruction < 0 else ORACLE_FAILED
    return event
