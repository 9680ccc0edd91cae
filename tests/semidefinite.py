"""Matrices and independent checks for the tests of semidefinite programs."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def symmetric(rng, order, *stack):
    matrices = rng.normal(size=(*stack, order, order))
    return matrices + matrices.mT


def diagonal_units(n):
    """The matrices with a single 1 on the diagonal, flattened into rows."""
    return sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) * (n + 1))), shape=(n, n * n))


def random_graph_laplacian(n, edges, seed=0):
    ends = np.random.default_rng(seed).integers(n, size=(2, edges))
    adjacency = sparse.csr_array((np.ones(edges), tuple(ends)), shape=(n, n))
    return csgraph.laplacian(adjacency + adjacency.T).tocsr()
