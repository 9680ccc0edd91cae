"""Judging proposals on a lowered model, and keeping the best of them.

For multipliers y in the domain of g* with cost + A'y = 0, every x has an objective of at least
constant + b'y - g*(y). The point itself is judged on the model as the user wrote it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.conic.certifier import criteria, rays
from subgrad.methods.conic.certifier.multipliers import balanced, projections
from subgrad.methods.conic.certifier.points import Point
from subgrad.methods.conic.certifier.proofs import Proofs
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.lowering.lowered import Lowered
from subgrad.methods.conic.scaling import units_of
from subgrad.methods.engine import Start
from subgrad.methods.status import Status
from subgrad.model.model import Model

# A gap above `tol` is still worth checking and reporting up to this size.
_NEAR = 1e-5
# A point is worth repairing if its rows fail by less than this multiple of what is allowed.
_REPAIRABLE = 1e6
# A proof of infeasibility, and the start of a ray, rest on points no further out than these.
_FAR, _FARTHEST_START = 1e5, 1e7
# A ray starts where the linear rows hold this closely in their units, and the curved ones with as
# much to spare. Such a point is sought with the second figure to spare.
_FEASIBLE, _ROOM = 1e-8, 1e-7
# A row whose data is this small beside its scale may be nothing but rounding.
_NOISE = 1e-14
# A proof of infeasibility is tried without the weights below each of these shares of its largest.
_THINNING_SHARES = (0.2, 1e-2, 1e-4)


class Certifier(Proofs[Point]):
    """The state of one solve, which every engine that works on it shares.

    Attributes
    ----------
    method : str
        The engine whose proposals are being judged.
    first, latest, best : Point
        The start, the last point visited, and the best by `Point.rank`.
    recommended : Point or None
        The point from which another engine should go on, if that is not the best.
    """

    def __init__(self, model: Model, start: Start, tol: float, near: Array | None = None) -> None:
        """`near` is a point by which the model's rotated cones are scaled."""
        super().__init__(tol)
        self.model, self.method = model, ""
        self._start, self._near, self._has_met_every_row = start, near, False
        self._is_equality, self._allowed = model.equality_mask(), tol * model.row_scales()
        with np.errstate(all="ignore"):
            self._evaluator = Evaluator(model.variable, model.expressions)
            self.evaluations = 1
            self._lower(may_relax=True)
            self.restore_distant_rows()

    def _lower(self, may_relax: bool) -> None:
        start = self._start
        self.lowered = lowered = Lowered(self.model, self._near, may_relax)
        self.form = lowered.form
        variables = lowered.start(start.x)
        self.units = units_of(self.form, variables)
        first = self._measured(start.x, variables, lowered.spread(start.multipliers))
        self.first = self.latest = self.best = first
        self.recommended: Point | None = None

    def restore_distant_rows(self) -> bool:
        """Start over with the rows that the form left out, if a ray or a point heads for them.

        Bounds and conflicts that are proven without them hold with them too.
        """
        if self.status or not self.lowered.is_relaxed:
            return False
        if not (self.has_ray or self._distance(self.latest) > _FAR):
            return False
        best, self.has_ray, self.checked, self._feasible = self.best, False, None, None
        vars(self).pop("domain", None)
        self._lower(may_relax=False)
        self.visit(self.lowered.start(best.x), self.first.y)
        return True

    @property
    def status(self) -> Status | None:
        status = super().status
        return None if status is Status.UNBOUNDED and self.lowered.is_relaxed else status

    @property
    def answer(self) -> Point:
        """The point that goes with `status`, or the best one if nothing is proven."""
        if self.has_ray and self._feasible:
            return self._feasible._replace(y=np.zeros_like(self._feasible.y), method=self.method)
        return self._conflict or self.checked or self.best

    @property
    def is_accurate(self) -> bool:
        """Whether the optimum is proven as closely as engines aim at."""
        point = self.checked
        return bool(point and point.gap * (1 + abs(point.fun)) <= self.wanted_error(point.fun))

    def wanted_error(self, fun: float) -> float:
        return criteria.wanted_error(self.tol, fun, self.units.objective)

    def visit(self, variables: Array, y: Array) -> Point:
        """Evaluate the model at a point of the form."""
        self.evaluations += 1
        self.latest = point = self._measured(self.lowered.point(variables), variables, y)
        if point.rank() <= self.best.rank():
            self.best = point
        if self.checked and point.is_feasible:
            margin = 2 * (1 + abs(point.fun)) * max(self.tol, self.checked.gap)
            if point.fun + self._unmet(point, self.checked.y) < self.checked.fun - margin:
                self.checked = None  # its dual residual was hiding this lower value
        return point

    def recommend(self, point: Point) -> None:
        """Keep a nearly solved point for the next engine, if its priced value is the lowest."""

        def priced(each: Point) -> float:
            return each.fun + 2 * self._unmet(each, each.y)

        if point.excess < _REPAIRABLE:
            self.recommended = min(point, self.recommended or point, key=priced)

    def check_optimum(
        self,
        point: Point,
        repairs: Iterable[Array] = (),
        may_be_inexact: bool = True,
        u: Array | None = None,
    ) -> bool:
        """Whether the point's multipliers, or else one of their `repairs`, prove it optimal.

        If it `may_be_inexact`, a dual residual a little above rounding passes, and proves no
        bound. That remains after conjugate gradients, or if the optimum is only approached.
        `u` spares computing the form's rows at the point.
        """
        if not (point.is_feasible and np.isfinite(point.y).all()):
            return False
        form = self.form
        u = form.rows_at(point.variables) if u is None else u
        # Without a linear cost, zero multipliers already bound the objective.
        nothing = [] if form.cost.any() else [np.zeros_like(point.y)]
        proven, tried = False, []
        for y in chain([point.y], nothing, repairs):
            tried.append(y := y.copy())
            form.project(y)
            if proven := self._proves_optimum(point, u, y, criteria.ROUNDING):
                break
        accuracy = min(self.tol, criteria.NEARLY_ROUNDING)
        inexact = (self._proves_optimum(point, u, y, accuracy) for y in tried)
        return proven or (may_be_inexact and any(inexact))

    def repaired(self, point: Point) -> Point:
        """Return an interior-point method's point, moved onto its linear rows if it misses them."""
        from subgrad.methods.conic.certifier.feasibility import nearer_points

        if 1 < point.excess < _REPAIRABLE:
            for variables in nearer_points(self.form, point.variables, self.units):
                nearer = self.visit(variables, point.y)
                point = min(point, nearer, key=lambda each: each.excess)
                if point.is_feasible or not nearer.excess < _REPAIRABLE:
                    break
        return point

    def repairs(self, point: Point) -> Iterator[Array]:
        """Repair an interior-point method's multipliers, if they are near to proving anything."""
        y = point.y.copy()
        self.form.project(y)
        value = self.form.lagrangian(point.variables, self.form.rows_at(point.variables), y)
        if abs(point.fun - value) <= self._budget(point):
            yield from projections(self.form, y, self.units)

    def check_infeasible(self, point: Point, y: Array, may_factorise: bool = False) -> bool:
        """Whether `y`, once repaired, proves that no point is feasible."""
        domain, units = self.domain, self.units
        if not (np.isfinite(y).all() and y.any()) or self._has_met_every_row:
            return False
        y = y / np.abs(y / units.y).max()
        domain.project(y)
        # Where the domain has a ray, x runs off along it as fast as y grows.
        x = point.variables / max(self._distance(point) / _FAR, 1.0)
        if (proof := self._farkas_proof(x, y, may_factorise)) is None:
            return False
        if may_factorise:
            # An interior-point method weighs every row, but users look for the few in conflict.
            thinner = (self._farkas_proof(x, each, True) for each in self._thinned(proof))
            proof = next((each for each in thinner if each is not None), proof)
        shown = self.best if self._distance(self.best) <= _FAR else self.first
        self._conflict = shown._replace(
            y=proof / np.abs(proof).max(), method=self.method, gap=np.inf, lower_bound=np.inf
        )
        return True

    def _farkas_proof(self, x: Array, y: Array, may_factorise: bool) -> Array | None:
        domain, units = self.domain, self.units
        for candidate in chain([y], projections(domain, y, units) if may_factorise else ()):
            proof = rays.farkas_proof(domain, x, candidate, units)
            if proof is not None and not self._rests_on_noise(x, proof):
                return proof
        return None

    def _thinned(self, y: Array) -> Iterator[Array]:
        """Yield `y` without its small entries, the sparsest first."""
        weights, dropped = self.domain.magnitude(y) / self.units.y, 0
        for share in _THINNING_SHARES:
            is_small = (weights < share * weights.max()) & (y != 0)
            if (count := int(is_small.sum())) and count != dropped:
                self.domain.drop(thinner := y.copy(), is_small)
                dropped = count
                yield thinner

    def check_ray(self, dx: Array, y: Array, may_factorise: bool = False) -> bool:
        """Whether the objective falls without limit along `dx`. `y` prices the rows' rounding."""
        if np.isfinite(dx).all() and not self.has_ray:
            self.has_ray = rays.is_descent_ray(self.form, dx, y) or (
                may_factorise
                and rays.is_descent_ray(self.form, rays.levelled(self.form, dx, self.units), y)
            )
        return self.has_ray

    def check_feasible(self, point: Point) -> bool:
        """Whether a ray may start at the point, or at one checked earlier.

        Holding to `tol` does not show that a row such as exp(x) <= 0 can hold at all, and a matrix
        inequality that no point satisfies may still fail by less and less far out.
        """
        if self._feasible or not point.is_feasible:
            return bool(self._feasible)
        form, linear = self.form, self.domain.piecewise
        if form.outward().any() and not self._distance(point) <= _FARTHEST_START:
            return False
        u = form.rows_at(point.variables)
        allowed = _FEASIBLE * np.maximum(self.units.u, np.abs(form.offset))
        tightened = u + allowed * form.outward()
        if not linear.recession(u[: linear.size], allowed[: linear.size])[1].any() and all(
            term.holds(tightened[rows]) for term, rows in form.parts[1:]
        ):
            self._feasible = point
        return bool(self._feasible)

    @cached_property
    def domain(self) -> Form:
        """The form without its objective."""
        return self.form.without_objective()

    def inner_domain(self) -> Form | None:
        """The domain with some room inside its curved constraints; None if it has none."""
        form, outward = self.domain, self.form.outward()
        sizes = np.maximum(self.units.u, np.abs(form.offset))
        return (
            replace(form, offset=form.offset + _ROOM * sizes * outward) if outward.any() else None
        )

    def _proves_optimum(self, point: Point, u: Array, y: Array, accuracy: float) -> bool:
        x, budget = point.variables, self._budget(point)
        if not abs(point.fun - self.form.lagrangian(x, u, y)) <= 2 * budget:
            return False
        dual = balanced(self.form, x, u, y, accuracy, budget)
        if dual is None:
            return False
        doubt = float(np.abs(dual.residual) @ np.abs(x))
        error = criteria.gap_error(point.fun, dual.value, self._unmet(point, dual.y), doubt)
        gap = error / (1 + abs(point.fun))
        if error <= budget and not (self.checked and self.checked.gap < gap):
            # Along a cone's boundary, the optimum may be as much further out again as x is.
            reach = 2 * max(self._distance(point) * self.form.is_in_cone.any(), 1.0)
            bound = dual.value - reach * doubt if accuracy == criteria.ROUNDING else -np.inf
            # Rows that hold only to `tol` can put the value below the optimum.
            self.checked = point._replace(y=dual.y, gap=gap, lower_bound=min(bound, point.fun))
        return gap <= self.tol

    def _rests_on_noise(self, x: Array, y: Array) -> bool:
        """Whether a conflict vanishes if each of the user's rows may fail by a rounding error."""
        margin = self.domain.lagrangian(x, self.domain.rows_at(x), y)
        return bool(
            margin <= _NOISE * np.abs(self.lowered.multipliers(y)) @ self.model.row_scales()
        )

    def _budget(self, point: Point) -> float:
        return criteria.required_error(max(self.tol, _NEAR), point.fun)

    def _unmet(self, point: Point, y: Array) -> float:
        return float(np.abs(self.lowered.multipliers(y)) @ self.model.violations(point.rows))

    def _distance(self, point: Point) -> float:
        return float(np.abs(point.variables / self.units.x).max(initial=0.0))

    def _measured(self, x: Array, variables: Array, y: Array) -> Point:
        self._evaluator.x[:] = x
        self._evaluator.forward()
        rows = self._evaluator.rows.copy()
        violations = np.where(self._is_equality, np.abs(rows[1:]), rows[1:])
        excess = (violations / self._allowed).max(initial=0.0)
        violation = float(violations.max(initial=0.0))
        self._has_met_every_row |= bool(violation <= 0 and np.isfinite(rows[0]))
        return Point(x, rows, variables, y, violation, float(excess), self.method)
