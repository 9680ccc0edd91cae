"""An engine for one kind of model, which leaves to the chain what it cannot finish."""

from dataclasses import replace
from time import perf_counter
from typing import Any

from subgrad.methods.chain import Chain, ChainOptions
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model


class Specialist(Engine):
    """A subclass writes `step`, `own_snapshot` and `own_outcome`, and may `hand_over` in a step."""

    default_max_iter = Chain.default_max_iter

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self.start = start
        self._started = perf_counter()
        self._chain: Chain | None = None
        self._own_counts = 0, 0

    def step(self) -> Status | None:
        """Take one step, counting it in `nit`."""
        raise NotImplementedError

    def own_snapshot(self) -> Snapshot:
        raise NotImplementedError

    def own_outcome(self) -> Outcome:
        raise NotImplementedError

    def remaining(self) -> Settings:
        """The settings, with what is left of the limits."""
        return self.settings.after(perf_counter() - self._started, self.nit)

    def hand_over(self, start: Start) -> None:
        self._chain = Chain(self.model, start, self.remaining(), ChainOptions())
        self._own_counts = self.nit, self.nfev

    def advance(self, steps: int) -> Status | None:
        if self._chain is None:
            return self.step()
        try:
            return self._chain.advance(steps)
        finally:
            self.nit = self._own_counts[0] + self._chain.nit
            self.nfev = self._own_counts[1] + self._chain.nfev
            self.name = self._chain.name

    def snapshot(self) -> Snapshot:
        return self.own_snapshot() if self._chain is None else self._chain.snapshot()

    def outcome(self) -> Outcome:
        if self._chain is None:
            return self.own_outcome()
        outcome = self._chain.outcome()
        return replace(outcome, tried=[type(self).name, *outcome.tried])
