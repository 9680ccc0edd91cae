"""Judging proposals whose dual matrix is a factor, on the model as it was written.

A factor's dual residual can seldom be brought to rounding. So the gap is the smaller of that to a
proven bound, and that to the Lagrangian's least value over a box around x as wide as x is large.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.certifier import criteria, factored_rays
from subgrad.methods.conic.certifier.proofs import Proofs
from subgrad.methods.conic.factored.dual import Dual, DualBounds
from subgrad.methods.conic.factored.form import PencilForm

# Keeps a shifted point feasible in spite of rounding.
_MARGIN = 1e-13
# A direction subtracts the identity if it does so to this accuracy.
_EXACT = 1e-14
#: An x this many times larger than the data and the start suggest may be running off along a ray.
FAR = 1e4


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


class FactoredCertifier(Proofs[Assessment]):
    """The state of one search. Its caller supplies bounds on the largest eigenvalue.

    Attributes
    ----------
    latest, best : Assessment
        The last point recorded, and the one with the least error.
    lower_bound : float
        The highest proven bound on the optimum.
    """

    def __init__(self, form: PencilForm, x: Array, top: float, dual: Dual, tol: float) -> None:
        """Start at x, whose eigenvalues are at most `top`."""
        super().__init__(tol)
        self._form, self._bounds, self.lower_bound = form, DualBounds(form), -np.inf
        self._row_scales = form.model.row_scales()
        self._replaced = np.array([c.row for c in form.cones if c.row is not None], dtype=np.intp)
        self._sizes = abs(form.pencil.coefficients)
        self._inward = _inward_direction(form)
        self._x_sizes = np.maximum(factored_rays.typical_sizes(form), np.abs(x))
        first = self.assess(x, top, dual, np.abs(x))._replace(gap=np.inf, own_gap=np.inf)
        self.latest = self.best = self._least_violating = first
        self.record(first)

    @property
    def answer(self) -> Assessment:
        """The point that goes with `status`, or the best one if nothing is proven."""
        if self.has_ray and (point := self._feasible):
            return point._replace(gap=np.inf, multipliers=0 * point.multipliers, rows=None)
        return self._conflict or self.best

    @property
    def is_accurate(self) -> bool:
        """Whether the optimum is proven as closely as engines aim at."""
        return self.best.error <= self.tol

    @property
    def has_feasible_point(self) -> bool:
        return self._least_violating.relative_infeasibility <= self.tol

    def growth(self, x: Array) -> float:
        """How many times larger x is than the data and the start suggest."""
        return float(np.linalg.norm(x) / np.linalg.norm(self._x_sizes))

    def check_bound(self, dual: Dual, products: int) -> Generator[None, None, Dual]:
        """Raise `lower_bound` if a nearby dual point proves more, and return that point."""
        bound, dual = yield from self._bounds.proven(dual, products)
        self.lower_bound = max(self.lower_bound, bound)
        return dual

    def record(self, point: Assessment) -> None:
        self.latest = point
        if point.error <= self.best.error:
            self.best = point
            self.checked = point if point.relative_infeasibility <= self.tol else None
        if point.relative_infeasibility < self._least_violating.relative_infeasibility:
            self._least_violating = point
        # Rows that no point satisfies may still fail by less and less as x grows.
        least = self._least_violating
        if self.has_feasible_point and (not least.infeasibility or self.growth(least.x) <= FAR):
            self._feasible = least

    def check_infeasible(self, dual: Dual) -> Generator[None, None, bool]:
        """Whether a dual point near this one proves that no point is feasible."""
        if self.has_feasible_point:
            return False
        if proof := (yield from factored_rays.farkas_proof(self._form, dual)):
            multipliers = self._form.model_multipliers(proof.factor, proof.multipliers)
            self._conflict = self._least_violating._replace(
                gap=np.inf, dual=proof, multipliers=multipliers, rows=None
            )
            self.lower_bound = np.inf
        return bool(proof)

    def check_ray(self, change: Array) -> bool:
        """Whether the objective falls without limit along `change`."""
        if factored_rays.is_descent_ray(self._form, self.latest.dual, change):
            self.has_ray = True
        return self.has_ray

    def adopt_feasibility(self, other: "FactoredCertifier") -> None:
        """Take over what a search under the same constraints has proven of them."""
        self._conflict, self._feasible = other._conflict, other._feasible
        self.lower_bound = np.inf if self._conflict else self.lower_bound

    def assess(self, x: Array, top: float, dual: Dual, units: Array) -> Assessment:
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
        unmet = float(np.abs(multipliers) @ violations)
        room = np.where(dual.residual > 0, x - form.lower, form.upper - x)
        doubt = float(np.abs(dual.residual) @ np.minimum(room, np.maximum(np.abs(x), units)))
        gap = min(
            criteria.gap_error(fun, self.lower_bound, unmet, 0.0),
            criteria.gap_error(fun, dual.offset + float(dual.residual @ x), unmet, doubt),
        )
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
    return direction if np.abs(pencil.coefficients @ direction - target).max() < _EXACT else None
