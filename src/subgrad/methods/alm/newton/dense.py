"""Newton steps by a dense Cholesky factorisation."""

import numpy as np
from scipy.linalg import blas, lapack

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.alm.newton.hessian import Hessian, NewtonSolver, RankOnes
from subgrad.methods.conic import matrix_kernels
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.linear_algebra import conjugate_gradients
from subgrad.methods.conic.terms.base import OpaqueTerm

# Rows are copied for BLAS in chunks of about this many entries, which stay in cache.
_CHUNK = 2**15
# The rest of a step costs as much as this many operations.
_NEGLIGIBLE_FLOPS = 2e5
# Relative shifts of the diagonal, tried in turn until rounding no longer breaks the factorisation.
_SHIFTS = (1e-15, 1e-13, 1e-11, 1e-8, 1e-4, 1.0)
_MOST_REFINEMENTS = 10


class DenseSolver(NewtonSolver):
    """Keeps A' diag(weights) A from step to step, and changes only the rows that differ.

    Symmetric matrices are held in the lower triangle of a C-ordered array, which LAPACK sees
    as the upper triangle of its transpose.
    """

    def __init__(self, form: Form) -> None:
        self._matrix = matrix = form.matrix
        m, n = matrix.shape
        require_memory(
            24.0 * n * n, f"a dense Newton matrix of order {n:,}", "try linear_solver='cg'"
        )
        self._gram, self._work = np.zeros((n, n)), np.empty((n, n))
        self._weights = np.zeros(m)
        self._peak = np.zeros(n)
        affordable = max(n**3 / 3, _NEGLIGIBLE_FLOPS)
        self.spare_rows = int(m * affordable / (np.square(matrix.counts, dtype=float).sum() + 1))
        self._chunk = max(_CHUNK // max(n, 1), 256)
        self._is_heavy = matrix.counts > max(n // 6, 8)
        for panel in matrix.panels:
            self._is_heavy[panel.mixing.rows] = True
        opaque = [(t, rows) for t, rows in form.parts if isinstance(t, OpaqueTerm)]
        self._opaque = [(term, matrix.to_csr()[rows]) for term, rows in opaque]

    def solve(self, hessian: Hessian, right: Array) -> Array:
        self._update_gram(hessian.weights)
        full = self._gram.copy() if hessian.rank_ones or hessian.opaque else self._gram
        largest = self._gram.diagonal()
        for part in hessian.rank_ones:
            self._add_rank_ones(part, full)
        for term, rows in self._opaque:
            full += term.gram(rows)
        largest = np.maximum(largest, full.diagonal())
        for shift in _SHIFTS:
            np.copyto(self._work, full)
            self._work.reshape(-1)[:: len(right) + 1] += hessian.tau + shift * largest
            factor, failed = lapack.dpotrf(self._work.T, overwrite_a=True, clean=False)
            if not failed:
                return _solved(factor, shift * largest, hessian, right)
        return right / hessian.diagonal()

    def _update_gram(self, weights: Array) -> None:
        changed = (weights != self._weights).nonzero()[0]
        if 3 * len(changed) < np.count_nonzero(weights != 0):
            change = weights - self._weights
            self._add_rows(changed[change[changed] > 0], change, 1.0)
            np.maximum(self._peak, self._gram.diagonal(), out=self._peak)
            self._add_rows(changed[change[changed] < 0], change, -1.0)
            # What is left after cancelling most of a sum is its rounding error.
            is_current = bool((self._gram.diagonal() >= 1e-2 * self._peak).all())
        else:
            is_current = False
        if not is_current:
            self._gram[:] = 0.0
            self._add_rows((weights != 0).nonzero()[0], weights, 1.0)
            self._peak[:] = 0.0
        np.copyto(self._weights, weights)

    def _add_rows(self, rows: Indices, weights: Array, sign: float) -> None:
        """Add weights[i] a a' for each of the rows. All those weights have the given sign."""
        is_heavy = self._is_heavy[rows]
        matrix_kernels.csr_gram(*self._matrix.csr, rows[~is_heavy], weights, self._gram)
        heavy = rows[is_heavy]
        for first in range(0, len(heavy), self._chunk):
            chunk = heavy[first : first + self._chunk]
            _add_products(
                self._matrix.gather(chunk, np.sqrt(sign * weights[chunk])), sign, self._gram
            )

    def _add_rank_ones(self, part: RankOnes, out: Array) -> None:
        used = (part.factors != 0).nonzero()[0]
        if not len(used):
            return
        groups = part.starts.searchsorted(used, side="right")
        places = np.concatenate([[0], (groups[1:] != groups[:-1]).cumsum()])
        for first in range(0, places[-1] + 1, self._chunk):
            span = slice(*places.searchsorted([first, first + self._chunk]))
            rows, factors = used[span] + part.rows.start, part.factors[used[span]]
            _add_products(self._matrix.gather(rows, factors, places[span] - first), part.sign, out)


def _solved(factor: Array, shifts: Array, hessian: Hessian, right: Array) -> Array:
    """Solve with a factor whose diagonal was raised by `shifts`, and undo that if it mattered.

    It does for nearly dependent columns, whose difference the Gram matrix loses and products keep.
    """

    def backsolve(vector: Array) -> Array:
        return lapack.dpotrs(factor, vector)[0]

    step = backsolve(right)
    if (shifts * step) @ step < 0.1 * (right @ step):
        return step
    return conjugate_gradients(hessian.times, backsolve, right, 1e-2, _MOST_REFINEMENTS)[0]


def _add_products(rows: Array, sign: float, out: Array) -> None:
    blas.dsyrk(sign, rows.T, beta=1.0, c=out.T, overwrite_c=True)
