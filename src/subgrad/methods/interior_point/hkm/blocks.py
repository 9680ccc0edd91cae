"""A form's inequalities as one block-diagonal matrix. A linear one is a block of order 1."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.affine import Entries
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.interior_point.hkm import kernels

# A block in which the variables reach at most this share of the entries is multiplied by loops.
_SPARSE_SHARE = 0.08


class Blocks:
    """Converts between the form's rows and matrices, which are flat arrays of square blocks.

    Attributes
    ----------
    orders, starts : ndarray
        Each block's order and first position.
    diagonal, diagonal_rows : ndarray
        The positions of the diagonal, and the form's rows that stand there.
    """

    def __init__(self, form: Form, whole: sparse.csr_array, inequalities: Indices) -> None:
        term, span = form.parts[-1]
        assert isinstance(term, Semidefinite)
        self._height, linear = span.stop, inequalities.size
        self.orders = np.concatenate([np.ones(linear, np.intp), term.orders])
        self.starts = np.append(0, np.cumsum(self.orders**2))
        self._rows = np.concatenate([inequalities, np.arange(span.start, span.stop)])

        owner = np.arange(self.orders.size).repeat(self.orders * (self.orders + 1) // 2)
        i, j = np.zeros((2, self._rows.size), np.intp)
        for batch in term.batches:
            i[linear + batch.places], j[linear + batch.places] = batch.upper
        self._upper = self.starts[owner] + i * self.orders[owner] + j
        self._lower = self.starts[owner] + j * self.orders[owner] + i
        self._weights = np.where(i == j, 1.0, np.sqrt(2.0))
        self.diagonal, self.diagonal_rows = self._upper[i == j], self._rows[i == j]

        # The entries that some variable reaches.
        used = np.flatnonzero(np.diff(whole.indptr)[self._rows])
        coefficients = whole[self._rows[used]]
        coefficients.data /= self._weights[used].repeat(np.diff(coefficients.indptr))
        self._coefficients, self._owner = Matrix(coefficients, []), owner[used]
        self._used_upper, self._used_lower = self._upper[used], self._lower[used]
        first, step = self.starts[self._owner], self.orders[self._owner] + 1
        self._used_diagonals = first + step * np.array([i[used], j[used]])
        self._halves = np.where(i[used] == j[used], 0.5, 1.0)
        reached = 2 * np.bincount(self._owner, minlength=self.orders.size)
        self._is_sparse = reached <= _SPARSE_SHARE * self.orders**2
        self._by_variable = self._sorted(Entries.of(coefficients), i[used], j[used])

    def unpacked(self, u: Array) -> Array:
        """Return the matrix of some values of the form's rows."""
        matrix = np.empty(self.starts[-1])
        matrix[self._upper] = matrix[self._lower] = u[self._rows] / self._weights
        return matrix

    def packed(self, matrix: Array) -> Array:
        """The inverse of `unpacked`, with zeros for the equalities."""
        u = np.zeros(self._height)
        u[self._rows] = matrix[self._upper] * self._weights
        return u

    def combination(self, x: Array) -> Array:
        """Return the sum of x[j] A_j."""
        matrix = np.zeros(self.starts[-1])
        matrix[self._used_upper] = matrix[self._used_lower] = self._coefficients.times(x)
        return matrix

    def adjoint(self, matrix: Array) -> Array:
        """Return each <A_j, matrix>."""
        sums = matrix[self._used_upper] + matrix[self._used_lower]
        return self._coefficients.transposed(sums * self._halves)

    def adjoint_terms(self, matrix: Array) -> Array:
        """Return the size of the terms that make up `adjoint`, going by each block's norm."""
        squares = np.add.reduceat(matrix * matrix, self.starts[:-1])
        return np.sqrt(self._coefficients.transposed(squares[self._owner], squared=True))

    def schur_terms(self, inverse: Array, dual: Array) -> Array:
        """Return the size of the terms that make up the Schur complement's diagonal."""
        (p, q), (r, s) = (each[self._used_diagonals] for each in (inverse, dual))
        return self._coefficients.transposed((p * s + q * r) * self._halves, squared=True)

    def product(self, left: Array, right: Array, has_pattern: bool = False) -> Array:
        """Multiply. `left` `has_pattern` if it is a diagonal plus a `combination`."""
        out, is_sparse = np.empty(left.size), self._is_sparse & has_pattern
        kernels.multiply(self.orders, is_sparse, left, right, out)
        return out

    def add_schur_complement(self, inverse: Array, dual: Array, out: Array) -> None:
        arguments = self.orders, *self._by_variable, inverse, dual, out
        kernels.add_schur_complement(*arguments)

    def _sorted(self, entries: Entries, i: Indices, j: Indices) -> tuple[Array, ...]:
        """Return each variable's matrix in each block, as the Schur complement wants them."""
        entries, n = entries.where(entries.values != 0), self._coefficients.shape[1]
        # Among equals the variables descend, so that each fills one row of a lower triangle.
        keys = self._owner[entries.rows] * n + (n - 1 - entries.columns)
        pairs, pair, counts = np.unique(keys, return_inverse=True, return_counts=True)
        order = np.lexsort((-counts, pairs // n))
        by_pair = order.argsort()[pair].argsort(kind="stable")
        blocks, reversed_variables = np.divmod(pairs[order], n)
        places, starts = entries.rows[by_pair], np.append(0, counts[order].cumsum())
        triangles = starts, i[places], j[places], entries.values[by_pair]
        supports = np.empty(pairs.size, np.intp)
        kernels.find_rank_ones(*triangles, supports)
        firsts = blocks.searchsorted(np.arange(self.orders.size + 1))
        return firsts, n - 1 - reversed_variables, supports, *triangles
