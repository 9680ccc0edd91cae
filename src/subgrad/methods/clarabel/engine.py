"""Calling Clarabel, and proposing its answers to the certifier."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subgrad.methods.clarabel.program import ClarabelProgram
from subgrad.methods.clarabel.run import ClarabelRun, Iterate, RunLimits
from subgrad.methods.conic.certifier.points import Point
from subgrad.methods.conic.engine import ConicEngine, Work
from subgrad.methods.conic.expansion import has_expansion
from subgrad.methods.conic.form import Form


class _Attempt(NamedTuple):
    """One way to run Clarabel."""

    is_scaled: bool  # whether the data is first put in its natural units
    regularisation: float  # the shift of the Newton system's diagonal
    # The shares of `tol` that the residuals and the gap aim at. Clarabel measures residuals beside
    # whole vectors, and the certifier row by row.
    of_residual: float
    of_gap: float
    patience: int  # steps without progress, near the end, after which the run stops


# The shift hides solutions that are far out, and without it a factorisation may break down.
_ATTEMPTS: tuple[_Attempt, ...] = (
    _Attempt(True, 1e-8, 1e-3, 5e-2, 5),
    _Attempt(False, 1e-8, 1e-6, 1e-3, 5),
    _Attempt(False, 1e-10, 1e-9, 1e-6, 15),
    _Attempt(False, 1e-15, 1e-9, 1e-6, 5),
)
# After so many claims of infeasibility that the certifier refuses, more attempts are of no use.
_MOST_CLAIMS = 2
# Residuals aim at no more than their share of this, however large `tol` is.
_LOOSEST = 1e-5
# Clarabel shows its point only when it stops. For a callback or a target it is run again and
# again, each time for this many times as many steps.
_RERUN_GROWTH = 1.5
# With relative residuals this small, another engine may finish the point.
_NEARLY_SOLVED = 1e-4
# The search for a feasible point ends at this relative residual.
_FEASIBLE = 1e-10


class Clarabel(ConicEngine):
    """A step is one of Clarabel's. It cannot start from a given point.

    It takes no step if its factor would have more than `largest_factor` entries. `attempts`
    selects among the settings that it tries in turn.
    """

    name = "clarabel"
    default_max_iter = 2000

    def __init__(
        self, *arguments: Any, largest_factor: float = np.inf, attempts: slice = slice(None)
    ) -> None:
        super().__init__(*arguments)
        self._largest_factor, self._attempts, self.is_too_large = largest_factor, attempts, False
        self._running: tuple[ClarabelRun, ClarabelProgram] | None = None

    @classmethod
    def declines_form(cls, form: Form) -> str | None:
        if has_expansion(form):
            return None
        return "a large LinearOperator" if form.matrix.operators else "a term without a cone form"

    def optimise(self) -> Work[None]:
        certifier, claims = self.certifier, 0
        for attempt in _ATTEMPTS[self._attempts]:
            program = ClarabelProgram(certifier.form, attempt.is_scaled)
            solution = yield from self._solve(program, attempt, partial(self._is_enough, attempt))
            status = "" if solution is None else str(solution.status)
            claims += "Infeasible" in status
            if "DualInfeasible" in status:
                certifier.check_ray(program.point(solution), certifier.units.y, may_factorise=True)
            elif status and (point := self._propose(program, solution)):
                yield
                point = certifier.repaired(point)
                if max(solution.r_prim, solution.r_dual) <= _NEARLY_SOLVED:
                    certifier.recommend(point)
                yield
                # Without curved terms an exact proof exists: `alm` may find it, or a lower value.
                is_curved = len(certifier.form.terms) > 1
                certifier.check_optimum(point, certifier.repairs(point), may_be_inexact=is_curved)
            if certifier.status or certifier.has_ray or self.is_too_large:
                return
            if claims >= _MOST_CLAIMS:
                return

    def seek_feasibility(self, domain: Form) -> Work[bool]:
        for attempt in _ATTEMPTS[:_MOST_CLAIMS]:
            program = ClarabelProgram(domain, attempt.is_scaled)
            solution = yield from self._solve(program, attempt, _is_feasible)
            point = None if solution is None else self._propose(program, solution)
            if point and (point := self.certifier.repaired(point)).excess <= 1:
                self.certifier.check_feasible(point)
                return True
            if self.certifier.status or self.is_too_large:
                break
        return False

    def wrap_up(self) -> None:
        if self._running:
            (run, program), self._running, self.estimate = self._running, None, None
            run.stop()
            if run.solution is not None and "Infeasible" not in str(run.solution.status):
                self._visit(program, run.solution)

    def _is_enough(self, attempt: _Attempt, iterate: Iterate) -> bool:
        allowed = attempt.of_residual * min(self.settings.tol, _LOOSEST)
        wanted = attempt.of_gap * self.certifier.wanted_error(iterate.fun)
        return iterate.residual <= allowed and iterate.error <= wanted

    def _solve(
        self, program: ClarabelProgram, attempt: _Attempt, is_enough: Callable[[Iterate], bool]
    ) -> Work[Any]:
        """Return Clarabel's solution, or None if the library failed."""
        first, limit = self.nit, self.settings.max_iter
        allowed = np.inf if limit is None else limit - first
        most = min(1, allowed) if self.is_watched else allowed
        while True:
            limits = RunLimits(most, attempt.patience, self._largest_factor)
            run = ClarabelRun(program, attempt.regularisation, is_enough, limits)
            self._running = run, program
            while not run.is_over:
                iterate = run.next_iterate()
                if iterate and first + iterate.step > self.nit:
                    self.nit, gap = first + iterate.step, iterate.error / (1 + abs(iterate.fun))
                    self.estimate = iterate.fun, iterate.residual, gap
                if not run.is_over:
                    yield
            self._running = self.estimate = None
            if run.solution is None:
                self.is_too_large = run.is_too_large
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


def _is_feasible(iterate: Iterate) -> bool:
    return iterate.residual <= _FEASIBLE
