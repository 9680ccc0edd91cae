"""Mehrotra's predictor and corrector in the HKM direction (Helmberg et al. 1996; Toh et al. 1999).

The problem is to minimise c'x with S = -(B + sum x_j A_j) >= 0 and E x + e = 0. The path has
S Y = mu I and c + <A_j, Y> + E'nu = 0. It starts with a diagonal R added to S, and a step solves

    dS = -R - sum dx_j A_j,    Y + dY = sym(S⁻¹ (target I - dS Y - predicted dS dY)),

where the dual equations give a system for dx with the matrix <A_i, S⁻¹ A_j Y>. This needs no
eigenvectors and keeps dS sparse. But it loses accuracy sooner than the scaling of Nesterov and
Todd, and has no means against infeasibility, so `CentralPath` takes over where it fails.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.scaling import Units
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.interior_point.dense import DenseMatrix
from subgrad.methods.interior_point.hkm import kernels
from subgrad.methods.interior_point.hkm.blocks import Blocks
from subgrad.methods.interior_point.steps import (
    BOLD,
    CAUTIOUS,
    centring_share,
    equality_rows,
)

# The relative accuracy of the distance to the boundary, for the predictor and for the step.
_ROUGH, _FINE = 2e-2, 1e-3
# That distance is an estimate. A step that leaves the cone is shortened by this factor, so often.
_RETREAT, _MOST_RETREATS = 0.8, 8
# Directions are refined once the products are this small beside the objective, until their error
# is this small beside the residual that they remove, or this small beside its terms.
_LATE, _ACCURATE, _ROUNDING = 1e-3, 1e-4, 1e-14
# Refinement ends after so many corrections, or once two of them have left this share of the error.
_MOST_REFINEMENTS, _FUTILE = 8, 0.5
# The system's diagonal is raised by its rounding error. Otherwise x would take large steps along
# nearly flat directions, and their rounding would spoil Y.
_NOISE = 1e-16
# The certifier seldom repairs a dual residual that is larger than this beside its terms.
_NEARLY_BALANCED = 1e-8
# With the products this far below the wanted error, only rounding can be in the way of a proof.
_OVERSHOT = 1e-3
# So many steps in a row that are this short show that the path is blocked.
_MOST_SHORT, _SHORT = 2, 0.1
# How far inside their cones S and Y start, in the form's units. A path cannot grow from too
# shallow. An optimum that is only approached is met about as far out as S began, and with an error
# in inverse proportion, so that depth is this figure over `tol`, within these limits.
_DUAL_DEPTH, _REACH, _SLACK_DEPTHS = 3e2, 0.1, (1e3, 1e6)


class _Change(NamedTuple):
    """dx followed by d nu, with dS and dY."""

    solution: Array
    slack: Array
    dual: Array

    def plus(self, factor: float, other: "_Change") -> "_Change":
        return _Change(*(own + factor * more for own, more in zip(self, other, strict=True)))


def is_matrix_inequality(form: Form) -> bool:
    """Whether the form has matrices, and otherwise only linear constraints."""
    term = form.piecewise
    if len(form.terms) != 2 or not isinstance(form.terms[1], Semidefinite) or term.softness.any():
        return False
    return bool((np.isinf(term.high) & (np.isinf(term.low) | (term.low == 0))).all())


class HkmPath:
    """A primal point `x` and multipliers `y`, which `step` takes towards the optimum.

    Its attributes mean what those of `CentralPath` do.
    """

    patience = 5
    is_blocked = False

    def __init__(self, form: Form, x: Array, units: Units, tol: float) -> None:
        self._form, self.x, self._objective = form, x, units.objective
        whole, self._equalities = form.matrix.to_csr(), equality_rows(form)
        self._blocks = blocks = Blocks(form, whole, np.flatnonzero(form.piecewise.low == 0))
        self._rows = Matrix(whole[self._equalities], [])
        self._matrix = DenseMatrix(self._rows.sparse, units.x)
        self._constant, self._nu = blocks.unpacked(-form.offset), np.zeros(self._equalities.size)

        # A block's Frobenius norm, in its units, bounds how far it is outside the cone.
        scaled = blocks.unpacked(form.rows_at(x) / units.u)
        outside = np.sqrt(np.add.reduceat(scaled * scaled, blocks.starts[:-1]))
        sizes = units.u[blocks.diagonal_rows]
        self._shift = (
            np.clip(_REACH / tol, *_SLACK_DEPTHS) + 2 * outside.repeat(blocks.orders)
        ) * sizes
        self._dual = np.zeros(scaled.size)
        self._dual[blocks.diagonal] = _DUAL_DEPTH * units.objective / sizes
        self.remaining, self.infeasibility, self._short_steps = 1.0, np.inf, 0
        zero = np.zeros(scaled.size)
        self._move(_Change(np.zeros(x.size + self._nu.size), zero, zero), 0.0, 0.0)

    @property
    def y(self) -> Array:
        y = self._blocks.packed(self._dual)
        y[self._equalities] = self._nu
        return y

    @property
    def value(self) -> float:
        return float(self._form.cost @ self.x + self._form.constant)

    def is_near(self, wanted_error: float) -> bool:
        return self.products <= wanted_error and self._dual_error() <= _NEARLY_BALANCED

    def is_spent(self, wanted_error: float) -> bool:
        return self.products <= _OVERSHOT * wanted_error or self._short_steps >= _MOST_SHORT

    def _dual_error(self) -> float:
        """The largest dual residual, beside its terms."""
        return float(np.abs(self._residuals(self._dual)[: self.x.size] / self._terms()).max())

    def step(self) -> Iterator[None]:
        """Take one step, pausing between its costly parts. Rounding may raise LinAlgError."""
        blocks, dual = self._blocks, self._dual
        self._inverse = self._slack_factor.copy()
        kernels.invert(blocks.orders, self._slack_factor, self._inverse)
        self._matrix.clear()
        blocks.add_schur_complement(self._inverse, dual, self._matrix.lower)
        noise = _NOISE * blocks.schur_terms(self._inverse, dual)
        self._matrix.lower.reshape(-1)[:: self.x.size + 1] += noise
        yield
        self._matrix.factorise(least_shift=0.0)
        yield
        # R Y, for the diagonal R.
        self._shifted = None
        if self._shift.any():
            self._shifted = dual * self._shift.repeat(blocks.orders.repeat(blocks.orders))
        predictor = self._direction(None)
        primal_length, dual_length = self._lengths(predictor, 1.0, _ROUGH)
        yield
        slack = self._slack + primal_length * predictor.slack
        predicted = slack @ dual + dual_length * (slack @ predictor.dual)
        shorter = min(primal_length, dual_length)
        share = centring_share(predicted / self.products, shorter)
        wanted = blocks.product(-predictor.slack, predictor.dual, has_pattern=True)
        wanted[blocks.diagonal] += share * self.products / blocks.diagonal.size
        corrector = self._direction(wanted)
        yield
        if self.products <= _LATE * (abs(self._form.cost @ self.x) + self._objective):
            corrector = self._refined(corrector)
        lengths = self._lengths(corrector, CAUTIOUS + (BOLD - CAUTIOUS) * shorter, _FINE)
        length = self._move(corrector, *lengths)
        self.remaining *= 1 - length * (1 - share)
        self._short_steps = self._short_steps + 1 if length < _SHORT else 0

    def _direction(self, wanted: Array | None) -> _Change:
        """Return the change after which S Y is `wanted` to first order; None stands for zero."""
        blocks, known = self._blocks, self._shifted
        if wanted is not None:
            known = wanted if known is None else known + wanted
        pull = None if known is None else blocks.product(self._inverse, known)
        solution = self._matrix.solve(-self._residuals(pull))
        slack = blocks.combination(-solution[: self.x.size])
        slack[blocks.diagonal] -= self._shift
        dual = self._response(slack, wanted)
        dual -= self._dual
        return _Change(solution, slack, dual)

    def _response(self, slack: Array, wanted: Array | None = None) -> Array:
        """Return sym(S⁻¹ (wanted - dS Y))."""
        blocks = self._blocks
        inner = blocks.product(slack, self._dual, has_pattern=True)
        np.subtract(0.0 if wanted is None else wanted, inner, out=inner)
        response = blocks.product(self._inverse, inner)
        kernels.symmetrise(blocks.orders, response)
        return response

    def _refined(self, change: _Change) -> _Change:
        """Reduce the error that the change really leaves, by conjugate residuals."""
        n, terms = self.x.size, self._terms()
        allowed = terms * (_ROUNDING + _ACCURATE * self._dual_error())
        errors = self._residuals(self._dual + change.dual, change.solution)
        earlier: list[tuple[_Change, Array, Array]] = []
        sizes = [np.inf, np.inf]
        while np.abs(errors[:n] / allowed).max() > 1 and len(earlier) < _MOST_REFINEMENTS:
            sizes.append(float(np.linalg.norm(errors[:n] / terms)))
            if sizes[-1] > _FUTILE * sizes[-3]:
                break
            solution = self._matrix.solve(-errors)
            slack = self._blocks.combination(-solution[:n])
            correction = _Change(solution, slack, self._response(slack))
            effect = self._effect(correction)
            for other, its_effect, weighted in earlier:
                overlap = float(effect[:n] @ weighted)
                correction, effect = correction.plus(-overlap, other), effect - overlap * its_effect
            weighted = effect[:n] / terms**2
            if not weighted @ effect[:n] > 0:
                break
            weighted /= weighted @ effect[:n]
            factor = -float(errors[:n] @ weighted)
            change, errors = change.plus(factor, correction), errors + factor * effect
            earlier.append((correction, effect, weighted))
        return change

    def _effect(self, change: _Change) -> Array:
        """Return what the change adds to the residuals."""
        dx, d_nu = change.solution[: self.x.size], change.solution[self.x.size :]
        of_dual = self._blocks.adjoint(change.dual) + self._rows.transposed(d_nu)
        return np.concatenate([of_dual, self._rows.times(dx)])

    def _residuals(self, dual: Array | None, solution: Array | None = None) -> Array:
        """Return those of the dual equations and the equalities, after a change of x and nu."""
        cost = self._form.cost if dual is None else self._form.cost + self._blocks.adjoint(dual)
        if not self._nu.size:
            return cost
        x, nu = self.x, self._nu
        if solution is not None:
            x, nu = x + solution[: x.size], nu + solution[x.size :]
        unmet = self._rows.times(x) + self._form.offset[self._equalities]
        return np.concatenate([cost + self._rows.transposed(nu), unmet])

    def _terms(self) -> Array:
        of_rows = np.sqrt(self._rows.transposed(self._nu**2, squared=True))
        sizes = np.abs(self._form.cost) + self._blocks.adjoint_terms(self._dual) + of_rows
        return np.where(sizes > 0, sizes, 1.0)

    def _lengths(self, change: _Change, fraction: float, accuracy: float) -> tuple[float, float]:
        """Return the primal and dual steps that go this fraction of the way to the boundary."""
        orders, limits = self._blocks.orders, (fraction, accuracy)
        primal = kernels.boundary_rate(
            orders, self._slack, self._slack_factor, change.slack, *limits
        )
        dual = kernels.boundary_rate(orders, self._dual, self._dual_factor, change.dual, *limits)
        return fraction / primal, fraction / dual

    def _move(self, change: _Change, primal: float, dual: float) -> float:
        """Take steps of these lengths, or shorter ones that stay inside; return the shorter."""
        blocks, n = self._blocks, self.x.size
        for _ in range(_MOST_RETREATS):
            x, shift = self.x + primal * change.solution[:n], (1 - primal) * self._shift
            slack = self._constant - blocks.combination(x)
            slack[blocks.diagonal] += shift
            if kernels.factorise(blocks.orders, slack_factor := slack.copy()):
                break
            primal *= _RETREAT
        else:
            raise np.linalg.LinAlgError
        for _ in range(_MOST_RETREATS):
            moved = self._dual + dual * change.dual
            if kernels.factorise(blocks.orders, dual_factor := moved.copy()):
                break
            dual *= _RETREAT
        else:
            raise np.linalg.LinAlgError
        self.x, self._shift, self._slack, self._slack_factor = x, shift, slack, slack_factor
        self._nu = self._nu + dual * change.solution[n:]
        self._dual, self._dual_factor, self.products = moved, dual_factor, float(slack @ moved)
        self.infeasibility = float(np.abs(self._residuals(None)[n:]).max(initial=shift.max()))
        return min(primal, dual)
