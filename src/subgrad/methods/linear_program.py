"""The one place that talks to HiGHS: a linear program that keeps its basis between solves."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices

# HiGHS reads a bound or a cost of this size as infinite.
INFINITE = 1e20

_MODEL = highspy.HighsModelStatus
_ENDINGS = {
    _MODEL.kOptimal: "optimal", _MODEL.kInfeasible: "infeasible", _MODEL.kUnbounded: "unbounded",
}  # fmt: skip


class LinearSolution(NamedTuple):
    """HiGHS's answer, which proves nothing until the caller has checked it.

    `status` is "optimal", "infeasible", "unbounded" or "failed". The multipliers have HiGHS's sign:
    cost − Aᵀ·multipliers is the reduced cost, so one is negative at its row's upper bound.
    """

    status: str
    value: float
    x: Array
    multipliers: Array
    iterations: int


class LinearProgram:
    """Minimise cost·x under row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper."""

    def __init__(self, cost: Array, lower: Array, upper: Array, **options: Any) -> None:
        # The thread count belongs to the process: asking for another makes every run fail.
        self.highs = highspy.Highs()
        for name, value in ({"output_flag": False} | options).items():
            self.highs.setOptionValue(name, value)
        none = np.empty(0, np.int32)
        self._is_sound = True
        self._check(self.highs.addCols(len(cost), cost, lower, upper, 0, none, none, np.empty(0)))

    def add_rows(self, matrix: Any, lower: Array, upper: Array) -> None:
        rows = sparse.csr_array(matrix)
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        added = self.highs.addRows(len(lower), lower, upper, rows.nnz, starts, columns, rows.data)
        self._check(added)

    def delete_rows(self, rows: Indices) -> None:
        self._check(self.highs.deleteRows(len(rows), rows.astype(np.int32)))

    def solve(self) -> LinearSolution:
        has_run = self._is_sound and self.highs.run() != highspy.HighsStatus.kError
        status = _ENDINGS.get(self.highs.getModelStatus(), "failed") if has_run else "failed"
        info, solution = self.highs.getInfo(), self.highs.getSolution()
        x, multipliers = np.array(solution.col_value), np.array(solution.row_dual)
        value = info.objective_function_value if status == "optimal" else np.nan
        return LinearSolution(status, value, x, multipliers, info.simplex_iteration_count)

    def _check(self, status: Any) -> None:
        # A refused change, such as an entry over 1e15, would leave another program to be solved.
        self._is_sound &= status != highspy.HighsStatus.kError
