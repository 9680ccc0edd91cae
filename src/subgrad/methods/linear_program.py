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
        self.highs: Any = highspy.Highs()  # its stubs lack some methods
        for name, value in ({"output_flag": False} | options).items():
            self.set_option(name, value)
        none = np.empty(0, np.int32)
        self._is_sound = True
        self._check(self.highs.addCols(len(cost), cost, lower, upper, 0, none, none, np.empty(0)))

    def set_option(self, name: str, value: Any) -> None:
        self.highs.setOptionValue(name, value)

    def add_rows(self, matrix: Any, lower: Array, upper: Array) -> None:
        rows = sparse.csr_array(matrix)
        starts, columns = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
        added = self.highs.addRows(len(lower), lower, upper, rows.nnz, starts, columns, rows.data)
        self._check(added)

    def delete_rows(self, rows: Indices) -> None:
        self._check(self.highs.deleteRows(len(rows), rows.astype(np.int32)))

    def set_bounds(self, columns: Indices, lower: Array, upper: Array) -> None:
        self._check(self.highs.changeColsBounds(len(columns), columns, lower, upper))

    def set_row_bounds(self, rows: Indices, lower: Array, upper: Array) -> None:
        self._check(self.highs.changeRowsBounds(len(rows), rows, lower, upper))

    def set_costs(self, columns: Indices, costs: Array) -> None:
        self._check(self.highs.changeColsCost(len(columns), columns, costs))

    def set_entries(self, rows: Indices, columns: Indices, values: Array) -> None:
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
            self._check(self.highs.changeCoeff(*entry))

    def set_integers(self, columns: Indices) -> None:
        kinds = np.full(len(columns), int(highspy.HighsVarType.kInteger), np.uint8)
        self._check(self.highs.changeColsIntegrality(len(columns), columns, kinds))

    def basis(self) -> Any:
        """The last run's, in a form that only `start_from` reads."""
        return self.highs.getBasis()

    def start_from(self, basis: Any) -> None:
        """With None, the next run starts from nothing."""
        if basis is None:
            self.highs.clearSolver()
        else:
            self.highs.setBasis(basis)

    def basic_variables(self) -> Indices:
        """Of the last run. Row i counts as variable i after the last column."""
        if not self.highs.getNumNz():  # HiGHS has then factorised nothing, and would crash
            return self.highs.getNumCol() + np.arange(self.highs.getNumRow())
        basic = self.highs.getBasicVariables()[1].astype(np.intp)
        return np.where(basic >= 0, basic, self.highs.getNumCol() - 1 - basic)

    def run(self) -> str:
        """Solve, and give only the status. What is wanted of the answer can then be read."""
        has_run = self._is_sound and self.highs.run() != highspy.HighsStatus.kError
        return _ENDINGS.get(self.highs.getModelStatus(), "failed") if has_run else "failed"

    def value(self) -> float:
        return self.highs.getObjectiveValue()

    def point(self) -> list[float]:
        return self.highs.getSolution().col_value

    def multipliers(self) -> list[float]:
        return self.highs.getSolution().row_dual

    def dual_ray(self) -> Array:
        """After "infeasible": multipliers, in HiGHS's sign, that may show it; else empty."""
        _, has_ray, ray = self.highs.getDualRay()
        return np.array(ray) if has_ray else np.zeros(0)

    def solve(self) -> LinearSolution:
        status = self.run()
        x, multipliers = np.array(self.point()), np.array(self.multipliers())
        value = self.value() if status == "optimal" else np.nan
        steps = self.highs.getInfo().simplex_iteration_count
        return LinearSolution(status, value, x, multipliers, steps)

    def _check(self, status: Any) -> None:
        # A refused change, such as an entry over 1e15, would leave another program to be solved.
        self._is_sound &= status != highspy.HighsStatus.kError
