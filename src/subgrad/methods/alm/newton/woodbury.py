"""Newton steps for wide data, by a factorisation as large as the rows, not the variables."""

import numpy as np
from scipy.linalg import blas, lapack

from subgrad.arrays import Array
from subgrad.memory import require_memory
from subgrad.methods.alm.newton.hessian import Hessian, RefinedSolver


class WoodburySolver(RefinedSolver):
    """Inverts D + B'SB, where D holds the one-entry rows and S is a diagonal of signs."""

    def __init__(self, hessian: Hessian) -> None:
        self._matrix = matrix = hessian.matrix
        self._is_long = long_rows(hessian)
        height, n = height_of(hessian), matrix.shape[1]
        purpose = f"a dense Newton matrix of {height:,} rows and {n:,} columns"
        require_memory(16.0 * height * n, purpose, "try linear_solver='cg'")

    def factorise(self, hessian: Hessian, tau: Array) -> bool:
        matrix, weights = self._matrix, hessian.weights
        diagonal = tau + matrix.transposed(np.where(self._is_long, 0.0, weights), squared=True)
        self._shrink = diagonal**-0.5
        active = (self._is_long & (weights != 0)).nonzero()[0]
        blocks = [matrix.gather(active, np.sqrt(weights[active]))]
        signs = [np.ones(len(active))]
        for part in hessian.rank_ones:
            rows = np.arange(part.rows.start, part.rows.stop)
            blocks.append(matrix.gather(rows, part.factors, part.groups()))
            signs.append(np.full(len(blocks[-1]), part.sign))
        self._rows = np.concatenate(blocks) if len(blocks) > 1 else blocks[0]
        if not len(self._rows):
            return True
        self._rows *= self._shrink
        inner = blas.dsyrk(1.0, self._rows.T, trans=True)
        inner += np.triu(inner, 1).T + np.diag(np.concatenate(signs))
        self._factor, self._pivots, failed = lapack.dgetrf(inner, overwrite_a=True)
        return not failed

    def backsolve(self, right: Array) -> Array:
        scaled = self._shrink * right
        if len(self._rows):
            scaled -= lapack.dgetrs(self._factor, self._pivots, self._rows @ scaled)[0] @ self._rows
        return self._shrink * scaled


def long_rows(hessian: Hessian) -> np.ndarray:
    return hessian.matrix.counts > 1


def height_of(hessian: Hessian) -> int:
    """Return the most rows that B can have."""
    groups = sum(len(part.starts) - 1 for part in hessian.rank_ones)
    return int(np.count_nonzero(long_rows(hessian))) + groups
