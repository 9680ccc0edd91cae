"""Quadratic forms."""

from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom
from subgrad.model.data import Matrix, finite_matrix
from subgrad.model.expression import Expression, as_expression

# Asymmetry and negative eigenvalues below this, relative to the entries, count as rounding.
_ROUNDING = 1e-10


class QuadForm(Atom):
    """eᵀPe, for a symmetric positive semidefinite `matrix` P. Its args are e and P @ e."""

    name = "quad_form"

    def __init__(self, e: Expression, matrix: Matrix) -> None:
        super().__init__(e, matrix @ e)
        self.matrix = matrix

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


def quad_form(e: Any, P: Any) -> Expression:
    """eᵀPe of an affine `e`.

    `P` is symmetric, dense or sparse. The form is convex if `P` is positive semidefinite and
    concave if it is negative semidefinite.
    """
    e = as_expression(e)
    matrix = finite_matrix(P, "P")
    if matrix.shape != (e.size, e.size):
        raise ModelError(f"quad_form needs P of shape {(e.size, e.size)}, not {matrix.shape}")
    if abs(matrix - matrix.T).max() > _ROUNDING * abs(matrix).max():
        raise ModelError("quad_form needs a symmetric P; (P + P.T) / 2 gives the same form")
    if _is_semidefinite(matrix):
        return QuadForm(e, matrix).expression()
    if _is_semidefinite(-matrix):
        return -QuadForm(e, -matrix).expression()
    raise ModelError(
        "quad_form is not convex: P is indefinite, where it must be positive semidefinite"
    )


def _is_semidefinite(matrix: Matrix) -> bool:
    # A unit diagonal keeps a large entry from hiding a negative eigenvalue among small ones.
    diagonal = matrix.diagonal()
    floor = max(1e-6 * diagonal.max(), np.finfo(float).tiny ** 0.5)
    scaling = sparse.diags_array(np.maximum(diagonal, floor) ** -0.5)
    shift = _ROUNDING * sparse.eye_array(len(diagonal))
    with np.errstate(over="ignore", invalid="ignore"):
        shifted = scaling @ matrix @ scaling + shift
    try:
        if isinstance(matrix, np.ndarray):
            return bool(np.isfinite(np.linalg.cholesky(shifted)).all())
        import qdldl

        return bool((qdldl.Solver(sparse.csc_matrix(shifted)).factors()[1] > 0).all())
    except (np.linalg.LinAlgError, RuntimeError):
        return False
