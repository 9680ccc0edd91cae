"""The shortest t with M t = r, for a sparse M that may be rank deficient."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from subgrad.arrays import Array
from subgrad.methods.conic.linear_algebra import SparseFactor, conjugate_gradients

_ALWAYS_DENSE = 150
# With a larger share of nonzeros in M, its Gram matrix is formed and factorised by BLAS.
_DENSE_SHARE = 0.1
# A column with more entries than this would fill M M', and gets an equation of its own.
_LONGEST_FOLDED = 8
# Shifts of the unit diagonal, tried in turn. Conjugate gradients make up for them.
_SHIFTS = (1e-13, 1e-10, 1e-7)
_ACCURACY, _MOST_REFINEMENTS = 1e-7, 8


class LeastNorm:
    """Factorises M M' with its rows scaled to length 1. It raises LinAlgError if it cannot."""

    _factor: Array | SparseFactor

    def __init__(self, matrix: sparse.csr_array) -> None:
        height, width = matrix.shape
        rows = np.arange(height).repeat(np.diff(matrix.indptr))
        lengths = np.sqrt(np.bincount(rows, matrix.data**2, height))
        self._scales = np.divide(1.0, lengths, out=np.zeros(height), where=lengths > 0)
        parts = (matrix.data * self._scales[rows], matrix.indices, matrix.indptr)
        self._matrix = matrix = sparse.csr_array(parts, matrix.shape)
        self._transposed = matrix.T.tocsr()
        if matrix.nnz > _DENSE_SHARE * height * width:
            dense = matrix.toarray()
            self._factorise_dense(dense @ dense.T)
        elif height <= _ALWAYS_DENSE:
            self._factorise_dense((matrix @ self._transposed).toarray())
        else:
            self._factorise_sparse()

    def solve(self, right: Array) -> Array:
        def times(d: Array) -> Array:
            return self._matrix @ (self._transposed @ d)

        right = self._scales * right
        d, _ = conjugate_gradients(times, self._backsolve, right, _ACCURACY, _MOST_REFINEMENTS)
        return self._transposed @ d

    def _backsolve(self, right: Array) -> Array:
        if isinstance(self._factor, np.ndarray):
            return lapack.dpotrs(self._factor, right)[0]
        return self._factor.solve(np.concatenate([right, self._padding]))[: right.size]

    def _factorise_dense(self, gram: Array) -> None:
        for shift in _SHIFTS:
            self._factor, failed = lapack.dpotrf(gram + shift * np.eye(len(gram)))
            if not failed:
                return
        raise np.linalg.LinAlgError

    def _factorise_sparse(self) -> None:
        """Factorise [[S S' + shift, L], [L', -I]], for the short columns S and long ones L."""
        height = self._matrix.shape[0]
        is_long = np.diff(self._transposed.indptr) > _LONGEST_FOLDED
        short = self._transposed[~is_long] if is_long.any() else self._transposed
        gram, long = (short.T @ short).tocoo(), self._transposed[is_long].tocoo()
        order, is_upper = height + long.shape[0], gram.row <= gram.col
        places = np.arange(order)
        self._factor, self._padding = SparseFactor(), np.zeros(order - height)
        rows = np.concatenate([gram.row[is_upper], long.col, places])
        columns = np.concatenate([gram.col[is_upper], height + long.row, places])
        for shift in _SHIFTS:
            diagonal = np.where(places < height, shift, -1.0)
            values = np.concatenate([gram.data[is_upper], long.data, diagonal])
            if self._factor.update(sparse.csc_matrix((values, (rows, columns))), height):
                return
        raise np.linalg.LinAlgError
