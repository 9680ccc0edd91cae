"""The proximal bundle method.

Each step minimises the cuts plus a distance from the *centre*, evaluates the model at that
*trial*, and adds the cuts made there. A trial that is enough of an improvement becomes the centre
(a serious step); otherwise only the model improves (a null step).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import kernels, subproblem
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.conflict import find_conflict
from subgrad.methods.bundle.cuts import Certificate, Cuts
from subgrad.methods.bundle.metric import DENSE_LIMIT, DenseMetric, DiagonalMetric
from subgrad.methods.bundle.penalty import Penalty
from subgrad.methods.bundle.rows import Rows
from subgrad.methods.bundle.sampler import CUTS_AT_ONCE, NotFinite, Sampler
from subgrad.methods.bundle.stopping import Goal, Patience
from subgrad.methods.bundle.stride import SERIOUS, Stride
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start, not_finite_at_start
from subgrad.methods.status import Status
from subgrad.model.data import whole_number
from subgrad.model.model import Model

_MOST_CUTS, _MOST_ENTRIES = 1500, 10**7
_RUNAWAY = 1e30  # times the size of the start
_NO_PROOF = Certificate(math.inf, math.inf, math.inf, math.inf, 0.0, 0.0, 0.0)

_NOISY = (
    "The oracles' values and subgradients contradict each other by about {:.1e}, so the tolerance "
    "is out of reach; compute in float64, test them with check_oracle, or accept a larger tol."
)
_FALLING = (
    "The objective kept falling as x grew beyond {:.0e}: the problem is probably unbounded, which "
    "cuts cannot prove; a constraint or bound may be missing."
)
_OUT_OF_DOMAIN = (
    "Steps kept reaching points where a value or subgradient is NaN or inf; give bounds or linear "
    "rows that keep x where the functions are finite."
)


@dataclass(frozen=True)
class BundleOptions:
    """max_cuts: the most cuts to keep. By default 2n + 50 for each term, within 80 MB."""

    max_cuts: int | None = None

    def __post_init__(self) -> None:
        if self.max_cuts is not None:
            whole_number(self.max_cuts, "the option max_cuts", least=10)


class _Point(NamedTuple):
    x: Array
    values: Array  # of the rows
    objective: float  # without its constant
    violation: float  # the largest
    rank: tuple[float, float]  # feasible points by objective, then the others by violation


class Bundle(Engine):
    """One run. A step is one evaluation of the model."""

    Options = BundleOptions
    default_max_iter = 20_000

    def __init__(
        self, model: Model, start: Start, settings: Settings, options: BundleOptions
    ) -> None:
        super().__init__(model, start, settings, options)
        n = model.variable.size
        is_dense = n <= DENSE_LIMIT
        self._start = start
        self._rows = rows = Rows(model, settings.executor, with_bounds=is_dense)
        capacity = int(options.max_cuts or _default_capacity(rows, n))
        self._cuts = cuts = Cuts(rows, model.variable, capacity, is_dense)
        self._metric = DenseMetric(cuts) if is_dense else DiagonalMetric(cuts)
        self._sampler = Sampler(rows, cuts, self._metric)
        has_constraints = rows.size > rows.first_constraint
        self._penalty = Penalty(rows, cuts, settings.tol) if has_constraints else None
        self._goal = Goal(settings.tol, n)
        self._patience = Patience(100 + 3 * min(n, capacity))
        self._stride = Stride(1.0)
        self._certificate, self._gap, self._lower_bound = _NO_PROOF, math.inf, -math.inf
        self._slack = 1e-7 * settings.tol  # how far a row's cut may be violated, over its SLACK
        self._share = 1.0  # of the step; less after a trial at which the model is not finite
        self._idle = self._failures = 0
        self._status: Status | None = None
        self._message = ""
        self._conflict: Array | None = None
        self._reach = 0.0
        self._far_away = _RUNAWAY * max(1.0, float(np.abs(start.x).max()))

    def snapshot(self) -> Snapshot:
        if not self.nfev:
            self._begin()
        centre = self._centre
        return Snapshot(centre.x, self._fun(centre), centre.violation, self._gap)

    def advance(self, steps: int) -> Status | None:
        # The driver asks for one step at a time, and calls again after preparatory work.
        self._idle += 1
        self._status = self._step()
        if self._status is None and self._idle > 1000 + self._rows.size:
            self._status = self._stall()
        return self._status

    def outcome(self) -> Outcome:
        rows, cuts = self._rows, self._cuts
        point = self._best
        if self._status is Status.OPTIMAL and not self._is_as_good(point):
            point = self._centre
        multipliers = cuts.by_row() if self._conflict is None else self._conflict
        is_convex = self._status is not Status.NOT_CONVEX
        excess = max(point.objective - self._centre.objective, 0.0)
        return Outcome(
            x=point.x.copy(),
            multipliers=multipliers[rows.model_order],
            rows=np.concatenate([[self._fun(point)], point.values[rows.model_order]]),
            gap=self._gap + excess / max(1.0, abs(self._fun(point))) if is_convex else math.inf,
            lower_bound=self._proven_bound() if is_convex else -math.inf,
            message=self._message,
            arrays=cuts.recovered(),
            memory={"step": self._reach},
        )

    def _begin(self) -> None:
        cuts, sampler, rows = self._cuts, self._sampler, self._rows
        cuts.points[at.CENTRE] = cuts.points[at.TRIAL] = self._start.x
        try:
            sampler.evaluate_linear()
            self._centre = self._best = self._evaluate()
            self._recentre()
            slope = np.abs(cuts.slopes[sampler.cut_objective(is_first=True)]).sum(axis=0)
            violations = rows.violations(sampler.values)
            slots = sampler.cut_nonlinear(violations) + self._cut_warm_rows(violations)
        except NotFinite:
            values = np.concatenate([[sampler.terms.sum()], sampler.values[rows.model_order]])
            raise not_finite_at_start(self.model, values) from None
        self._metric.start(slope if slope.any() else np.abs(cuts.slopes[slots]).sum(axis=0))
        cuts.restart()
        self._stride.t = self._first_t()

    def _cut_warm_rows(self, violations: Array) -> list[int]:
        """Cut the rows that a warm start gives multipliers, and price them by those."""
        rows, multipliers = self._rows, self._start.multipliers
        if multipliers is None or self._penalty is None:
            return []
        self._penalty.prices[rows.model_order] = np.abs(multipliers)
        sizes = np.abs(multipliers) * (
            (rows.model_order >= rows.first_linear) | (violations[rows.model_order] == 0.0)
        )
        largest = np.argsort(-sizes, kind="stable")[: len(self._start.x)]
        return [self._sampler.cut(row) for row in rows.model_order[largest[sizes[largest] > 0.0]]]

    def _first_t(self) -> float:
        """A step as long as the warm start's, or else about as long as the start is large."""
        cuts = self._cuts
        slope = cuts.slopes[cuts.active].sum(axis=0)
        square = float(cuts.space[at.WEIGHT] @ cuts.cuts[cuts.active].sum(axis=0) ** 2)
        if not square:
            return 1.0
        length = float(np.linalg.norm(slope))
        decrease = (
            self._start.memory.get("step", 0.0) * length
            or 0.3 * float(np.abs(slope) @ np.abs(self._start.x))
            or 0.1 * abs(self._centre.objective)
            or length
        )
        return decrease / square

    def _step(self) -> Status | None:
        cuts = self._cuts
        cuts.now = self.nfev + 1.0
        answer = cuts.solve(self._stride.t, self._slack)
        if answer == subproblem.RAY:
            return self._resolve_conflict()
        if answer == subproblem.UNFINISHED and cuts.is_worth_continuing():
            return None
        square = kernels.place_trial(cuts.points, cuts.space, self._metric.basis)
        if not square < math.inf:
            return self._recover()
        try:
            if self._sampler.cut_linear():
                return None
        except NotFinite:
            return self._recover()
        if self._is_finished():
            return self._verdict()
        predicted = -sum(cuts.book[at.MODEL, : len(self._sampler.terms)].tolist())
        owed = self._penalty.totals(self._slack)[0] if self._penalty else 0.0
        if predicted + owed < 0.5 * self._goal.tolerance and self._idle < 40:
            # Only the slope of the aggregate is left, and a longer step makes that smaller.
            self._stride.scale(3.0)
            return None
        return self._try(predicted, square / self._stride.t)

    def _is_finished(self) -> bool:
        self._certificate = proof = self._cuts.certify()
        goal, penalty, fun = self._goal, self._penalty, self._fun(self._centre)
        goal.update(fun, proof)
        self._lower_bound = max(self._lower_bound, fun - proof.anywhere)
        # An infeasible centre may lie below the optimum, by about this much.
        shortfall = penalty.follow(goal.tolerance) if penalty else 0.0
        near, far = max(proof.near, shortfall), max(proof.far, shortfall)
        self._gap = max(near, 0.0) / max(1.0, abs(fun))
        if penalty and near <= goal.tolerance and not penalty.is_centre_feasible():
            return False
        return goal.is_met(fun, near, far, self.nfev)

    def _verdict(self) -> Status:
        return Status.OPTIMAL if self._gap <= self.settings.tol else self._stall()

    def _try(self, predicted: float, proximal: float) -> Status | None:
        """Evaluate the trial, learn from it, and decide whether it becomes the centre."""
        cuts, sampler, penalty = self._cuts, self._sampler, self._penalty
        if kernels.settle_trial(cuts.points, self._share):
            sampler.evaluate_linear()
        self._idle = 0
        try:
            trial = self._evaluate()
            sampler.cut_objective()
            if penalty:
                slots = sampler.cut_nonlinear(penalty.at_trial)
                norm = cuts.objective_norm() if slots else 0.0
                for slot in slots:
                    penalty.guess(slot, norm)
        except NotFinite:
            return self._shorten()
        finally:
            self.nit = self.nfev - 1
        before, after = penalty.totals(self._slack) if penalty else (0.0, 0.0)
        expected = self._share * (predicted + before)
        achieved = self._centre.objective - trial.objective + before - after
        ratio = achieved / expected if expected > 0.0 else 0.0
        self._stride.t *= self._share
        self._share = 1.0
        if ratio > SERIOUS:
            self._centre = trial
            self._recentre()
            self._stride.after_serious(ratio)
            if expected > 1e3 * self._goal.tolerance:
                self._reach = float(np.linalg.norm(cuts.points[at.MOVE]))
        else:
            sampler.culprit = max(sampler.culprit, cuts.compare(recentre=False))
            if expected > 3.0 * self._goal.tolerance:
                self._stride.after_null(ratio, proximal / expected)
        self._metric.learn()
        return self._check_progress()

    def _evaluate(self) -> _Point:
        self.nfev += 1
        objective, values = self._sampler.evaluate(), self._sampler.values
        violation, rank = 0.0, (0.0, objective)
        if self._penalty:
            self._penalty.at_trial = violations = self._rows.violations(values)
            violation = float(violations.max())
            if violation and (violations > self._penalty.allowances()).any():
                rank = (float((violations / self._rows.scales).max()), objective)
        point = _Point(
            self._cuts.points[at.TRIAL].copy(), values.copy(), objective, violation, rank
        )
        if self.nfev > 1 and rank < self._best.rank:
            self._best = point
        return point

    def _recentre(self) -> None:
        self._sampler.culprit = max(self._sampler.culprit, self._cuts.compare(recentre=True))
        self._metric.recentre()
        if self._penalty:
            self._penalty.recentre()

    def _check_progress(self) -> Status | None:
        centre = self._centre
        if self._sampler.culprit >= 0:
            return Status.NOT_CONVEX
        if self.nfev % 8 == 0 and np.abs(centre.x).max() > self._far_away:
            self._message = _FALLING.format(self._far_away)
            return Status.STALLED
        progress = (centre.objective, self._certificate.near, centre.violation)
        return (
            self._stall() if self._patience.has_run_out(*progress, self._goal.tolerance) else None
        )

    def _shorten(self) -> Status | None:
        self._share *= min(0.2, max(self._share**0.5, 1e-8))
        self._failures += 1
        self._cuts.points[at.CHANGE] = 0.0
        if self._share < 1e-100 or not self._cuts.points[at.MOVE].any():
            return Status.NUMERICAL_ERROR
        return self._check_progress()

    def _resolve_conflict(self) -> Status | None:
        """End if the cuts prove that no point is feasible; else overlook larger violations."""
        conflict, most = find_conflict(self._cuts), 0.5 * self.settings.tol
        if conflict and (conflict.margin > self.settings.tol or self._slack >= most):
            self._conflict = conflict.weights
            return Status.INFEASIBLE
        if self._slack >= most:
            return self._recover()
        self._slack = min(30.0 * self._slack, most)
        self._cuts.restart()
        return None

    def _recover(self) -> Status | None:
        """Rounding has defeated the subproblem: start it again with a shorter step."""
        self._cuts.restart()
        self._stride.scale(0.01)
        return self._stall() if self._idle > 60 else None

    def _stall(self) -> Status:
        proof, fun = self._certificate, self._fun(self._centre)
        gap = max(proof.near, 0.0) / max(1.0, abs(fun))
        is_feasible = self._centre.rank[0] == 0.0
        if is_feasible and gap <= self.settings.tol and proof.near <= 10 * self._goal.tolerance:
            # Only the margins beyond what `optimal` promises were out of reach.
            self._gap = gap
            return Status.OPTIMAL
        if proof.noise > 0.01 * self._goal.tolerance:
            self._message = _NOISY.format(proof.noise)
        elif self._failures > 10:
            self._message = _OUT_OF_DOMAIN
        return Status.STALLED

    def _is_as_good(self, point: _Point) -> bool:
        centre = self._centre
        return point.objective <= centre.objective and point.violation <= centre.violation

    def _proven_bound(self) -> float:
        """The best bound, less the noise: earlier bounds may not have known all of it."""
        return self._lower_bound - self._certificate.noise

    def _fun(self, point: _Point) -> float:
        return point.objective + self._rows.constant


def _default_capacity(rows: Rows, n: int) -> int:
    terms = len(rows.term_starts)
    others = min(rows.size - terms, n + CUTS_AT_ONCE)
    return max(min((2 * n + 50) * terms + 2 * others, _MOST_CUTS, _MOST_ENTRIES // n), 20)
