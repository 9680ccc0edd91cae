"""One call of Clarabel, in a thread, so that the driver keeps its limits, display and Ctrl-C."""

from collections.abc import Callable
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any, NamedTuple

import clarabel
import numpy as np

from subgrad.methods.clarabel.program import ClarabelProgram
from subgrad.methods.conic.stagnation import Stagnation

# The driver regains control this often, and waits this long for a run that it has stopped.
_PAUSE_SECONDS, _LAST_WAIT_SECONDS = 0.05, 0.5
# Progress is watched once the relative errors are below this.
_NEAR = 1e-6
_MOST_STEPS = 500
# Below this many entries in the factor, Clarabel's plain LDL' beats its supernodal one.
_SMALL_FACTOR = 500_000
# A pivot this far below the regularisation has been lost to rounding.
_LOST_PIVOT = 1e-2


class Iterate(NamedTuple):
    """What Clarabel says of a step. It does not show the point."""

    step: int
    fun: float
    error: float  # the distance between the primal and dual values
    residual: float  # the larger of the relative primal and dual residuals


class RunLimits(NamedTuple):
    steps: float
    patience: int  # steps without progress near the end
    factor_entries: float


class ClarabelRun:
    """Runs until `is_enough`, or to one of the `limits`, or until Clarabel ends it.

    `solution` is then set, unless the library failed or the factor `is_too_large`.
    """

    def __init__(
        self,
        program: ClarabelProgram,
        regularisation: float,
        is_enough: Callable[[Iterate], bool],
        limits: RunLimits,
    ) -> None:
        self.solution: Any = None
        self.is_over = self.was_cut_short = self.is_too_large = False
        self._program, self._is_enough, self._limits = program, is_enough, limits
        self._settings = _settings(regularisation)
        self._progress = Stagnation()
        self._events: SimpleQueue[Iterate | BaseException | None] = SimpleQueue()
        self._thread = Thread(target=self._solve, name="subgrad-clarabel")
        self._thread.start()

    def next_iterate(self) -> Iterate | None:
        """Wait a moment for a step other than the last."""
        try:
            event = self._events.get(timeout=_PAUSE_SECONDS)
        except Empty:
            return None
        if isinstance(event, Iterate):
            return event
        self.is_over = True
        # A panic in Rust is a BaseException, and only means that this engine has failed.
        if isinstance(event, Exception):
            raise event
        return None

    def stop(self) -> None:
        """End the run after the step that is under way."""
        self._limits = self._limits._replace(steps=0)
        self._thread.join(_LAST_WAIT_SECONDS)

    def _solve(self) -> None:
        try:
            if solver := self._set_up():
                solver.set_termination_callback(self._should_stop)
                self.solution = solver.solve()
        except BaseException as error:
            self._events.put(error)
        else:
            self._events.put(None)

    def _set_up(self) -> Any:
        solver = clarabel.DefaultSolver(*self._program.data, self._settings)
        factor = solver.get_info().linsolver
        self.is_too_large = factor.nnzL > self._limits.factor_entries
        if self.is_too_large:
            return None
        if factor.name == "qdldl" or factor.nnzL > _SMALL_FACTOR:
            return solver
        self._settings.direct_solve_method = "qdldl"
        return clarabel.DefaultSolver(*self._program.data, self._settings)

    def _should_stop(self, info: Any) -> bool:
        unit = self._program.unit
        fun = unit * info.cost_primal + self._program.constant
        residual = max(info.res_primal, info.res_dual)
        iterate = Iterate(info.iterations, fun, unit * info.gap_abs, residual)
        if (error := max(info.gap_rel, residual)) < _NEAR:
            self._progress.record(error)
        is_stuck = self._progress.idle >= self._limits.patience
        # Above 1, the ratio kappa / tau points to infeasibility.
        if info.ktratio <= 1 and (is_stuck or self._is_enough(iterate)):
            return True
        self.was_cut_short = iterate.step >= self._limits.steps
        if iterate.step and not self.was_cut_short:
            self._events.put(iterate)
        return self.was_cut_short


def _settings(regularisation: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # All that it does is drop rows beyond 1e20, and then it panics at a sparse matrix inequality.
    settings.presolve_enable = False
    settings.max_iter = _MOST_STEPS
    # More threads would make the rounding, and so the answer, differ from run to run.
    settings.max_threads = 1
    settings.static_regularization_constant = regularisation
    least_pivot = settings.dynamic_regularization_eps
    settings.dynamic_regularization_eps = min(least_pivot, _LOST_PIVOT * regularisation)
    # The callback decides when the gap is small enough.
    settings.tol_gap_abs = settings.tol_gap_rel = float(np.finfo(float).eps)
    return settings
