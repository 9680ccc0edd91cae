"""What a dual point proves, or suggests, about the optimum."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.factored.form import PencilForm
from subgrad.methods.conic.factored.products import gram_entries, line_entries

# A residual this small, relative to the terms that make it up, is rounding.
_ROUNDING = 1e-14
# Corrections go on while each leaves less than this share of the residual.
_CONVERGING = 1 / 3
_MOST_CORRECTIONS, _CORRECTION_ACCURACY = 8, 1e-3


class Dual(NamedTuple):
    """The matrix ``factor @ factor.T`` and the multipliers of the form's equalities.

    The Lagrangian at x is ``offset + residual @ x``, and `magnitude` is the size of the terms that
    add up to each residual.
    """

    factor: Array
    multipliers: Array
    offset: float
    residual: Array
    magnitude: Array

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.factor) ** 2 + np.abs(self.multipliers).sum())


class DualBounds:
    """Evaluates dual points of one form."""

    def __init__(self, form: PencilForm) -> None:
        self._form = form
        self._coefficient_sizes, self._row_sizes = abs(form.pencil.coefficients).T, abs(form.rows).T
        self._coefficient_squares = self._coefficient_sizes.power(2)
        self._row_squares = self._row_sizes.power(2)

    def evaluate(self, factor: Array, multipliers: Array) -> Dual:
        form, pencil = self._form, self._form.pencil
        gram = gram_entries(form, factor)
        lengths = np.sqrt(np.einsum("ij,ij->i", factor, factor))
        sizes = pencil.multiplicity * lengths[pencil.rows] * lengths[pencil.columns]
        magnitude = np.abs(form.cost) + self._coefficient_sizes @ sizes
        return Dual(
            factor,
            multipliers,
            form.constant + form.dual_offset(gram, multipliers),
            form.dual_residual(gram, multipliers),
            magnitude + self._row_sizes @ np.abs(multipliers),
        )

    def proven(self, dual: Dual, products: int) -> Generator[None, None, tuple[float, Dual]]:
        """A lower bound on the optimum and the nearby dual point that proves it; else -inf.

        Gauss-Newton steps, each of at most so many `products`, remove the residual. One product is
        enough where the matrices B[j] share no row, as in max-cut problems.
        """
        form, corrected, before = self._form, dual, np.inf
        held = np.isinf(form.lower) & np.isinf(form.upper)
        for _ in range(_MOST_CORRECTIONS):
            worst = np.where(corrected.residual > 0, form.lower, form.upper)
            excess = np.where(np.isinf(worst), corrected.residual, 0.0)
            if (np.abs(excess) <= _ROUNDING * corrected.magnitude).all():
                finite = np.isfinite(worst)
                least = float(corrected.residual[finite] @ worst[finite])
                return corrected.offset + least, corrected
            size = np.abs(excess).sum()
            if not size < _CONVERGING * before:
                break
            held |= excess != 0
            corrected = yield from self._corrected(corrected, held, products)
            before = size
        return -np.inf, dual

    def _corrected(self, dual: Dual, held: Array, products: int) -> Generator[None, None, Dual]:
        """The nearest point whose linearised residual is 0 where `held`, by conjugate gradients."""
        form, pencil, factor = self._form, self._form.pencil, dual.factor
        squares = np.einsum("ij,ij->i", factor, factor)
        norms = self._coefficient_squares @ (
            pencil.multiplicity * (squares[pencil.rows] + squares[pencil.columns])
        )
        # Each multiplier moves about as freely as the variables of its row let the factor.
        row_norms = self._row_squares.T @ _inverse(norms)
        freedom = np.where(row_norms > 0, _inverse(row_norms), dual.multipliers**2)
        inverse = held * _inverse(norms + self._row_squares @ freedom)
        left, moved, multipliers = dual.residual.copy(), factor.copy(), dual.multipliers.copy()
        weights = inverse * left
        first = energy = weights @ left
        for _ in range(products):
            of_factor = pencil.to_sparse(pencil.coefficients @ weights) @ factor
            of_rows = freedom * (form.rows @ weights)
            linear = line_entries(pencil.rows, pencil.columns, factor, of_factor)[0]
            effect = pencil.adjoint(linear) + of_rows @ form.rows
            if not weights @ effect > 0:
                break
            length = energy / (weights @ effect)
            moved -= length * of_factor
            multipliers -= length * of_rows
            left -= length * effect
            earlier, energy = energy, left @ (inverse * left)
            if energy <= _CORRECTION_ACCURACY**2 * first:
                break
            weights = inverse * left + energy / earlier * weights
            yield
        return self.evaluate(moved, multipliers)


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)
