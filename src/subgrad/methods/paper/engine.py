"""The engine of the paper's methods: it drives a run, tests for the end, and reports."""

from typing import Any, ClassVar

import numpy as np

from subgrad.errors import ModelError, OracleError
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start, not_finite_at_start
from subgrad.methods.paper import loop, slots
from subgrad.methods.paper.published import PublishedRun
from subgrad.methods.paper.restarted import RestartedRun
from subgrad.methods.paper.rule import StepRule
from subgrad.methods.paper.run import PaperRun
from subgrad.methods.paper.stepper import Duals, Evaluation, Stepper
from subgrad.methods.status import Status
from subgrad.model.model import Model

NO_FEASIBILITY_CUTS = (
    "{} returned Infeasible, and the paper's methods cannot step along a feasibility cut; use "
    "method='bundle', or state the domain as constraints on a function that is finite everywhere"
)
_INEXACT = "An oracle's errors are above tol, and its cuts allow no further step; tighten them."
NOISY = (
    "An oracle answered differently at the same point, so nothing is proven and `fun` is only one "
    "such answer. If it draws batches, declare oracle(..., samples=N) and let subgrad draw them."
)
# Whether answers repeat is tested after so many steps, as their number grows by this factor, and
# so many times before any claim: two batches may agree by chance.
_FIRST_TEST, _TEST_GROWTH, _TESTS_OF_CLAIM = 64, 8, 3
_CLAIMS = (Status.OPTIMAL, Status.TARGET_REACHED, Status.INFEASIBLE)


class PaperEngine(Engine):
    """A method given by its `Rule`, run as published or, with the option `restart`, in epochs."""

    default_max_iter = 100_000
    runs_in_chunks = has_rough_multipliers = True
    Rule: ClassVar[type[StepRule]]

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self._stepper = stepper = Stepper(
            model, self.Rule(model, options), start.x, settings.executor
        )
        multipliers = np.zeros(len(stepper.order) - 1)
        if start.multipliers is not None:
            multipliers = start.multipliers[stepper.order[1:] - 1]
        scale = getattr(options, "scale", 1.0)
        self._run: PaperRun
        if getattr(options, "restart", False):
            self._run = RestartedRun(stepper, multipliers, scale)
        else:
            self._run = PublishedRun(stepper, multipliers, scale, settings.target)
        self._has_started = False
        self._optimum: Evaluation | None = None  # the point that passed the stopping test
        self._exact_duals: Duals | None = None  # if a zero direction proved it
        self._message = ""
        self._is_noisy = False
        self._next_test = min(_FIRST_TEST, settings.max_iter or np.inf)

    def advance(self, steps: int) -> Status | None:
        run, stepper = self._run, self._stepper
        stop, status = stepper.steps + steps, None
        try:
            while status is None and stepper.steps < stop:
                code = run.advance(int(min(stop, run.next_check)) - stepper.steps)
                status = self._status_of(code)
                if status is None and stepper.steps >= run.next_check:
                    self._optimum = next(filter(self._is_optimal, run.check()), None)
                    status = None if self._optimum is None else Status.OPTIMAL
                if status in _CLAIMS and not self._repeats(self._claimed(), _TESTS_OF_CLAIM):
                    status = Status.STALLED if code == loop.ZERO_DIRECTION else None
            if status is None and stepper.steps >= self._next_test:
                self._next_test *= _TEST_GROWTH
                self._repeats(run.current(), 1)
        finally:
            self._count()
        return status

    def snapshot(self) -> Snapshot:
        stepper = self._stepper
        try:
            point, target = self._optimum or self._run.current(), self.settings.target
            is_met = target is not None and point.rows[0] <= target and self._holds(point)
            # The driver would take a lucky answer for the target.
            fun = np.nan if is_met and not self._repeats(point, _TESTS_OF_CLAIM) else point.rows[0]
        finally:
            self._count()
        infeasibility = stepper.infeasibility(point.rows)
        if not self._has_started and np.isnan(infeasibility):
            if stepper.excluding_oracle is not None:
                raise OracleError(NO_FEASIBILITY_CUTS.format(stepper.excluding_oracle))
            raise not_finite_at_start(self.model, stepper.in_model_order(point.rows))
        self._has_started = True
        gap, bound = self._run.gap(point), self._run.bound.value
        return Snapshot(point.x, float(fun), infeasibility, gap, bound, self._is_noisy)

    def outcome(self) -> Outcome:
        run, stepper = self._run, self._stepper
        if self._optimum is None:
            run.update_bound()
        point, duals = self._optimum or run.best, self._exact_duals or run.duals()
        message, target = self._message, self.settings.target
        if self._is_noisy:  # its best point is only its luckiest
            point, message = run.newest(), NOISY
        is_done = self._optimum is not None or (target is not None and point.rows[0] <= target)
        if stepper.excluding_oracle is not None and not is_done:
            message = f"The {NO_FEASIBILITY_CUTS.format(stepper.excluding_oracle)}."
        return Outcome(
            x=point.x.copy(),
            multipliers=stepper.in_model_order(np.append(1.0, duals.multipliers))[1:],
            rows=stepper.in_model_order(point.rows),
            gap=run.gap(point, duals),
            lower_bound=run.bound.value,
            message=message,
            arrays=duals.arrays,
        )

    def _claimed(self) -> Evaluation:
        best = self._run.best
        return self._optimum or (best if np.isfinite(best.rows).all() else self._stepper.iterate())

    def _repeats(self, point: Evaluation, tests: int) -> bool:
        """Whether the oracles give the point's rows again. Once they do not, nothing is claimed."""
        stepper, bound = self._stepper, self._run.bound
        for _ in range(tests if self.model.has_oracle else 0):
            self._is_noisy = self._is_noisy or not stepper.repeats(point, self.settings.tol)
        if self._is_noisy:
            self._optimum = self._exact_duals = None
            bound.is_provable, bound.value, stepper.scalars[slots.TARGET] = False, -np.inf, -np.inf
        return not self._is_noisy

    def _count(self) -> None:
        self.nit, self.nfev = self._stepper.steps, int(self._stepper.scalars[slots.EVALUATIONS])

    def _holds(self, point: Evaluation, share: float = 1.0) -> bool:
        return self.model.holds(self._stepper.in_model_order(point.rows), share * self.settings.tol)

    def _is_optimal(self, point: Evaluation) -> bool:
        run = self._run
        return self._holds(point, run.violation_share) and run.gap(point) <= self.settings.tol

    def _status_of(self, code: int) -> Status | None:
        if code == loop.ZERO_DIRECTION:
            return self._judge_zero_direction()
        if code == loop.NOT_FINITE:
            return Status.NUMERICAL_ERROR
        return Status.TARGET_REACHED if code == loop.TARGET_REACHED else None

    def _judge_zero_direction(self) -> Status:
        """The iterate minimises the weighted rows within the bounds: say what that proves."""
        stepper, evaluator = self._stepper, self._stepper.evaluator
        point, gradient, weights = stepper.iterate(), evaluator.gradient, evaluator.weights
        is_free = np.where(gradient > 0, point.x > stepper.lower, point.x < stepper.upper)
        if gradient[is_free].any():  # too short to square, and not zero
            return Status.STALLED
        cuts, weighted = stepper.cut_rows, weights != 0
        if (cuts != point.rows).any():
            self._message = _INEXACT
        if not weights[0]:
            # The cut of the one weighted row is at its least here, so if it fails the row must.
            if self._holds(Evaluation(point.x, np.where(weighted, cuts, 0.0))):
                return Status.STALLED
            self._message = ""
            return Status.INFEASIBLE
        if not self._holds(point):
            return Status.STALLED
        self._run.bound.value = float(min(point.rows[0], weights[weighted] @ cuts[weighted]))
        arrays = {atom: a.extra for atom, a in evaluator.answers.items() if a.extra is not None}
        self._optimum, self._exact_duals = point, Duals(weights[1:].copy(), arrays)
        if self._run.gap(point, self._exact_duals) > self.settings.tol:
            return Status.STALLED
        self._message = ""
        return Status.OPTIMAL


def check_restart(restart: Any) -> None:
    """Require True or False, for which 1 and 0 may stand."""
    if not isinstance(restart, int | np.integer | np.bool_) or restart not in (0, 1):
        raise ModelError(f"the option restart must be True or False, not {restart!r}")
