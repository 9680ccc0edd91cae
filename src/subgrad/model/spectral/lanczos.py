"""The top of the spectrum of a large sparse symmetric matrix, with a bound from above.

The Lanczos vectors are v_k = p_k(A) v_0, for polynomials p_k whose zeros are the Ritz values. If
g is the component of v_0 along the top eigenvector, then |g p_k(lambda_max)| <= |v_k| = 1, and
p_k grows beyond its last zero. So lambda_max < t once p_k(t) > 1 / |g|, and a random start has
|g| > RISK / sqrt(n) except with probability RISK. The argument uses only the recurrence: it needs
no orthogonality between the vectors and no gap below the top eigenvalue.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from subgrad.arrays import Array, Indices
from subgrad.compiled import kernel

#: The chance, over the random start, that `Lanczos.upper_bound` is below the top eigenvalue.
RISK = 1e-9

_FIRST_STEPS = 24
_ENTRIES_PER_CALL = 10**8
_ROUNDING = 1e-15


class Lanczos:
    """The Lanczos recurrence in O(n) memory; a Ritz vector costs a second pass.

    Attributes
    ----------
    value : float
        The largest Ritz value, which is at most the largest eigenvalue.
    norm : float
        A bound on the matrix's norm.
    steps : int
        The products with the matrix so far.
    """

    def __init__(self, matrix: sparse.csr_array, start: Array) -> None:
        row_sums = abs(matrix) @ np.ones(start.size)
        self.norm = float(row_sums.max()) or 1.0
        self.value = -np.inf
        self.steps = 0
        self._matrix = (
            matrix.indptr.astype(np.int64, copy=False),
            matrix.indices.astype(np.int64, copy=False),
            matrix.data / self.norm,
        )
        self._start = start / np.linalg.norm(start)
        self._vectors = self._first_vectors()
        self._alpha, self._beta = np.empty(0), np.zeros(1)
        self._weights = np.empty(0)

    @property
    def exhausted(self) -> bool:
        """Whether the vectors span an invariant subspace, so that no further step exists."""
        return self.steps > 0 and self._beta[-1] <= _ROUNDING

    @property
    def residual(self) -> float:
        """|A v - value * v| for the Ritz vector v."""
        return float(self.norm * self._beta[-1] * abs(self._weights[-1]))

    def extend(self) -> None:
        """Take a third as many steps again, or as many as fit in a fraction of a second."""
        affordable = _ENTRIES_PER_CALL // (self._matrix[2].size + 4 * self._start.size)
        more = max(1, min(max(_FIRST_STEPS, self.steps // 3), affordable))
        alpha, beta = np.empty(more), np.full(more + 1, self._beta[-1])
        done = _recur(*self._matrix, self._vectors, alpha, beta, np.zeros(more))
        self._alpha = np.concatenate([self._alpha, alpha[:done]])
        self._beta = np.concatenate([self._beta, beta[1 : done + 1]])
        self.steps += done
        top = (self.steps - 1, self.steps - 1)
        values, vectors = eigh_tridiagonal(
            self._alpha, self._beta[1:-1], select="i", select_range=top, check_finite=False
        )
        self.value = float(values[0]) * self.norm
        self._weights = np.ascontiguousarray(vectors[:, 0])

    def vector(self) -> Array:
        """Return the unit Ritz vector of `value`."""
        vectors = self._first_vectors()
        _recur(
            *self._matrix, vectors, np.empty(self.steps), np.zeros(self.steps + 1), self._weights
        )
        return vectors[2] / np.linalg.norm(vectors[2])

    def upper_bound(self) -> float:
        """Return a bound on the largest eigenvalue, valid if the start was a Gaussian vector."""
        if self.exhausted:
            return self.value + _ROUNDING * self.norm
        needed = np.sqrt(self._start.size) / RISK
        margin = _proven_margin(self._alpha, self._beta, self.value / self.norm, needed)
        return min(self.norm, self.value + margin * self.norm)

    def _first_vectors(self) -> Array:
        vectors = np.zeros((3, self._start.size))
        vectors[1] = self._start
        return vectors


@kernel("i8(i8[::1], i8[::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], f8[::1])")
def _recur(
    indptr: Indices,
    indices: Indices,
    data: Array,
    vectors: Array,
    alpha: Array,
    beta: Array,
    weights: Array,
) -> int:
    """Fill alpha and beta[1:], and return the steps taken.

    The rows of `vectors` are the previous Lanczos vector, the current one, and their running
    combination with `weights`.
    """
    n = vectors.shape[1]
    previous, current, total = vectors[0], vectors[1], vectors[2]
    for step in range(alpha.size):
        diagonal = 0.0
        for i in range(n):
            product = -beta[step] * previous[i]
            for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                product += data[k] * current[np.uint64(indices[k])]
            previous[i] = product
            diagonal += product * current[i]
        square = 0.0
        for i in range(n):
            total[i] += weights[step] * current[i]
            previous[i] -= diagonal * current[i]
            square += previous[i] * previous[i]
        length = np.sqrt(square)
        alpha[step], beta[step + 1] = diagonal, length
        if length <= _ROUNDING:
            return step + 1
        for i in range(n):
            previous[i], current[i] = current[i], previous[i] / length
    return alpha.size


@kernel("f8(f8[::1], f8[::1], f8, f8)")
def _proven_margin(alpha: Array, beta: Array, top: float, needed: float) -> float:
    """Return, to a few percent, the least margin for which some p_k(top + margin) >= needed."""
    low, high = _ROUNDING, 2.0
    for _ in range(10):
        margin = np.sqrt(low * high)
        previous, current = 0.0, 1.0
        for k in range(alpha.size):
            following = (top + margin - alpha[k]) * current - beta[k] * previous
            previous, current = current, following / beta[k + 1]
            if not 0.0 < current < needed:
                break
        if current >= needed:
            high = margin
        else:
            low = margin
    return high
