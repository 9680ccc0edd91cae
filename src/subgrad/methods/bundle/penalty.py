"""The exact penalty that judges trials when there are constraints.

The subproblem treats the cuts of the constraints as hard, so the penalty never affects a step,
only whether it is accepted. Each row has its own price, which makes row scaling irrelevant.
"""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.rows import Rows


class Penalty:
    """Prices for the rows, and their violations at the centre and the trial."""

    def __init__(self, rows: Rows, cuts: Cuts, tol: float) -> None:
        self.prices = np.zeros(rows.size)
        self.at_centre, self.at_trial = np.zeros(rows.size), np.zeros(rows.size)
        self._multipliers = np.zeros(rows.size)
        self._rows, self._cuts, self._tol = rows, cuts, tol

    def measure(self, values: Array) -> tuple[float, float]:
        """The trial's largest violation, and the largest relative one, or 0 if it is feasible."""
        self.at_trial = violations = self._rows.violations(values)
        largest = float(violations.max())
        if largest and (violations > self._tol * self._units()).any():
            return largest, float((violations / self._rows.scales).max())
        return largest, 0.0

    def is_centre_feasible(self) -> bool:
        return bool((self.at_centre <= self._tol * self._units()).all())

    def follow(self, tolerance: float) -> float:
        """Raise the prices above the multipliers; return the centre's violations at the latter."""
        self._multipliers = np.abs(self._cuts.by_row())
        np.maximum(self.prices, 1.5 * self._multipliers, out=self.prices)
        # Repairing a row must be worth a step even if the objective is indifferent to it.
        broken = (self.at_centre > self._tol * self._units()).nonzero()[0]
        if len(broken):
            worth = 2.0 * tolerance / self.at_centre[broken]
            self.prices[broken] = np.maximum(self.prices[broken], worth)
        return float(self._multipliers @ self.at_centre)

    def guess(self, slots: list[int]) -> None:
        """Price the newly cut rows that have no multiplier yet, by the sizes of the slopes."""
        cuts = self._cuts
        objective_norm = cuts.objective_norm() if slots else 0.0
        for slot in slots:
            row, norm = cuts.index[at.SOURCE, slot], cuts.book[at.NORM, slot]
            if norm > 0.0 and not self._multipliers[row]:
                self.prices[row] = max(self.prices[row], objective_norm / norm**0.5)

    def at_centre_total(self, slack: float) -> float:
        return self._total(self.at_centre, slack)

    def at_trial_total(self, slack: float) -> float:
        return self._total(self.at_trial, slack)

    def recentre(self) -> None:
        self.at_centre = self.at_trial
        self.prices *= 0.5

    def _total(self, violations: Array, slack: float) -> float:
        """The penalty, beyond what the subproblem overlooks."""
        return float(self.prices @ np.maximum(violations - slack * self._units(), 0.0))

    def _units(self) -> Array:
        """What the rows' tolerances are relative to: less than `optimal` allows, for a tiny row."""
        scales, sizes = self._cuts.sheet[at.SCALE], self._cuts.sheet[at.LARGEST_SIZE]
        return np.where(sizes > 0.0, np.minimum(scales, sizes), scales)
