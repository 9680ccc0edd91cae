"""What the fits of linear models share: their set-up, their solving and their outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.fitting.restrictions import Restrictions
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result

# A gap of 1e-6 may leave a coefficient's second digit wrong. At this one, eight are right.
SETTLED_GAP = 1e-12
_LOOSEST_SETTLED, _SETTLING_STEPS = 1e-6, 50


@dataclass(frozen=True, eq=False)
class Setup:
    """What both fits take beside their data and their own parameters."""

    limits: Restrictions
    fit_intercept: bool
    solve_options: Mapping[str, Any]
    previous: Sequence[Result] = ()  # to start from
    settles: bool = False  # whether an optimal fit goes on to SETTLED_GAP; only with plain bounds


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A row of `coef`, an intercept and a result for each class or quantile."""

    coef: Array
    intercept: Array
    results: list[Result]

    @classmethod
    def of(cls, points: Any, results: list[Result], fit_intercept: bool) -> "LinearFit":
        """From the coefficients, then the intercept if any, of one model after another."""
        points = np.reshape(points, (len(results), -1))
        if not fit_intercept:
            return cls(points.copy(), np.zeros(len(results)), results)
        return cls(points[:, :-1].copy(), points[:, -1].copy(), results)


class Series:
    """Solves the problems of one fit in turn."""

    def __init__(self, setup: Setup) -> None:
        self._previous, self._options = setup.previous, dict(setup.solve_options)
        self._settles = setup.settles and self._options["tol"] <= _LOOSEST_SETTLED

    def solve(self, problem: Problem, index: int, guess: Array | None = None) -> Result:
        """Start from the previous fit's result at `index` if that suits, and else from `guess`."""
        options = dict(self._options)
        earlier = self._previous[index] if index < len(self._previous) else None
        if earlier is not None and _can_start(problem, earlier.x):
            options["warm_start"] = earlier
        elif guess is not None and _can_start(problem, guess):
            options.setdefault("x0", guess)
        result = problem.solve(**options)
        if self._settles and result.status == "optimal" and not is_settled(result, SETTLED_GAP):
            result = self._settled(problem, result)
        if result.status == "interrupted":
            self._options["max_iter"] = 0  # the problems left still need a row each
        return result

    def _settled(self, problem: Problem, first: Result) -> Result:
        """Go on for about as long again, within the limits. The first proof holds in any case."""
        steps, seconds = (self._options.get(name) or np.inf for name in ("max_iter", "time_limit"))
        steps = min(steps - first.nit, first.nit + _SETTLING_STEPS)
        if min(steps, seconds := seconds - first.time) <= 0:
            return first
        options: Any = self._options | {"tol": SETTLED_GAP, "max_iter": steps, "warm_start": first}
        second = problem.solve(**options | ({"time_limit": seconds} if seconds < np.inf else {}))
        is_better = second.gap <= first.gap and not second.infeasibility
        verdict = second if second.status in ("optimal", "interrupted") else first
        return replace(
            second if is_better else first,
            status=verdict.status,
            message=verdict.message,
            **{
                name: getattr(first, name) + getattr(second, name)
                for name in ("nit", "nfev", "time")
            },
        )


def is_settled(result: Result, gap: float) -> bool:
    """Whether the gap is that small beside the objective itself, which may be far below 1."""
    return result.gap * (1 + abs(result.fun)) <= gap * abs(result.fun)


def _can_start(problem: Problem, x: Array) -> bool:
    return len(x) == problem.variable.size and bool(np.isfinite(x).all())
