"""Solving a model of atoms by one structured engine after another, until the certifier is content.

The order depends on the model's structure and on counts of steps, never on a clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from subgrad.methods.conic.certifier.certifier import Certifier
from subgrad.methods.conic.structure import Structure
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.registry import engine_class
from subgrad.methods.status import Status
from subgrad.model.model import Model

# With another engine to follow, `alm` gives up after so many steps that gain no digit.
_ALM_PATIENCE = 200
# Where it goes first only to use a start or show its points, it has so many steps in all.
_ALM_TRIAL = 100
_UNDECIDED = (Status.STALLED, Status.NUMERICAL_ERROR)


@dataclass(frozen=True)
class ChainOptions:
    """`first` names the engine that must go first, which gets `options`."""

    first: str | None = None
    options: dict[str, Any] = field(default_factory=dict)


class Chain(Engine):
    """Its steps are those of its engines, which share one lowered form and one certifier."""

    Options = ChainOptions
    default_max_iter = 20_000

    def __init__(
        self, model: Model, start: Start, settings: Settings, options: ChainOptions
    ) -> None:
        super().__init__(model, start, settings, options)
        self._started = perf_counter()
        self._certifier = Certifier(model, start, settings.tol)
        self._engines = self._in_order(start)
        self._engine: Engine = next(self._engines)
        self._names, self._earlier_steps = [self._engine.name], 0
        self.name, self.nfev = self._engine.name, self._engine.nfev

    def advance(self, steps: int) -> Status | None:
        try:
            status = self._engine.advance(steps)
        finally:
            self.nit, self.nfev = self._earlier_steps + self._engine.nit, self._engine.nfev
        if status in _UNDECIDED and (following := next(self._engines, None)):
            self._engine, self.name, self._earlier_steps = following, following.name, self.nit
            self._names.append(following.name)
            return None
        return status

    def snapshot(self) -> Snapshot:
        return self._engine.snapshot()

    def outcome(self) -> Outcome:
        outcome = self._engine.outcome()
        name = self._certifier.answer.method or self.name
        return replace(
            outcome,
            method=name,
            tried=[each for each in dict.fromkeys(self._names) if each != name],
        )

    def _in_order(self, start: Start) -> Iterator[Engine]:
        """Yield each engine when the one before it has given up."""
        structure, settings = Structure(self._certifier.form), self.settings
        first = self.options.first
        favourite = first or structure.favourite()
        if first == "alm" and self.options.options.get("linear_solver") not in ("sparse", "cg"):
            favourite = "interior_point" if structure.suits_interior_point else "alm"
        # Clarabel takes no start, and shows its points only at a high cost.
        needs_ours = not start.is_default or settings.has_callback or settings.target is not None
        if favourite == "alm" or (favourite == "clarabel" and needs_ours):
            alm: Any = self._build("alm", start)
            if favourite == "clarabel":
                alm.most_steps = _ALM_TRIAL
            elif not first:
                alm.should_yield = lambda idle: idle >= _ALM_PATIENCE and structure.suits_clarabel
            yield alm
        if favourite != "alm":
            yield self._build(favourite, start)
        if favourite == "interior_point" and self._certifier.checked:
            return  # it has met rounding, which would stop the others too
        best = self._certifier.answer
        if favourite != "clarabel" and first != "alm" and structure.suits_clarabel:
            yield self._build("clarabel", start)
        if favourite != "alm" or alm.has_yielded or self._certifier.answer is not best:
            yield self._build("alm", start)

    def _build(self, name: str, start: Start) -> Engine:
        kind: Any = engine_class(name)
        options = (
            kind.Options(**self.options.options) if name == self.options.first else kind.Options()
        )
        settings, spent = self.settings, perf_counter() - self._started
        left = replace(
            settings,
            time_limit=None if settings.time_limit is None else settings.time_limit - spent,
            max_iter=None if settings.max_iter is None else settings.max_iter - self.nit,
        )
        return kind(self.model, start, left, options, self._certifier)


def solve_structured(
    model: Model, settings: Settings, start: Start | None = None, first: str | None = None
) -> tuple[Status, Outcome]:
    """Solve a model of atoms for other code in `methods`, with no history and no callback.

    The status is the certifier's verdict if it is `optimal`, `infeasible` or `unbounded`. A start
    sends `alm` first, unless it `is_default`; so does `first`, with any engine that it names.
    """
    variable, started = model.variable, perf_counter()
    start = start or Start(np.clip(0.0, variable.lower, variable.upper), is_default=True)
    chain = Chain(model, start, settings, ChainOptions(first))
    most_steps = chain.default_max_iter if settings.max_iter is None else settings.max_iter
    status = None
    try:
        while status is None:
            if chain.nit >= most_steps:
                status = Status.ITERATION_LIMIT
            elif (
                settings.time_limit is not None and perf_counter() - started >= settings.time_limit
            ):
                status = Status.TIME_LIMIT
            else:
                status = chain.advance(1)
    finally:
        outcome = chain.outcome()  # which also stops any work in a thread
    return status, outcome
