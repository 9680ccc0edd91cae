"""Running an engine under the user's limits."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from time import perf_counter
from typing import Any

import numpy as np

from subgrad.errors import OracleError
from subgrad.evaluate.watch import Watch, Witness
from subgrad.evaluate.workers import OutOfTime, calls_limited_to
from subgrad.methods.engine import Engine, Settings, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model
from subgrad.solve.checkpoint import Checkpoint, stopping_at_signals
from subgrad.solve.choice import Choice
from subgrad.solve.display import Display
from subgrad.solve.history import Progress, Recorder
from subgrad.solve.presentation import presented
from subgrad.solve.result import Result
from subgrad.solve.verdict import Ending, conclude, unconcluded

# Python regains control this often, for Ctrl-C, the time limit and the display.
_CHUNK_SECONDS = 0.05
# A callback hears of a run in chunks at the history's steps, and at least this often.
_CALLBACK_SECONDS = 0.5
_UNSTARTED = "Interrupted before the start was evaluated."
_IN_PROGRESS = "Saved while the run was going on; warm_start continues from it."


@dataclass(frozen=True)
class Controls:
    """The arguments of `solve` that only the driver needs."""

    max_iter: int | None
    time_limit: float | None
    callback: Callable[[Progress], Any] | None
    verbose: bool
    checkpoint: Checkpoint | None = None
    kept: Result | None = None  # the warm start, if its cuts are to be used


def drive(
    model: Model, choice: Choice, start: Start, settings: Settings, controls: Controls
) -> Result:
    """Run the chosen method to one of its endings."""
    run = _Run(model, choice, controls, settings.tol)
    with ExitStack() as stack:
        stack.callback(run.close)
        if controls.checkpoint is not None:
            stack.enter_context(stopping_at_signals(run.watch, lambda: run.latest is not None))
        x0 = start.x.copy()
        try:
            with calls_limited_to(controls.time_limit), run.watch.installed():
                status = run.to_the_end(start, settings)
        except OutOfTime:
            status = Status.TIME_LIMIT
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except OracleError as error:
            if run.latest is not None:
                error.result = run.finish(Status.NUMERICAL_ERROR, f"Stopped because {error}.")
            raise
        except BaseException as error:
            if run.latest is not None and controls.checkpoint is not None:
                with suppress(Exception):  # the first error is the one to show
                    run.finish(Status.INTERRUPTED, f"Stopped by {error!r:.200}.")
            raise
        if run.latest is None:
            nowhere = Progress(0, 0, 0.0, x0, np.nan, np.nan, np.inf)
            ending = Status.INTERRUPTED, _UNSTARTED, nowhere, run.recorder.history()
            return unconcluded(model, Ending(choice.name, *ending))
        # A failure at the very last look must not cost the result.
        with suppress(KeyboardInterrupt, OracleError):
            run.look()
        return run.finish(status)


class _Run:
    """The state of the loop, which outlives an exception in it."""

    engine: Engine

    def __init__(self, model: Model, choice: Choice, controls: Controls, tol: float) -> None:
        self.latest: Progress | None = None
        self.recorder, self.watch = Recorder(), Watch()
        self._model, self._choice, self._name = model, choice, choice.name
        self._controls = controls
        self._in_chunks = choice.engine.runs_in_chunks
        # The paper's methods never stop by themselves, so a time limit replaces their default.
        is_timed = self._in_chunks and controls.time_limit is not None
        default = np.iinfo(np.int64).max if is_timed else choice.engine.default_max_iter
        self._max_iter = default if controls.max_iter is None else controls.max_iter
        knows_total = self._in_chunks and not (is_timed and controls.max_iter is None)
        total = self._max_iter if knows_total else None
        self._display = Display(choice.name, total, model.sense) if controls.verbose else None
        self._chunk = 1
        self._message = ""
        self._tol, self._best, self._has_bounds = tol, np.inf, not model.is_known_nonconvex
        self._earlier_calls = 0  # that tested saved cuts
        self._inherited: Any = None  # those cuts, if they passed
        self._as_stated: Callable[[Witness], Witness] = lambda witness: witness
        self._started = perf_counter()

    def to_the_end(self, start: Start, settings: Settings) -> Status:
        checkpoint = self._controls.checkpoint
        self.engine = engine = self._built(start, settings)
        latest = self.look()
        self.recorder.record(latest)
        status = self._reached_target(latest)
        while status is None and (status := self._exhausted()) is None:
            self._show(latest)
            if checkpoint is not None and checkpoint.is_due(perf_counter() - self._started):
                self._save(self._interim)
            status = self._advance()
            is_due = engine.nit >= self.recorder.next_step
            if engine.nit > latest.nit and (is_due or status or self._owes_a_look(latest)):
                latest = self.look()
                if is_due:
                    self.recorder.record(latest)
                stopped = self._call_back(latest)
                status = status or self._reached_target(latest) or stopped
        return status

    def look(self) -> Progress:
        engine = self.engine
        now = engine.snapshot()
        if now.fun < self._best and not now.is_estimate and self._is_feasible(now.infeasibility):
            self._best = min(self._best, float(now.fun + now.price))
        lower = float(now.lower_bound) if self._has_bounds else -np.inf
        counts = engine.nit, engine.nfev + self._earlier_calls, perf_counter() - self._started
        measures = now.fun, now.infeasibility, now.gap, lower, max(self._best, lower)
        self.latest = Progress(*counts, now.x.copy(), *measures, int(now.nodes))
        return self.latest

    def finish(self, status: Status, message: str = "") -> Result:
        assert self.latest is not None
        self.recorder.record(self.latest)
        message = message or (self._message if status is Status.INTERRUPTED else "")
        result = self._concluded(status, message)
        self._save(lambda: result)
        lower, upper = result.lower_bound, result.history.upper_bound[-1]
        last = replace(self.latest, fun=result.fun, infeasibility=result.infeasibility)
        self._show(replace(last, lower_bound=lower, upper_bound=upper), result.status)
        return result

    def close(self) -> None:
        if self._display:
            self._display.close()

    def _built(self, start: Start, settings: Settings) -> Engine:
        model, choice, earlier = self._model, self._choice, self._controls.kept
        if earlier is not None and earlier._layout.variables:  # in memory: the user vouches
            start = replace(start, cuts=earlier._cuts)
        elif earlier is not None:
            start = replace(start, saved_cuts=partial(self._saved_cuts, earlier, settings))
        # A presolved run may start again, which would spend a budget of passes twice.
        if self._name != "bundle" or getattr(choice.options, "max_passes", None):
            return choice.engine(model, start, settings, choice.options)
        from subgrad.solve.presolve.engine import Presolve, Presolved

        # For whoever watches, it proves a bound more often. Its steps stay the same.
        settings = replace(settings, has_callback=settings.has_callback or self._controls.verbose)
        presolve = Presolve.of(model)
        if start.saved_cuts is not None:
            cuts = self._saved_cuts(earlier, settings, model, presolve and presolve.box)
            start = replace(start, cuts=cuts, saved_cuts=None)
        if presolve is None:
            return choice.engine(model, start, settings, choice.options)
        engine = Presolved(presolve, start, settings, choice)
        self._as_stated = engine.witness
        return engine

    def _saved_cuts(self, earlier: Any, settings: Settings, model: Model, box: Any = None) -> Any:
        from subgrad.solve.resuming import resumed_cuts

        box = box or (model.variable.lower, model.variable.upper)
        cuts, self._earlier_calls = resumed_cuts(earlier, model, box, settings)
        self._inherited = cuts and earlier._cuts
        return cuts

    def _concluded(self, status: Status, message: str) -> Result:
        return self._savable(conclude(self.engine, self._ending(status, message), self._started))

    def _interim(self) -> Result:
        """Only the bundle method gives its outcome in mid-run and goes on unchanged."""
        if self._name == "bundle":
            return self._concluded(Status.INTERRUPTED, _IN_PROGRESS)
        result = unconcluded(self._model, self._ending(Status.INTERRUPTED, _IN_PROGRESS))
        return self._savable(replace(result, _cuts=self.engine.held_cuts()))

    def _savable(self, result: Result) -> Result:
        if result._cuts is not None:
            result._cuts.witnesses = list(map(self._as_stated, self.watch.witnesses))
        elif self._inherited and result.status is not Status.NOT_CONVEX:
            return replace(result, _cuts=self._inherited)  # the engine has not taken them yet
        return result

    def _ending(self, status: Status, message: str) -> Ending:
        assert self.latest is not None
        history = self.recorder.history()
        return Ending(self._name, status, message, self.latest, history, self._earlier_calls)

    def _save(self, result: Callable[[], Result]) -> None:
        if self._controls.checkpoint is not None:
            self._controls.checkpoint.save(lambda: presented(result(), self._model))

    def _show(self, latest: Progress, ending: str = "") -> None:
        if self._display:
            name, seconds = self.engine.name or self._name, perf_counter() - self._started
            self._display.show(name, self.engine.nit, seconds, self.watch.seconds, latest, ending)

    def _is_feasible(self, infeasibility: float) -> bool:
        """Whether a point with this largest violation is sure to meet every row to `tol`."""
        return infeasibility <= self._tol or infeasibility <= self._tol * self._least_scale

    @cached_property
    def _least_scale(self) -> float:
        return float(self._model.row_scales().min(initial=np.inf))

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
        if self.watch.is_stopped:
            return Status.INTERRUPTED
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
