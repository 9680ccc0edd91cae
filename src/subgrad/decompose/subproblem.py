"""One scenario's program at a time: by pivots from an earlier basis if they do, else by HiGHS."""

from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.decompose import pivots
from subgrad.decompose.pivots import TOLERANCE, Pivots
from subgrad.decompose.scenarios import Scenarios
from subgrad.methods.linear_program import LinearProgram

_TOLERANCES = {
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
}
# Presolve does not always tell an unbounded program from an infeasible one. A warm start takes few
# pivots, so steepest edges would cost more than they save.
_SIMPLEX = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
_WHOLE = {"mip_rel_gap": 0.0, "mip_abs_gap": TOLERANCE}
_WHOLE["mip_heuristic_run_feasibility_jump"] = False  # it takes longer than a small program
_WHOLE["mip_pool_soft_limit"] = 20  # a large pool of cuts does not pay on small programs
# A variable with no cost may come to rest on a bound this far away, which ruins the rounding. So
# such bounds are left out until they matter.
_IDLE = 1e8
_SAMPLED_COSTS = 100  # scenarios
# Pivots are tried while there is credit. A success or a move earns 1, and a failure costs more.
_MOST_CREDIT, _COST_OF_FAILURE = 100, 4


class ScenarioError(Exception):
    """Its arguments are a scenario's number, and why it has no optimum."""


class UnboundedScenario(ScenarioError):
    """A scenario's cost falls without limit wherever it is feasible."""


class Basis(NamedTuple):
    """Where each variable is, and the latest of the bases before it that HiGHS knows."""

    sides: Array
    of_highs: Any


class Subproblem:
    """After an optimum, `point` is (y, Wy), between `lower` and `upper`, until the next solve."""

    def __init__(self, data: Scenarios) -> None:
        self.data, (m, n) = data, data.W.shape
        # The tolerances are absolute, so the typical cost is brought near 1.
        sizes = np.abs(data.cost.at(np.arange(min(len(data), _SAMPLED_COSTS))))
        self.unit = 2.0 ** np.round(np.log2(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
        self._cost = np.append(data.cost.base / self.unit, np.zeros(m))
        self._columns = np.union1d(data.lower.places, data.upper.places)
        self._columns = self._columns[self._columns < n]
        self._is_idle = data.lower.base[:n] <= -_IDLE, data.upper.base[:n] >= _IDLE
        for mask, limit in zip(self._is_idle, (data.lower, data.upper), strict=True):
            mask &= np.isfinite(limit.base[:n])
            mask[self._columns] = False
        self._has_idle = bool(np.any(self._is_idle))
        self._warm: LinearProgram | None = None
        self._pivots, self._credit = Pivots(data.W), _MOST_CREDIT * (m > 0)
        self.bases: dict[int, Basis] = {}  # each scenario's last
        self.solves = self.highs_solves = 0

    def move_to(self, z: Array) -> None:
        self._z, self._shift = z, self.data.T.fixed @ z
        self._credit += self.data.W.shape[0] > 0

    def solve(self, scenario: int, hint: Basis | None = None) -> str:
        """From the scenario's last basis, or else from the hint, or from wherever HiGHS is."""
        self._load(scenario, 0.0)
        basis = self.bases.get(scenario, hint)
        if basis is not None and self._credit > 0:
            sides = basis.sides.copy()
            ending = self._pivots.solve(scenario, self._cost, self.lower, self.upper, sides)
            if ending == pivots.SOLVED:
                self._credit = min(self._credit + 1, _MOST_CREDIT)
                self.bases[scenario], self.point = Basis(sides, basis.of_highs), self._pivots.point
                self._multipliers = self._pivots.reduced[self.data.W.shape[1] :].copy()
                return "optimal"
            self._credit -= _COST_OF_FAILURE * (ending == pivots.GAVE_UP)
        program = self._warm_program(scenario)
        if basis is not None:
            program.start_from(basis.of_highs)
        status = self._run(program, scenario)
        is_modest = status == "optimal" and self._has_idle and np.abs(self.point).max() < _IDLE
        if self._has_idle and status != "infeasible" and not is_modest:
            self._has_idle, self._warm = False, None
            return self.solve(scenario, hint)
        if status == "optimal":
            self.bases[scenario] = Basis(self._sides(program), program.basis())
        elif status == "failed":
            self._warm = None
        return status

    def solve_afresh(
        self, scenario: int, widening: float = 0.0, has_cost: bool = True, is_whole: bool = False
    ) -> str:
        """On a new HiGHS, with the rows' limits moved apart by `widening`."""
        self._load(scenario, widening)
        program, n = self._new(scenario, _WHOLE if is_whole else _SIMPLEX), self.data.W.shape[1]
        if is_whole:
            program.set_integers(np.flatnonzero(self.data.integer))
        if not has_cost:
            program.set_costs(np.arange(n), np.zeros(n))
        return self._run(program, scenario)

    def answer(self) -> tuple[Array, float, float]:
        """The last one's multipliers and value, both over `unit`, and its rows' widening."""
        return self._multipliers, self._cost @ self.point, self._widening

    def _load(self, scenario: int, widening: float) -> None:
        data, self._widening = self.data, widening
        self.lower, self.upper = data.limits(scenario, self._z, self._shift)
        if widening:
            self.lower[data.W.shape[1] :] -= widening
            self.upper[data.W.shape[1] :] += widening
        if len(data.cost.places):
            self._cost[data.cost.places] = data.cost.values[scenario] / self.unit
        self.solves += 1

    def _run(self, program: LinearProgram, scenario: int) -> str:
        self.highs_solves += 1
        if (status := program.run()) == "optimal":
            y, self._multipliers = np.array(program.point()), np.array(program.multipliers())
            self.point = np.append(y, self.data.W.product(scenario, y))
        return status

    def _sides(self, program: LinearProgram) -> Array:
        below, above = np.abs(self.point - self.lower), np.abs(self.point - self.upper)
        sides = np.where(above < below, pivots.AT_UPPER, pivots.AT_LOWER).astype(np.int8)
        sides[(self.point == 0) & (np.minimum(below, above) > 1)] = pivots.AT_ZERO
        sides[program.basic_variables()] = pivots.BASIC
        return sides

    def _new(self, scenario: int, options: dict[str, Any]) -> LinearProgram:
        n, options = self.data.W.shape[1], _TOLERANCES | options
        program = LinearProgram(self._cost[:n], self.lower[:n], self.upper[:n], **options)
        program.add_rows(self.data.W.at(scenario), self.lower[n:], self.upper[n:])
        return program

    def _warm_program(self, scenario: int) -> LinearProgram:
        data, lower, upper, (m, n) = self.data, self.lower, self.upper, self.data.W.shape
        if (program := self._warm) is None:
            program = self._warm = self._new(scenario, _SIMPLEX)
            if self._has_idle:
                low, high = self._is_idle
                wide = np.where(low, -np.inf, lower[:n]), np.where(high, np.inf, upper[:n])
                program.set_bounds(np.arange(n), *wide)
            return program
        program.set_row_bounds(np.arange(m), lower[n:], upper[n:])
        if len(self._columns):
            program.set_bounds(self._columns, lower[self._columns], upper[self._columns])
        if len(data.cost.places):
            program.set_costs(data.cost.places, self._cost[data.cost.places])
        if data.W.varies:
            program.set_entries(data.W.rows, data.W.columns, data.W.values[scenario])
        return program
