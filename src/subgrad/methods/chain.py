"""Solving a model of atoms by one structured engine after another, until the certifier is content.

The order depends on the model's structure and on counts of steps, never on a clock.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from subgrad.methods.conic.certifier.certifier import Certifier
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.registry import engine_class
from subgrad.methods.status import Status
from subgrad.methods.structure import LARGEST_FACTOR, Structure
from subgrad.model.model import Model

# With another engine to follow, `alm` gives up after so many steps that gain no digit.
_ALM_PATIENCE = 200
# Where it goes first only to use a start or show its points, it has so many steps in all.
_ALM_TRIAL = 100
# It has so many steps to finish Clarabel's point before Clarabel tries other settings, and as
# many that gain no digit after `interior_point`.
_ALM_FINISH = 40
# A gap this small that an interior-point method cannot close is rounding, which stops any engine.
_ROUNDING = 1e-9
# The scaling of rotated cones is looked at after so many steps, and changed at most so often.
_RESCALING_PERIOD, _MOST_RESCALINGS = 60, 5
_UNDECIDED = (Status.STALLED, Status.NUMERICAL_ERROR)


@dataclass(frozen=True)
class ChainOptions:
    """`first` names the engine that must go first, which gets `options`."""

    first: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    may_choose_highs: bool = True


class Chain(Engine):
    """Its steps are those of its engines, which share one lowered form and one certifier."""

    Options = ChainOptions
    default_max_iter = 20_000
    _engine: Engine

    def __init__(
        self, model: Model, start: Start, settings: Settings, options: ChainOptions
    ) -> None:
        super().__init__(model, start, settings, options)
        self._start, self._started = start, perf_counter()
        self._finished: list[str] = []
        self._earlier_steps = self._earlier_evaluations = self._rescalings = 0
        self._begin(Certifier(model, start, settings.tol))
        self.name, self.nfev = self._engine.name, self._engine.nfev

    def advance(self, steps: int) -> Status | None:
        engine, before = self._engine, self._engine.nit
        try:
            status = engine.advance(steps)
        finally:
            self.nit = self._earlier_steps + engine.nit
            self.nfev = self._earlier_evaluations + engine.nfev
        is_due = engine.nit // _RESCALING_PERIOD > before // _RESCALING_PERIOD
        if (status in _UNDECIDED or (is_due and not status)) and self._is_badly_scaled():
            self._rescale()
        elif status in _UNDECIDED and (following := next(self._engines, None)):
            self._engine = following
        else:
            return status
        self._finished += [self.name] if engine.nit else []
        self.name, self._earlier_steps = self._engine.name, self.nit
        return None

    def snapshot(self) -> Snapshot:
        return self._engine.snapshot()

    def outcome(self) -> Outcome:
        outcome = self._engine.outcome()
        name = self._certifier.answer.method or self.name
        others = [each for each in dict.fromkeys([*self._finished, self.name]) if each != name]
        return replace(outcome, method=name, tried=others)

    def _begin(self, certifier: Certifier) -> None:
        self._certifier, self._structure = certifier, Structure(certifier.form)
        self._engines = self._only_ours() if self.options.first == "alm" else self._any_that_suit()
        self._engine = next(self._engines)

    def _is_badly_scaled(self) -> bool:
        certifier = self._certifier
        may_rescale = self._rescalings < _MOST_RESCALINGS and not certifier.status
        return may_rescale and certifier.lowered.balance.is_lost_at(certifier.latest.x)

    def _rescale(self) -> None:
        """Start over from the latest point, on the model lowered again near it."""
        x, best = self._certifier.latest.x, self._engine.outcome().x
        self._rescalings, self._earlier_evaluations = self._rescalings + 1, self.nfev
        self._start = Start(x.copy(), is_default=self._start.is_default)
        self._begin(certifier := Certifier(self.model, self._start, self.settings.tol, near=x))
        with np.errstate(all="ignore"):
            certifier.visit(certifier.lowered.start(best), certifier.first.y)

    def _any_that_suit(self) -> Iterator[Engine]:
        """Yield each engine when the one before it has given up."""
        structure, certifier, settings = self._structure, self._certifier, self.settings
        favourite = self.options.first or structure.favourite()
        # The libraries take no start, and show their points only at a high cost.
        is_watched = settings.has_callback or settings.target is not None
        is_cold = self._start.is_default and not is_watched
        if favourite == "clarabel" and not is_cold:
            yield self._build("alm", most_steps=_ALM_TRIAL)
        # A `max_iter` that is ample for the other engines would cut the simplex method short.
        may_pivot = is_cold and self.options.may_choose_highs and settings.max_iter is None
        if favourite == "highs":
            yield self._build("highs")
            favourite = "clarabel"
        elif favourite == "clarabel" and may_pivot and structure.simplex_steps:
            yield self._build("highs", most_steps=structure.simplex_steps, attempts=slice(1))
        if favourite == "clarabel":
            most = LARGEST_FACTOR if self.options.first else structure.cheap_factor
            yield (clarabel := self._build("clarabel", largest_factor=most, attempts=slice(1)))
            if not clarabel.is_too_large:
                if certifier.recommended:
                    yield self._build("alm", most_steps=_ALM_FINISH)
                yield self._build("clarabel", attempts=slice(1, None))
                yield self._build("alm")
                return
        if favourite == "interior_point":
            yield self._build("interior_point")
            if certifier.checked and certifier.checked.gap <= _ROUNDING:
                return
            if structure.suits_clarabel:
                yield self._build("clarabel", largest_factor=LARGEST_FACTOR, attempts=slice(2))
            if not certifier.checked:
                yield self._build("alm", should_yield=lambda idle_steps: idle_steps >= _ALM_FINISH)
            return
        yield (alm := self._build("alm", should_yield=self._is_out_of_patience))
        if structure.suits_clarabel:
            best = certifier.answer
            yield self._build("clarabel", largest_factor=LARGEST_FACTOR)
            if alm.has_yielded or certifier.answer is not best:
                yield self._build("alm")

    def _only_ours(self) -> Iterator[Engine]:
        """The engines of `method="alm"`, which includes semidefinite models."""
        has_path = self._structure.suits_interior_point
        if has_path and self.options.options.get("linear_solver", "auto") == "auto":
            yield self._build("interior_point")
            if not self._certifier.checked:
                yield self._build("alm")
            return
        yield self._build("alm")
        if has_path:
            yield self._build("interior_point")

    def _is_out_of_patience(self, idle_steps: int) -> bool:
        return idle_steps >= _ALM_PATIENCE and self._structure.suits_clarabel

    def _build(self, name: str, **budget: Any) -> Any:
        kind: Any = engine_class(name)
        given = self.options.options if name == self.options.first else {}
        left = self.settings.after(perf_counter() - self._started, self.nit)
        return kind(self.model, self._start, left, kind.Options(**given), self._certifier, **budget)


def solve_structured(
    model: Model, settings: Settings, start: Start | None = None, first: str | None = None
) -> tuple[Status, Outcome]:
    """Solve a model of atoms for other code in `methods`, with no history and no callback.

    The status is the certifier's verdict if it is `optimal`, `infeasible` or `unbounded`. A start
    sends `alm` first, unless it `is_default`; so does `first`, with any engine that it names.
    """
    variable, started = model.variable, perf_counter()
    start = start or Start(np.clip(0.0, variable.lower, variable.upper), is_default=True)
    chain = Chain(model, start, settings, ChainOptions(first, may_choose_highs=False))
    default = engine_class(first).default_max_iter if first == "highs" else chain.default_max_iter
    most_steps = default if settings.max_iter is None else settings.max_iter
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
