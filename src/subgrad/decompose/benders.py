"""Benders decomposition of a whole model: what is not in the master problem becomes a recourse."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.decompose.blocks import Family, families_of
from subgrad.decompose.multipliers import Record
from subgrad.decompose.recourse import Recourse
from subgrad.decompose.rounds import Rounds
from subgrad.decompose.scenarios import Scenarios
from subgrad.decompose.split import Split
from subgrad.decompose.subproblem import UnboundedScenario
from subgrad.decompose.varying import Varying
from subgrad.errors import ModelError
from subgrad.evaluate.workers import OutOfTime
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.expression import Expression
from subgrad.model.model import Model
from subgrad.solve.choice import choose

# The search for multipliers starts with so many cuts for each unknown, and takes more if it must.
_CUTS_PER_UNKNOWN, _GROWTH, _MOST_ATTEMPTS = 3, 4, 30
_MASTER_TOL = 0.1  # of tol
_ROUGH = " The multipliers of the blocks' rows prove less than that."


@dataclass(frozen=True)
class BendersOptions:
    master: Any = None  # variables, slices of them, and names or patterns

    def __post_init__(self) -> None:
        if self.master is None:
            raise ModelError(
                "method 'benders' needs the variables that link the blocks, as in master=[x]"
            )
        is_list = isinstance(self.master, Iterable) and not isinstance(
            self.master, str | Expression
        )
        object.__setattr__(self, "master", tuple(self.master) if is_list else (self.master,))


class Blocks(Recourse):
    """The second stage of one run. Its function is always the same, and its cuts are recorded."""

    def __init__(
        self, split: Split, families: Sequence[Family], x: Expression, executor: Executor | None
    ) -> None:
        super().__init__([each.data for each in families], x, None)
        self._split, self.record = split, Record(split, families)
        self.rounds = Rounds(self.families, executor, self.record.note)

    def __str__(self) -> str:
        return "the blocks"

    def describe(self, scenario: int) -> str:
        return f"the block of {self._split.name(scenario)}"

    def function(self, executor: Executor | None = None) -> Rounds:
        if self.families is self.rounds.families:
            return self.rounds
        # A search for feasibility has changed the costs, so only its feasibility cuts are true.
        return Rounds(self.families, executor, self.record.note_violations)


class Benders(Engine):
    """Its steps are those of the method that `auto` picks for the master problem."""

    Options = BendersOptions
    default_max_iter = 10**9
    name = "benders"

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self._started, self._split = perf_counter(), Split(model, options.master)
        split, self._families = self._split, families_of(self._split.stage)
        x, objective, constraints, twins = split.master()
        self._originals = {twin: atom for atom, twin in twins.items()}
        self._blocks = Blocks(split, self._families, x, settings.executor)
        self._master = Model(objective + self._blocks.total(), constraints)
        choice = choose(self._master, "auto", {})
        self._most_steps = choice.engine.default_max_iter if settings.max_iter is None else np.inf
        bounds = self._master.variable.lower, self._master.variable.upper
        own = Start(start.x[split.first].clip(*bounds), None, start.memory, {}, start.is_default)
        self._has_cuts = choice.name in ("bundle", "branch_and_cut")
        if self._has_cuts and start.saved_cuts is not None:
            own = replace(own, cuts=start.saved_cuts(self._master))
        self._engine = choice.engine(self._master, own, settings, choice.options)
        self._whole, self._is_complete = start.x.copy(), False
        self._duals: tuple[Array, Array] | None = None
        self._status: Status | None = None
        self._bound, self._remark = -np.inf, ""

    def snapshot(self) -> Snapshot:
        latest = self._engine.snapshot()
        self.nfev = max(self.nfev, self._engine.nfev)
        if self.settings.has_callback or self._status:
            return latest._replace(x=self._completed(latest.x))
        # The blocks' variables would cost a round, so they stay as they were.
        x = self._whole.copy()
        x[self._split.first] = latest.x
        return latest._replace(x=x)

    def advance(self, steps: int) -> Status | None:
        if self.nit >= self._most_steps:
            return Status.ITERATION_LIMIT
        try:
            self._status = self._engine.advance(1)
        finally:
            self.nit, self.nfev = self._engine.nit, self._engine.nfev
        if self._status is Status.OPTIMAL:
            self._price(self._engine.outcome())
        elif self._status is Status.INFEASIBLE:
            result, duals = self._blocks.record.solved(
                self._engine.outcome().x, 0, **self._limits()
            )
            self._duals = duals if result.status is Status.INFEASIBLE else None
        return self._status

    def outcome(self) -> Outcome:
        split, inner = self._split, self._engine.outcome()
        rough = inner.multipliers[: len(split.rows)]
        is_infeasible = self._status is Status.INFEASIBLE
        duals = self._duals or (rough, (not is_infeasible) * self._blocks.record.highest(inner.x))
        originals = self._originals
        arrays = {self._master.stated(atom): array for atom, array in inner.arrays.items()}
        return replace(
            inner,
            x=self._completed(inner.x),
            multipliers=split.multipliers(*duals, has_cost=not is_infeasible),
            rows=None,
            lower_bound=max(inner.lower_bound, self._bound),
            message=inner.message or self._remark,
            arrays={originals[atom]: array for atom, array in arrays.items() if atom in originals},
            reduced_costs=None,
            method=self.name,
            has_exact_zeros=True,
        )

    def held_cuts(self) -> Any:
        return self._engine.outcome().cuts if self._has_cuts else None

    def _completed(self, x: Array) -> Array:
        """With each block's solution. One that has none keeps the values that it had."""
        split, whole, families = self._split, self._whole, self._blocks.families
        if not (self._is_complete and np.array_equal(whole[split.first], x)):
            try:
                solutions = self._blocks.rounds.solutions(x)
            except OutOfTime:
                solutions = Rounds(families).solutions(x)
            except UnboundedScenario:
                solutions = Rounds([each.costless() for each in families]).solutions(x)
            for family, y in zip(self._families, solutions, strict=True):
                places = split.second[family.columns]
                whole[places] = np.where(np.isnan(y), whole[places], y)
            whole[split.first], self._is_complete = x, True
            np.clip(whole, self.model.variable.lower, self.model.variable.upper, out=whole)
        return whole.copy()

    def _price(self, optimum: Outcome) -> None:
        """Find multipliers that prove the optimum: add cuts until their bound meets it."""
        assert optimum.rows is not None
        x, fun = optimum.x, optimum.rows[0]
        record, rounds = self._blocks.record, self._blocks.rounds
        if self._blocks.has_integers:
            y = self._completed(x)[self._split.second]
            record = Record(self._split, self._families)
            rounds = Rounds([_fixed(each, y) for each in self._families], None, record.note)
        rounds(x)
        most, bound = _CUTS_PER_UNKNOWN * (self._blocks.size + len(x)), -np.inf
        allowed = self.settings.tol * max(1.0, abs(fun))
        for _ in range(_MOST_ATTEMPTS):
            result, duals = record.solved(x, most, **self._limits())
            self.nfev += result.nfev * self.model.has_oracle
            if result.status is Status.OPTIMAL and result.fun > bound:
                self._duals, bound = duals, result.fun
                self._bound = -np.inf if self.model.has_integers else result.lower_bound
            if fun - bound <= allowed:
                return
            if most < record.count:
                most *= _GROWTH
            elif result.status is Status.OPTIMAL:
                rounds(result.x[: len(x)])
                self.nfev += 1
                most = max(most, record.count)
            else:
                break
        self._remark = "Every row holds and the gap is within the tolerance." + _ROUGH

    def _limits(self) -> dict[str, Any]:
        limit, spent = self.settings.time_limit, perf_counter() - self._started
        left = None if limit is None else max(limit - spent, 0.0)
        return {"tol": _MASTER_TOL * self.settings.tol, "time_limit": left}


def _fixed(family: Family, y: Array) -> Scenarios:
    """The blocks with their integer variables held at y."""
    data, own = family.data, np.flatnonzero(family.data.integer)
    limits = [each.at(np.arange(len(data))) for each in (data.lower, data.upper)]
    for each in limits:
        each[:, own] = y[family.columns[:, own]]
    lower, upper = map(Varying.of_rows, limits)
    return replace(data, lower=lower, upper=upper, integer=np.zeros_like(data.integer))
