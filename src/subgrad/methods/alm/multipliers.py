"""The outer loop of the proximal method of multipliers: when to move on, and with what penalty."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm.subproblem import SolverChoice, Subproblem
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import Units

FIRST_PENALTY = 1.0
# Beside the multipliers, which on a steep function can be far above their units.
_LARGEST_PENALTY = 1e10
# The proximal weight starts at the first value. It goes below the second only when it is what
# holds x back, since it also keeps rounding from moving x along flat directions.
_FIRST_PROXIMAL, _SMALL_PROXIMAL = 1e-4, 1e-12
# Beyond this ratio of penalty to proximal weight, Newton steps along flat directions are inexact.
_WIDEST_RATIO = 1e11
_MOST_STEPS = 60
# A subproblem is solved once its squared Newton decrement is this fraction of the move of y.
_SOLVED = 1e-2
# The penalty's growth after a subproblem that took at most so many steps.
_GROWTH = ((3, 10.0), (8, 5.0), (20, 3.0), (np.inf, 1.5))
# On trial, a step shorter than the first number divides the penalty by the second.
_SHORT_STEP, _RETREAT = 0.1, 10.0
# With more entries than this, rows of the objective need not settle beyond what the gap asks.
_CHEAP_ENTRIES = 100_000


class MultiplierMethod:
    """Newton steps on a sequence of subproblems. `penalty` and `proximal` are in `units`.

    A start with more than the first penalty is on trial: the penalty falls while steps are short.
    """

    def __init__(
        self,
        form: Form,
        units: Units,
        x: Array,
        y: Array,
        penalty: float,
        choose_solver: SolverChoice,
    ) -> None:
        self.form, self.units = form, units
        self.penalty, self.proximal = penalty, _FIRST_PROXIMAL / penalty
        self.inner = Subproblem(form, x, y, choose_solver)
        self.is_polished = False
        self._x_weights = units.objective / units.x**2
        self._row_weights = 1 / np.maximum(units.u, np.abs(form.offset))
        self._row_weights[: form.piecewise.size][form.piecewise.softness > 0] = 0.0
        if form.matrix.counts.sum() > _CHEAP_ENTRIES:
            self._row_weights *= form.weights == 0
        self._is_solved = False
        self._farthest = 0.0
        self._is_on_trial = penalty > FIRST_PENALTY
        self._recentre()
        if self._is_on_trial:
            # No result holds the multipliers of the objective's rows, but x implies most of them.
            self.inner.anchor = np.where((form.weights > 0) & (y == 0), self.inner.y, y)
            self._reweigh()

    def step(self) -> bool:
        """Take one Newton step; return whether it ends the subproblem."""
        inner = self.inner
        before = self._gradient_size()
        decrement = inner.step()
        after = self._gradient_size()
        if self._is_on_trial and inner.length < _SHORT_STEP and self.penalty > FIRST_PENALTY:
            self.penalty = max(self.penalty / _RETREAT, FIRST_PENALTY)
            self.proximal = _FIRST_PROXIMAL / self.penalty
            self._reweigh()
            return False
        of_x, of_y = inner.movement()
        if self.is_polished:
            self._is_solved = after <= self._polished_size
        else:
            self._is_solved = decrement <= _SOLVED * of_y or after <= 1e-7 * before
        is_tiny = decrement <= 1e-16 * (self.units.objective + of_x + of_y)
        is_noise = is_tiny and not after < before / 2
        return self._is_solved or is_noise or inner.steps >= _MOST_STEPS

    def polish(self) -> None:
        """Go on with this subproblem, to bring the dual residual to rounding if that is cheap."""
        self.inner.drop_shift(1e-3)
        self.is_polished, self._is_on_trial = True, False
        rounding = 1e-14 * self.units.objective
        self._polished_size = rounding if self.inner.is_direct else 1e-2 * self._gradient_size()

    def next_subproblem(self, needs_penalty: bool) -> None:
        """Update the multipliers, and stiffen the problem as fast as Newton's method keeps up."""
        steps = self.inner.steps
        growth = next(factor for most, factor in _GROWTH if steps <= most)
        if not self._is_solved and steps >= _MOST_STEPS:
            growth = 0.5
        is_running_away = self.is_running_away()
        if is_running_away or not needs_penalty or self.proximal > _SMALL_PROXIMAL:
            self.proximal = max(self.proximal / growth, 1e-60)
        if is_running_away:
            # Any weaker, and x would run on past the rows that should stop it.
            self.penalty = min(self.penalty, max(_WIDEST_RATIO * self.proximal, FIRST_PENALTY))
        elif needs_penalty:
            steepness = max(float(np.abs(self.inner.y / self.units.y).max(initial=0.0)), 1.0)
            self.penalty = min(self.penalty * growth, _LARGEST_PENALTY * steepness)
        else:
            # A large penalty only adds rounding error to the dual residual.
            self.penalty = max(self.penalty / 3, min(self.penalty, FIRST_PENALTY))
        for term in self.form.terms:
            term.tighten(self._is_solved)
        size = float(np.abs(self.inner.x / self.units.x).max())
        self._farthest = max(self._farthest, size)
        if self._farthest > 100 * max(size, 1.0):
            # The rows still carry the rounding errors of the excursion.
            self.inner.refresh()
            self._farthest = size
        self._is_on_trial = False
        self._recentre()

    def is_running_away(self) -> bool:
        """Whether x is far out, and only the proximal term holds it back."""
        size, move = (np.abs(v / self.units.x).max() for v in (self.inner.x, self.inner.shift))
        if not move > max(100.0, size / 20):
            return False
        of_x, of_y = self.inner.movement()
        return of_x > of_y

    def infeasibility(self) -> float:
        """Return the largest residual of a row, beside that row's size."""
        return float(np.abs(self.inner.residuals() * self._row_weights).max(initial=0.0))

    def _gradient_size(self) -> float:
        scaled = self.inner.gradient * self.units.x
        return float(scaled @ scaled) ** 0.5

    def _recentre(self) -> None:
        self.is_polished = False
        self.inner.recentre()
        self._reweigh()

    def _reweigh(self) -> None:
        units = self.units
        blur = units.objective / self.penalty if self._is_on_trial else 0.0
        self.inner.reweigh(self.penalty * units.penalties, self.proximal * self._x_weights, blur)
