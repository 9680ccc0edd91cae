"""A few calls made only to test the oracles: for noise, and for subgradients that are wrong."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.cuts import NOISE_EXCESS, ROUNDING_EXCESS, compare_cuts
from subgrad.methods.bundle.schedule import Schedule

_LONG_STEP, _UPHILL_STEP = 0.1, 0.01  # of the size of the centre
# One difference of two noisy values may be small by chance, so it counts many times:
_JITTER_AS_NOISE, _JITTER_AS_EXCUSE = 3.0, 1e3
_OVERSHOOTS = 0.25 * 4.0 ** np.arange(8)  # times the last significant step
_SOLVER_NOISE = 1e-5
_NEAR_ZERO = 0.05  # numbers of which a contradiction is this share were all but 0
_FEW_CALLS = 10  # too few to have shown up a wrong sign


def audit(schedule: Schedule, row_weights: Array) -> None:
    """Test the oracles before a proof with these weights on the rows is believed.

    With the wrong sign, a start on a bound looks like the answer: so go uphill, and see.
    """
    cuts, rows = schedule.state.cuts, schedule.state.rows
    weights = row_weights[: rows.first_affine].copy()
    measure_jitter(schedule)
    _overshoot(schedule)
    if schedule.master.is_exact and rows.suspect < 0:  # it has made few long steps of its own
        schedule.aim(np.maximum(1.0, np.abs(rows.centre.x)))
        if schedule.evaluate() and schedule.cut_chosen():
            compare_cuts(cuts, -2, False)
    if row_weights[rows.domain] and np.isfinite(rows.centre.objective):
        _cross_domain(schedule)
    if cuts.now > _FEW_CALLS or not weights.any():
        return
    # The rows of the objective together, or else the heaviest constraint.
    is_tested = np.zeros(len(row_weights), bool)
    is_tested[: rows.first_constraint] = weights[: rows.first_constraint]
    is_tested[weights.argmax()] |= not is_tested.any()
    uphill = np.sign(cuts.sum_of_slopes(np.flatnonzero(is_tested[cuts.row[: cuts.count]])))
    if uphill.any():
        schedule.aim(_UPHILL_STEP * np.maximum(1.0, np.abs(rows.centre.x)) * uphill)
        if schedule.evaluate():
            compare_cuts(cuts, -2, False)


def _overshoot(schedule: Schedule) -> None:
    """Go on past the centre in the direction that led there, for as long as the objective falls.

    Trials never cross a cut, so one that wrongly bars a curved valley would go untested.
    """
    state, rows = schedule.state, schedule.state.rows
    lowest = rows.centre.objective
    for length in _OVERSHOOTS if state.last_move.any() else ():
        schedule.aim(length * state.last_move)
        if not schedule.evaluate():
            return
        compare_cuts(state.cuts, -2, False)
        if rows.suspect >= 0 or rows.trial.excess or rows.trial.objective >= lowest:
            return
        lowest = rows.trial.objective


def _cross_domain(schedule: Schedule) -> None:
    """Go just beyond the feasibility cuts that hold the centre. There should be no value there."""
    cuts, rows = schedule.state.cuts, schedule.state.rows
    own = np.flatnonzero(cuts.row[: cuts.count] == rows.domain)
    chosen = own[cuts.last_used[own] == cuts.last_used[own].max(initial=0)]
    if len(chosen) and (outward := cuts.sum_of_slopes(chosen, 1.0 / cuts.size[chosen])).any():
        length = _UPHILL_STEP * max(1.0, np.abs(rows.centre.x).max())
        schedule.aim(length / np.abs(outward).max() * outward)
        if schedule.evaluate():
            compare_cuts(cuts, -2, False)


def measure_jitter(schedule: Schedule) -> float:
    """Evaluate the centre again, count any change in a value as noise, and give the largest."""
    rows = schedule.state.rows
    schedule.aim(0.0)
    if schedule.has_errors or not schedule.evaluate():  # estimates may differ
        return 0.0
    jitter = np.abs(rows.trial.values - rows.centre.values)
    jitter[jitter <= ROUNDING_EXCESS * rows.largest_size] = 0.0
    if jitter.any():
        np.maximum(rows.noise, _JITTER_AS_NOISE * jitter, out=rows.noise)
        np.maximum(rows.excused, _JITTER_AS_EXCUSE * jitter, out=rows.excused)
        rows.relative_noise[jitter > 0.0] = 1.0
    return float(jitter.max())


def is_suspect_convex(schedule: Schedule) -> bool:
    """Whether noise explains the contradiction in the suspect row.

    Near a minimum a function and its slope can both be smaller than their rounding errors. Those
    stay the same over a long step, while the error of a wrong subgradient grows with it.
    """
    cuts, rows = schedule.state.cuts, schedule.state.rows
    row, move = rows.suspect, rows.move.copy()
    measure_jitter(schedule)
    if move.any() and row != rows.domain:
        length = _LONG_STEP * max(1.0, np.abs(rows.centre.x).max())
        schedule.aim(move * max(1.0, length / np.abs(move).max()))
        if schedule.evaluate() and schedule.cut(row):
            rows.excused[row] = max(rows.excused[row], NOISE_EXCESS * cuts.size[cuts.count - 1])
    is_term = rows.group >= 0  # a solver's noise goes with the sizes of the whole run, even at 0
    met = rows.largest_size[is_term].max() if is_term[row] else rows.largest_size[row]
    if row != rows.domain and rows.relative_noise[row] > _NEAR_ZERO:
        rows.excused[row] = max(rows.excused[row], _SOLVER_NOISE * met)
    rows.suspect = row if rows.noise[row] > rows.excused[row] else -1
    return rows.suspect < 0
