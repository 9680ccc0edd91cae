"""The symmetric Markov chain on a graph that approaches the uniform distribution fastest.

    python examples/fastest_mixing.py [--nodes 60]

With a transition probability on each edge, the chain is the identity minus the graph's weighted
Laplacian. Its distance from uniform shrinks each step by the largest |eigenvalue| of chain - 1/n.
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

probabilities = sg.Variable(tails.size, lower=0, name="probabilities")
chain = np.eye(n) - incidence.T @ sg.diag(probabilities) @ incidence
rate = sg.maximum(sg.lambda_max(chain - 1 / n), -sg.lambda_min(chain - 1 / n))
problem = sg.Problem(sg.Minimize(rate), [sg.diag(chain) >= 0])

if __name__ == "__main__":
    result = problem.solve()
    degrees = np.abs(incidence).sum(axis=0)
    metropolis = 1 / np.maximum(degrees[tails], degrees[heads])
    slower = np.linalg.norm(np.eye(n) - (incidence.T * metropolis) @ incidence - 1 / n, 2)
    print(f"{result.status}: {tails.size} edges on {n} nodes")
    for name, factor in (("fastest", result.fun), ("Metropolis", slower)):
        print(f"{name:>10} chain: rate {factor:.6f}, mixing time {-1 / np.log(factor):.1f} steps")
