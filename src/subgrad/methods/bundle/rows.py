"""The model as rows that can be cut one by one, and what is known of each.

The objective is a sum of terms, and each term the largest of its rows. After those come the curved
constraints, the affine ones, and last one row for the feasibility cuts of the oracles' domains.
"""

import math

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.separable import Separable, value_of
from subgrad.methods.bundle.vectors import copy
from subgrad.structs import Struct, routine, subroutine

INEQUALITY, EQUALITY = -1, -2  # the group of a constraint row; that of any other is its term
ROUNDING = 2.0**-52


class EvaluatedPoint(Struct):
    x: Array
    values: Array  # of the rows; with inexact oracles, upper estimates
    terms: Array
    objective: float  # without its constant, which would round away small improvements
    violation: float  # the largest
    excess: float  # the largest relative violation, or 0 if every row holds to the tolerance

    def __init__(self, x: Array, rows: int, terms: int) -> None:
        self.x, self.values, self.terms = x.copy(), np.zeros(rows), np.zeros(terms)
        self.objective = self.excess = math.inf


class RowTable(Struct):
    tol: float
    constant: float  # of the objective
    separable: Separable  # a part of the objective that is in no row
    lower: Array  # the Variable's bounds
    upper: Array
    centre: EvaluatedPoint
    trial: EvaluatedPoint
    best: EvaluatedPoint  # feasible points rank by objective, and after them the others by excess
    move: Array  # the trial less the centre
    first_taped: int  # the rows before it are separate terms, which Python sums and cuts
    first_summed: int  # the terms before it are the oracles' outputs, which later rows use
    first_constraint: int
    first_affine: int
    first_linear: int  # from here on rows are evaluated without calling an oracle
    domain: int  # the last row
    group: Indices
    scale: Array  # `optimal` allows a violation of tol times this
    unit: Array  # what the method aims at in its place: less, for a row of tiny numbers
    largest_size: Array  # of the numbers in its cuts
    noise: Array  # the most by which a cut has exceeded a value
    relative_noise: Array  # the same, over the size of the cut
    excused: Array  # an excess up to this is known to be noise
    precision: Array  # the relative error of its slopes
    suspect: int  # a row whose cuts exceed its values by too much for noise, or -1
    suspect_serial: int  # of the cut that did so
    multiplier: Array  # the sum over its cuts
    price: Array  # in the penalty
    repair: Array  # a higher price, for as long as the centre stays where it is
    norm: Array  # of its latest slope, to compare violations
    last_cut: Indices  # the evaluation at which it was last cut; 0 if an affine row has no cut
    spare: Array

    def __init__(self, x: Array, group: Indices, scale: Array, terms: int) -> None:
        size = len(group)
        self.group, self.scale, self.unit = group, scale, scale.copy()
        self.centre, self.trial, self.best = (EvaluatedPoint(x, size, terms) for _ in range(3))
        self.move, self.domain, self.suspect = np.zeros(len(x)), size - 1, -1
        self.largest_size, self.noise, self.relative_noise, self.excused = np.zeros((4, size))
        self.multiplier, self.price, self.repair, self.spare = np.zeros((4, size))
        self.precision, self.norm = np.full(size, 4.0 * ROUNDING), np.ones(size)
        self.last_cut = np.zeros(size, np.intp)


@subroutine
def violation(rows: RowTable, point: EvaluatedPoint, row: int) -> float:
    """By how much a constraint row fails."""
    value = point.values[row]
    return abs(value) if rows.group[row] == EQUALITY else max(value, 0.0)


@routine
def holds(rows: RowTable, point: EvaluatedPoint) -> bool:
    """Whether the point meets every constraint to the tolerance."""
    for row in range(rows.first_constraint, rows.domain):
        if violation(rows, point, row) > rows.tol * rows.unit[row]:
            return False
    return True


@routine
def copy_point(target: EvaluatedPoint, source: EvaluatedPoint) -> None:
    copy(target.x, source.x)
    copy(target.values, source.values)
    copy(target.terms, source.terms)
    target.objective, target.violation = source.objective, source.violation
    target.excess = source.excess


@routine
def sum_terms(rows: RowTable) -> None:
    trial = rows.trial
    trial.objective = value_of(rows.separable, trial.x)
    for term in range(rows.first_summed, len(trial.terms)):
        trial.objective += trial.terms[term]


@routine
def measure_trial(rows: RowTable) -> bool:
    """Sum up the trial's values, and keep it if it is the best. False if one is not finite."""
    trial, best, is_finite = rows.trial, rows.best, True
    for term in range(len(trial.terms)):
        trial.terms[term] = -math.inf
    trial.violation = trial.excess = 0.0
    for row in range(rows.domain):
        is_finite &= math.isfinite(trial.values[row])
        if row < rows.first_constraint:
            trial.terms[rows.group[row]] = max(trial.terms[rows.group[row]], trial.values[row])
        else:
            failure = violation(rows, trial, row)
            trial.violation = max(trial.violation, failure)
            trial.excess = max(trial.excess, failure / rows.scale[row])
    sum_terms(rows)
    if holds(rows, trial):
        trial.excess = 0.0
    is_finite &= math.isfinite(trial.objective)
    is_lower = trial.excess == best.excess and trial.objective < best.objective
    if is_finite and (trial.excess < best.excess or is_lower):
        copy_point(best, trial)
    return is_finite
