"""When a run has earned `optimal`, and when it has stopped getting anywhere.

A slope too slight to show in the certificate's narrow box may still lead far down. So unless the
wide box rules that out, some more calls *probe* with ever longer steps. If they leave the slope as
it was, though the bundle had room for the cuts that would cancel it, the slope is real.
"""

import math

from subgrad.methods.bundle.certificate import Certificate, Proof, is_refuted, keep_proof
from subgrad.methods.bundle.masters.base import Solution
from subgrad.methods.bundle.penalty import raise_prices
from subgrad.methods.bundle.rows import EvaluatedPoint, holds
from subgrad.structs import Struct, routine

_FLAT_SHARE = 1e-4  # of its spread: the size given to an objective near 0
_NOISE_FLOOR, _ROUNDING_FLOOR = 4.0, 8.0  # the least gaps that noise and rounding leave in reach
LEAST_SLACK, _MOST_SLACK = 1e-7, 1e-3  # of tol: the violation that the master problem overlooks
_SLACK_COST = 1e-2  # of the tolerance: what that may be worth in the objective
_MASTER_ERROR = 1e-3  # of the tolerance: what the master problem's model may be off by
KEPT_WITHIN = 10.0  # tolerances; a proof this near the goal is kept, for when rounding ends the run
_LEAST_PROBES, _PROBES_PER_VARIABLE, _MOST_PROBES = 5, 2, 45
_PROBE_SHARE = 0.05  # of the calls so far, on top of those
_REAL_FALL = 2.0  # tolerances; a probe that gains so much resumes the run
_STEADY_GAP = 1e3  # tolerances; a wide gap that stays above this, and fails to halve, is a slope
_LEAST_PATIENCE, _PATIENCE_PER_VARIABLE = 100, 3  # steps without progress
_SHRINKAGE = 0.7  # of the gap or the violation, that counts as progress


class Goal(Struct):
    certificate: Certificate
    proof: Proof
    tolerance: float  # the gap to reach, in the units of the objective
    resolution: float  # the least decrease that is worth a call
    fineness: float  # that, in tolerances, where noise and rounding allow
    floor: float  # of the tolerance at this centre: the oracles' errors hide smaller decreases
    gap: float  # of the centre, relative
    lower_bound: float
    spread: float  # the largest so far
    has_merged: bool  # the bundle has been too small for its active cuts
    is_met: bool  # by the latest certificate
    probes: int  # the least number
    is_probing: bool
    has_slope: bool
    is_walled: bool  # a probe has met a value that is not finite, which gives no cut
    probed_from: float  # the objective when probing began
    halfway: float  # in calls
    probed_until: float
    halfway_far: float
    least_far: float

    def __init__(self, proof: Proof, variables: int) -> None:
        """`variables` counts those along which only the cuts could show a slope."""
        self.certificate, self.proof = Certificate(), proof
        self.probes = min(_LEAST_PROBES + _PROBES_PER_VARIABLE * variables, _MOST_PROBES)
        self.certificate.near = self.gap = self.probed_from = math.inf
        self.lower_bound, self.fineness = -math.inf, 1.0


class Patience(Struct):
    """Counts the steps since the objective, the gap or the violation last improved."""

    steps: int
    left: int
    objective: float
    near: float
    violation: float

    def __init__(self, variables: int) -> None:
        self.steps = self.left = _LEAST_PATIENCE + _PATIENCE_PER_VARIABLE * variables
        self.objective = self.near = self.violation = math.inf


@routine
def has_run_out(patience: Patience, goal: Goal, centre: EvaluatedPoint) -> bool:
    near = goal.certificate.near
    has_moved = abs(centre.objective - patience.objective) > goal.resolution
    if has_moved or centre.violation < _SHRINKAGE * patience.violation:
        patience.objective, patience.violation = centre.objective, centre.violation
        patience.near, patience.left = near, patience.steps
    elif goal.tolerance < patience.near and near < _SHRINKAGE * patience.near:
        patience.near, patience.left = near, patience.steps
    patience.left -= 1
    return patience.left < 0


@routine
def _set_tolerance(goal: Goal, solution: Solution, fun: float) -> None:
    """tol · max(1, |fun|), or less for an objective that hardly varies.

    Otherwise a tiny objective, or one with a large constant, would pass almost anywhere.
    """
    certificate, tol = goal.certificate, solution.cuts.rows.tol
    goal.spread = spread = max(goal.spread, certificate.spread)
    size = min(abs(fun), spread) + min(1.0, _FLAT_SHARE * spread) if spread else 1.0
    attainable = _NOISE_FLOOR * certificate.noise + _ROUNDING_FLOOR * certificate.rounding
    goal.tolerance = max(tol * min(size, max(1.0, abs(fun))), attainable, goal.floor)
    goal.resolution = max(goal.fineness * goal.tolerance, attainable, goal.floor)
    if certificate.spread:
        harmless = _SLACK_COST * goal.tolerance / certificate.spread
        solution.slack = max(
            min(harmless, _MOST_SLACK * tol), LEAST_SLACK * tol, solution.least_slack
        )
    solution.accuracy = _MASTER_ERROR * goal.resolution
    if solution.aggregate.is_curved:  # its steps go on far below the tolerance
        solution.slack, solution.accuracy = max(LEAST_SLACK * tol, solution.least_slack), 0.0


@routine
def _probe(goal: Goal, fun: float, calls: int, is_curved: bool) -> bool:
    certificate = goal.certificate
    far = max(certificate.far, certificate.shortfall)
    if fun < goal.probed_from - _REAL_FALL * goal.tolerance:
        goal.is_probing = goal.has_slope = False
    if goal.is_met and not goal.is_probing:
        goal.is_probing, goal.is_walled, goal.probed_from = True, False, fun
        probes = _PROBE_SHARE * calls + goal.probes
        goal.halfway, goal.probed_until = calls + 0.5 * probes, calls + probes
    if not goal.is_probing:
        return False
    goal.least_far = min(goal.least_far, far) if calls > goal.halfway else far
    if calls <= goal.halfway:
        goal.halfway_far = far
    is_late = calls >= goal.probed_until
    is_steady = goal.least_far > max(0.5 * goal.halfway_far, _STEADY_GAP * goal.tolerance)
    goal.has_slope = is_late and is_steady and not (goal.has_merged or goal.is_walled)
    enough = (_STEADY_GAP if is_curved else 1.0) * goal.tolerance
    return far <= enough or (is_late and not goal.has_slope)


@routine
def review(goal: Goal, solution: Solution) -> bool:
    """Take in the latest multipliers, and say whether there is no point in going on."""
    cuts, certificate, proof = solution.cuts, goal.certificate, goal.proof
    rows = cuts.rows
    fun = rows.centre.objective + rows.constant
    _set_tolerance(goal, solution, fun)
    goal.lower_bound = max(goal.lower_bound, fun - certificate.anywhere)
    certificate.shortfall = raise_prices(rows, goal.tolerance)
    gap = math.inf if certificate.is_estimate else max(certificate.near, certificate.shortfall)
    goal.gap, goal.is_met = gap / max(1.0, abs(fun)), gap <= goal.tolerance
    if certificate.near <= KEPT_WITHIN * goal.tolerance and not certificate.is_estimate:
        if not holds(rows, rows.centre):
            return False
        is_better = not proof.is_valid or gap < 0.5 * max(proof.near, proof.shortfall)
        is_earned = certificate.near <= rows.tol * max(1.0, abs(fun))
        if is_earned and (is_better or is_refuted(proof, rows, goal.tolerance)):
            keep_proof(proof, certificate, solution.aggregate)
    return _probe(goal, fun, cuts.now, solution.aggregate.is_curved)
