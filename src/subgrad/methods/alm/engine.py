"""The proximal method of multipliers (Rockafellar 1976), with semismooth Newton steps.

For the form "minimise c'x + g(Ax + b)", penalties σ and proximal weights τ, each round is

    x+ = argmin c'x + max over y' of [y'(Ax + b) - g*(y') - |y' - y|² / 2σ] + τ |x - x_k|² / 2,

and y+ is the maximiser at x+. Newton's method on it follows Li, Sun and Toh (2018).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from subgrad.errors import ModelError
from subgrad.methods.alm.multipliers import FIRST_PENALTY, MultiplierMethod
from subgrad.methods.alm.newton.choice import LINEAR_SOLVERS, newton_solver
from subgrad.methods.alm.searches import Finding, Optimising, SeekingFeasibility
from subgrad.methods.conic.certifier.points import Point
from subgrad.methods.conic.engine import ConicEngine, Work
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import units_of
from subgrad.methods.conic.stagnation import Stagnation
from subgrad.methods.engine import Outcome
from subgrad.model.model import Model

# A warm start first tries a penalty in this range, under which only the rows at a kink respond.
_WARM_PENALTIES = 1e4, 1e8
# Another engine's point is finished with this penalty, if its rows fail by less than the second
# figure times what is allowed.
_FINISHING_PENALTY, _NEARLY_FEASIBLE = 1e6, 1e6
_ONE_DIGIT = 0.1


@dataclass(frozen=True)
class AlmOptions:
    """`linear_solver` solves the Newton systems: "auto", "dense", "sparse" or "cg"."""

    linear_solver: str = "auto"

    def __post_init__(self) -> None:
        if self.linear_solver not in LINEAR_SOLVERS:
            raise ModelError(
                f"the option linear_solver must be one of {', '.join(LINEAR_SOLVERS)}, not "
                f"{self.linear_solver!r}"
            )


class Alm(ConicEngine):
    """A step is one Newton step. The method's sequence is the solutions of its subproblems.

    It yields to another engine after `most_steps` steps, or if `should_yield` says so, given the
    number of steps since it last gained a digit.
    """

    name = "alm"
    Options = AlmOptions
    default_max_iter = 20_000

    def __init__(
        self,
        *arguments: Any,
        most_steps: float = np.inf,
        should_yield: Callable[[int], bool] = lambda idle_steps: False,
    ) -> None:
        super().__init__(*arguments)
        self._most_steps, self._should_yield, self.has_yielded = most_steps, should_yield, False
        limit = self.settings.time_limit
        deadline = np.inf if limit is None else perf_counter() + limit
        self._choose_solver = partial(
            newton_solver, requested=self.options.linear_solver, deadline=deadline
        )
        self.begin()

    def begin(self) -> None:
        certifier = self.certifier
        first, penalty = certifier.first, FIRST_PENALTY
        if self.inherited and self.inherited.excess < _NEARLY_FEASIBLE:
            first, penalty = self.inherited, _FINISHING_PENALTY
        elif self.start.multipliers is not None:
            penalty = float(np.clip(self.start.memory.get("penalty", 0.0), *_WARM_PENALTIES))
        if self.model.has_matrices:
            penalty = FIRST_PENALTY
        with np.errstate(all="ignore"):
            self._main = self._current = MultiplierMethod(
                certifier.form,
                certifier.units,
                first.variables,
                first.y,
                penalty,
                self._choose_solver,
            )

    @classmethod
    def suits(cls, model: Model) -> bool:
        if not model.has_matrices:
            return True
        from subgrad.methods.conic.semidefinite import are_moderate

        return are_moderate(model)

    def optimise(self) -> Work[None]:
        certifier, has_doubted = self.certifier, False
        search, digits = Optimising(self._main, certifier), Stagnation(_ONE_DIGIT)
        while self.nit < self._most_steps and not self._should_yield(digits.idle):
            before = self.nit
            finding = yield from self._solve_subproblem(search)
            digits.record(search.error, self.nit - before)
            if finding in (Finding.DOUBT, Finding.STALL) and not (has_doubted or certifier.status):
                has_doubted = True
                if self.has_overflowed:
                    return
                yield
                yield from self.seek_feasibility(certifier.domain)
                if certifier.status or self.has_overflowed:
                    return
            if finding not in (None, Finding.DOUBT):
                return
            yield
        self.has_yielded = True

    def seek_feasibility(self, domain: Form) -> Work[bool]:
        x, y = self.certifier.first.variables, np.zeros(len(domain.offset))
        units = units_of(domain, x)
        method = MultiplierMethod(domain, units, x, y, FIRST_PENALTY, self._choose_solver)
        search = SeekingFeasibility(method, self.certifier)
        while (finding := (yield from self._solve_subproblem(search))) is None:
            yield
            if self.nit >= self._most_steps:
                break
        return finding is Finding.FEASIBLE_POINT

    def wrap_up(self) -> None:
        if self._current.inner.steps and not self.certifier.status:
            self._visit()

    def outcome(self) -> Outcome:
        return replace(super().outcome(), memory={"penalty": self._main.penalty})

    def _solve_subproblem(self, search: Optimising | SeekingFeasibility) -> Work[Finding | None]:
        self._current = method = search.method
        self.nit += 1
        while not method.step():
            yield
            self.nit += 1
        if not (np.isfinite(method.inner.x).all() and np.isfinite(method.inner.pull).all()):
            self.has_overflowed = True
            return Finding.STALL
        return search.judge(self._visit())

    def _visit(self) -> Point:
        return self.certifier.visit(self._current.inner.x, self._main.inner.y)
