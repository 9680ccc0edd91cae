"""What the fits of linear models share: their set-up, their solving and their outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.fitting.restrictions import Restrictions
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result


@dataclass(frozen=True, eq=False)
class Setup:
    """What both fits take beside their data and their own parameters."""

    limits: Restrictions
    fit_intercept: bool
    solve_options: Mapping[str, Any]
    previous: Sequence[Result] = ()  # to start from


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

    def solve(self, problem: Problem, index: int, guess: Array | None = None) -> Result:
        """Start from the previous fit's result at `index` if that suits, and else from `guess`."""
        options = dict(self._options)
        earlier = self._previous[index] if index < len(self._previous) else None
        if earlier is not None and _can_start(problem, earlier.x):
            options["warm_start"] = earlier
        elif guess is not None and _can_start(problem, guess):
            options.setdefault("x0", guess)
        result = problem.solve(**options)
        if result.status == "interrupted":
            self._options["max_iter"] = 0  # the problems left still need a row each
        return result


def _can_start(problem: Problem, x: Array) -> bool:
    return len(x) == problem.variable.size and bool(np.isfinite(x).all())
