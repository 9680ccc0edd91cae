"""A matrix of low rank, estimated from noisy samples of its entries with the nuclear norm.

    python examples/matrix_completion.py [--rows 80] [--columns 60] [--rank 3] [--seen 0.4]

The nuclear norm, the sum of the singular values, does for rank what the 1-norm does for sparsity.
"""

import argparse

import numpy as np

import subgrad as sg

NOISE = 0.1

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--rows", type=int, default=80)
parser.add_argument("--columns", type=int, default=60)
parser.add_argument("--rank", type=int, default=3)
parser.add_argument("--seen", type=float, default=0.4, help="the share of the entries that is seen")
arguments = parser.parse_args()

rng, shape = np.random.default_rng(0), (arguments.rows, arguments.columns)
truth = rng.normal(size=(shape[0], arguments.rank)) @ rng.normal(size=(arguments.rank, shape[1]))
noisy, is_seen = truth + NOISE * rng.normal(size=shape), rng.random(shape) < arguments.seen
# A little above the largest singular value of the gradient that the noise alone would cause.
penalty = 3 * NOISE * np.sqrt(arguments.seen) * np.sqrt(shape).sum()

X = sg.Variable(shape, name="X")
problem = sg.Problem(sg.sum_squares(X[is_seen] - noisy[is_seen]) + penalty * sg.norm(X, "nuc"))

if __name__ == "__main__":
    result = problem.solve()
    estimate = result.value(X)
    error = np.linalg.norm((estimate - truth)[~is_seen]) / np.linalg.norm(truth[~is_seen])
    print(f"{result.status}: rank {np.linalg.matrix_rank(estimate, tol=1e-3)}")
    print(f"relative error on the {np.sum(~is_seen)} unseen entries: {error:.1%}")
