"""When to ask the linear master problem for a lower bound: as often as it pays, by counts.

Each round of calls earns an allowance of work, and each linear program spends it.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from subgrad.methods.bundle.layout import RowLayout
from subgrad.methods.bundle.loop import WORK_PER_CALL, State

if TYPE_CHECKING:
    from subgrad.methods.bundle.masters.linear import LinearMaster

_CALL_SHARE, _MASTER_SHARE = 0.1, 0.25  # of the calls' work and of the compiled master's
_SET_UP, _PER_ENTRY, _PER_PIVOT = 2e6, 100.0, 4.0  # of a solve, and for each entry of the program
_MOST_WORK = 1e9  # of one solve, about half a second
_IDLE_COST = 8.0  # times its work, that a program which proves nothing is charged


class LinearBounds:
    """With `is_shown` it serves reports alone, on a basis of its own, so the steps never differ."""

    def __init__(self, state: State, layout: RowLayout, is_shown: bool) -> None:
        self._state, self._layout, self._is_shown = state, layout, is_shown
        self._master: LinearMaster | None = None
        self._spent, self._solved_at, self.best = 0.0, -1, -math.inf
        rows = state.rows
        is_boxed = np.isfinite(rows.lower).all() and np.isfinite(rows.upper).all()
        has_bounds = np.isfinite(rows.lower).any() or np.isfinite(rows.upper).any()
        has_rows = layout.linear_rows_count > 0
        # Elsewhere the model has no least value until cuts surround the minimum.
        self.is_early = bool(is_boxed or has_rows)
        self.is_late = bool(self.is_early or has_bounds or layout.separate)

    @property
    def master(self) -> "LinearMaster":
        if self._master is None:
            from subgrad.methods.bundle.masters.linear import LinearMaster

            self._master = LinearMaster(self._state.cuts, self._layout)
        return self._master

    def rounds_to_wait(self) -> float:
        """Until the allowance covers another solve."""
        state = self._state
        earned = (
            state.cuts.now * self._allowance() + _MASTER_SHARE * state.cutter.master.active.work
        )
        return (self._spent + self._least_work() - earned) / self._allowance()

    def update(self, is_free: bool) -> bool:
        """Solve if there are new cuts, and if the allowance covers it or it `is_free`."""
        cuts, least = self._state.cuts, self._least_work()
        if cuts.made == self._solved_at or least > _MOST_WORK:
            return False
        if not (is_free or self.rounds_to_wait() <= 0.0):
            return False
        self._solved_at, per_pivot = cuts.made, _PER_PIVOT * (least - _SET_UP) / _PER_ENTRY
        found = self.master.solve(most_iterations=int(min(_MOST_WORK / per_pivot, 1e9)))
        is_proven = math.isfinite(found.value)
        self._spent += (least + found.iterations * per_pivot) * (1.0 if is_proven else _IDLE_COST)
        self.best = max(self.best, found.value) if is_proven else self.best
        return is_proven

    def _allowance(self) -> float:
        separate = self._layout.separate
        calls = len(separate.outputs.keys) if separate else 1
        return _CALL_SHARE * WORK_PER_CALL * calls + self._is_shown * 2.0 * _SET_UP

    def _least_work(self) -> float:
        cuts = self._state.cuts
        size = cuts.start[cuts.count] + cuts.count + len(cuts.slope) + len(cuts.rows.group)
        return _SET_UP + _PER_ENTRY * float(size)
