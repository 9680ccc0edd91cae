"""One scenario's program at a time, on one HiGHS solver."""

from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.decompose.scenarios import Scenarios
from subgrad.methods.linear_program import LinearProgram

TOLERANCE = 1e-9
_TOLERANCES = {
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,  # the least that HiGHS allows; it drops smaller entries
}
# A warm start takes few pivots, so steepest edges and perturbed costs cost more than they save.
# Without those the method may stall, so its pivots are limited.
_QUICK = {"simplex_dual_edge_weight_strategy": 1, "dual_simplex_cost_perturbation_multiplier": 0.0}
_PIVOTS_PER_VARIABLE, _SPARE_PIVOTS = 5, 100
# A variable with no cost may come to rest on a bound this far away, which ruins the rounding. So
# such bounds are left out until they matter.
_IDLE = 1e8
_SAMPLED_COSTS = 100  # scenarios
_WHOLE = {"mip_rel_gap": 0.0, "mip_abs_gap": TOLERANCE}
_WHOLE["mip_heuristic_run_feasibility_jump"] = False  # it takes longer than a small program


class ScenarioError(Exception):
    """Its arguments are a scenario's number, and why it has no optimum."""


class UnboundedScenario(ScenarioError):
    """A scenario's cost falls without limit wherever it is feasible."""


class Subproblem:
    """HiGHS sees the costs divided by `unit`. `program` has the last answer."""

    def __init__(self, data: Scenarios) -> None:
        self.data, n = data, data.W.shape[1]
        # HiGHS's tolerances are absolute, so the typical cost is brought near 1.
        sizes = np.abs(data.cost.at(np.arange(min(len(data), _SAMPLED_COSTS))))
        self.unit = 2.0 ** np.round(np.log2(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
        places = np.union1d(np.union1d(data.lower.places, data.upper.places), n + data.T.rows)
        self._columns, self._places = places[places < n], places[places >= n]
        self._rows = self._places - n
        self._is_idle = data.lower.base[:n] <= -_IDLE, data.upper.base[:n] >= _IDLE
        for mask, limit in zip(self._is_idle, (data.lower, data.upper), strict=True):
            mask &= np.isfinite(limit.base[:n])
            mask[self._columns] = False
        self._has_idle = bool(np.any(self._is_idle))
        self._warm: LinearProgram | None = None
        self.bases: dict[int, Any] = {}  # each scenario's last
        self.solves = 0

    def move_to(self, z: Array) -> None:
        self._z, self._shift, self._has_moved = z, self.data.T.fixed @ z, True

    def solve(self, scenario: int) -> str:
        """From the scenario's last basis, or else from the solver's."""
        self.lower, self.upper = self.data.limits(scenario, self._z, self._shift)
        self._widening = 0.0
        if self._warm is None:
            most = _PIVOTS_PER_VARIABLE * len(self.lower) + _SPARE_PIVOTS
            self._warm = self._new(scenario, presolve="off", simplex_iteration_limit=most, **_QUICK)
            if self._has_idle:
                n = self.data.W.shape[1]
                lower = np.where(self._is_idle[0], -np.inf, self.lower[:n])
                upper = np.where(self._is_idle[1], np.inf, self.upper[:n])
                self._warm.set_bounds(np.arange(n), lower, upper)
        self.program = program = self._warm
        self._load(scenario)
        if (basis := self.bases.get(scenario)) is not None:
            program.start_from(basis)
        self.solves += 1
        status = program.run()
        if self._has_idle and status != "infeasible" and not self._is_modest(status):
            self._has_idle, self._warm = False, None
            return self.solve(scenario)
        if status == "optimal":
            self.bases[scenario] = program.basis()
        elif status == "failed":
            self._warm = None
        return status

    def solve_afresh(
        self, scenario: int, widening: float = 0.0, has_cost: bool = True, is_whole: bool = False
    ) -> str:
        """On a new solver, with the rows' limits moved apart by `widening`."""
        self.lower, self.upper = self.data.limits(scenario, self._z, self._shift)
        self._widening, n = widening, self.data.W.shape[1]
        self.lower[n:] -= widening
        self.upper[n:] += widening
        # Presolve does not always tell an unbounded program from an infeasible one.
        self.program = self._new(scenario, **(_WHOLE if is_whole else {"presolve": "off"}))
        if is_whole:
            self.program.set_integers(np.flatnonzero(self.data.integer))
        if not has_cost:
            self.program.set_costs(np.arange(n), np.zeros(n))
        self.solves += 1
        return self.program.run()

    def answer(self) -> tuple[list[float], float, float]:
        """The last one's multipliers and value, in HiGHS's units, and its rows' widening."""
        return self.program.multipliers(), self.program.value(), self._widening

    def _is_modest(self, status: str) -> bool:
        return status == "optimal" and np.abs(self.program.point()).max() < _IDLE

    def _new(self, scenario: int, **options: Any) -> LinearProgram:
        cost, n = self.data.cost.at(scenario) / self.unit, self.data.W.shape[1]
        program = LinearProgram(cost, self.lower[:n], self.upper[:n], **_TOLERANCES, **options)
        program.add_rows(self.data.W.at(scenario), self.lower[n:], self.upper[n:])
        return program

    def _load(self, scenario: int) -> None:
        data, program, lower, upper = self.data, self.program, self.lower, self.upper
        if self._has_moved:
            m, n = data.W.shape
            program.set_row_bounds(np.arange(m), lower[n:], upper[n:])
            self._has_moved = False
        elif len(self._rows):
            program.set_row_bounds(self._rows, lower[self._places], upper[self._places])
        if len(self._columns):
            program.set_bounds(self._columns, lower[self._columns], upper[self._columns])
        if len(data.cost.places):
            program.set_costs(data.cost.places, data.cost.values[scenario] / self.unit)
        if data.W.varies:
            program.set_entries(data.W.rows, data.W.columns, data.W.values[scenario])
