"""The Newton system [[H, E'], [E, 0]], where H = A'WA and E holds the equalities."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.alm.semidefinite.gram import add_blocks

# Shifts of the unit diagonal, tried in turn. Refinement makes up for them.
_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6)
# Rows with more than this share of entries are multiplied by BLAS.
_DENSE_SHARE = 0.05


class NewtonMatrix:
    """Collects H, then factorises the system with its rows and columns equilibrated."""

    def __init__(self, equalities: sparse.csr_array, x_units: Array) -> None:
        self._equalities, self._x_units = equalities, x_units
        order = sum(equalities.shape)
        require_memory(
            24.0 * order**2, f"a dense Newton matrix of order {order:,}", "try linear_solver='cg'"
        )
        self._matrix = np.zeros((x_units.size, x_units.size))

    def add_rows(self, rows: sparse.csr_array, weights: Array) -> None:
        """Add rows' diag(weights) rows."""
        is_dense = np.diff(rows.indptr) > max(_DENSE_SHARE * rows.shape[1], 8)
        if is_dense.any():
            dense = rows[is_dense].toarray()
            self._matrix += dense.T @ (weights[is_dense, None] * dense)
            rows, weights = rows[~is_dense], weights[~is_dense]
        product = (rows.T @ (rows * weights[:, None])).tocoo()
        self._matrix[product.coords] += product.data

    def add_blocks(self, columns: Indices, blocks: Array) -> None:
        """Add each square block at the rows and columns that its line of `columns` lists."""
        add_blocks(columns, blocks, self._matrix)

    def factorise(self) -> None:
        matrix, equalities = self._matrix, self._equalities
        curvature = matrix.diagonal() * self._x_units**2
        # A variable that only equalities hold gets the scale of the others.
        typical = np.median(curvature[curvature > 0]) if (curvature > 0).any() else 1.0
        scales = self._x_units / np.sqrt(np.where(curvature > 0, curvature, typical))
        matrix *= scales
        matrix *= scales[:, None]
        norms = np.sqrt(equalities.power(2) @ scales**2)
        row_scales = 1 / np.where(norms > 0, norms, 1.0)
        self._scales = np.concatenate([scales, row_scales])
        n, size = scales.size, self._scales.size
        for shift in _SHIFTS:
            work = np.zeros((size, size))
            work[:n, :n] = matrix
            work[n:, :n] = row_scales[:, None] * equalities.toarray() * scales
            work.reshape(-1)[:: size + 1] += np.repeat([shift, -shift], [n, size - n])
            if size == n:
                self._factor, failed = lapack.dpotrf(work.T, overwrite_a=True, clean=False)
            else:
                self._factor, self._pivots, failed = lapack.dsytrf(
                    work.T, lwork=64 * size, overwrite_a=True
                )
            if not failed:
                return
        raise np.linalg.LinAlgError

    def size_of(self, right: Array) -> float:
        """Return the norm of a right-hand side, in the equilibrated system."""
        return float(np.linalg.norm(self._scales * right))

    def solve(self, right: Array) -> Array:
        if self._equalities.shape[0]:
            solution, _ = lapack.dsytrs(self._factor, self._pivots, self._scales * right)
        else:
            solution, _ = lapack.dpotrs(self._factor, self._scales * right)
        return self._scales * solution
