"""Running an engine under the user's limits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np

from subgrad.errors import OracleError
from subgrad.evaluate.workers import OutOfTime, calls_limited_to
from subgrad.methods.engine import Engine, Settings, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model
from subgrad.solve.choice import Choice
from subgrad.solve.display import Display
from subgrad.solve.history import Progress, Recorder
from subgrad.solve.result import Result
from subgrad.solve.verdict import Ending, conclude, unstarted

# Python regains control this often, for Ctrl-C, the time limit and the display.
_CHUNK_SECONDS = 0.05
# A callback hears of a run in chunks at the history's steps, and at least this often.
_CALLBACK_SECONDS = 0.5


@dataclass(frozen=True)
class Controls:
    """The arguments of `solve` that only the driver needs."""

    max_iter: int | None
    time_limit: float | None
    callback: Callable[[Progress], Any] | None
    verbose: bool


def drive(
    model: Model, choice: Choice, start: Start, settings: Settings, controls: Controls
) -> Result:
    """Run the chosen method to one of its endings."""
    run = _Run(choice, controls, model.sense)
    x0 = start.x.copy()
    try:
        with calls_limited_to(controls.time_limit):
            status = run.to_the_end(choice.engine(model, start, settings, choice.options))
    except OutOfTime:
        status = Status.TIME_LIMIT
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    except OracleError as error:
        if run.latest is not None:
            error.result = run.result(Status.NUMERICAL_ERROR, f"Stopped because {error}.")
        raise
    finally:
        run.close()
    if run.latest is None:
        return unstarted(model, choice.name, x0, run.recorder.history())
    # A failure at the very last look must not cost the result.
    with suppress(KeyboardInterrupt, OracleError):
        run.look()
    return run.result(status)


class _Run:
    """The state of the loop, which outlives an exception in it."""

    engine: Engine

    def __init__(self, choice: Choice, controls: Controls, sense: int) -> None:
        self.latest: Progress | None = None
        self.recorder = Recorder()
        self._name = choice.name
        self._controls = controls
        self._in_chunks = choice.engine.runs_in_chunks
        # The paper's methods never stop by themselves, so a time limit replaces their default.
        is_timed = self._in_chunks and controls.time_limit is not None
        default = np.iinfo(np.int64).max if is_timed else choice.engine.default_max_iter
        self._max_iter = default if controls.max_iter is None else controls.max_iter
        knows_total = self._in_chunks and not (is_timed and controls.max_iter is None)
        total = self._max_iter if knows_total else None
        self._display = Display(choice.name, total, sense) if controls.verbose else None
        self._chunk = 1
        self._message = ""
        self._started = perf_counter()

    def to_the_end(self, engine: Engine) -> Status:
        self.engine = engine
        latest = self.look()
        self.recorder.record(latest)
        status = self._reached_target(latest)
        while status is None and (status := self._exhausted()) is None:
            status = self._advance()
            is_due = engine.nit >= self.recorder.next_step
            if engine.nit > latest.nit and (is_due or status or self._owes_a_look(latest)):
                latest = self.look()
                if is_due:
                    self.recorder.record(latest)
                stopped = self._call_back(latest)
                status = status or self._reached_target(latest) or stopped
            if self._display:
                self._display.show(engine.name or self._name, engine.nit, latest)
        return status

    def look(self) -> Progress:
        engine = self.engine
        x, fun, infeasibility, gap = engine.snapshot()[:4]
        elapsed = perf_counter() - self._started
        self.latest = Progress(engine.nit, engine.nfev, elapsed, x.copy(), fun, infeasibility, gap)
        return self.latest

    def result(self, status: Status, message: str = "") -> Result:
        assert self.latest is not None
        self.recorder.record(self.latest)
        history = self.recorder.history()
        message = message or (self._message if status is Status.INTERRUPTED else "")
        ending = Ending(self._name, status, message, self.latest, history)
        return conclude(self.engine, ending, self._started)

    def close(self) -> None:
        if self._display:
            self._display.close()

    def _advance(self) -> Status | None:
        if not self._in_chunks:
            if self.engine.takes_many_steps and self._controls.callback is None:
                until = min(self.recorder.next_step, self._max_iter)
                return self.engine.advance(max(until - self.engine.nit, 1))
            return self.engine.advance(1)
        steps = min(self._chunk, min(self.recorder.next_step, self._max_iter) - self.engine.nit)
        before = perf_counter()
        status = self.engine.advance(steps)
        per_step = max(perf_counter() - before, 1e-9) / steps
        self._chunk = max(1, min(4 * self._chunk, int(_CHUNK_SECONDS / per_step)))
        return status

    def _owes_a_look(self, latest: Progress) -> bool:
        if not self._in_chunks:
            return True
        waited = perf_counter() - self._started - latest.time
        return self._controls.callback is not None and waited >= _CALLBACK_SECONDS

    def _exhausted(self) -> Status | None:
        if self.engine.nit >= self._max_iter:
            return Status.ITERATION_LIMIT
        limit = self._controls.time_limit
        is_late = limit is not None and perf_counter() - self._started >= limit
        return Status.TIME_LIMIT if is_late else None

    def _reached_target(self, latest: Progress) -> Status | None:
        target, tol = self.engine.settings.target, self.engine.settings.tol
        is_reached = target is not None and latest.fun <= target and latest.infeasibility <= tol
        return Status.TARGET_REACHED if is_reached else None

    def _call_back(self, latest: Progress) -> Status | None:
        callback = self._controls.callback
        if callback is None or not callback(replace(latest, x=latest.x.copy())):
            return None
        self._message = "The callback asked to stop; x is the best point so far."
        return Status.INTERRUPTED
