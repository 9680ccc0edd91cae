"""Mehrotra's predictor-corrector steps, from a start that need not be feasible."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.alm.form import Form
from subgrad.methods.alm.scaling import Units, units_of
from subgrad.methods.alm.semidefinite.path.cone import Cone, Intervals, Rows
from subgrad.methods.alm.semidefinite.path.newton import NewtonMatrix
from subgrad.methods.alm.semidefinite.path.scaled import LorentzCones, Matrices
from subgrad.methods.alm.semidefinite.term import Semidefinite
from subgrad.methods.alm.terms.cones import SecondOrderCones
from subgrad.methods.alm.terms.piecewise import Piecewise

# How far inside the cones the path starts, in the form's units. Too deep costs a step or two; too
# shallow can cost the run.
_COLD_DEPTH, _LEAST_DEPTH = 100.0, 1e-2
_MOST_REFINEMENTS = 6
# A step aims at no less than this share of the products, so that it stays near the path.
_LEAST_SHARE = 0.02
# It goes this fraction of the way to the boundary: the first after a short predictor.
_CAUTIOUS, _BOLD = 0.9, 0.99


class CentralPath:
    """A primal point `x` and multipliers `y`, which `step` takes towards the optimum.

    Attributes
    ----------
    remaining : float
        The largest share left of the first primal residual, dual residual or complementarity.
    """

    def __init__(self, form: Form, x: Array, y: Array | None) -> None:
        """Start from x, and near the multipliers `y` of an earlier run if there are any."""
        self._form, self.x, self._u = form, x, form.rows_at(x)
        self._units = units_of(form, x)
        whole = form.matrix.to_csr()
        self._equality_rows = equality_rows(form)
        self._equalities = whole[self._equality_rows]
        self._cones = list(_cones(form, whole, self._units))
        # A square ties its multiplier to x, so the two must move together.
        self._is_tied = bool(form.piecewise.softness.any())
        depth = _COLD_DEPTH if y is None else self._warm_depth(y)
        self.y = np.zeros(self._u.size) if y is None else y.copy()
        for cone in self._cones:
            cone.begin(self._u[cone.rows], self.y[cone.rows], depth)
            self.y[cone.rows] = cone.y
        self.remaining, self._shares = 1.0, np.ones(3)

    def step(self) -> Iterator[None]:
        """Take one step, pausing between its costly parts. Rounding may raise LinAlgError."""
        matrix = NewtonMatrix(self._equalities, self._units.x)
        for cone in self._cones:
            cone.linearise(self._u[cone.rows])
            yield
            cone.add_to(matrix)
            yield
        matrix.factorise()
        yield
        products = self._products(0.0, 0.0)
        yield from self._direction(matrix, 0.0, 0)
        primal, dual = self._lengths(1.0)
        yield
        shorter = min(primal, dual)
        share = np.clip(self._products(primal, dual) / products, 0, 1) ** max(1, 3 * shorter**2)
        target = max(share, _LEAST_SHARE) * products / sum(cone.degree for cone in self._cones)
        yield from self._direction(matrix, target, _MOST_REFINEMENTS)
        primal, dual = self._lengths(_CAUTIOUS + (_BOLD - _CAUTIOUS) * shorter)
        self._shares *= 1 - primal, 1 - dual, self._products(primal, dual) / products
        self.remaining = self._shares.max()
        self.x = self.x + primal * self._dx
        self._u = self._form.rows_at(self.x)
        self.y = self.y + dual * self._dy
        for cone in self._cones:
            cone.move(primal, dual)
            self.y[cone.rows] = cone.y

    def _warm_depth(self, y: Array) -> float:
        """The further an earlier solution is from solving this form, the deeper the start."""
        form, units, u = self._form, self._units, self._u
        errors = [
            *(cone.violation(u[cone.rows]) for cone in self._cones),
            np.abs(u / units.u)[self._equality_rows].max(initial=0.0),
            np.abs((form.cost + form.matrix.transposed(y)) * units.x).max() / units.objective,
        ]
        return float(np.clip(10 * max(errors), _LEAST_DEPTH, _COLD_DEPTH))

    def _direction(self, matrix: NewtonMatrix, target: float, refinements: int) -> Iterator[None]:
        """Solve for dx and dy, and refine them against the residuals that they really leave."""
        form, n = self._form, self.x.size
        self._dx, self._dy = dx, dy = np.zeros(n), np.zeros(self.y.size)
        for cone in self._cones:
            dy[cone.rows] = cone.aim(target)
        before = np.inf
        for _ in range(1 + refinements):
            yield
            dual = form.cost + form.matrix.transposed(self.y + dy)
            right = -np.concatenate([dual, self._u[self._equality_rows] + self._equalities @ dx])
            size = matrix.size_of(right)
            if not size < before / 2:
                break
            before = size
            change = matrix.solve(right)
            dx += change[:n]
            dy[self._equality_rows] += change[n:]
            du = form.matrix.times(change[:n])
            for cone in self._cones:
                dy[cone.rows] += cone.follow(du[cone.rows])

    def _lengths(self, fraction: float) -> tuple[float, float]:
        """Return the primal and dual steps that go this fraction of the way to the boundary."""
        rates = np.max([cone.rates() for cone in self._cones], axis=0)
        primal, dual = fraction / np.maximum(rates, fraction)
        return (min(primal, dual),) * 2 if self._is_tied else (primal, dual)

    def _products(self, primal: float, dual: float) -> float:
        return sum(cone.products(primal, dual) for cone in self._cones)


def equality_rows(form: Form) -> Indices:
    term = form.piecewise
    return np.flatnonzero(np.isinf(term.low) & np.isinf(term.high) & (term.softness == 0))


def _cones(form: Form, whole: sparse.csr_array, units: Units) -> Iterator[Cone]:
    def part(rows: Indices) -> Rows:
        return Rows(rows, whole[rows], units.u[rows], units.objective / units.u[rows])

    for term, span in form.parts:
        rows = np.arange(span.start, span.stop)
        if isinstance(term, Piecewise):
            rows = np.setdiff1d(rows[term.low < term.high], equality_rows(form))
            if rows.size:
                yield Intervals(part(rows), np.array([term.low, term.high, term.softness])[:, rows])
        elif isinstance(term, SecondOrderCones):
            yield LorentzCones(part(rows), term.heads)
        elif isinstance(term, Semidefinite):
            for batch in term.batches:
                yield Matrices(part(rows[batch.places.ravel()]), batch.order)
