"""The `alm` engine: runs the multiplier method and decides how the run ends."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.methods.alm.multipliers import FIRST_PENALTY, MultiplierMethod
from subgrad.methods.alm.newton.choice import LINEAR_SOLVERS, newton_solver
from subgrad.methods.alm.phases import Finding, Optimising, SeekingFeasibility
from subgrad.methods.conic.lowering.lowered import Lowered
from subgrad.methods.conic.lowering.rewriter import unsupported
from subgrad.methods.conic.points import Point, Points
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model

if TYPE_CHECKING:
    from subgrad.methods.interior_point.search import PathSearch

    _Path = tuple[PathSearch, Iterator[Finding | None]]

# A warm start first tries a penalty in this range, under which only the rows at a kink respond.
_WARM_PENALTIES = 1e4, 1e8
# A ray must start this far inside the curved constraints, beside the sizes of their rows.
_ROOM = 1e-7

_OVERFLOW = "The iterates overflowed, so x is the best point before that; rescale the data."
_NO_FEASIBLE_POINT = (
    "Found neither a feasible point nor a proof that there is none; check whether the constraints "
    "conflict, or leave almost no room."
)
_NO_ROOM = (
    "The objective falls without limit if any point is feasible, but the curved constraints leave "
    "no room to show that; check whether they can hold exactly."
)
_FAR_OUT = (
    "Progress stopped with x very large: the objective may fall without limit along a curve, or "
    "columns may be nearly dependent; add bounds, or centre the data."
)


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


class Alm(Engine):
    """A step is one Newton step. The method's sequence is the solutions of its subproblems."""

    Options = AlmOptions
    default_max_iter = 20_000

    def __init__(self, model: Model, start: Start, settings: Settings, options: AlmOptions) -> None:
        super().__init__(model, start, settings, options)
        deadline = np.inf if settings.time_limit is None else perf_counter() + settings.time_limit
        self._choose_solver = partial(
            newton_solver, requested=options.linear_solver, deadline=deadline
        )
        with np.errstate(all="ignore"):
            self._lowered = lowered = Lowered(model)
            self._x0 = lowered.start(start.x)
            y = lowered.spread(start.multipliers)
            self._points = Points(model, settings.tol, start.x, y)
            penalty = FIRST_PENALTY
            if start.multipliers is not None and not model.has_matrices:
                penalty = float(np.clip(start.memory.get("penalty", 0.0), *_WARM_PENALTIES))
            method = MultiplierMethod(lowered.form, self._x0, y, penalty, self._choose_solver)
        self.nfev = 1
        self._main = Optimising(method, settings.tol)
        self._phase: Optimising | SeekingFeasibility = self._main
        # Why a feasible point was last sought.
        self._reason: Finding | None = None
        self._needs_room = False
        self._final: Point | None = None
        self._message = ""
        self._path = self._central_path(start, y) if model.has_matrices else None

    @classmethod
    def declines(cls, model: Model) -> str | None:
        return unsupported(model)

    @classmethod
    def suits(cls, model: Model) -> bool:
        if not model.has_matrices:
            return True
        from subgrad.methods.conic.semidefinite import are_moderate

        return are_moderate(model)

    def advance(self, steps: int) -> Status | None:
        with np.errstate(all="ignore"):
            if self._path:
                return self._follow(*self._path)
            for _ in range(steps):
                self.nit += 1
                if self._phase.method.step() and (status := self._judge()):
                    return status
        return None

    def snapshot(self) -> Snapshot:
        point = self._final or self._points.latest
        return Snapshot(point.x, point.fun, point.violation, point.gap)

    def outcome(self) -> Outcome:
        if not (self._final or self._main.certified) and self._phase.method.inner.steps:
            # A limit has cut a subproblem short, and its steps so far should not be lost.
            with np.errstate(all="ignore"):
                self._visit()
        point = self._final or self._main.certified or self._points.best
        return Outcome(
            point.x,
            self._lowered.multipliers(point.y),
            point.rows,
            point.gap,
            point.lower_bound,
            self._message,
            arrays=self._lowered.dual_factors(point.y),
            memory={"penalty": self._main.method.penalty},
        )

    def _central_path(self, start: Start, y: Array) -> "_Path | None":
        """The search that goes first on a semidefinite model, if it can take this one."""
        from subgrad.methods.interior_point.search import PathSearch, has_path

        if self.options.linear_solver not in ("auto", "dense") or not has_path(self._lowered.form):
            return None
        search = PathSearch(self.model, self._lowered, self._points, self.settings.tol)
        warm = self._lowered.with_duals(y, start.arrays) if start.arrays else None
        return search, search.run(self._x0, warm)

    def _follow(self, search: "PathSearch", work: Iterator[Finding | None]) -> Status | None:
        """Do a piece of that search. If it stalls early, the multiplier method starts afresh."""
        finding = next(work)
        self.nit, self.nfev, self._final = search.steps, search.steps + 1, search.point
        if finding is not None:
            self._path = None
        if finding is Finding.RAY and search.feasible:
            self._final = search.feasible._replace(y=np.zeros_like(search.feasible.y))
            return Status.UNBOUNDED
        if finding is Finding.RAY:
            return self._after_optimising(finding)
        if finding is Finding.FARKAS_PROOF:
            return Status.INFEASIBLE
        if finding is Finding.STALL and search.point:
            return Status.STALLED
        return Status.OPTIMAL if finding is Finding.OPTIMUM else None

    def _visit(self) -> Point:
        x = self._lowered.point(self._phase.method.inner.x)
        return self._points.visit(x, self._main.method.inner.y)

    def _judge(self) -> Status | None:
        """Act on the solution of a subproblem."""
        inner = self._phase.method.inner
        if not (np.isfinite(inner.x).all() and np.isfinite(inner.pull).all()):
            return self._give_up(Status.NUMERICAL_ERROR)
        self.nfev += 1
        point = self._visit()
        finding = self._phase.judge(point)
        if finding is None:
            return None
        if self._phase is self._main:
            return self._after_optimising(finding)
        if finding is Finding.FARKAS_PROOF and not self._needs_room:
            self._final = point._replace(y=inner.y / np.abs(inner.y).max(), lower_bound=np.inf)
            return Status.INFEASIBLE
        if finding is Finding.FEASIBLE_POINT and self._reason is Finding.RAY:
            if not self._needs_room and self._lowered.form.outward().any():
                # Holding to `tol` does not show that a row such as exp(x) <= 0 can hold at all.
                self._needs_room = True
                self._seek_feasibility()
                return None
            self._final = point._replace(y=np.zeros_like(point.y))
            return Status.UNBOUNDED
        self._phase = self._main
        return None if self._reason is Finding.DOUBT else self._give_up(Status.STALLED)

    def _after_optimising(self, finding: Finding) -> Status | None:
        if finding is Finding.OPTIMUM:
            self._final = self._main.certified
            return Status.OPTIMAL
        if finding is Finding.RAY or not (self._reason or self._main.certified):
            self._reason = finding
            self._seek_feasibility()
        elif finding is Finding.STALL:
            return self._give_up(Status.STALLED)
        return None

    def _seek_feasibility(self) -> None:
        form = self._lowered.form
        if self._needs_room:
            sizes = np.maximum(self._main.method.units.u, np.abs(form.offset))
            form = replace(form, offset=form.offset + _ROOM * sizes * form.outward())
        form, y = form.without_objective(), np.zeros(len(form.offset))
        method = MultiplierMethod(form, self._x0, y, FIRST_PENALTY, self._choose_solver)
        self._phase = SeekingFeasibility(method, self.settings.tol)

    def _give_up(self, status: Status) -> Status:
        self._final = self._main.certified
        if self._final:
            return Status.OPTIMAL
        if status is Status.NUMERICAL_ERROR:
            self._message = _OVERFLOW
        elif self._needs_room:
            self._message = _NO_ROOM
        elif not self._points.best.is_feasible:
            self._message = _NO_FEASIBLE_POINT
        elif self._main.method.is_far_out():
            self._message = _FAR_OUT
        return status
