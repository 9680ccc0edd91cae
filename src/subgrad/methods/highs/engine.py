"""Calling HiGHS on a linear model, and proposing its answers to the certifier."""

from time import perf_counter
from typing import Any

import numpy as np

from subgrad.methods.conic.certifier.points import Point
from subgrad.methods.conic.engine import ConicEngine, Work
from subgrad.methods.conic.expansion import is_linear
from subgrad.methods.conic.form import Form
from subgrad.methods.highs.library import HighsRun
from subgrad.methods.highs.program import HighsProgram

_TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
# Whether the data is first put in its natural units, since HiGHS's tolerances are absolute, and
# HiGHS's options. Its presolve leaves no rays.
_ATTEMPTS: tuple[tuple[bool, dict[str, Any]], ...] = (
    (False, {}),
    (True, _TIGHT | {"presolve": "off"}),
    (False, _TIGHT | {"presolve": "off"}),
)


class Highs(ConicEngine):
    """A step is one of the simplex method's. It takes no start, and shows only its last point.

    It gives up after `most_steps`, and `attempts` selects among the settings that it tries in turn.
    """

    name = "highs"
    default_max_iter = 10**8

    def __init__(
        self, *arguments: Any, most_steps: int = default_max_iter, attempts: slice = slice(None)
    ) -> None:
        super().__init__(*arguments)
        self._most_steps, self._attempts = most_steps, _ATTEMPTS[attempts]
        self._running: HighsRun | None = None
        self._started = perf_counter()

    @classmethod
    def declines_form(cls, form: Form) -> str | None:
        return None if is_linear(form) else "a curved term, or a large LinearOperator"

    def optimise(self) -> Work[None]:
        certifier = self.certifier
        for is_scaled, options in self._attempts:
            point = yield from self._solve(HighsProgram(certifier.form, is_scaled), options)
            if point:
                point = certifier.repaired(point)
                certifier.recommend(point)
                certifier.check_optimum(point, certifier.repairs(point), may_be_inexact=False)
            if certifier.status or certifier.has_ray or self.nit >= self._most_steps:
                return
            yield

    def seek_feasibility(self, domain: Form) -> Work[bool]:
        for is_scaled, options in self._attempts:
            point = yield from self._solve(HighsProgram(domain, is_scaled), options)
            if point and self.certifier.check_feasible(self.certifier.repaired(point)):
                return True
            if self.certifier.status:
                break
        return False

    def wrap_up(self) -> None:
        if self._running:
            self._running.stop()

    def _solve(self, program: HighsProgram, options: dict[str, Any]) -> Work[Point | None]:
        """Check a ray, or else return the point."""
        certifier, first, limit = self.certifier, self.nit, self.settings.max_iter
        most = self._most_steps if limit is None else min(limit, self._most_steps)
        limits: dict[str, Any] = {"simplex_iteration_limit": min(max(most - first, 0), 2**31 - 1)}
        if (seconds := self.settings.time_limit) is not None:
            limits["time_limit"] = max(self._started + seconds - perf_counter(), 0.0)
        self._running = run = HighsRun(program.data, **options, **limits)
        for report in run.reports():
            # Counting the last step would end the run before its point is looked at.
            self.nit = max(self.nit, min(first + report.steps, most - 1))
            yield
        solution, self._running = run.solution, None
        assert solution is not None
        self.nit = max(self.nit, first + max(solution.iterations, first < most))
        dual, primal = run.rays()
        if dual is not None:
            y = program.multipliers(dual, is_ray=True)
            certifier.check_infeasible(certifier.first, y, may_factorise=True)
        elif primal is not None:
            certifier.check_ray(program.point(primal), certifier.units.y, may_factorise=True)
        elif solution.x.size and np.isfinite(solution.x.sum() + solution.multipliers.sum()):
            y = program.multipliers(solution.multipliers)
            return certifier.visit(program.point(solution.x), y)
        return None
