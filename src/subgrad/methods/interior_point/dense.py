"""The Newton system by dense factorisations: Cholesky, and QR where that is too inexact."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.matrix_kernels import csr_gram
from subgrad.methods.conic.semidefinite.gram import add_blocks
from subgrad.methods.interior_point.newton import NewtonMatrix

# Relative shifts of the diagonal, tried in turn. Refinement makes up for them.
_LEAST_SHIFT, _SHIFTS = 1e-15, (1e-13, 1e-11, 1e-9, 1e-6)
# Rows with more than this share of entries are multiplied by BLAS.
_DENSE_SHARE = 0.05


class DenseMatrix(NewtonMatrix):
    """`lower` holds H's lower triangle, which LAPACK sees as its transpose's upper one."""

    def __init__(self, equalities: sparse.csr_array, x_units: Array) -> None:
        super().__init__(equalities, x_units)
        order = sum(equalities.shape)
        require_memory(
            24.0 * order**2, f"a dense Newton matrix of order {order:,}", "try linear_solver='cg'"
        )
        self.lower = np.zeros((x_units.size, x_units.size))
        self._work, self._rows = np.empty_like(self.lower), equalities.toarray()
        self._unscaled_rows = self._rows

    def clear(self) -> None:
        self.lower[:] = 0.0

    def add_rows(self, rows: sparse.csr_array, weights: Array) -> None:
        is_dense = np.diff(rows.indptr) > max(_DENSE_SHARE * rows.shape[1], 16)
        if is_dense.any():
            dense = rows[is_dense].toarray()
            self.lower += dense.T @ (weights[is_dense, None] * dense)
        rows.sort_indices()
        csr_gram(*Matrix(rows, []).csr, np.flatnonzero(~is_dense), weights, self.lower)

    def add_blocks(self, columns: Indices, blocks: Array) -> None:
        add_blocks(columns, blocks, self.lower)

    def factorise(self, least_shift: float = _LEAST_SHIFT) -> None:
        matrix, diagonal = self.lower, self.lower.diagonal()
        if not self._rows.size and diagonal.min() > 0:
            # Without equalities, scaling would change nothing.
            self._scales, self._row_scales = np.ones(diagonal.size), np.ones(0)
            self._factor = _cholesky(matrix, diagonal, self._work, least_shift)
            return
        self._equilibrate(diagonal)
        matrix *= self._scales
        matrix *= self._scales[:, None]
        self._rows = self._unscaled_rows * self._scales * self._row_scales[:, None]
        if self._rows.size:
            # Adding E'E changes no solution, and makes H definite if the system is regular.
            matrix += self._rows.T @ self._rows
        self._factor = _cholesky(matrix, np.maximum(diagonal, 1.0), self._work, least_shift)
        if self._rows.size:
            self._coupling = _solve_transposed(self._factor, self._rows.T)
            gram = self._coupling.T @ self._coupling
            self._row_factor = _cholesky(gram, np.maximum(gram.diagonal(), 1.0), gram.copy())

    def refactorise(self, root: Array, shifts: Array) -> None:
        """Factorise again by QR, given H = root' root, which squares no condition number.

        `shifts` are added to H's diagonal and taken from the zero block's.
        """
        of_x, of_rows = np.split(np.sqrt(shifts), [self._scales.size])
        self._factor = _triangle(self._rows, root * self._scales, np.diag(of_x * self._scales))
        if self._rows.size:
            self._coupling = _solve_transposed(self._factor, self._rows.T)
            self._row_factor = _triangle(self._coupling, np.diag(of_rows * self._row_scales))

    def solve(self, right: Array) -> Array:
        n = self._scales.size
        if not self._rows.size:
            return self._scales * lapack.dpotrs(self._factor, self._scales * right)[0]
        of_rows = self._row_scales * right[n:]
        half = _solve_transposed(self._factor, self._scales * right[:n] + of_rows @ self._rows)
        dy = lapack.dpotrs(self._row_factor, half @ self._coupling - of_rows)[0]
        dx = lapack.dtrtrs(self._factor, half - self._coupling @ dy)[0]
        return np.concatenate([self._scales * dx, self._row_scales * dy])


def _cholesky(matrix: Array, diagonal: Array, work: Array, least: float = _LEAST_SHIFT) -> Array:
    for shift in (least, *_SHIFTS):
        work[:] = matrix
        work.reshape(-1)[:: len(work) + 1] += shift * diagonal
        factor, failed = lapack.dpotrf(work.T, overwrite_a=True, clean=False)
        if not failed:
            return factor
    raise np.linalg.LinAlgError


def _triangle(*rows: Array) -> Array:
    return np.asfortranarray(np.linalg.qr(np.vstack(rows), mode="r"))


def _solve_transposed(factor: Array, right: Array) -> Array:
    return lapack.dtrtrs(factor, right, trans=1)[0]
