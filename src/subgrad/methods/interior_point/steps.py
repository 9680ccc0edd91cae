"""Mehrotra's predictor-corrector steps in Nesterov and Todd's scaling, from any start.

A plain step tries to remove the residuals at once. The boundary blocks it when the solution is much
further out than the point, or there is none. The step is then one of the homogeneous self-dual
embedding, whose extra pair (tau, kappa) lets the whole point grow. The point is divided by tau
after each step, so tau is always 1 here.
"""

from collections.abc import Generator, Iterator

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import Units, units_of
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.conic.terms.cones import SecondOrderCones
from subgrad.methods.conic.terms.piecewise import Piecewise
from subgrad.methods.interior_point.cone import Cone, ScaledRows
from subgrad.methods.interior_point.directions import Direction, NewtonSystem
from subgrad.methods.interior_point.intervals import Intervals
from subgrad.methods.interior_point.scaled import LorentzCones, Matrices

# How far inside the cones the path starts, in the form's units. Too deep costs a step or two; too
# shallow can cost the run.
_COLD_DEPTH, _LEAST_DEPTH = 100.0, 1e-2
# Below this relative gap each point is judged, in case rounding soon ends the path.
_NEAR = 2e-5
# A predictor shorter than this is blocked.
_BLOCKED = 0.3
# A step aims at no less than this share of the products, so that it stays near the path.
_LEAST_SHARE = 0.02
# It goes this fraction of the way to the boundary: the first after a short predictor.
CAUTIOUS, BOLD = 0.9, 0.99


class CentralPath:
    """A primal point `x` and multipliers `y`, which `step` takes towards the optimum.

    Attributes
    ----------
    remaining : float
        The share of the first error that the steps have left.
    is_blocked : bool
        Whether the last step was homogeneous.
    value, products, infeasibility : float
        Estimates of the objective, the duality gap and the largest violation.
    """

    #: Steps without progress after which the path should be given up.
    patience = 8

    def __init__(self, form: Form, x: Array, y: Array | None) -> None:
        """Start from x, and near the multipliers `y` of an earlier run if there are any."""
        self._form, self.x = form, x
        whole, units, u = form.matrix.to_csr(), units_of(form, x), form.rows_at(x)
        self._cones = list(_cones(form, whole, units))
        self._newton = NewtonSystem(form, self._cones, equality_rows(form), units)
        self._degree = sum(cone.degree for cone in self._cones)
        depth = _COLD_DEPTH if y is None else self._warm_depth(u, y, units)
        self.y = np.zeros(u.size) if y is None else y.copy()
        for cone in self._cones:
            cone.begin(u[cone.rows], self.y[cone.rows], depth)
            self.y[cone.rows] = cone.y
        self.remaining, self.is_blocked, self._kappa = 1.0, False, 0.0

    def is_near(self, wanted_error: float) -> bool:
        """Whether the point is worth showing to the certifier."""
        return self.products <= max(_NEAR * (1 + abs(self.value)), wanted_error)

    def is_spent(self, wanted_error: float) -> bool:
        """Whether further steps cannot help. This path stays accurate while it makes progress."""
        return False

    def step(self) -> Iterator[None]:
        """Take one step, pausing between its costly parts. Rounding may raise LinAlgError."""
        yield from self._newton.prepare(self.x, self.y)
        self._lowering = [cone.wanted(0.0, cone.pair) for cone in self._cones]
        predictor = yield from self._newton.direction(1.0, self._lowering)
        yield
        if not self._degree:
            # With only equalities and squares there is no boundary, and Newton's step is exact.
            self._move((yield from self._newton.refined(predictor)), 1.0, 1.0)
            return
        lengths = self._lengths(predictor, 1.0)
        yield
        products = self._products(predictor, 0.0, 0.0)
        if not self.is_blocked:
            self._kappa = products / self._degree
        # A primal value below the dual one shows that the point is still far from a solution.
        is_far = self.is_blocked and products + self._newton.residual_gap < 0
        self.is_blocked = is_far or min(lengths) < _BLOCKED
        if self.is_blocked:
            yield from self._homogeneous_step(predictor)
        else:
            yield from self._plain_step(predictor, *lengths)

    def _plain_step(self, predictor: Direction, primal: float, dual: float) -> Iterator[None]:
        products, shorter = self._products(predictor, 0.0, 0.0), min(primal, dual)
        share = centring_share(self._products(predictor, primal, dual) / products, shorter)
        corrector = yield from self._corrector(
            1.0, share * products / self._degree, predictor.changes
        )
        corrector = yield from self._newton.refined(corrector)
        yield
        primal, dual = self._lengths(corrector, CAUTIOUS + (BOLD - CAUTIOUS) * shorter)
        self.remaining *= 1 - min(primal, dual) * (1 - share)
        yield
        self._move(corrector, primal, dual)

    def _homogeneous_step(self, predictor: Direction) -> Iterator[None]:
        kappa, newton = self._kappa, self._newton
        growth = yield from newton.direction(1.0, [2 * each for each in self._lowering])
        products = self._products(predictor, 0.0, 0.0)
        gap = products + newton.residual_gap

        def gap_change(d: Direction) -> float:
            linear = self._products(d, 1.0, 0.0) + self._products(d, 0.0, 1.0) - 2 * products
            moved = d.dx @ newton.dual_residual - d.dy @ newton.primal_residual
            return linear + moved - d.cut * newton.residual_gap

        def embedded(d: Direction, wanted: float) -> tuple[Direction, float, float]:
            """Add d_tau and d_kappa, such that gap + kappa falls like the other residuals."""
            excess = wanted + gap_change(d) + d.cut * (gap + kappa)
            d_tau = excess / (kappa - gap - gap_change(growth))
            return d.plus(d_tau, growth), d_tau, wanted - kappa * d_tau

        def length(d: Direction, d_tau: float, d_kappa: float, fraction: float) -> float:
            return fraction / max(*(self._rates(d) - d_tau), -d_tau, -d_kappa / kappa, fraction)

        predictor, d_tau, d_kappa = embedded(predictor, -kappa)
        share = max((1 - length(predictor, d_tau, d_kappa, 1.0)) ** 2, _LEAST_SHARE)
        target = share * (products + kappa) / (self._degree + 1)
        pairs = zip(self._cones, predictor.changes, strict=True)
        corrector = yield from self._corrector(
            1 - share, target, [c + d_tau * k.pair for k, c in pairs]
        )
        corrector, d_tau, d_kappa = embedded(corrector, target - kappa - d_tau * d_kappa)
        corrector = yield from newton.refined(corrector)
        alpha = length(corrector, d_tau, d_kappa, CAUTIOUS)
        tau = 1 + alpha * d_tau
        self._kappa = (kappa + alpha * d_kappa) / tau
        self.remaining *= 1 - alpha * (1 - share)
        yield
        self._move(corrector, alpha / tau, alpha / tau)

    def _corrector(
        self, cut: float, target: float, predicted: list[Array]
    ) -> Generator[None, None, Direction]:
        parts = zip(self._cones, self._lowering, predicted, strict=True)
        return self._newton.direction(
            cut, [low + cone.wanted(target, change) for cone, low, change in parts]
        )

    def _move(self, direction: Direction, primal: float, dual: float) -> None:
        du = self._form.matrix.times(direction.dx) + direction.cut * self._newton.primal_residual
        self.x, self.y = self.x + primal * direction.dx, self.y + dual * direction.dy
        for cone, change in zip(self._cones, direction.changes, strict=True):
            step = np.array([primal * change[0], dual * change[1]])
            cone.move(primal * du[cone.rows], dual * direction.dy[cone.rows], step)
            self.y[cone.rows] = cone.y
        self.products = self._products(direction, 0.0, 0.0)
        self.value = self._form.lagrangian(self.x, self._form.rows_at(self.x), self.y)
        left = self._newton.primal_residual * (1 - primal * direction.cut)
        self.infeasibility = float(np.abs(left).max(initial=0.0))

    def _rates(self, direction: Direction) -> Array:
        pairs = zip(self._cones, direction.changes, strict=True)
        return np.max([cone.rates(change) for cone, change in pairs], axis=0)

    def _lengths(self, direction: Direction, fraction: float) -> tuple[float, float]:
        """Return the primal and dual steps that go this fraction of the way to the boundary."""
        primal, dual = fraction / np.maximum(self._rates(direction), fraction)
        # A square ties its multiplier to x, so the two must move together.
        return (min(primal, dual),) * 2 if self._form.piecewise.softness.any() else (primal, dual)

    def _products(self, direction: Direction, primal: float, dual: float) -> float:
        """Return the sum of the products after steps of these lengths."""
        return sum(
            float(np.vdot(cone.pair[0] + primal * change[0], cone.pair[1] + dual * change[1]))
            for cone, change in zip(self._cones, direction.changes, strict=True)
        )

    def _warm_depth(self, u: Array, y: Array, units: Units) -> float:
        """The further an earlier solution is from solving this form, the deeper the start."""
        form = self._form
        errors = [
            *(cone.violation(u[cone.rows]) for cone in self._cones),
            np.abs(u / units.u)[equality_rows(form)].max(initial=0.0),
            np.abs((form.cost + form.matrix.transposed(y)) * units.x).max() / units.objective,
        ]
        return float(np.clip(10 * max(errors), _LEAST_DEPTH, _COLD_DEPTH))


def centring_share(predicted_share: float, predictor_length: float) -> float:
    """Mehrotra's rule for the share of the products to aim at, with SDPT3's exponent."""
    exponent = max(1, 3 * predictor_length**2)
    return max(min(max(predicted_share, 0.0), 1.0) ** exponent, _LEAST_SHARE)


def equality_rows(form: Form) -> Indices:
    term = form.piecewise
    return np.flatnonzero(np.isinf(term.low) & np.isinf(term.high) & (term.softness == 0))


def _cones(form: Form, whole: sparse.csr_array, units: Units) -> Iterator[Cone]:
    def part(rows: Indices) -> ScaledRows:
        return ScaledRows(rows, whole[rows], units.u[rows], units.objective / units.u[rows])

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
