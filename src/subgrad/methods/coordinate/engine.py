"""Coordinate descent on min P(v) + Σ φᵢ(rᵢ), r = A v + e b + c, certified by a duality gap.

With φᵢ(r) = max{y r - sᵢ y² / 2 : lowᵢ ≤ y ≤ highᵢ}, every y within its limits with e'y = 0 proves

    optimum ≥ c'y - Σ sᵢ yᵢ² / 2 - P*(-A'y).

For P = ½‖v‖² this bound is maximised in one yᵢ at a time, keeping v = -A'y (Hsieh et al. 2008).
The intercept is the multiplier of e'y = 0: a sweep uses b - ρ e'y, which then becomes b.
For P = ‖v‖₁ and smooth φ, the objective is minimised in one vⱼ at a time (Yuan et al. 2010), and
y = φ'(r) is shrunk until ‖A'y‖∞ ≤ 1.
"""

from typing import Any

import numpy as np
from scipy import sparse

from subgrad.loading import without_collection
from subgrad.methods.conic.certifier.criteria import required_error, wanted_error
from subgrad.methods.coordinate.penalised import penalised
from subgrad.methods.engine import Outcome, Settings, Snapshot, Start
from subgrad.methods.specialist import Specialist
from subgrad.methods.status import Status
from subgrad.model.model import Model

# `auto` takes the method for a sparse matrix with at least so many rows and columns.
_LEAST_ROWS, _LEAST_COLUMNS = 100, 500
# A step reads the data at most so many times.
_READINGS_PER_STEP = 30
# The chain takes over once the data was read so many times, counting each step's own as a few, and
# the gap has not shrunk by this factor.
_PATIENCE, _CHECK_READINGS, _PROGRESS = 1000, 3, 0.5


class CoordinateDescent(Specialist):
    """A step is some sweeps, then an evaluation of the objective and of the bound."""

    name = "coordinate_descent"

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        with without_collection():
            from subgrad.methods.coordinate.descent import DualDescent, PrimalDescent
        form = penalised(model)
        assert form is not None
        self._form, self._entries = form, form.matrix.size + len(form.offset)
        v, b = form.parts(start.x)
        self._iteration: Any = (
            DualDescent(form, start.arrays.get(form.loss), b)
            if form.is_ridge
            else PrimalDescent(form, v, b)
        )
        self._x, self._fun, self._bound = start.x, np.inf, form.constant
        self._typical = form.value(0 * v, form.offset) - form.constant
        if start.x.any():
            self._fun = form.value(v, form.residuals(v, b))
        self._least_error, self._idle_work = np.inf, 0
        self._evaluate()

    @classmethod
    def declines(cls, model: Model) -> str | None:
        if penalised(model) is not None:
            return None
        return "anything but one loss of a data matrix plus one penalty, with no constraint"

    @classmethod
    def suits(cls, model: Model) -> bool:
        matrix = getattr(penalised(model), "matrix", None)
        height, width = matrix.shape if matrix is not None and sparse.issparse(matrix) else (0, 0)
        return height >= _LEAST_ROWS and width >= _LEAST_COLUMNS

    def step(self) -> Status | None:
        self.nit += 1
        wanted = wanted_error(self.settings.tol, self._fun, self._typical)
        if self._fun - self._bound > wanted:
            most_work = _READINGS_PER_STEP * self._entries
            work = self._iteration.improve(self._r, self._own_error, wanted, most_work, self.nit)
            self._idle_work += work + _CHECK_READINGS * self._entries
            self._evaluate()
        error = self._fun - self._bound
        if error <= wanted_error(self.settings.tol, self._fun, self._typical):
            return Status.OPTIMAL
        if error < _PROGRESS * self._least_error:
            self._least_error, self._idle_work = error, 0
        if self._idle_work > _PATIENCE * self._entries:
            if error <= required_error(self.settings.tol, self._fun):
                return Status.OPTIMAL
            self.hand_over(Start(self._x.copy()))
        return None

    def own_snapshot(self) -> Snapshot:
        gap = abs(self._fun - self._bound) / (1 + abs(self._fun))
        return Snapshot(self._x, self._fun, 0.0, gap, self._bound)

    def own_outcome(self) -> Outcome:
        now = self.own_snapshot()
        arrays = {self._form.loss: self._iteration.y.copy()} if self._form.is_ridge else {}
        return Outcome(now.x, np.zeros(0), None, now.gap, self._bound, arrays=arrays)

    def _evaluate(self) -> None:
        form, iteration = self._form, self._iteration
        self.nfev += 1
        with np.errstate(all="ignore"):
            is_zero = not iteration.v.any()
            self._r = (
                form.offset + form.column * iteration.b
                if is_zero
                else form.residuals(iteration.v, iteration.b)
            )
            fun, y = form.value(iteration.v, self._r), iteration.multipliers(self._r)
            bound = form.bound(y) if y.any() else form.constant
        if fun <= self._fun:
            self._x, self._fun = form.point(iteration.v, iteration.b), fun
        if np.isfinite(bound):
            self._bound = max(self._bound, bound)
        self._own_error = fun - self._bound
