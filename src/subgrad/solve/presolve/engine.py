"""Running an engine on the smaller model, as if it were the original."""

from dataclasses import replace
from time import perf_counter

from subgrad.evaluate.watch import Witness
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.methods.zeros import with_exact_zeros
from subgrad.solve.choice import Choice
from subgrad.solve.presolve.reduction import Presolve


class Presolved(Engine):
    """A proof that does not give the multipliers of the rows left out is made again with them."""

    def __init__(
        self, presolve: Presolve, start: Start, settings: Settings, choice: Choice
    ) -> None:
        super().__init__(presolve.original, start, settings, choice)
        self._presolves, self._started = [presolve], perf_counter()
        self._presolve: Presolve | None = presolve
        self._engine = choice.engine(
            presolve.model, presolve.start(start), settings, choice.options
        )
        self._earlier_steps = self._earlier_calls = 0
        self._proof: Outcome | None = None
        self.takes_many_steps = self._engine.takes_many_steps  # type: ignore[misc]

    def snapshot(self) -> Snapshot:
        try:
            latest = self._engine.snapshot()
        finally:
            self._count()
        return latest._replace(x=self._presolve.expanded(latest.x)) if self._presolve else latest

    def advance(self, steps: int) -> Status | None:
        try:
            status = self._engine.advance(steps)
            is_proven = status in (Status.OPTIMAL, Status.INFEASIBLE)
            return self._prove(self._presolve, status) if self._presolve and is_proven else status
        finally:
            self._count()

    def outcome(self) -> Outcome:
        if self._proof is not None or self._presolve is None:
            return self._proof or self._engine.outcome()
        return self._presolve.outcome(self._engine.outcome(), None, self.settings)[0]

    def witness(self, witness: Witness) -> Witness:
        for presolve in self._presolves:
            witness = presolve.witness(witness)
        return witness

    def _prove(self, presolve: Presolve, status: Status | None) -> Status | None:
        inner = self._engine.outcome()
        # Here its trials keep to the bounds, and every copy becomes 0 together.
        if status is Status.OPTIMAL and inner.rows is not None and not inner.has_exact_zeros:
            inner, calls = with_exact_zeros(presolve.model, inner, self.settings.tol)
            inner = replace(inner, has_exact_zeros=True)
            self._earlier_calls += calls
        limits = Settings(self.settings.tol, time_limit=self._time_left())
        found, is_whole = presolve.outcome(inner, status, limits)
        if is_whole:
            self._proof = found
            return status
        self._start_again(
            found, Presolve.of(self.model, may_merge=False) if presolve.has_ties else None
        )
        return None

    def _start_again(self, found: Outcome, presolve: Presolve | None) -> None:
        model, start = self.model, Start(found.x, memory=found.memory, cuts=found.cuts)
        if presolve is not None:
            model, start = presolve.model, presolve.start(start)
            self._presolves.append(presolve)
        settings = replace(self.settings, time_limit=self._time_left())
        engine = self.options.engine(model, start, settings, self.options.options)
        engine.snapshot()
        self._earlier_steps += self._engine.nit + 1
        self._earlier_calls += self._engine.nfev
        self._engine, self._presolve = engine, presolve

    def _time_left(self) -> float | None:
        limit = self.settings.time_limit
        return None if limit is None else max(limit - (perf_counter() - self._started), 0.0)

    def _count(self) -> None:
        self.nit = self._earlier_steps + self._engine.nit
        self.nfev = self._earlier_calls + self._engine.nfev
        self.name = self._engine.name
