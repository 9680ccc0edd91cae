"""Symmetric linear systems, for the engines and the certifier."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array

# A line of a sparse matrix is dense if it has this many times the usual number of entries.
_DENSE_LINE = 10


class SparseFactor:
    """LDL' without pivoting, of quasi-definite matrices that all have one pattern."""

    def __init__(self) -> None:
        self._solver: Any = None

    def update(self, upper: sparse.csc_matrix, positives: int) -> bool:
        """Factorise, given the upper triangle. Say whether exactly so many pivots are positive.

        qdldl raises on a zero pivot only the first time. Later it stops there without a word, and
        leaves the rest of the previous factor in place, so the pivots have to be looked at.
        """
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        pivots = self._solver.factors()[1]
        signs = np.count_nonzero(pivots > 0), np.count_nonzero(pivots < 0)
        return signs == (positives, pivots.size - positives)

    def flops(self) -> float:
        """Return the cost of a factorisation; inf before the first."""
        if self._solver is None:
            return np.inf
        return float(np.square(np.diff(self._solver.factors()[0].indptr), dtype=float).sum())

    def solve(self, right: Array) -> Array:
        return self._solver.solve(right)


def conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    tolerance: float,
    most_steps: int,
    deadline: float = np.inf,
) -> tuple[Array, bool]:
    """Solve a positive definite system; also say whether the relative `tolerance` was met."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    energy = float(residual @ direction)
    enough = tolerance**2 * energy
    for step in range(most_steps):
        image = times(direction)
        bend = float(direction @ image)
        if not bend > 0:
            return solution if step else direction, False
        solution += (energy / bend) * direction
        residual -= (energy / bend) * image
        preconditioned = precondition(residual)
        previous, energy = energy, float(residual @ preconditioned)
        if energy <= enough:
            return solution, True
        if perf_counter() > deadline:
            break
        direction = preconditioned + (energy / previous) * direction
    return solution, False


def envelope_flops(upper: sparse.csc_matrix) -> float:
    """Bound the cost of factorising a matrix, given its upper triangle."""
    return float(np.square(front_heights((upper + upper.T).tocsr())).sum())


def front_heights(graph: sparse.csr_array) -> Array:
    """Bound each column's length in a factor, by that in a banded order with dense lines last.

    The symmetric matrix `graph` must store its diagonal.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    degrees = np.diff(graph.indptr)
    is_light = degrees <= max(_DENSE_LINE * np.median(degrees), np.sqrt(len(degrees)))
    graph = graph[is_light][:, is_light]
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    heights = np.bincount(first, minlength=len(order)).cumsum() - np.arange(len(order))
    heavy = float(len(degrees) - len(order))
    return np.concatenate([heights + heavy, np.arange(heavy)])
