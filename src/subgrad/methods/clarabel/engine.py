"""Calling Clarabel, and proposing its answers to the certifier."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from subgrad.methods.clarabel.program import ClarabelProgram
from subgrad.methods.clarabel.run import ClarabelRun, Iterate
from subgrad.methods.conic.certifier.points import Point
from subgrad.methods.conic.engine import ConicEngine, Work
from subgrad.methods.conic.expansion import has_expansion
from subgrad.methods.conic.form import Form
from subgrad.methods.engine import Snapshot

# Each attempt: whether the data is scaled first, and the share of `tol` that its residuals and its
# gap aim at. Clarabel measures residuals beside whole vectors, and the certifier row by row.
_ATTEMPTS = ((False, 1e-3, 5e-2), (True, 1e-6, 1e-3))
# Clarabel shows its point only when it stops. For a callback or a target it is run again and
# again, each time for this many times as many steps.
_RERUN_GROWTH = 1.5
_FEASIBLE = 1e-10


class Clarabel(ConicEngine):
    """A step is one of Clarabel's. It cannot start from a given point."""

    name = "clarabel"
    default_max_iter = 2000

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_watched = self.settings.has_callback or self.settings.target is not None
        self._running: tuple[ClarabelRun, ClarabelProgram] | None = None
        self._iterate: Iterate | None = None

    @classmethod
    def declines_form(cls, form: Form) -> str | None:
        if has_expansion(form):
            return None
        return "a large LinearOperator" if form.matrix.operators else "a term without a cone form"

    def optimise(self) -> Work[None]:
        certifier = self.certifier
        for is_scaled, of_residual, of_gap in _ATTEMPTS:
            program = ClarabelProgram(certifier.form, is_scaled)
            solution = yield from self._solve(
                program, partial(self._is_enough, of_residual, of_gap)
            )
            if solution is None:
                continue
            if "DualInfeasible" in str(solution.status):
                certifier.check_ray(program.point(solution), certifier.units.y, may_factorise=True)
            elif point := self._propose(program, solution):
                point = certifier.repaired(point)
                certifier.check_optimum(point, certifier.repairs(point))
            if certifier.status or certifier.has_ray:
                return

    def seek_feasibility(self, domain: Form) -> Work[bool]:
        for is_scaled, _, _ in _ATTEMPTS:
            program = ClarabelProgram(domain, is_scaled)
            solution = yield from self._solve(program, lambda each: each.residual <= _FEASIBLE)
            point = None if solution is None else self._propose(program, solution)
            if point and (point := self.certifier.repaired(point)).excess <= 1:
                self.certifier.check_feasible(point)
                return True
            if self.certifier.status:
                break
        return False

    def snapshot(self) -> Snapshot:
        known, iterate = super().snapshot(), self._iterate
        if iterate is None or self._is_watched:
            return known
        return Snapshot(
            known.x, iterate.fun, iterate.residual, iterate.error / (1 + abs(iterate.fun))
        )

    def wrap_up(self) -> None:
        if self._running:
            (run, program), self._running, self._iterate = self._running, None, None
            run.stop()
            if run.solution is not None and "Infeasible" not in str(run.solution.status):
                self._visit(program, run.solution)

    def _is_enough(self, of_residual: float, of_gap: float, iterate: Iterate) -> bool:
        wanted = of_gap * self.certifier.wanted_error(iterate.fun)
        return (
            iterate.residual <= of_residual * min(self.settings.tol, 1e-5)
            and iterate.error <= wanted
        )

    def _solve(self, program: ClarabelProgram, is_enough: Callable[[Iterate], bool]) -> Work[Any]:
        """Return Clarabel's solution, or None if the library failed."""
        first, limit = self.nit, self.settings.max_iter
        allowed = np.inf if limit is None else limit - first
        most = min(1, allowed) if self._is_watched else allowed
        while True:
            run = ClarabelRun(program, is_enough, most)
            self._running = run, program
            while not run.is_over:
                iterate = run.next_iterate()
                if iterate and first + iterate.step > self.nit:
                    self.nit, self._iterate = first + iterate.step, iterate
                if not run.is_over:
                    yield
            self._running = self._iterate = None
            if run.solution is None:
                return None
            self.nit = max(self.nit, first + run.solution.iterations)
            if not run.was_cut_short:
                return run.solution
            self._visit(program, run.solution)
            yield
            most = min(np.ceil(_RERUN_GROWTH * most), allowed)

    def _propose(self, program: ClarabelProgram, solution: Any) -> Point | None:
        """Check a claim of infeasibility, or else return the point."""
        if "PrimalInfeasible" not in str(solution.status):
            return self._visit(program, solution)
        y = program.multipliers(solution, is_ray=True)
        self.certifier.check_infeasible(self.certifier.first, y, may_factorise=True)
        return None

    def _visit(self, program: ClarabelProgram, solution: Any) -> Point | None:
        x, y = program.point(solution), program.multipliers(solution)
        return self.certifier.visit(x, y) if np.isfinite(x @ x + y @ y) else None
