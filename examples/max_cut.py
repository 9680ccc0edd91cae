"""An upper bound on a graph's largest cut, and a cut near it by random rounding.

    python examples/max_cut.py [--nodes 2000] [--degree 6]

If diag(x) - L / 4 is positive semidefinite, for the graph's Laplacian L, no cut is larger than
sum(x). The dual matrix R @ R.T gives each node a unit vector, and a random hyperplane splits them.
"""

import argparse

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian

import subgrad as sg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--nodes", type=int, default=2000)
parser.add_argument("--degree", type=int, default=6, help="the mean number of edges at a node")
arguments = parser.parse_args()

n = arguments.nodes
generator = np.random.default_rng(0)
tails, heads = generator.integers(n, size=(2, n * arguments.degree // 2))
adjacency = sparse.csr_array((np.ones(tails.size), (tails, heads)), shape=(n, n))

# `sg.diag(x) >> L / 4` says the same, but stores all n * n entries; this form keeps them sparse.
# Row j is the matrix with a single 1 at (j, j), flattened.
nodes = np.arange(n)
units = sparse.csr_array((np.ones(n), (nodes, nodes * (n + 1))), shape=(n, n * n))
x = sg.Variable(n)
block = sg.lambda_max(laplacian(adjacency + adjacency.T) / 4, -units, x) <= 0
problem = sg.Problem(sg.sum(x), [block])

if __name__ == "__main__":
    result = problem.solve(tol=1e-4)
    vectors = result.dual_factor(block)
    sides = vectors @ generator.normal(size=(vectors.shape[1], 200)) > 0
    cut = (sides[tails] != sides[heads]).sum(axis=0).max()
    print(f"{result.status}: no cut has more than {result.fun:.1f} of the {tails.size} edges")
    print(f"the best of 200 roundings cuts {cut}, {cut / result.fun:.1%} of that bound")
