"""Matrices and independent checks for the tests of semidefinite programs."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

import subgrad as sg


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


def random_program(seed, *, bounds=False, rows=False, in_objective=False):
    """A feasible, bounded program with two blocks, as a Problem and as its twin in CVXPY."""
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    m = int(rng.integers(3, 9))
    inside = rng.normal(size=m)
    lower, upper = (inside - 0.1, np.where(rng.random(m) < 0.5, inside + 0.1, np.inf))
    x, y = sg.Variable(m, *((lower, upper) if bounds else ())), cp.Variable(m)
    ours, theirs, cost = [], [], np.zeros(m)
    for order in rng.integers(3, 9, size=2):
        B, R = symmetric(rng, order, m), rng.normal(size=(order, order))
        C = -np.tensordot(inside, B, 1) - np.diag(rng.uniform(0.5, 2, order))
        cost -= np.tensordot(B, R @ R.T / order)
        ours.append(2 * sg.lambda_max(C, B, x) <= 0.5)
        theirs.append(2 * cp.lambda_max(C + sum(y[j] * B[j] for j in range(m))) <= 0.5)
    objective, twin = x @ cost + 1, y @ cost + 1
    if rows:
        A, G = rng.normal(size=(1, m)), rng.normal(size=(3, m))
        ours += [A @ x == A @ inside, G @ x <= G @ inside + 0.05]
        theirs += [A @ y == A @ inside, G @ y <= G @ inside + 0.05]
    if in_objective:
        C, B, g = symmetric(rng, 4), symmetric(rng, 4, m), rng.normal(size=m)
        top = sg.lambda_max(C, B, 2 * x - 1)
        their_top = cp.lambda_max(C + sum((2 * y[j] - 1) * B[j] for j in range(m)))
        limit = np.linalg.eigvalsh(C + np.tensordot(2 * inside - 1, B, 1))[-1] + g @ inside + 0.1
        objective, twin = objective + 3 * top, twin + 3 * their_top
        ours.append(top + x @ g <= limit)
        theirs.append(their_top + y @ g <= limit)
    if bounds:
        finite = np.isfinite(upper)
        theirs += [y >= lower, *([y[finite] <= upper[finite]] if finite.any() else [])]
    return sg.Problem(objective, ours), cp.Problem(cp.Minimize(twin), theirs)


def max_cut_relaxation(laplacian):
    n = laplacian.shape[0]
    x = sg.Variable(n)
    return sg.Problem(sg.sum(x), [sg.lambda_max(laplacian / 4, -diagonal_units(n), x) <= 0])
