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
        self._cuts, self._tol = cuts, tol

    def allowances(self) -> Array:
        """The violations that count as none: less than `optimal` allows, for a tiny row."""
        scales, sizes = self._cuts.sheet[at.SCALE], self._cuts.sheet[at.LARGEST_SIZE]
        return self._tol * np.where(sizes > 0.0, np.minimum(scales, sizes), scales)

    def is_centre_feasible(self) -> bool:
        return bool((self.at_centre <= self.allowances()).all())

    def follow(self, tolerance: float) -> float:
        """Raise the prices above the multipliers; return the centre's violations at the latter."""
        self._multipliers = np.abs(self._cuts.by_row())
        np.maximum(self.prices, 1.5 * self._multipliers, out=self.prices)
        # Repairing a row must be worth a step even if the objective is indifferent to it.
        broken = (self.at_centre > self.allowances()).nonzero()[0]
        if len(broken):
            worth = 2.0 * tolerance / self.at_centre[broken]
            self.prices[broken] = np.maximum(self.prices[broken], worth)
        return float(self._multipliers @ self.at_centre)

    def guess(self, slot: int, objective_norm: float) -> None:
        """Price a newly cut row that has no multiplier yet, by the sizes of the slopes."""
        row, norm = self._cuts.index[at.SOURCE, slot], self._cuts.book[at.NORM, slot]
        if norm > 0.0 and not self._multipliers[row]:
            self.prices[row] = max(self.prices[row], objective_norm / norm**0.5)

    def totals(self, slack: float) -> tuple[float, float]:
        """The penalty at the centre and at the trial, beyond what the subproblem overlooks."""
        overlooked = slack / self._tol * self.allowances()
        return (
            float(self.prices @ np.maximum(self.at_centre - overlooked, 0.0)),
            float(self.prices @ np.maximum(self.at_trial - overlooked, 0.0)),
        )

    def recentre(self) -> None:
        self.at_centre = self.at_trial
        self.prices *= 0.5
