"""What the engine asks of a run, whether as published or restarted, and its stopping test."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.paper.bound import LowerBound
from subgrad.methods.paper.stepper import Duals, Evaluation, Stepper

# Checks, and so restarts, come after this many steps, or this share of the steps so far.
_LEAST_INTERVAL = 64
_INTERVAL_SHARE = 1 / 8


class PaperRun:
    """Steps in stretches, each ending at `next_check`. The checks do not depend on the clock."""

    best: Evaluation  # what the run returns
    next_check: float
    violation_share = 1.0  # of tol, to which the rows must hold for `optimal`

    def __init__(self, stepper: Stepper, multipliers: Array) -> None:
        self.stepper = stepper
        self.bound = LowerBound(stepper.model)
        self._start_duals = Duals(multipliers, {})

    def advance(self, steps: int) -> int:
        """Take up to `steps` steps, and give the loop's code."""
        raise NotImplementedError

    def check(self) -> list[Evaluation]:
        """Update the bound and `next_check`, and offer points for the stopping test."""
        raise NotImplementedError

    def current(self) -> Evaluation:
        """The point of the method's own sequence."""
        raise NotImplementedError

    def newest(self) -> Evaluation:
        """The latest point that was evaluated, whatever its value."""
        raise NotImplementedError

    def duals(self) -> Duals:
        return self.stepper.duals() or self._start_duals

    def update_bound(self) -> None:
        if self.bound.is_provable and (averages := self.stepper.averages()):
            self.bound.add(averages.cut)

    def gap(self, point: Evaluation, duals: Duals | None = None) -> float:
        """max(|f₀ − bound|, |λ|ᵀviolation) / (1 + |f₀|).

        The second term estimates how far the violation lets f₀ fall below the optimum.
        """
        if self.bound.value == -np.inf or not self.stepper.is_finite(point.rows):
            return np.inf
        gain = np.abs((duals or self.duals()).multipliers) @ self.stepper.violations(point.rows)
        return float(max(abs(point.rows[0] - self.bound.value), gain) / (1 + abs(point.rows[0])))

    def interval(self) -> int:
        """The steps from this check to the next."""
        return max(_LEAST_INTERVAL, int(_INTERVAL_SHARE * self.stepper.steps))
