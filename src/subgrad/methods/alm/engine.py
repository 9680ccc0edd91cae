"""The `alm` engine: runs the multiplier method and decides how the run ends."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.alm import certificates
from subgrad.methods.alm.lowering.lowered import Lowered
from subgrad.methods.alm.lowering.rewriter import KNOWN_ATOMS
from subgrad.methods.alm.multipliers import FIRST_PENALTY, MultiplierMethod
from subgrad.methods.alm.newton.choice import LINEAR_SOLVERS
from subgrad.methods.alm.scaling import units_of
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.atoms.operator import Operator
from subgrad.model.model import Model

# Subproblems without progress after which the run has stalled, or feasibility is in doubt.
_PATIENCE, _SUSPICION = 40, 4
# Subproblems spent on the problem's own units once the user's tolerance is met.
_MOST_EXTRA = 12
# A dual residual this small beside its terms is rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class AlmOptions:
    """`linear_solver` solves the Newton systems: "auto", "dense", "sparse" or "cg"."""

    linear_solver: str = "auto"

    def __post_init__(self) -> None:
        if self.linear_solver not in LINEAR_SOLVERS:
            raise ModelError(
                f"the option linear_solver must be one of {', '.join(LINEAR_SOLVERS)}, not "
                f"{self.linear_solver!r}"
            )


class Point(NamedTuple):
    """The user's point and rows, with the form's multipliers."""

    x: Array
    rows: Array
    y: Array
    violation: float
    excess: float  # the largest violation, as a multiple of what `tol` allows
    gap: float = np.inf
    lower_bound: float = -np.inf


class Alm(Engine):
    """A step is one Newton step. The method's sequence is the solutions of its subproblems."""

    Options = AlmOptions
    default_max_iter = 20_000

    def __init__(self, model: Model, start: Start, settings: Settings, options: AlmOptions) -> None:
        super().__init__(model, start, settings, options)
        self._start = start
        self._lowered = Lowered(model)
        self._evaluator = Evaluator(model.variable, model.expressions)
        self._is_equality = model.equality_mask()
        self._allowed = settings.tol * model.row_scales()
        self._latest = self._best = self._measure(start.x, np.zeros(len(self._lowered.form.offset)))
        self._main: MultiplierMethod | None = None
        # The search for any feasible point, while it runs.
        self._search: MultiplierMethod | None = None
        self._has_searched = self._has_ray = False
        self._certified: Point | None = None
        self._extra = 0

    @classmethod
    def declines(cls, model: Model) -> str | None:
        known = (
            a for a in model.atoms if a.name not in KNOWN_ATOMS and not isinstance(a, Operator)
        )
        return next(map(str, known), None)

    def advance(self, steps: int) -> Status | None:
        with np.errstate(all="ignore"):
            for _ in range(steps):
                method = self._search or self._main or self._begin()
                self.nit += 1
                if method.step():
                    status = self._judge_search(method) if self._search else self._judge(method)
                    if status is not None:
                        return status
        return None

    def snapshot(self) -> Snapshot:
        point = self._latest
        return Snapshot(point.x, float(point.rows[0]), point.violation, point.gap)

    def outcome(self) -> Outcome:
        point = self._certified or self._best
        return Outcome(
            point.x,
            self._lowered.multipliers(point.y),
            point.rows,
            point.gap,
            point.lower_bound,
            arrays=self._lowered.dual_factors(point.y),
            memory={"penalty": self._main.penalty} if self._main else {},
        )

    def _begin(self) -> MultiplierMethod:
        lowered, start = self._lowered, self._start
        x = lowered.start(start.x)
        y = self._latest.y if start.multipliers is None else lowered.spread(start.multipliers)
        penalty = FIRST_PENALTY
        self._main = MultiplierMethod(
            lowered.form, units_of(lowered.form, x), x, y, penalty, self.options.linear_solver
        )
        self._progress = Progress()
        self._feasibility = Progress()
        return self._main

    def _measure(self, x: Array, y: Array) -> Point:
        self._evaluator.x[:] = x
        self._evaluator.forward()
        self.nfev += 1
        rows = self._evaluator.rows.copy()
        violations = np.where(self._is_equality, np.abs(rows[1:]), rows[1:])
        excess = (violations / self._allowed).max(initial=0.0)
        return Point(x, rows, y, float(violations.max(initial=0.0)), float(excess))

    def _visit(self, method: MultiplierMethod, y: Array) -> Point:
        self._latest = point = self._measure(self._lowered.point(method.inner.x), y)
        if _rank(point) <= _rank(self._best):
            self._best = point
        return point

    def _judge(self, method: MultiplierMethod) -> Status | None:
        """Test the solution of a subproblem, and start the next."""
        form, inner, tol = method.form, method.inner, self.settings.tol
        if not (np.isfinite(inner.x).all() and np.isfinite(inner.pull).all()):
            return Status.OPTIMAL if self._certified else Status.NUMERICAL_ERROR
        point = self._visit(method, inner.y)
        fun = float(point.rows[0])
        lagrangian = form.cost @ inner.x + form.constant + inner.u @ inner.y - form.release(inner.y)
        unmet = np.abs(inner.y * inner.residuals()) @ (form.weights == 0)
        primal_error = abs(fun - lagrangian) + unmet if np.isfinite(fun) else np.inf
        dual_error = np.abs(form.cost + inner.pull) @ np.abs(inner.x)
        # Tiny costs or rows would pass the user's test at once, so it is also made in their units.
        strict = tol * (min(1.0, method.units.objective) + abs(fun))
        infeasibility = method.infeasibility()
        worst = max(primal_error / strict, infeasibility / tol, point.excess)
        if point.excess <= 1 and primal_error + dual_error <= tol * (1 + abs(fun)):
            is_final = max(worst, (primal_error + dual_error) / strict) <= 1
            if is_final or self._extra % 4 == 3:
                certified = self._certify(method, point, unmet)
                self._certified = certified or self._certified
                if certified and (is_final or self._extra >= _MOST_EXTRA):
                    return Status.OPTIMAL
            self._extra += 1
        elif (
            certificates.is_descent_ray(form, inner.shift)
            if self._is_running_away(method)
            else False
        ):
            self._has_ray = True
        self._progress.record(max(worst, dual_error / strict))
        self._feasibility.record(infeasibility)
        is_stuck = self._progress.idle >= _PATIENCE
        in_doubt = (
            self._feasibility.idle >= _SUSPICION
            and method.penalty >= 1e4
            and infeasibility > 1e-3 * tol
        )
        if self._has_ray or (not self._has_searched and (in_doubt or is_stuck)):
            self._begin_search(method)
        elif is_stuck:
            return Status.OPTIMAL if self._certified else Status.STALLED
        method.next_subproblem(needs_penalty=worst > 0.1)
        return None

    @staticmethod
    def _is_running_away(method: MultiplierMethod) -> bool:
        return bool(np.abs(method.inner.shift / method.units.x).max(initial=0.0) > 100)

    def _certify(self, method: MultiplierMethod, point: Point, unmet: float) -> Point | None:
        """Return the point with its gap, if checked multipliers bring that within `tol`."""
        form, inner, tol = method.form, method.inner, self.settings.tol
        inner.refresh()
        fun = float(point.rows[0])
        budget = tol * (1 + abs(fun))
        for accuracy in (_ROUNDING, max(1e-3 * tol, min(tol, 1e-9))):
            dual = certificates.balanced(form, inner.x, inner.u, inner.y, accuracy, budget)
            if dual is None:
                continue
            doubt = float(np.abs(dual.residual) @ np.abs(inner.x))
            gap = (abs(fun - dual.value) + unmet + doubt) / (1 + abs(fun))
            if gap <= tol:
                bound = dual.value - 2 * doubt if accuracy == _ROUNDING else -np.inf
                self._latest = point._replace(y=dual.y, gap=gap, lower_bound=bound)
                return self._latest
        return None

    def _begin_search(self, main: MultiplierMethod) -> None:
        form = main.form.without_objective()
        x = self._lowered.start(self._start.x)
        y, solver = np.zeros(len(form.offset)), self.options.linear_solver
        self._search = MultiplierMethod(form, units_of(form, x), x, y, FIRST_PENALTY, solver)
        self._has_searched = True
        self._search_progress = Progress()

    def _judge_search(self, method: MultiplierMethod) -> Status | None:
        """Test a solution of the problem without its objective."""
        inner, tol = method.inner, self.settings.tol
        point = self._visit(method, self._latest.y)
        infeasibility = method.infeasibility()
        inner.refresh()
        if certificates.proves_infeasible(method.form, inner.x, inner.u, inner.y, method.units.x):
            self._certified = point._replace(y=inner.y / np.abs(inner.y).max())
            return Status.INFEASIBLE
        self._search_progress.record(infeasibility)
        is_feasible = point.excess <= 1 and infeasibility <= min(tol, 1e-9)
        if is_feasible and self._has_ray:
            self._certified = point
            return Status.UNBOUNDED
        if is_feasible or not self._search_progress.idle < _PATIENCE / 2:
            self._search = None
            return Status.STALLED if self._has_ray else None
        method.next_subproblem(needs_penalty=True)
        return None


class Progress:
    """Counts the records since an error last fell by a tenth."""

    def __init__(self) -> None:
        self._best, self.idle = np.inf, 0

    def record(self, error: float) -> None:
        self.idle += 1
        if error < 0.7 * self._best:
            self._best, self.idle = error, 0


def _rank(point: Point) -> tuple[float, float]:
    """Feasible points come first, by their value, and the others by their violation."""
    if np.isnan(point.rows).any():
        return np.inf, np.inf
    return max(point.excess, 1.0), float(point.rows[0])
