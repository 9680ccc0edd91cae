"""Linear models with integer variables, solved by HiGHS.

The bound is HiGHS's own. Its point is solved again with the integers fixed, under our certifier.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.chain import solve_structured
from subgrad.methods.conic.expansion import is_linear
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.lowering.lowered import Lowered
from subgrad.methods.conic.lowering.rewriter import unsupported
from subgrad.methods.engine import Outcome
from subgrad.methods.highs.library import HighsReport, HighsRun
from subgrad.methods.highs.program import HighsProgram
from subgrad.methods.integer.search import NO_WHOLE_POINT, IntegerSearch
from subgrad.methods.status import Status
from subgrad.model.model import Model

# HiGHS calls 1e-6 whole, which a large coefficient turns into a real violation. The second
# attempt also shows whether a claim that there is no point came from its presolve.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"mip_feasibility_tolerance": 1e-7},
    {"mip_feasibility_tolerance": 1e-9, "presolve": "off"},
)
# The share of `tol` that HiGHS's gap may take.
_OF_GAP = 0.5
_OPTIMAL = "Every row holds, and the gap to the bound of HiGHS's search is within the tolerance."


class IntegerHighs(IntegerSearch):
    """A step is a node of HiGHS's tree, or a better point."""

    name = "highs"
    _running: HighsRun | None = None
    _found: Array | None = None  # the last point of that run

    @classmethod
    def declines(cls, model: Model) -> str | None:
        if obstacle := unsupported(model.atoms):
            return obstacle
        is_plain = not model.atoms or is_linear(Lowered(model).form)
        return None if is_plain else "a curved term, or a large LinearOperator"

    def search(self) -> Iterator[Status | None]:
        self._lowered = Lowered(self.model)
        claims = []
        for options in _ATTEMPTS:
            claim, x = yield from self._solve(self._lowered.form, options)
            claims.append(claim)
            if x is not None:
                self._polish(x)
            if claim == "optimal" and self.gap <= self.settings.tol:
                self.message = _OPTIMAL
                yield Status.OPTIMAL
            yield None  # for a limit that HiGHS has met too
            if claim != "optimal" and (status := (yield from self._judge_relaxation(options))):
                yield status
        if claims == ["infeasible"] * len(claims) and not self.incumbent:
            self.message = f"{NO_WHOLE_POINT}, by HiGHS's search, though some with fractions do."
            yield Status.INFEASIBLE
        self.message = (
            "HiGHS's answer did not pass our check; rescale the problem, and make large "
            "coefficients of integer variables as small as the model allows."
        )
        yield Status.STALLED

    def outcome(self) -> Outcome:
        if self._running:
            self._running.stop()
        return super().outcome()

    def _judge_relaxation(self, options: dict[str, Any]) -> Generator[None, None, Status | None]:
        """Without the integers the certifier can prove a conflict or a ray."""
        relaxed = self.model.relaxed(self.lower, self.upper)
        status, outcome = solve_structured(relaxed, self.remaining(), first="highs")
        if status is Status.INFEASIBLE and self.shown and not self.incumbent:
            self.shown = replace(self.shown, multipliers=outcome.multipliers)
            self.message = (
                "No point satisfies the constraints; the multipliers show which conflict."
            )
            return status
        if status is not Status.UNBOUNDED:
            return None
        # With rational data, the relaxation's ray leads from any whole point to others.
        self.bound = -np.inf
        if not self.incumbent:
            claim, x = yield from self._solve(self._lowered.form.without_objective(), options)
            if x is not None:
                self.offer(self.evaluated(x))
            elif claim == "infeasible":
                self.message = f"{NO_WHOLE_POINT}, by HiGHS's search."
                return Status.INFEASIBLE
        return status if self.incumbent else None

    def _solve(
        self, form: Form, options: dict[str, Any]
    ) -> Generator[None, None, tuple[str, Array | None]]:
        """Return HiGHS's status and its best point."""
        lowered, gap = self._lowered, _OF_GAP * self.settings.tol
        program = HighsProgram(form, whole=lowered.columns_of(self.integers))
        start = None if self.start.is_default else lowered.start(self.rounded(self.start.x))
        options = options | {"mip_rel_gap": gap, "mip_abs_gap": gap}
        if (seconds := self.remaining().time_limit) is not None:
            options["time_limit"] = seconds
        # Its tolerances are absolute, and would not see costs that are all tiny.
        data, unit = program.data, min(1.0, np.abs(program.data.cost).max()) or 1.0
        data = data._replace(cost=data.cost / unit, constant=data.constant / unit)
        self._running = run = HighsRun(data, start, **options)
        earlier, self.bound, self._found = self.nodes, -np.inf, None

        def note(report: HighsReport) -> None:
            nodes = max(self.nodes, earlier + report.steps)
            self.nit, self.nodes = self.nit + nodes - self.nodes, nodes
            if form is lowered.form and report.bound < np.inf:
                self.bound = max(self.bound, unit * report.bound)
            if report.x is not None:
                self._found = self.rounded(lowered.point(program.point(report.x)))
                self.nit += self.offer(self.evaluated(self._found))

        for report in run.reports():
            note(report)
            yield None
        note(run.last_report())
        self._running = None
        assert run.solution is not None
        return run.solution.status, self._found

    def _polish(self, x: Array) -> None:
        """Find the best continuous values for the integers of `x`, and their multipliers."""
        status, outcome = solve_structured(self.fixed_at(x), self.remaining(), first="highs")
        if status is Status.OPTIMAL:
            point = replace(
                self.evaluated(self.rounded(outcome.x)), multipliers=outcome.multipliers
            )
            self.offer(point, allowance=self.settings.tol * (1 + abs(self.value)))
