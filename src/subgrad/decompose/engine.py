"""The bundle method on a model with a recourse: from a good start, with proof of `unbounded`."""

from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.decompose.extensive import is_unbounded, sampled_start
from subgrad.decompose.recourse import Recourse, UnboundedRecourse
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of, sources, with_arguments
from subgrad.model.model import Model

_RUNAWAY = 1e6  # times the size of the start: a point so far away suggests a ray
_UNDECIDED = (Status.STALLED, Status.NUMERICAL_ERROR)


class TwoStage(Engine):
    """Its steps are those of the bundle method, whose `Choice` is its options."""

    default_max_iter = 20_000
    _engine: Engine

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self._start, self._started = start, perf_counter()
        self._far = np.nan  # the size of a point at which to look for a ray; inf once that is done
        self._feasible: Array | None = None
        self._ending: tuple[Status, Outcome] | None = None

    def snapshot(self) -> Snapshot:
        if np.isnan(self._far):
            self._open()
        if self._ending:
            x, rows = self._ending[1].x, self._ending[1].rows
            assert rows is not None
            return Snapshot(x, rows[0], self.model.violations(rows).max(initial=0.0))
        return self._engine.snapshot()

    def advance(self, steps: int) -> Status | None:
        if self._ending:
            return self._ending[0]
        try:
            status = self._engine.advance(1)
        except UnboundedRecourse as error:
            status = self._settle(error)
        finally:
            self.nit, self.nfev = self._engine.nit, self._engine.nfev
        if not self._ending and status is not Status.INFEASIBLE:
            self._watch(status)
        return self._ending[0] if self._ending else status

    def outcome(self) -> Outcome:
        return self._ending[1] if self._ending else self._engine.outcome()

    def _open(self) -> None:
        start, status = self._start, None
        if start.is_default:
            status, x = sampled_start(self.model, self.settings)
            self._start = start = start if x is None else replace(start, x=x)
        self._far = 0.0 if status is Status.UNBOUNDED else _RUNAWAY * max(1, np.abs(start.x).max())
        self._engine = self._bundle(self.model)
        try:
            self._note(self._engine.snapshot())
        except UnboundedRecourse as error:
            self._settle(error)
        self.nfev = self._engine.nfev

    def _bundle(self, model: Model) -> Engine:
        start = replace(self._start, x=self._start.x.copy())
        return self.options.engine(model, start, self.settings, self.options.options)

    def _note(self, latest: Snapshot) -> None:
        if self._feasible is None and self._is_feasible(latest):
            self._feasible = latest.x.copy()

    def _is_feasible(self, latest: Snapshot) -> bool:
        return bool(np.isfinite(latest.fun) and latest.infeasibility <= self.settings.tol)

    def _watch(self, status: Status | None) -> None:
        """Look for a ray, once, if the run is far away or has come to nothing."""
        self._note(latest := self._engine.snapshot())
        if self._far == np.inf or not (np.abs(latest.x).max() >= self._far or status in _UNDECIDED):
            return
        self._far, x = np.inf, self._feasible
        if x is None:
            found, outcome = self._seek_feasibility()
            x = outcome.x if found is Status.OPTIMAL else None
            self._ending = (found, outcome) if found is Status.INFEASIBLE else None
        if x is not None and is_unbounded(self.model, x, self.settings):
            none = np.zeros(sum(self.model.sizes[1:]))
            self._ending = Status.UNBOUNDED, Outcome(x, none, self.model.rows_at(x))

    def _settle(self, error: UnboundedRecourse) -> Status:
        """A scenario is unbounded wherever it is feasible: so is the model, if it is feasible."""
        if error.atom not in _only_added(self.model):
            raise error
        status, outcome = self._seek_feasibility()
        if status is Status.OPTIMAL:
            assert outcome.rows is not None
            status, outcome.rows[0] = Status.UNBOUNDED, -np.inf
            outcome.message = f"The objective falls without limit, since {error}."
        self._ending = status, outcome
        return status

    def _seek_feasibility(self) -> tuple[Status, Outcome]:
        """Run without the linear and second-stage costs. `optimal` stands for a feasible point."""
        x, limit = self.model.variable, self.settings.time_limit
        model = self.model.relaxed(x.lower, x.upper)
        for atom in _only_added(model):
            atom.families = [each.costless() for each in atom.families]
        curved = tuple(b for b in model.objective.blocks if b.source is not model.variable)
        curvature = model.objective.curvature if curved else Curvature.AFFINE
        model.objective = Expression(curved, np.zeros(1), curvature, ())
        model.expressions = (model.objective, *model.expressions[1:])
        self._start = replace(self._start, cuts=None)
        engine, status = self._bundle(model), None
        while not self._is_feasible(latest := engine.snapshot()) and status is None:
            status = engine.advance(1)
            if engine.nit >= (self.settings.max_iter or self.default_max_iter):
                status = status or Status.ITERATION_LIMIT
            if limit is not None and perf_counter() - self._started >= limit:
                status = status or Status.TIME_LIMIT
        found = engine.outcome()
        if status is not Status.OPTIMAL and self._is_feasible(latest):
            status, found = Status.OPTIMAL, Outcome(latest.x.copy(), 0 * found.multipliers)
        rows = model.rows_at(found.x) if found.rows is None else found.rows
        rows[0] = np.inf
        assert status is not None
        return status, Outcome(found.x, found.multipliers, rows, message=found.message)


def _only_added(model: Model) -> list[Recourse]:
    """The recourses that are terms of the objective, and are used nowhere else."""
    others = set(sources(with_arguments(model.expressions[1:], model.atoms)))
    return [a for a in atoms_of([model.objective]) if isinstance(a, Recourse) and a not in others]
