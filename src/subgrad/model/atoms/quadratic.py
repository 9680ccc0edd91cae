"""Quadratic forms."""

from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom, ConeBuilder, printed, require_composable
from subgrad.model.atoms.sums import sum_squares
from subgrad.model.curvature import Curvature, Monotonicity, Sign
from subgrad.model.data import Matrix, finite_matrix
from subgrad.model.expression import Expression, as_expression, constant_operand
from subgrad.model.spectral.definite import as_semidefinite, as_symmetric, square_root


class QuadForm(Atom):
    """eᵀPe, for a symmetric positive semidefinite `matrix` P. Its args are e and P @ e."""

    name = "quad_form"
    sign = Sign.NONNEGATIVE

    def __init__(self, e: Expression, matrix: Matrix) -> None:
        if e.curvature is not Curvature.AFFINE and Sign.of(matrix).is_nonnegative:
            self.monotonicity = Monotonicity.WITH_MAGNITUDE
        require_composable(self.name, self.curvature, self.monotonicity, e)
        super().__init__(e, matrix @ e)
        self.matrix = matrix

    def cone_form(self, cones: ConeBuilder) -> Expression:
        return sum_squares(square_root(self.matrix) @ cones.affine(self.args[0]))

    def value(self, z: Array) -> float:
        e, product = np.split(z, 2)
        return float(e @ product)

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        half = n // 2
        total = 0.0
        for i in range(half):
            total += z[i] * z[half + i]
            # The whole gradient 2Pe goes through e, which spares a second product with P.
            slope[i] = 2.0 * z[half + i]
            slope[half + i] = 0.0
        out[0] = total


@printed
def quad_form(e: Any, P: Any) -> Expression:
    """eᵀPe of a vector `e`.

    Parameters
    ----------
    e : Expression
    P : array or sparse matrix
        Symmetric, and positive semidefinite for a convex form or negative semidefinite for a
        concave one. If it misses that by no more than rounding to single precision explains, a
        semidefinite matrix that close takes its place.

    Returns
    -------
    Expression
        A convex or concave scalar.
    """
    e = as_expression(e)
    if e.ndim == 2:
        if 1 not in e.shape:
            raise ModelError(f"quad_form needs a vector, and {e} has shape {e.shape}")
        e = e.shaped((e.size,))
    if isinstance(P, Expression):
        if e.is_constant and P.shape == (e.size, e.size):
            return e.offset @ P @ e.offset
        P = constant_operand(P, e, "@")
    matrix = finite_matrix(np.reshape(P, (1, 1)) if np.isscalar(P) else P, "P")
    if matrix.shape != (e.size, e.size):
        raise ModelError(f"quad_form needs P of shape {(e.size, e.size)}, not {matrix.shape}")
    if (symmetric := as_symmetric(matrix)) is None:
        raise ModelError("quad_form needs a symmetric P; (P + P.T) / 2 gives the same form")
    if (positive := as_semidefinite(symmetric)) is not None:
        return QuadForm(e, positive.copy()).expression()  # a large P is still the user's own
    if (positive := as_semidefinite(-symmetric)) is not None:
        return -QuadForm(e, positive).expression()
    raise ModelError(
        f"quad_form({e}, P) is not convex: P is indefinite, where it must be positive "
        "semidefinite; if only noise makes it so, take w, V = numpy.linalg.eigh(P) and use "
        "(V * w.clip(0)) @ V.T"
    )
