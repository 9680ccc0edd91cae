"""Random semidefinite programs of two of SDPLIB's kinds, in the form that the paper proposes."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Indices
from subgrad.catalog.entry import Entry
from subgrad.model.atoms.eigenvalue import lambda_max
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem


def max_cut(seed: int, nodes: int = 100, edges: int = 270) -> Entry:
    """Goemans and Williamson's bound: minimise Σy with L/4 − diag(y) ⪯ 0, for the Laplacian L."""
    laplacian = np.zeros((nodes, nodes))
    laplacian[_random_edges(nodes, edges, seed)] = -1.0
    laplacian += laplacian.T
    laplacian -= np.diag(laplacian.sum(axis=1))
    diagonal = np.arange(nodes)
    entries = (-np.ones(nodes), (diagonal, diagonal * (nodes + 1)))
    y = Variable(nodes)
    top = lambda_max(laplacian / 4, sparse.csr_array(entries, shape=(nodes, nodes**2)), y)
    return Entry(Problem(y @ np.ones(nodes), [top <= 0]), np.zeros(nodes))


def lovasz_theta(seed: int, nodes: int = 50, edges: int = 100) -> Entry:
    """Lovász's number: minimise t with 11ᵀ + Y − tI ⪯ 0, for a Y that is zero off the edges."""
    matrices = np.zeros((1 + edges, nodes, nodes))
    matrices[0] = -np.eye(nodes)
    (tails, heads), own = _random_edges(nodes, edges, seed), np.arange(1, 1 + edges)
    matrices[own, tails, heads] = matrices[own, heads, tails] = 1.0
    y = Variable(1 + edges)
    top = lambda_max(np.ones((nodes, nodes)), matrices, y)
    return Entry(Problem(y[0], [top <= 0]), np.zeros(1 + edges))


PROGRAMS = {"max-cut-100": max_cut, "theta-50": lovasz_theta}


def _random_edges(nodes: int, edges: int, seed: int) -> tuple[Indices, Indices]:
    tails, heads = np.triu_indices(nodes, k=1)
    chosen = np.random.default_rng(seed).choice(len(tails), edges, replace=False)
    return tails[chosen], heads[chosen]
