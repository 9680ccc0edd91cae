"""The outer loop of the proximal method of multipliers: when to move on, and with what penalty."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm.form import Form
from subgrad.methods.alm.scaling import Units
from subgrad.methods.alm.subproblem import Subproblem

FIRST_PENALTY = 1.0
_LARGEST_PENALTY = 1e10
_FIRST_PROXIMAL = 1e-4
_MOST_STEPS = 60
# A subproblem is solved once its squared Newton decrement is this fraction of the movement.
_SOLVED = 1e-2
# The penalty's growth after a subproblem that took at most so many steps.
_GROWTH = ((3, 10.0), (8, 5.0), (20, 3.0), (np.inf, 1.5))


class MultiplierMethod:
    """Newton steps on a sequence of subproblems. `penalty` and `proximal` are in `units`."""

    def __init__(
        self, form: Form, units: Units, x: Array, y: Array, penalty: float, linear_solver: str
    ) -> None:
        self.form, self.units = form, units
        self.penalty, self.proximal = penalty, _FIRST_PROXIMAL / penalty
        self.inner = Subproblem(form, x, y, linear_solver)
        self._x_weights = units.objective / units.x**2
        self._is_solved = False
        self._recentre()

    def step(self) -> bool:
        """Take one Newton step; return whether it ends the subproblem."""
        inner = self.inner
        before = self._gradient_size()
        decrement = inner.step()
        self._is_solved = (
            decrement <= _SOLVED * inner.movement() or self._gradient_size() <= 1e-7 * before
        )
        is_noise = decrement <= 1e-26 * self.units.objective * (1 + self.penalty)
        return self._is_solved or is_noise or inner.steps >= _MOST_STEPS

    def next_subproblem(self, needs_penalty: bool) -> None:
        """Update the multipliers, and stiffen the problem as fast as Newton's method keeps up."""
        steps = self.inner.steps
        growth = next(factor for most, factor in _GROWTH if steps <= most)
        if not self._is_solved and steps >= _MOST_STEPS:
            growth = 0.5
        self.proximal = max(self.proximal / growth, 1e-30)
        if needs_penalty:
            self.penalty = min(self.penalty * growth, _LARGEST_PENALTY)
        else:
            # A large penalty only adds rounding error to the dual residual.
            self.penalty = max(self.penalty / 3, FIRST_PENALTY)
        for term in self.form.terms:
            term.tighten(self._is_solved)
        self._recentre()

    def infeasibility(self) -> float:
        """Return the largest residual of a row, beside that row's size."""
        sizes = np.maximum(self.units.u, np.abs(self.form.offset))
        return float(np.abs(self.inner.residuals() / sizes).max(initial=0.0))

    def _gradient_size(self) -> float:
        return float(np.linalg.norm(self.inner.gradient() * self.units.x))

    def _recentre(self) -> None:
        self.inner.recentre(self.penalty * self.units.penalties, self.proximal * self._x_weights)
