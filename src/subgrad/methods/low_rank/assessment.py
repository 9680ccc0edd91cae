"""How near to optimal a point is, on the model as it was written."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.low_rank.dual import Dual
from subgrad.methods.low_rank.form import PencilForm

# Keeps a shifted point feasible in spite of rounding.
_MARGIN = 1e-13


class Assessment(NamedTuple):
    """A point of the model with its multipliers. `error` is at most tol if it is optimal."""

    x: Array
    fun: float
    infeasibility: float
    relative_infeasibility: float
    gap: float
    own_gap: float  # at least `gap`; a tiny objective is judged beside its own terms
    dual: Dual
    multipliers: Array
    # The model's rows, if their bounds on eigenvalues affect neither `fun` nor `infeasibility`.
    rows: Array | None

    @property
    def error(self) -> float:
        return max(self.own_gap, self.relative_infeasibility)


class Assessor:
    """Judges points of one form, given a bound on their largest eigenvalue."""

    def __init__(self, form: PencilForm) -> None:
        self._form = form
        self._row_scales = form.model.row_scales()
        self._replaced = np.array([c.row for c in form.cones if c.row is not None], dtype=np.intp)
        self._sizes = abs(form.pencil.coefficients)
        self._inward = _inward_direction(form)

    def assess(
        self, x: Array, top: float, dual: Dual, lower_bound: float, units: Array
    ) -> Assessment:
        """Judge x, whose eigenvalues are at most `top`. `units` holds typical sizes of x."""
        form, model = self._form, self._form.model
        rows = form.model_rows(x, top)
        size = (np.abs(form.pencil.constant) + self._sizes @ np.abs(x)).max(initial=0.0)
        # A block of tiny entries would pass the user's test, so it is also made in its units.
        excess = top / size if self._replaced.size and self._inward is None and size else 0.0
        if self._inward is not None and top > 0:
            shift = top + _MARGIN * size
            x = x + shift * self._inward
            rows[0] += shift * (form.cost @ self._inward)
            rows[self._replaced] = 0.0
        fun, violations = float(rows[0]), model.violations(rows)
        multipliers = form.model_multipliers(dual.factor, dual.multipliers)
        gap = min(abs(fun - lower_bound), self._estimated_gap(x, fun, dual, units))
        # A violated row lets the objective fall below the optimum by about this much.
        gap += float(np.abs(multipliers) @ violations)
        terms = np.abs(form.cost) @ np.maximum(np.abs(x), units)
        return Assessment(
            x[: model.variable.size],
            fun,
            float(violations.max(initial=0.0)),
            float((violations / self._row_scales).max(initial=max(excess, 0.0))),
            float(gap / (1 + abs(fun))),
            float(gap / (min(1.0, terms or 1.0) + abs(fun))),
            dual,
            multipliers,
            None if form.gains[0] or violations[form.gains[1:] > 0].any() else rows,
        )

    def _estimated_gap(self, x: Array, fun: float, dual: Dual, units: Array) -> float:
        """The gap to the Lagrangian's minimum over a box around x as wide as x is large."""
        form = self._form
        room = np.where(dual.residual > 0, x - form.lower, form.upper - x)
        reach = np.minimum(room, np.maximum(np.abs(x), units))
        return float(abs(fun - dual.offset - dual.residual @ x) + np.abs(dual.residual) @ reach)


def _inward_direction(form: PencilForm) -> Array | None:
    """A change of x that subtracts the identity from each constrained block, and does no more.

    It turns any point into one that satisfies those blocks exactly.
    """
    pencil = form.pencil
    constrained = np.zeros(pencil.order, dtype=bool)
    for cone in form.cones:
        constrained[cone.span] = cone.row is not None
    target = -1.0 * ((pencil.rows == pencil.columns) & constrained[pencil.rows])
    if not constrained.any() or -target.sum() < constrained.sum():
        return None
    squares = pencil.coefficients.power(2).T
    inside = squares @ -target
    elsewhere = squares @ (1 + target) + abs(form.rows).T @ np.ones(form.offsets.size)
    usable = (inside > 0) & (elsewhere == 0)
    direction = np.divide(pencil.adjoint(target), inside, out=np.zeros_like(inside), where=usable)
    direction[np.isfinite(np.where(direction > 0, form.upper, form.lower))] = 0.0
    return direction if np.abs(pencil.coefficients @ direction - target).max() < 1e-14 else None
