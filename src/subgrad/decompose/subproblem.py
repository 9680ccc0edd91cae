"""One scenario's program at a time, on one HiGHS solver."""

from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.decompose.scenarios import Scenarios
from subgrad.methods.linear_program import LinearProgram

TOLERANCE = 1e-9
# A warm start takes few pivots, so exact steepest-edge weights would cost more than they save.
_SIMPLEX = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1}
_WHOLE = {"mip_rel_gap": 0.0, "mip_abs_gap": TOLERANCE}


class ScenarioError(Exception):
    """Its arguments are a scenario's number, and why it has no optimum."""


class UnboundedScenario(ScenarioError):
    """A scenario's cost falls without limit wherever it is feasible."""


class Subproblem:
    """With `is_whole`, the integer program. HiGHS sees the costs divided by `unit`."""

    def __init__(self, data: Scenarios, is_whole: bool = False) -> None:
        self.data, n = data, data.W.shape[1]
        # HiGHS's tolerances are absolute, so the typical cost is brought near 1.
        sizes = np.abs(data.cost.at(np.arange(min(len(data), 100))))
        self.unit = 2.0 ** np.round(np.log2(sizes[sizes > 0]).mean()) if sizes.any() else 1.0
        lower, upper = data.lower.at(0), data.upper.at(0)
        options: dict[str, Any] = _WHOLE if is_whole else _SIMPLEX
        options = options | {f"{s}_feasibility_tolerance": TOLERANCE for s in ("primal", "dual")}
        self.program = LinearProgram(data.cost.at(0) / self.unit, lower[:n], upper[:n], **options)
        self.program.add_rows(data.W.at(0), lower[n:], upper[n:])
        if is_whole:
            self.program.set_integers(np.flatnonzero(data.integer))
        places = np.union1d(np.union1d(data.lower.places, data.upper.places), n + data.T.rows)
        self._columns, self._places = places[places < n], places[places >= n]
        self._rows = (self._places - n).astype(np.int32)
        self._bases: dict[int, Any] = {}
        self._z, self._shift, self._is_loaded = np.empty(0), np.empty(0), False
        self.solves = 0

    def move_to(self, z: Array) -> None:
        self._z, self._shift, self._is_loaded = z, self.data.T.fixed @ z, False

    def solve(self, scenario: int) -> str:
        """From the scenario's last basis, or else the solver's. The answer is in `program`."""
        self._load(scenario, 0.0)
        if (basis := self._bases.get(scenario)) is not None:
            self.program.start_from(basis)
        status = self.program.run()
        if status == "optimal":
            self._bases[scenario] = self.program.basis()
        self.solves += 1
        return status

    def solve_afresh(self, scenario: int, widening: float = 0.0, has_cost: bool = True) -> str:
        """From no basis, with the rows' limits moved apart by `widening`."""
        self._is_loaded = False
        self._load(scenario, widening)
        n = self.data.W.shape[1]
        if not has_cost:
            self.program.set_costs(np.arange(n), np.zeros(n))
        self.program.start_from(None)
        self._is_loaded = False
        self.solves += 1
        return self.program.run()

    def _load(self, scenario: int, widening: float) -> None:
        data, program, (m, n) = self.data, self.program, self.data.W.shape
        self.lower, self.upper = lower, upper = data.limits(scenario, self._z, self._shift)
        if not self._is_loaded:
            program.set_row_bounds(np.arange(m), lower[n:] - widening, upper[n:] + widening)
            program.set_costs(np.arange(n), data.cost.at(scenario) / self.unit)
            self._is_loaded = True
        elif len(self._rows):
            program.set_row_bounds(self._rows, lower[self._places], upper[self._places])
        if len(self._columns):
            program.set_bounds(self._columns, lower[self._columns], upper[self._columns])
        if len(data.cost.places):
            program.set_costs(data.cost.places, data.cost.values[scenario] / self.unit)
        if data.W.varies:
            program.set_entries(data.W.rows, data.W.columns, data.W.values[scenario])
