"""An engine that is made of other engines, each on a model of its own with the same rows."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model


class Relay(Engine):
    """A subclass writes `legs`. The run ends as the last of them does."""

    takes_many_steps = True

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self.status: Status | None = None  # of the leg that ended last
        self._started, self._earlier = perf_counter(), (0, 0)
        self._legs = self.legs(start)
        self.leg = next(self._legs)

    def legs(self, start: Start) -> Iterator[Engine]:
        """Yield each engine when the one before it, in `leg`, has ended with `status`."""
        raise NotImplementedError

    def remaining(self) -> Settings:
        """The settings, with what is left of the limits."""
        return self.settings.after(perf_counter() - self._started, self.nit)

    def advance(self, steps: int) -> Status | None:
        leg = self.leg
        try:
            self.status = leg.advance(steps if leg.takes_many_steps else 1)
        finally:
            self._count()
        if self.status is None and self.settings.max_iter is None:
            self.status = Status.ITERATION_LIMIT if leg.nit >= leg.default_max_iter else None
        if self.status is None or (following := next(self._legs, None)) is None:
            return self.status
        following.snapshot()  # only then has it an outcome to offer
        self.leg, self._earlier = following, (self.nit, self.nfev)
        self._count()
        return None

    def snapshot(self) -> Snapshot:
        try:
            return self.leg.snapshot()
        finally:
            self._count()

    def outcome(self) -> Outcome:
        outcome = self.leg.outcome()
        self._count()
        return outcome

    def _count(self) -> None:
        self.nit, self.nfev = self._earlier[0] + self.leg.nit, self._earlier[1] + self.leg.nfev
