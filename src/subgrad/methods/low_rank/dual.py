"""What a dual point proves, or suggests, about the optimum."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.low_rank.form import ConicForm
from subgrad.methods.low_rank.subproblem import gram_entries

# A residual this small, relative to the terms that make it up, is rounding.
_ROUNDING = 1e-14
_MOST_CORRECTIONS = 8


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


class DualBounds:
    """Evaluates dual points of one form."""

    def __init__(self, form: ConicForm) -> None:
        self._form = form
        self._coefficient_sizes, self._row_sizes = abs(form.pencil.coefficients).T, abs(form.rows).T
        self._coefficient_squares = self._coefficient_sizes.power(2)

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

    def proven(self, dual: Dual) -> tuple[float, Dual]:
        """A lower bound on the optimum and the nearby dual point that proves it; else -inf.

        The factor is corrected one constraint at a time, all at once. That is Newton's method
        where the matrices B[j] share no row, as in max-cut problems, and soon given up elsewhere.
        """
        form, corrected, before = self._form, dual, np.inf
        for _ in range(_MOST_CORRECTIONS):
            worst = np.where(corrected.residual > 0, form.lower, form.upper)
            excess = np.where(np.isinf(worst), corrected.residual, 0.0)
            if (np.abs(excess) <= _ROUNDING * corrected.magnitude).all():
                finite = np.isfinite(worst)
                least = float(corrected.residual[finite] @ worst[finite])
                return corrected.offset + least, corrected
            size = np.abs(excess).sum()
            if not size < before / 4:
                break
            corrected = self.evaluate(self._corrected(corrected.factor, excess), dual.multipliers)
            before = size
        return -np.inf, dual

    def _corrected(self, factor: Array, excess: Array) -> Array:
        pencil = self._form.pencil
        squares = np.einsum("ij,ij->i", factor, factor)
        reach = pencil.multiplicity * (squares[pencil.rows] + squares[pencil.columns])
        norms = self._coefficient_squares @ reach
        weights = np.divide(excess, norms, out=np.zeros_like(norms), where=norms > 0)
        return factor - pencil.to_sparse(pencil.coefficients @ weights) @ factor
