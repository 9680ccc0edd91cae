"""The proximal bundle method.

Each step minimises the cuts plus a distance from the *centre*, evaluates the model at that
*trial*, and adds the cuts made there. A trial that is enough of an improvement becomes the centre
(a serious step); otherwise only the model improves (a null step).
"""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import kernels, messages, subproblem
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.audit import audit, is_suspect_convex
from subgrad.methods.bundle.conflict import Combination
from subgrad.methods.bundle.evidence import Evidence, Proof
from subgrad.methods.bundle.explorer import Explorer
from subgrad.methods.bundle.opening import open_run
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.sampler import NotFinite
from subgrad.methods.bundle.stopping import Patience
from subgrad.methods.bundle.stride import SERIOUS, Stride
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model

_FAR_AWAY, _RUNAWAY = 1e15, 1e30  # times the size of the start
_SUBPROBLEM_SHARE = 1e-3  # of the tolerances, that a subproblem's solution may be off by


class Bundle(Engine):
    """One run. A step is one evaluation of the model."""

    Options = BundleOptions
    default_max_iter = 20_000

    def __init__(
        self, model: Model, start: Start, settings: Settings, options: BundleOptions
    ) -> None:
        super().__init__(model, start, settings, options)
        self._start = start
        self._explorer = explorer = Explorer(model, settings, options)
        self._evidence = Evidence(explorer, settings.tol)
        self._patience = Patience(100 + 3 * min(len(start.x), explorer.capacity))
        self._stride = Stride(1.0)
        self._least_slack = 0.0  # raised when the rows' cuts conflict slightly
        self._rough = 0  # subproblems in a row that rounding spoiled
        self._share = 1.0  # of the step; less after a trial at which the model is not finite
        self._idle = 0  # subproblems since the last evaluation
        self._failures = 0  # trials at which the model was not finite
        self._reach = 0.0  # the length of the last step that mattered, for a warm start
        self._start_size = max(1.0, float(np.abs(start.x).max()))
        self._status: Status | None = None
        self._message = ""
        self._proof: Proof | None = None
        self._conflict: Array | None = None

    def snapshot(self) -> Snapshot:
        if not self.nfev:
            self._stride.t = open_run(self._explorer, self.model, self._start)
            self.nfev = 1
        centre = self._explorer.centre
        return Snapshot(centre.x, centre.fun, centre.violation, self._evidence.gap)

    def advance(self, steps: int) -> Status | None:
        # The driver asks for one step at a time, and calls again after preparatory work.
        self._idle += 1
        try:
            self._status = self._step()
        finally:
            self.nfev = self._explorer.sampler.calls
        if self._status is None and self._idle > 1000 + self._explorer.rows.size:
            self._status = self._stall()
        return self._status

    def outcome(self) -> Outcome:
        proof, point = self._proof or self._evidence.latest(), self._explorer.best
        proven, order = proof.point, self._explorer.rows.model_order
        if self._proof and (point.fun > proven.fun or point.violation > proven.violation):
            point = proven
        excess = proof.excess + max(point.objective - proven.objective, 0.0)
        is_convex = self._status is not Status.NOT_CONVEX
        return Outcome(
            x=point.x.copy(),
            multipliers=(proof.multipliers if self._conflict is None else self._conflict)[order],
            rows=np.concatenate([[point.fun], point.values[order]]),
            gap=excess / max(1.0, abs(point.fun)) if is_convex else math.inf,
            lower_bound=self._evidence.lower_bound if is_convex else -math.inf,
            message=self._message,
            arrays=proof.arrays,
            memory={"step": self._reach},
        )

    def _step(self) -> Status | None:
        explorer, goal = self._explorer, self._evidence.goal
        cuts, penalty = explorer.cuts, explorer.penalty
        cuts.now = self.nfev + 1.0
        slack = max(goal.slack, self._least_slack)
        answer = cuts.solve(self._stride.t, slack, _SUBPROBLEM_SHARE * goal.tolerance)
        if answer == subproblem.RAY:
            return self._resolve_conflict(cuts.book[at.DIRECTION, : len(cuts.active)], slack)
        if answer == subproblem.UNFINISHED:
            return None
        self._rough = self._rough + 1 if answer == subproblem.ROUGH else 0
        if self._rough and explorer.best.rank[0] and not cuts.is_step_feasible(self.settings.tol):
            return self._resolve_conflict(cuts.book[at.MULTIPLIER, cuts.active], slack)
        square = kernels.place_trial(cuts.points, cuts.space, explorer.metric.basis)
        if not square < math.inf:
            return self._recover()
        try:
            if explorer.sampler.cut_linear():
                return None
        except NotFinite:
            return self._recover()
        # Probing is over once rounding spoils its subproblems, which are then slow too.
        if self._evidence.review() or (goal.is_probing and self._rough > 3 and not goal.has_slope):
            return self._conclude()
        predicted = cuts.predicted() + (penalty.at_centre_total(slack) if penalty else 0.0)
        if self._evidence.is_negligible(predicted) and self._idle < 40:
            # Only the slope of the aggregate is left, and a longer step makes that smaller.
            self._stride.scale(3.0)
            return None
        return self._try(predicted, square / self._stride.t, slack)

    def _try(self, predicted: float, proximal: float, slack: float) -> Status | None:
        """Evaluate the trial, learn from it, and decide whether it becomes the centre."""
        explorer, stride, tolerance = self._explorer, self._stride, self._evidence.goal.tolerance
        self._idle, self.nit = 0, self.nit + 1
        try:
            trial = explorer.visit(self._share)
        except NotFinite:
            return self._shorten()
        achieved = explorer.centre.objective - trial.objective
        if penalty := explorer.penalty:
            owed = penalty.at_centre_total(slack)
            predicted = explorer.cuts.predicted() + owed
            achieved += owed - penalty.at_trial_total(slack)
        expected = self._share * predicted
        ratio = achieved / expected if expected > 0.0 else 0.0
        stride.t = t = stride.t * self._share
        self._share = 1.0
        if ratio > SERIOUS:
            explorer.accept(trial)
            stride.after_serious(ratio)
            if expected > 1e3 * tolerance:
                move = explorer.cuts.points[at.MOVE]
                self._reach = math.sqrt(move @ move)
        else:
            explorer.sampler.compare(recentre=False)
            # A step that the constraints dictate would be no shorter for a smaller t.
            is_forced = penalty and stride.t * explorer.cuts.objective_norm() ** 2 < 1e-4 * proximal
            if (expected > 3.0 * tolerance or explorer.centre.rank[0]) and not is_forced:
                stride.after_null(ratio, proximal / expected)
        if self._evidence.goal.is_probing and expected < 30.0 * tolerance:  # ever longer steps
            stride.t = max(stride.t, 2.0 * t)
        explorer.metric.learn()
        return self._check_progress()

    def _check_progress(self) -> Status | None:
        explorer, evidence = self._explorer, self._evidence
        centre = explorer.centre
        if explorer.sampler.suspect >= 0 and not self._is_convex():
            return Status.NOT_CONVEX
        if self.nit % 8 == 0 and np.abs(centre.x).max() > _RUNAWAY * self._start_size:
            return self._stall()
        progress = (centre.objective, evidence.certificate.near, centre.violation)
        is_stuck = self._patience.has_run_out(*progress, evidence.goal.tolerance)
        return self._stall() if is_stuck or self._rough > 100 else None

    def _is_convex(self) -> bool:
        explorer, row = self._explorer, self._explorer.sampler.suspect
        if row < 0 or is_suspect_convex(explorer):
            return True
        excess = explorer.cuts.sheet[at.NOISE, row]
        self._message = messages.not_convex(explorer.rows.describe(row), excess)
        return False

    def _shorten(self) -> Status | None:
        points = self._explorer.cuts.points
        self._share *= min(0.2, max(self._share**0.5, 1e-8))
        self._failures += 1
        points[at.CHANGE] = 0.0
        if self._share < 1e-100 or not points[at.MOVE].any():
            return Status.NUMERICAL_ERROR
        return self._check_progress()

    def _resolve_conflict(self, weights: Array, slack: float) -> Status | None:
        """End if the cuts prove that no point is feasible; else look afar, or overlook more."""
        explorer, tol = self._explorer, self.settings.tol
        combination = Combination.of_active(explorer.cuts, weights)
        if not (conflict := combination.conflict()):
            combination = combination.refined()
            conflict = combination.conflict()
        if conflict and (conflict.margin > tol or slack >= 0.5 * tol):
            if self.model.has_oracle:
                audit(explorer, conflict.weights)
            is_proof = combination.conflict() is not None  # with the noise now known
            if not self._is_convex():
                return Status.NOT_CONVEX
            if is_proof:
                self._conflict = conflict.weights
                return Status.INFEASIBLE
        explorer.cuts.restart()
        if (lead := combination.lead(tol)) is not None:
            self._idle, self.nit = 0, self.nit + 1
            explorer.scout(lead)
            return self._check_progress()
        if slack >= 0.5 * tol:
            return self._recover()
        self._least_slack = min(30.0 * max(slack, 1e-7 * tol), 0.5 * tol)
        return None

    def _recover(self) -> Status | None:
        """Rounding has defeated the subproblem: start it again with a shorter step."""
        self._explorer.cuts.restart()
        self._stride.scale(0.01)
        return self._stall() if self._idle > 60 else None

    def _conclude(self) -> Status:
        evidence = self._evidence
        if self.model.has_oracle:
            audit(self._explorer, self._explorer.cuts.by_row())
            if not self._is_convex():
                return Status.NOT_CONVEX
            evidence.review()
        if evidence.gap > self.settings.tol or not evidence.is_within_goal:
            return self._stall()
        self._proof = evidence.latest()
        return Status.OPTIMAL

    def _stall(self) -> Status:
        evidence, distance = self._evidence, np.abs(self._explorer.centre.x).max()
        if distance > _FAR_AWAY * self._start_size:
            self._message = messages.falling(distance)
            return Status.STALLED
        self._proof = evidence.fallback()
        if self._proof:
            return Status.OPTIMAL
        if evidence.is_noisy:
            self._message = messages.noisy(evidence.certificate.noise)
        elif evidence.goal.has_slope:
            self._message = messages.SLIGHT_SLOPE
        elif self._failures > 10:
            self._message = messages.OUT_OF_DOMAIN
        elif self._explorer.best.rank[0]:
            self._message = messages.NOTHING_FEASIBLE
        return Status.STALLED
