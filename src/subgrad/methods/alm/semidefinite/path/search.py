"""Which forms are solved along the central path, and when that search is over."""

from collections.abc import Generator, Iterator

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm import certificates
from subgrad.methods.alm.form import Form
from subgrad.methods.alm.lowering.lowered import Lowered
from subgrad.methods.alm.phases import Finding, Progress
from subgrad.methods.alm.points import Point, Points
from subgrad.methods.alm.scaling import units_of
from subgrad.methods.alm.semidefinite.path.dual import DualForm, pivots
from subgrad.methods.alm.semidefinite.path.steps import CentralPath, equality_rows
from subgrad.methods.alm.semidefinite.term import Semidefinite
from subgrad.methods.alm.terms.cones import SecondOrderCones
from subgrad.methods.alm.terms.piecewise import Piecewise
from subgrad.model.model import Model

_LARGEST_SYSTEM = 6000
# Steps without progress after which a path is given up.
_PATIENCE = 8
_ROUNDING = 1e-12


def has_path(form: Form) -> bool:
    """Whether the form is conic, and its Newton system or its dual's is small enough to form."""
    kinds = (Piecewise, SecondOrderCones, Semidefinite)
    is_conic = all(isinstance(term, kinds) for term in form.terms) and not form.matrix.operators
    return is_conic and min(_system_orders(form)) <= _LARGEST_SYSTEM


class PathSearch:
    """Follows the path from a warm start if there is one, and then from a cold one.

    `point` is the certified optimum, or holds the proof of infeasibility.
    """

    def __init__(self, model: Model, lowered: Lowered, points: Points, tol: float) -> None:
        self._model, self._lowered, self._points, self._tol = model, lowered, points, tol
        self._form = lowered.form
        self.steps = 0
        self.point: Point | None = None

    def run(self, x: Array, y: Array | None) -> Iterator[Finding | None]:
        """Yield None after each short piece of work, and at last what was found."""
        self._units = units_of(self._form, x)
        for multipliers in [None] if y is None else [y, None]:
            finding = yield from self._follow(x, multipliers)
            if finding or self.point:
                yield finding or Finding.OPTIMUM
        yield Finding.STALL

    def _follow(self, x: Array, y: Array | None) -> Generator[None, None, Finding | None]:
        primal_order, dual_order = _system_orders(self._form)
        is_dual = 2 * dual_order < primal_order or primal_order > _LARGEST_SYSTEM
        dual = DualForm(self._form) if is_dual else None
        path = (
            CentralPath(dual.form, *dual.from_primal(x, y))
            if dual
            else CentralPath(self._form, x, y)
        )
        progress = Progress()
        while progress.idle < _PATIENCE and path.remaining > 1e-40:
            try:
                yield from path.step()
            except np.linalg.LinAlgError:
                return None
            before, (x, y) = x, dual.to_primal(path.x, path.y) if dual else (path.x, path.y)
            if not np.isfinite(x @ x + y @ y):
                return None
            point = self._points.visit(self._lowered.point(x), y)
            self.steps += 1
            if self._is_finished(point, x, y):
                return Finding.OPTIMUM
            if (
                progress.idle
                and not self.point
                and (finding := self._diverges(point, x, x - before))
            ):
                return finding
            progress.record(path.remaining)
            yield
        return None

    def _is_finished(self, point: Point, x: Array, y: Array) -> bool:
        """Keep the point if it is optimal to `tol`, and say whether going on is of no use."""
        form, tol, scale = self._form, self._tol, 1 + abs(point.fun)
        u = form.rows_at(x)
        lagrangian = form.cost @ x + form.constant + u @ y - form.release(y.copy())
        if not (point.excess <= 1 and abs(point.fun - lagrangian) <= tol * scale):
            return False
        # A violated row lets the objective fall below the optimum by about this much.
        unmet = np.abs(self._lowered.multipliers(y)) @ self._model.violations(point.rows)
        # A residual above rounding remains where the optimum is only approached, far away.
        for accuracy in (_ROUNDING, max(1e-3 * tol, min(tol, 1e-9))):
            if dual := certificates.balanced(form, x, u, y, accuracy, tol * scale):
                break
        else:
            return False
        doubt = float(np.abs(dual.residual) @ np.abs(x))
        error = abs(point.fun - dual.value) + unmet + doubt
        if error <= min(tol, self.point.gap if self.point else tol) * scale:
            bound = dual.value - 2 * doubt if accuracy == _ROUNDING else -np.inf
            self.point = point._replace(y=dual.y, gap=error / scale, lower_bound=bound)
        # Tiny costs would pass the user's test at once, so it is also made in their own units.
        wanted = tol * (min(1, self._units.objective) + abs(point.fun))
        return accuracy == _ROUNDING and error <= wanted

    def _diverges(self, point: Point, x: Array, dx: Array) -> Finding | None:
        """Look for a proof of infeasibility in the multipliers, and for a ray in the last step."""
        domain = self._form.without_objective()
        y, term = point.y.copy(), domain.piecewise
        y[: term.size] = np.clip(y[: term.size], term.low, term.high)
        if certificates.proves_infeasible(domain, x, domain.rows_at(x), y, self._units.x):
            self.point = point._replace(y=y / np.abs(y).max(), lower_bound=np.inf)
            return Finding.FARKAS_PROOF
        return Finding.RAY if certificates.is_descent_ray(self._form, dx, point.y) else None


def _system_orders(form: Form) -> tuple[int, int]:
    """The orders of the Newton systems of the form and of its dual."""
    rows, variables = form.matrix.shape
    return variables + equality_rows(form).size, rows + variables - 2 * pivots(form)[0].size
