"""A Lagrangian bound for set covering, and a cover rounded from the recovered primal solution.

    python examples/set_cover.py [ROWS COLUMNS]

Choose columns of least total cost so that each row is covered. Pricing the rows with u >= 0 leaves
a problem that is solved by inspection, and whose value is a lower bound for any u.
"""

import argparse

import numpy as np
from scipy import sparse

import subgrad as sg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("rows", type=int, nargs="?", default=150)
parser.add_argument("columns", type=int, nargs="?", default=1500)
arguments = parser.parse_args()

rng = np.random.default_rng(0)
covers = rng.random((arguments.rows, arguments.columns)) < 0.03
covers[np.arange(arguments.rows), rng.integers(arguments.columns, size=arguments.rows)] = True
covers = sparse.csr_array(covers, dtype=float)
costs = rng.integers(1, 101, arguments.columns).astype(float)


def bound(prices):
    """The bound, its supergradient, and the columns that attain it."""
    reduced_costs = costs - prices @ covers
    chosen = (reduced_costs < 0).astype(float)
    return prices.sum() + reduced_costs @ chosen, 1 - covers @ chosen, chosen


def rounded(fractions):
    """Starting from all columns, drop those that are not needed, the least favoured first."""
    chosen, counts = np.ones(len(costs), dtype=bool), covers.sum(axis=1)
    by_column = covers.tocsc()
    for column in np.lexsort((-costs, fractions)):
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
        if (counts[rows] > 1).all():
            counts[rows] -= 1
            chosen[column] = False
    return chosen


dual = sg.oracle(bound, sg.Variable(arguments.rows, lower=0, name="prices"), concave=True)
problem = sg.Problem(sg.Maximize(dual))

if __name__ == "__main__":
    result = problem.solve()
    fractions = result.recovered(dual)
    # Many fractions are tied, so try the ties in several orders.
    tries = (rounded(fractions + 0.2 * rng.random(len(costs)) / costs) for _ in range(20))
    cover = min(tries, key=costs.dot)
    print(f"{result.status} after {result.nfev} calls")
    print(f"lower bound      {result.fun:.4f}")
    print(f"fractional cover {costs @ fractions:.4f}, covering {(covers @ fractions).min():.6f}")
    print(f"rounded cover    {costs @ cover:.4f}, with {cover.sum()} columns")
