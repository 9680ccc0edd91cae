"""Running the search, and handing over to the compiled method if it meets trouble."""

from dataclasses import replace

import numpy as np

from subgrad.errors import OracleError
from subgrad.methods.bundle import messages
from subgrad.methods.bundle.engine import Bundle
from subgrad.methods.bundle.exact.search import ExactSearch, Trouble
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model


class ExactBundle(Engine):
    """One run. A step is one evaluation of the model."""

    Options = BundleOptions
    default_max_iter = Bundle.default_max_iter

    def __init__(
        self, model: Model, start: Start, settings: Settings, options: BundleOptions
    ) -> None:
        super().__init__(model, start, settings, options)
        self._start, self._search = start, ExactSearch(model, start, settings)
        self._steps = self._search.run()
        self._successor: Bundle | None = None
        self._status: Status | None = None

    def snapshot(self) -> Snapshot:
        if not self._search.calls:
            self.advance(1)
        if self._successor:
            return self._successor.snapshot()
        centre = self._search.centre
        violation = float(centre.violations.max(initial=0.0))
        return Snapshot(centre.x, centre.rows[0], violation, self._gap(centre.rows[0]))

    def advance(self, steps: int) -> Status | None:
        try:
            if self._successor:
                return self._successor.advance(steps)
            with np.errstate(invalid="ignore"):
                next(self._steps)
        except StopIteration as stop:
            self._status = stop.value
        except (Trouble, OracleError) as error:
            if isinstance(error, OracleError) and not isinstance(error.__cause__, OverflowError):
                raise
            self._hand_over()
        finally:
            self.nfev = self._search.calls + (self._successor.nfev if self._successor else 0)
            self.nit = max(self.nfev - 1, 0)
        return self._status

    def outcome(self) -> Outcome:
        if self._successor:
            return self._successor.outcome()
        search, status = self._search, self._status
        point = search.best if search.best and status is not Status.OPTIMAL else search.centre
        found = search.proof if status else search.latest
        gap = self._gap(point.rows[0])
        return Outcome(
            x=point.x.copy(),
            multipliers=found.multipliers if found else np.zeros(len(point.violations)),
            rows=point.rows,
            gap=gap,
            lower_bound=search.lower_bound,
            message=self._message(gap),
            arrays=(search.recovered if status else search.pool.recovered(search.pool.multiplier))
            | (found.arrays if found else {}),
            cuts=search.pool.kept(search.centre.x),
        )

    def _message(self, gap: float) -> str:
        search = self._search
        if self._status is Status.INFEASIBLE and search.proof:
            return messages.EMPTY_DOMAIN if search.proof.weights @ search.pool.is_domain else ""
        return messages.inexact(search.error, gap) if self._status is Status.STALLED else ""

    def _gap(self, fun: float) -> float:
        excess = max(fun - self._search.least, 0.0)
        return float(excess / max(1.0, abs(fun))) if np.isfinite(excess) else np.inf

    def _hand_over(self) -> None:
        start, best = self._start, self._search.best
        if best is not None and best.excess < np.inf:
            start = replace(start, x=best.x.copy())
        successor = Bundle(self.model, start, self.settings, self.options)
        successor.snapshot()
        self._successor = successor
