"""Choosing the rows to cut at a trial, and cutting them with the compiled evaluator."""

import math

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.evaluate.evaluator import Evaluator
from subgrad.evaluate.kernels import run_backward, run_forward
from subgrad.methods.bundle.cuts import Cuts, cut_at_trial
from subgrad.methods.bundle.masters.active_set import ActiveSetMaster, objective_norm
from subgrad.methods.bundle.masters.base import Solution
from subgrad.methods.bundle.metrics.base import metric_norm
from subgrad.methods.bundle.metrics.diagonal import learn_slope
from subgrad.methods.bundle.rows import violation
from subgrad.methods.bundle.vectors import add_multiple, clear, copy
from subgrad.structs import Struct, routine, subroutine

CUTS_AT_ONCE = 30  # at one point, for one `max` term or for the constraints


class Tape(Struct):
    """An Evaluator, for compiled code."""

    table: int
    tape: int
    adjoint: int
    instructions: int
    cleared: int
    x: Array
    rows: Array
    weights: Array
    gradient: Array

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        self.table, self.tape, self.adjoint = evaluator.addresses
        self.instructions, self.cleared = len(evaluator.program.table), evaluator.program.rows.start
        self.x, self.rows = evaluator.x, evaluator.rows
        self.weights, self.gradient = evaluator.weights, evaluator.gradient


class CutBatch(Struct):
    """Cuts made at the trial, with their slopes in compressed rows."""

    rows: Indices
    values: Array
    starts: Indices
    columns: Indices
    entries: Array

    def __init__(self, rows: Indices, values: Array, slopes: sparse.csr_array) -> None:
        self.rows, self.values, self.entries = rows.astype(np.intp), values.copy(), slopes.data
        self.starts, self.columns = slopes.indptr.astype(np.intp), slopes.indices.astype(np.intp)


class Cutter(Struct):
    cuts: Cuts
    solution: Solution
    master: ActiveSetMaster  # unless the solution `is_exact`
    curved: Tape  # the rows before `first_linear`
    linear: Tape
    chosen: Indices  # the rows to cut
    count: int
    score: Array  # by row

    def __init__(self, solution: Solution, curved: Tape, linear: Tape) -> None:
        self.cuts, self.solution, self.curved, self.linear = solution.cuts, solution, curved, linear
        size = len(self.cuts.rows.group)
        self.chosen, self.score = np.zeros(size, np.intp), np.zeros(size)


@routine
def forward(tape: Tape) -> int:
    """Returns -1, or the instruction whose oracle failed."""
    return run_forward(tape.table, tape.tape, 0, tape.instructions)


@routine
def _backward(tape: Tape, position: int) -> None:
    tape.weights[position] = 1.0
    run_backward(tape.table, tape.adjoint, 0, tape.instructions, tape.cleared)
    tape.weights[position] = 0.0


@routine
def evaluate_linear(cutter: Cutter) -> None:
    rows, linear = cutter.cuts.rows, cutter.linear
    if rows.first_linear < rows.domain:
        copy(linear.x, rows.trial.x)
        forward(linear)
        copy(rows.trial.values[rows.first_linear :], linear.rows)


@routine
def add_cut(cutter: Cutter, row: int, value: float) -> bool:
    """Keep a cut with the slope in `cuts.slope`, and learn from it. False if it is not finite."""
    cuts, metric = cutter.cuts, cutter.solution.proximal.metric
    rows = cuts.rows
    is_first = rows.last_cut[row] != cuts.now and not rows.first_affine <= row
    cut = cut_at_trial(cuts, row, value)
    if cut < 0 or cutter.solution.is_exact:  # that metric has coordinates of its own
        return cut >= 0
    if is_first:
        add_multiple(metric.change, rows.multiplier[row], cuts.slope)
    copy(metric.vector, cuts.slope)
    cuts.norm[cut] = learn_slope(metric)
    rows.norm[row] = cuts.norm[cut] or 1.0
    if rows.first_constraint <= row < rows.first_linear and rows.multiplier[row] == 0.0:
        norm = metric_norm(metric)  # a row with no multiplier yet is priced by the slopes
        if norm > 0.0:
            rows.price[row] = max(rows.price[row], objective_norm(cutter.master) / norm)
    return True


@routine
def add_batch(cutter: Cutter, batch: CutBatch) -> bool:
    slope = cutter.cuts.slope
    for cut in range(len(batch.rows)):
        clear(slope)
        for entry in range(batch.starts[cut], batch.starts[cut + 1]):
            slope[batch.columns[entry]] += batch.entries[entry]
        if not add_cut(cutter, batch.rows[cut], batch.values[cut]):
            return False
    return True


@routine
def _choose_highest(cutter: Cutter, first: int, stop: int, least: float) -> None:
    """Add to `chosen` the rows that score above `least`, at most CUTS_AT_ONCE, highest first."""
    chosen, score, count = cutter.chosen[cutter.count :], cutter.score, 0
    for row in range(first, stop):
        if score[row] > least and (count < CUTS_AT_ONCE or score[row] > score[chosen[count - 1]]):
            place = min(count, CUTS_AT_ONCE - 1)
            count = place + 1
            while place > 0 and score[chosen[place - 1]] < score[row]:
                chosen[place] = chosen[place - 1]
                place -= 1
            chosen[place] = row
    cutter.count += count


@subroutine
def _is_paired(cutter: Cutter, row: int) -> bool:
    """Whether the secant metric needs the row's slope."""
    rows, is_smooth = cutter.cuts.rows, cutter.solution.proximal.metric.secant.is_on
    return is_smooth and row < rows.first_affine and rows.multiplier[row] != 0.0


@routine
def _choose_violated(cutter: Cutter, first: int, stop: int) -> None:
    rows = cutter.cuts.rows
    for row in range(first, stop):
        is_held = row >= rows.first_affine and rows.last_cut[row] > 0
        failure = violation(rows, rows.trial, row)
        cutter.score[row] = 0.0 if is_held or failure == math.inf else failure / rows.norm[row]
        if _is_paired(cutter, row) and failure < math.inf:
            cutter.score[row] = math.inf
    _choose_highest(cutter, first, stop, 0.0)


@routine
def choose_rows(cutter: Cutter) -> None:
    """Each term's largest row and its others above the model, and the most violated constraints."""
    solution, rows = cutter.solution, cutter.cuts.rows
    cutter.count, first = 0, rows.first_taped
    if solution.is_exact:
        return
    copy(cutter.score, rows.trial.values[: rows.first_constraint])
    for term in range(first, len(rows.trial.terms)):
        stop, total = first, 0.0
        while stop < rows.first_constraint and rows.group[stop] == term:
            cutter.score[stop] = math.inf if _is_paired(cutter, stop) else cutter.score[stop]
            stop, total = stop + 1, total + rows.trial.values[stop]
        model = rows.centre.terms[term] + solution.model[term] if solution.terms else -math.inf
        if math.isfinite(total):
            least = min(model, np.nextafter(rows.trial.terms[term], -math.inf))
            _choose_highest(cutter, first, stop, least)
        first = stop
    _choose_violated(cutter, rows.first_constraint, rows.first_linear)


@routine
def cut_chosen(cutter: Cutter) -> bool:
    """Cut the chosen rows. False if a slope is not finite."""
    cuts = cutter.cuts
    rows = cuts.rows
    for place in range(cutter.count):
        row = cutter.chosen[place]
        tape = cutter.curved if row < rows.first_linear else cutter.linear
        _backward(tape, row if row < rows.first_linear else row - rows.first_linear)
        copy(cuts.slope, tape.gradient)
        if not add_cut(cutter, row, rows.trial.values[row]):
            return False
    return True


@routine
def choose_linear(cutter: Cutter) -> bool:
    """Choose the linear rows that the trial violates and that have no cut. False if none."""
    rows = cutter.cuts.rows
    evaluate_linear(cutter)
    cutter.count = 0
    _choose_violated(cutter, rows.first_linear, rows.domain)
    return cutter.count > 0
