"""The symmetric Markov chain on a graph that approaches the uniform distribution fastest.

    python examples/fastest_mixing.py [--nodes 60]

x holds each edge's transition probability, so the chain is P = I - sum(x[e] * L[e]), where L[e] is
the Laplacian of edge e alone. Its distance from uniform shrinks by the norm of P - 1/n a step.
"""

import argparse

import numpy as np

import subgrad as sg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--nodes", type=int, default=60)
n = parser.parse_args().nodes

# A ring, with a random shortcut from every third node.
shortcuts = zip(range(0, n, 3), np.random.default_rng(0).integers(n, size=n), strict=False)
links = [*((i, (i + 1) % n) for i in range(n)), *shortcuts]
tails, heads = np.unique(np.sort([(i, j) for i, j in links if i != j]), axis=0).T
incidence = np.eye(n)[tails] - np.eye(n)[heads]
laplacians = incidence[:, :, None] * incidence[:, None, :]

x = sg.Variable(tails.size, lower=0)
centred = np.eye(n) - 1 / n
rate = sg.maximum(sg.lambda_max(centred, -laplacians, x), sg.lambda_max(-centred, laplacians, x))
problem = sg.Problem(rate, [np.abs(incidence).T @ x <= 1])

if __name__ == "__main__":
    result = problem.solve()
    degrees = np.abs(incidence).sum(axis=0)
    metropolis = 1 / np.maximum(degrees[tails], degrees[heads])
    slower = np.linalg.norm(centred - np.tensordot(metropolis, laplacians, 1), 2)
    print(f"{result.status}: {tails.size} edges on {n} nodes")
    for name, factor in (("fastest", result.fun), ("Metropolis", slower)):
        print(f"{name:>10} chain: rate {factor:.6f}, mixing time {-1 / np.log(factor):.1f} steps")
