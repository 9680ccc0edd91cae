"""Points of the user's problem, and the best of them so far."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator
from subgrad.model.model import Model


class Point(NamedTuple):
    """The user's x and rows, with the form's multipliers."""

    x: Array
    rows: Array
    y: Array
    violation: float
    excess: float  # the largest violation, as a multiple of what `tol` allows
    gap: float = np.inf
    lower_bound: float = -np.inf

    @property
    def fun(self) -> float:
        return float(self.rows[0])

    @property
    def is_feasible(self) -> bool:
        return bool(self.excess <= 1 and np.isfinite(self.fun))

    def rank(self) -> tuple[float, float]:
        """Feasible points come first, by their value, and the others by their violation."""
        if not (np.isfinite(self.fun) and np.isfinite(self.excess)):
            return np.inf, np.inf
        return max(self.excess, 1.0), self.fun


class Points:
    """Evaluates the model as the user wrote it, and keeps the `latest` and `best` points."""

    def __init__(self, model: Model, tol: float, x: Array, y: Array) -> None:
        self._evaluator = Evaluator(model.variable, model.expressions)
        self._is_equality = model.equality_mask()
        self._allowed = tol * model.row_scales()
        self.latest = self.best = self._measure(x, y)

    def visit(self, x: Array, y: Array) -> Point:
        self.latest = point = self._measure(x, y)
        if point.rank() <= self.best.rank():
            self.best = point
        return point

    def _measure(self, x: Array, y: Array) -> Point:
        self._evaluator.x[:] = x
        self._evaluator.forward()
        rows = self._evaluator.rows.copy()
        violations = np.where(self._is_equality, np.abs(rows[1:]), rows[1:])
        excess = (violations / self._allowed).max(initial=0.0)
        return Point(x, rows, y, float(violations.max(initial=0.0)), float(excess))
