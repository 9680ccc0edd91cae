"""Newton steps by a sparse LDL' factorisation of a quasi-definite matrix."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.alm.newton.hessian import Hessian, RefinedSolver
from subgrad.methods.conic.affine import Entries
from subgrad.methods.conic.linear_algebra import SparseFactor


class SparseSolver(RefinedSolver):
    """Factorises [[diag(tau), B'], [B, -I]], where B'B = A'WA, on a pattern that never changes.

    B has a row for each row of A, unless that has one entry and only adds to the diagonal, and a
    row for each positive rank-one part of W. A negative part -ff' is an extra variable s, since
    u'(D - ff')u is the least over s of |sqrt(D) u - s f / sqrt(D)|**2 + (1 - f'f / D) s**2.
    """

    def __init__(self, hessian: Hessian) -> None:
        matrix = hessian.matrix.to_csr()
        self._entries = Entries.of(matrix)
        self._is_kept = np.diff(matrix.indptr) > 1
        for part in hessian.rank_ones:
            self._is_kept[part.rows] |= part.sign < 0
        self._width = matrix.shape[1]
        self._places = self._width + self._is_kept.cumsum() - 1
        self._kept = self._entries.where(self._is_kept[self._entries.rows])
        self._folded = self._entries.where(~self._is_kept[self._entries.rows])
        self._indptr = matrix.indptr
        upper, self.order = self._upper_triangle(hessian, hessian.tau)
        keys, self._slots = np.unique(upper.columns * self.order + upper.rows, return_inverse=True)
        indptr = keys.searchsorted(self.order * np.arange(self.order + 1))
        self.upper = sparse.csc_matrix((np.ones(len(keys)), keys % self.order, indptr))
        self.factor = SparseFactor()
        negative = (part for part in hessian.rank_ones if part.sign < 0)
        self._positives = self._width + sum(len(part.starts) - 1 for part in negative)

    def factorise(self, hessian: Hessian, tau: Array) -> bool:
        values = self._upper_triangle(hessian, tau)[0].values
        self.upper.data[:] = np.bincount(self._slots, values)
        return self.factor.update(self.upper, self._positives)

    def backsolve(self, right: Array) -> Array:
        padded = np.zeros(self.order)
        padded[: self._width] = right
        return self.factor.solve(padded)[: self._width]

    def _upper_triangle(self, hessian: Hessian, tau: Array) -> tuple[Entries, int]:
        """Return the entries, always in the same order, and the size of the matrix."""
        kept, folded, weights = self._kept, self._folded, hessian.weights
        roots = np.sqrt(weights)
        extra = np.bincount(folded.columns, weights[folded.rows] * folded.values**2, self._width)
        diagonals = [tau + extra, np.full(np.count_nonzero(self._is_kept), -1.0)]
        parts = [Entries(kept.columns, self._places[kept.rows], kept.values * roots[kept.rows])]
        for part in hessian.rank_ones:
            places = sum(map(len, diagonals)) + part.groups()
            if part.sign > 0:
                span = slice(self._indptr[part.rows.start], self._indptr[part.rows.stop])
                rows, columns, values = (field[span] for field in self._entries)
                rows = rows - part.rows.start
                parts.append(Entries(columns, places[rows], values * part.factors[rows]))
                diagonals.append(np.full(len(part.starts) - 1, -1.0))
            else:
                column = part.factors / np.maximum(roots[part.rows], 1e-150)
                parts.append(Entries(self._places[part.rows], places, column))
                remainder = 1.0 - np.add.reduceat(column**2, part.starts[:-1])
                diagonals.append(np.maximum(remainder, self.SHIFTS[0]))
        diagonal = np.concatenate(diagonals)
        return Entries.join([*parts, Entries.diagonal(diagonal)]), len(diagonal)
