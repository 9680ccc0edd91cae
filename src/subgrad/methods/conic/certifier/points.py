"""Points of the user's problem."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array


class Point(NamedTuple):
    """The user's x and rows, with the form's `variables` and multipliers `y`."""

    x: Array
    rows: Array
    variables: Array
    y: Array
    violation: float
    excess: float  # the largest violation, as a multiple of what `tol` allows
    method: str  # the engine that proposed it; empty for the start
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
