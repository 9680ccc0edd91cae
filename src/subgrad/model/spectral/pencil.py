"""The affine matrix function z -> C + sum(z[j] * B[j]), stored on one shared pattern."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices

_SMALL_ENTRIES = 10_000


@dataclass(frozen=True, eq=False)
class Pencil:
    """A symmetric matrix whose entries are affine in a vector.

    Only the upper triangle is kept, and of it only the positions that some matrix uses, so the
    storage follows the nonzeros however many coefficient matrices there are.

    Attributes
    ----------
    order : int
        The number of rows of the matrix.
    rows, columns : ndarray of int64, shape (p,)
        The distinct positions, with ``rows <= columns``.
    constant : ndarray, shape (p,)
        C at those positions.
    coefficients : csr_array, shape (p, m)
        Column j is B[j] at those positions.
    """

    order: int
    rows: Indices
    columns: Indices
    constant: Array
    coefficients: sparse.csr_array

    @classmethod
    def from_entries(
        cls,
        order: int,
        count: int,
        matrix: Indices,
        row: Indices,
        column: Indices,
        value: Array,
    ) -> Pencil:
        """Collect entries of C (``matrix`` 0) and of B[j] (``matrix`` j + 1), for j < ``count``.

        An entry stands for its mirror image too, and entries at one position add up.
        """
        matrix, row, column, value = (part[value != 0] for part in (matrix, row, column, value))
        keys = np.minimum(row, column).astype(np.int64) * order + np.maximum(row, column)
        keys, position = np.unique(keys, return_inverse=True)
        fixed = matrix == 0
        constant = np.bincount(position[fixed], value[fixed], keys.size).astype(np.float64)
        coefficients = sparse.csr_array(
            (value[~fixed], (position[~fixed], matrix[~fixed] - 1)), shape=(keys.size, count)
        )
        return cls(order, keys // order, keys % order, constant, coefficients)

    @property
    def density(self) -> float:
        """The share of the upper triangle that is in the pattern."""
        return self.rows.size / (self.order * (self.order + 1) / 2)

    @cached_property
    def multiplicity(self) -> Array:
        """How often each position occurs in the whole matrix."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    def entries(self, z: Array) -> Array:
        """Return C + sum(z[j] * B[j]) on the pattern."""
        return self.constant + self._operator @ z

    def adjoint(self, entries: Array) -> Array:
        """Return the inner products of every B[j] with a matrix given on the pattern."""
        return self._transposed @ (self.multiplicity * entries)

    def to_dense(self, entries: Array) -> Array:
        """Return the whole symmetric matrix with these entries."""
        matrix = np.zeros((self.order, self.order))
        matrix[self.rows, self.columns] = entries
        matrix[self.columns, self.rows] = entries
        return matrix

    def to_sparse(self, entries: Array) -> sparse.csr_array:
        """Return the whole symmetric matrix with these entries, with 64-bit indices."""
        source, indices, indptr = self._layout
        return sparse.csr_array((entries[source], indices, indptr), shape=(self.order, self.order))

    @cached_property
    def _operator(self) -> Array | sparse.csr_array:
        """The coefficients, dense where that is quicker than SciPy's overhead for a product."""
        is_small = math.prod(self.coefficients.shape) <= _SMALL_ENTRIES
        return self.coefficients.toarray() if is_small else self.coefficients

    @cached_property
    def _transposed(self) -> Array | sparse.csc_array:
        return self._operator.T

    @cached_property
    def _layout(self) -> tuple[Indices, Indices, Indices]:
        """The CSR structure of both triangles, and the position behind each of its entries."""
        mirrored = np.flatnonzero(self.rows != self.columns)
        source = np.concatenate([np.arange(self.rows.size), mirrored])
        rows = np.concatenate([self.rows, self.columns[mirrored]])
        columns = np.concatenate([self.columns, self.rows[mirrored]])
        by_row = np.lexsort((columns, rows))
        indptr = np.searchsorted(rows[by_row], np.arange(self.order + 1))
        return source[by_row], columns[by_row], indptr
