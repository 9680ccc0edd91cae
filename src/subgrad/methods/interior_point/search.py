"""Which forms are solved along the central path, and when that search is over."""

from collections.abc import Generator, Iterator

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm.phases import Finding, Progress
from subgrad.methods.conic import certificates
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.lowering.lowered import Lowered
from subgrad.methods.conic.points import Point, Points
from subgrad.methods.conic.scaling import units_of
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.conic.terms.cones import SecondOrderCones
from subgrad.methods.conic.terms.piecewise import Piecewise
from subgrad.methods.interior_point.dual import DualForm, pivots
from subgrad.methods.interior_point.sparse import has_sparse_system
from subgrad.methods.interior_point.steps import CentralPath, equality_rows
from subgrad.model.model import Model

_LARGEST_SYSTEM = 6000
# Steps without progress after which a path is given up.
_PATIENCE = 8
_ROUNDING = 1e-12
# A path that ends within this gap has met rounding, which would stop the multiplier method too.
_NEAR = 1e-5
# Proofs rest on points no further out than this, in the form's units.
_FAR = 1e5


def has_path(form: Form) -> bool:
    """Whether the form is conic, and its Newton system or its dual's can be factorised."""
    kinds = (Piecewise, SecondOrderCones, Semidefinite)
    is_conic = all(isinstance(term, kinds) for term in form.terms) and not form.matrix.operators
    return is_conic and (min(_system_orders(form)) <= _LARGEST_SYSTEM or has_sparse_system(form))


class PathSearch:
    """Follows the path from a warm start if there is one, and then from a cold one.

    `point` is the feasible point with the least checked gap, or holds the proof of infeasibility.
    `feasible` is the first point, not far out, that violates no row at all.
    """

    def __init__(self, model: Model, lowered: Lowered, points: Points, tol: float) -> None:
        self._model, self._lowered, self._points, self._tol = model, lowered, points, tol
        self._form = lowered.form
        self.steps = 0
        self.point: Point | None = None
        self.feasible: Point | None = None

    def run(self, x: Array, y: Array | None) -> Iterator[Finding | None]:
        """Yield None after each short piece of work, and at last what was found."""
        self._units = units_of(self._form, x)
        self._note_feasible(self._points.latest, x)
        for multipliers in [None] if y is None else [y, None]:
            finding = yield from self._follow(x, multipliers)
            if finding:
                yield finding
            if self.point and self.point.gap <= self._tol:
                yield Finding.OPTIMUM
        yield Finding.STALL

    def _follow(self, x: Array, y: Array | None) -> Generator[None, None, Finding | None]:
        primal_order, dual_order = _system_orders(self._form)
        is_dual = 2 * dual_order < primal_order or dual_order <= _LARGEST_SYSTEM < primal_order
        is_dual = is_dual and not has_sparse_system(self._form)
        dual = DualForm(self._form) if is_dual else None
        path = (
            CentralPath(dual.form, *dual.from_primal(x, y))
            if dual
            else CentralPath(self._form, x, y)
        )
        progress = Progress()
        while progress.idle < _PATIENCE and path.remaining > 1e-30:
            yield
            try:
                yield from path.step()
            except np.linalg.LinAlgError:
                return None
            x, y = dual.to_primal(path.x, path.y) if dual else (path.x, path.y)
            if not np.isfinite(x @ x + y @ y):
                return None
            yield
            point = self._points.visit(self._lowered.point(x), y)
            self.steps += 1
            self._note_feasible(point, x)
            if self._is_finished(point, x, y):
                return Finding.OPTIMUM
            if path.is_blocked and not self.point and (finding := self._diverges(point, x)):
                return finding
            progress.record(path.remaining)
        return None

    def _note_feasible(self, point: Point, x: Array) -> None:
        if not (self.feasible or point.violation) and np.abs(x / self._units.x).max() <= _FAR:
            self.feasible = point

    def _is_finished(self, point: Point, x: Array, y: Array) -> bool:
        """Keep the point if it is the nearest to optimal, and say whether going on is of no use."""
        form, tol, scale = self._form, self._tol, 1 + abs(point.fun)
        least = self.point.gap if self.point else max(tol, _NEAR)
        u = form.rows_at(x)
        lagrangian = form.lagrangian(x, u, y)
        if not (point.excess <= 1 and abs(point.fun - lagrangian) <= least * scale):
            return False
        # A violated row lets the objective fall below the optimum by about this much.
        unmet = np.abs(self._lowered.multipliers(y)) @ self._model.violations(point.rows)
        # A residual above rounding remains where the optimum is only approached, far away.
        for accuracy in (_ROUNDING, min(tol, 1e-9)):
            if dual := certificates.balanced(form, x, u, y, accuracy, least * scale):
                break
        else:
            return False
        doubt = float(np.abs(dual.residual) @ np.abs(x))
        error = abs(point.fun - dual.value) + unmet + doubt
        if error <= least * scale:
            bound = dual.value - 2 * doubt if accuracy == _ROUNDING else -np.inf
            self.point = point._replace(y=dual.y, gap=error / scale, lower_bound=bound)
        # Tiny costs would pass the user's test at once, so it is also made in their own units.
        wanted = tol * (min(1, self._units.objective) + abs(point.fun))
        return error <= wanted

    def _diverges(self, point: Point, x: Array) -> Finding | None:
        """Look for a proof of infeasibility in the multipliers, and for a ray in x."""
        domain = self._form.without_objective()
        y, term = point.y.copy(), domain.piecewise
        y[: term.size] = np.clip(y[: term.size], term.low, term.high)
        # Where the domain has a ray, x runs off along it as fast as y grows.
        near = x / max(np.abs(x / self._units.x).max() / _FAR, 1.0)
        if certificates.proves_infeasible(domain, near, domain.rows_at(near), y, self._units.x):
            self.point = point._replace(y=y / np.abs(y).max(), lower_bound=np.inf)
            return Finding.FARKAS_PROOF
        return Finding.RAY if certificates.is_descent_ray(self._form, x, point.y) else None


def _system_orders(form: Form) -> tuple[int, int]:
    """The orders of the Newton systems of the form and of its dual."""
    rows, variables = form.matrix.shape
    order, count = variables + equality_rows(form).size, pivots(form)[0].size
    # A dual without variables is of no use.
    return order, rows + variables - 2 * count if count < rows else order
