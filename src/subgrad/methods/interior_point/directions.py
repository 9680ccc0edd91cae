"""Newton directions at one point, and their refinement."""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import Units
from subgrad.methods.interior_point.cone import Cone
from subgrad.methods.interior_point.dense import DenseMatrix
from subgrad.methods.interior_point.sparse import SparseMatrix, has_sparse_system

_MOST_REFINEMENTS = 6
_MOST_QR_ENTRIES = 10**7
# A direction is accurate if its error is this small beside the residual that it removes, or this
# small beside the terms of that residual.
_ACCURATE, _ROUNDING = 1e-4, 1e-15


@dataclass(frozen=True)
class Direction:
    """Changes of x, of y and of each cone's pair. They remove a share `cut` of the residuals."""

    dx: Array
    dy: Array
    changes: list[Array]
    cut: float

    def plus(self, factor: float, other: Self) -> "Direction":
        changes = [a + factor * b for a, b in zip(self.changes, other.changes, strict=True)]
        dx, dy = self.dx + factor * other.dx, self.dy + factor * other.dy
        return Direction(dx, dy, changes, self.cut + factor * other.cut)


class NewtonSystem:
    """The optimality conditions near a point, once `prepare` has run."""

    def __init__(
        self, form: Form, cones: Sequence[Cone], equalities: Indices, units: Units
    ) -> None:
        self._form, self._cones, self._equalities = form, cones, equalities
        self._whole, self._objective = form.matrix.to_csr(), units.objective
        kind = SparseMatrix if has_sparse_system(form) else DenseMatrix
        self._matrix = kind(self._whole[equalities], units.x)
        self._needs_qr, self._affords_qr = False, np.prod(form.matrix.shape) <= _MOST_QR_ENTRIES
        self._units = self._joined(units.objective / units.x, units.u)

    def prepare(self, x: Array, y: Array) -> Iterator[None]:
        """Factorise, pausing between the costly parts. Rounding may raise LinAlgError."""
        form, matrix = self._form, self._matrix
        u = form.rows_at(x)
        self.primal_residual = np.zeros(u.size)
        self.primal_residual[self._equalities] = u[self._equalities]
        self.dual_residual = form.cost + form.matrix.transposed(y)
        matrix.clear()
        for cone in self._cones:
            cone.linearise(u[cone.rows])
            self.primal_residual[cone.rows] = cone.residual
            yield
            cone.add_to(matrix)
            yield
        #: The primal value minus the dual one is this plus the products.
        self.residual_gap = x @ self.dual_residual - y @ self.primal_residual
        matrix.factorise()
        self._residual = self._joined(self.dual_residual, u)
        of_y = form.matrix.transposed(form.magnitude(y) ** 2, squared=True)
        terms = np.sqrt(self._joined(of_y, form.matrix.times(x * x, squared=True)))
        largest = max(np.abs(self._residual / self._units).max(), _ROUNDING)
        self._allowed = _ROUNDING * terms + _ACCURATE * largest * self._units
        yield
        if self._needs_qr and self._affords_qr and isinstance(matrix, DenseMatrix):
            root = np.zeros((u.size, x.size))
            for j, column in enumerate(self._whole.T.toarray()):
                for cone in self._cones:
                    root[cone.rows, j] = cone.scaled(column[cone.rows])
                yield
            # The shifts keep rounding from moving the point along directions that change nothing.
            sizes = np.abs(self._joined(x, y)) + self._objective / self._units
            matrix.refactorise(root, 10 * _ROUNDING * (terms + self._units) / sizes)

    def direction(self, cut: float, wanted: Sequence[Array]) -> Generator[None, None, Direction]:
        """Return the direction that adds `wanted` to each cone's products."""
        still = self._response(np.zeros(self._residual.size), cut, wanted)
        yield
        return still.plus(1.0, self._correction(self._error(still)))

    def refined(self, direction: Direction) -> Generator[None, None, Direction]:
        """Reduce the error that the direction really leaves, by conjugate residuals."""
        error = self._error(direction)
        earlier: list[tuple[Direction, Array]] = []
        while np.abs(error).max() > 1 and len(earlier) < _MOST_REFINEMENTS:
            yield
            correction = self._correction(error)
            effect = self._error(correction)
            for other, its_effect in earlier:
                overlap = effect @ its_effect / (its_effect @ its_effect)
                correction, effect = correction.plus(-overlap, other), effect - overlap * its_effect
            if not effect.any():
                break
            factor = -(error @ effect) / (effect @ effect)
            direction, error = direction.plus(factor, correction), error + factor * effect
            earlier.append((correction, effect))
        self._needs_qr |= np.abs(error).max() > 1 or len(earlier) > 3
        return direction

    def _correction(self, error: Array) -> Direction:
        return self._response(
            self._matrix.solve(-error * self._allowed), 0.0, [0.0] * len(self._cones)
        )

    def _response(self, solution: Array, cut: float, wanted: Sequence[Array | float]) -> Direction:
        """Complete a direction from its dx and its dy on the equalities."""
        dx, dy, changes = solution[: self._form.cost.size], np.zeros(self.primal_residual.size), []
        dy[self._equalities] = solution[dx.size :]
        du = self._form.matrix.times(dx) + cut * self.primal_residual
        for cone, own in zip(self._cones, wanted, strict=True):
            dy[cone.rows], change = cone.respond(du[cone.rows], own)
            changes.append(change)
        return Direction(dx, dy, changes, cut)

    def _error(self, direction: Direction) -> Array:
        """The error in each equation, as a multiple of what is allowed."""
        matrix = self._form.matrix
        effect = self._joined(matrix.transposed(direction.dy), matrix.times(direction.dx))
        return (direction.cut * self._residual + effect) / self._allowed

    def _joined(self, by_column: Array, by_row: Array) -> Array:
        return np.concatenate([by_column, by_row[self._equalities]])
