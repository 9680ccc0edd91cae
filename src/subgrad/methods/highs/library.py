"""Whole programs for HiGHS: reading one from a file, and a run that can be watched and stopped."""

from collections.abc import Iterator
from queue import Empty, SimpleQueue
from threading import Thread, main_thread
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.linear_program import LinearProgram, LinearSolution

# The driver regains control this often, and waits this long for a run that it has stopped.
_PAUSE_SECONDS, _LAST_WAIT_SECONDS = 0.05, 0.5
# A linear program with fewer entries is over before anyone could stop it.
_FEW_ENTRIES = 5000
_STEPS_BETWEEN_REPORTS = 100
# By default HiGHS drops entries under 1e-9, and refuses those over 1e15.
_ANY_ENTRIES = {"small_matrix_value": 1e-12, "large_matrix_value": np.inf}


class LinearData(NamedTuple):
    """Minimise cost·x + constant, where row_lower ≤ matrix @ x ≤ row_upper, lower ≤ x ≤ upper."""

    cost: Array
    constant: float
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Any  # a mask


class ModelFile(NamedTuple):
    """What an MPS or LP file holds. With `sense` -1 the objective is maximised."""

    data: LinearData
    sense: int
    hessian: sparse.csr_array  # the objective has half of its quadratic form too
    columns: list[str]
    rows: list[str]
    semicontinuous: Any  # a mask


def parse_model(path: str) -> tuple[ModelFile | None, list[str]]:
    """The file's model, unless HiGHS refuses it, and HiGHS's warnings and errors."""
    highs, log = highspy.Highs(), list[str]()
    for name, value in ({"log_to_console": False} | _ANY_ENTRIES).items():
        highs.setOptionValue(name, value)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    is_refused = highs.readModel(path) == highspy.HighsStatus.kError
    parts = (line.partition(":") for line in log)
    complaints = [text.strip() for kind, _, text in parts if kind in ("WARNING", "ERROR")]
    if is_refused:
        return None, complaints
    model = highs.getModel()
    lp, n = model.lp_, model.lp_.num_col_
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * n)
    vectors = lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    row_lower, row_upper, lower, upper = (np.array(each, float) for each in vectors)
    matrix = _from_columns(lp.a_matrix_, lp.num_row_, n)
    data = LinearData(
        np.array(lp.col_cost_), lp.offset_, matrix, row_lower, row_upper, lower, upper, kinds == 1
    )
    triangle = _from_columns(model.hessian_, n, n)
    hessian = sparse.csr_array(triangle + sparse.tril(triangle, -1).T)
    names = list(lp.col_names_), list(lp.row_names_)
    return ModelFile(data, int(lp.sense_), hessian, *names, kinds > 1), complaints


def _from_columns(stored: Any, height: int, width: int) -> sparse.csr_array:
    if not len(values := stored.value_):
        return sparse.csr_array((height, width))
    starts = np.pad(stored.start_, (0, width + 1 - len(stored.start_)), "edge")
    return sparse.csr_array(sparse.csc_array((values, stored.index_, starts), (height, width)))


class HighsReport(NamedTuple):
    """How far a run has come. A step is one of the simplex method's, or a node."""

    steps: int
    bound: float = -np.inf
    x: Array | None = None  # a better whole point


class HighsRun(LinearProgram):
    """One run, in a thread unless it is short. `solution` is set when it is over."""

    def __init__(self, data: LinearData, start: Array | None = None, **options: Any) -> None:
        super().__init__(data.cost, data.lower, data.upper, **_ANY_ENTRIES, **options)
        self.add_rows(data.matrix, data.row_lower, data.row_upper)
        self.solution: LinearSolution | None = None
        self._reports: SimpleQueue[HighsReport | BaseException | None] = SimpleQueue()
        self._is_stopped, self._steps = False, 0
        highs, whole = self.highs, np.flatnonzero(data.integer)
        highs.changeObjectiveOffset(data.constant)
        self._thread = Thread(target=self._run, name="subgrad-highs")
        if whole.size:
            self.set_integers(whole)
            if start is not None:
                highs.setSolution(whole.size, whole, start[whole])
            highs.cbMipInterrupt.subscribe(self._at_node)
            highs.cbMipImprovingSolution.subscribe(self._at_better_point)
        elif data.matrix.nnz < _FEW_ENTRIES:
            self._run()
            return
        else:
            highs.cbSimplexInterrupt.subscribe(self._at_step)
        self._thread.start()

    def _next_report(self) -> HighsReport | None:
        try:
            report = self._reports.get(timeout=_PAUSE_SECONDS)
        except Empty:
            return HighsReport(0)
        if isinstance(report, BaseException):
            raise report
        return report

    def reports(self) -> Iterator[HighsReport]:
        """News until the run is over, and an empty report now and then. Closing this stops it."""
        try:
            while (report := self._next_report()) is not None:
                yield report
        except BaseException:
            self._is_stopped = True
            raise

    def stop(self) -> None:
        self._is_stopped = True
        if self._thread.is_alive():
            self._thread.join(_LAST_WAIT_SECONDS)

    def last_report(self) -> HighsReport:
        """That of a search among whole points that is over."""
        info = self.highs.getInfo()
        has_point = self.solution is not None and info.primal_solution_status == 2
        x = self.solution.x if self.solution is not None and has_point else None
        is_solved = self.solution is not None and self.solution.status == "optimal"
        return HighsReport(info.mip_node_count, info.mip_dual_bound if is_solved else -np.inf, x)

    def rays(self) -> tuple[Array | None, Array | None]:
        """Multipliers that show infeasibility, and a direction of descent, where HiGHS has one."""
        status, ends = self.highs.getModelStatus(), highspy.HighsModelStatus
        highs: Any = self.highs  # its stubs lack the rays
        dual = primal = (None, False, None)
        if status in (ends.kInfeasible, ends.kUnboundedOrInfeasible):
            dual = highs.getDualRay()
        if status in (ends.kUnbounded, ends.kUnboundedOrInfeasible):
            primal = highs.getPrimalRay()
        return np.array(dual[2]) if dual[1] else None, np.array(primal[2]) if primal[1] else None

    def _run(self) -> None:
        try:
            self.solution = self.solve()
        except Exception as error:
            self._reports.put(error)
        finally:
            self._reports.put(None)

    def _should_stop(self) -> bool:
        # After an error nobody stops the run, and Python would wait for it before exiting.
        return self._is_stopped or not main_thread().is_alive()

    def _at_step(self, event: Any) -> None:
        event.interrupt(self._should_stop())
        if (steps := event.data_out.simplex_iteration_count) >= self._steps:
            self._steps = steps + _STEPS_BETWEEN_REPORTS
            self._reports.put(HighsReport(steps))

    def _at_node(self, event: Any) -> None:
        event.interrupt(self._should_stop())
        self._reports.put(HighsReport(event.data_out.mip_node_count, event.data_out.mip_dual_bound))

    def _at_better_point(self, event: Any) -> None:
        news = event.data_out
        self._reports.put(HighsReport(news.mip_node_count, x=np.array(news.mip_solution)))
