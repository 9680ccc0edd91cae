"""A two-stage stochastic program whose recourse is incomplete.

    python examples/two_stage.py

Build capacity at some plants now. Then the demands become known, and must be met by shipping from
the plants. With too little capacity they cannot be, so the worst scenario sets the total.
"""

import numpy as np
from scipy import sparse

import subgrad as sg

PLANTS, TOWNS, SCENARIOS = 6, 10, 500

rng = np.random.default_rng(0)
building = rng.uniform(3, 6, PLANTS)
shipping = rng.uniform(1, 9, (PLANTS, TOWNS))
demands = rng.gamma(4.0, 5.0, (SCENARIOS, TOWNS))

# The rows: what leaves each plant less its capacity is at most 0, and each town gets its demand.
leaving = sparse.kron(sparse.eye_array(PLANTS), np.ones((1, TOWNS)))
arriving = sparse.kron(np.ones((1, PLANTS)), sparse.eye_array(TOWNS))
W, T = sparse.vstack([leaving, arriving]), -np.eye(PLANTS + TOWNS, PLANTS)
row_lower = np.hstack([np.full((SCENARIOS, PLANTS), -np.inf), demands])
row_upper = np.hstack([np.zeros((SCENARIOS, PLANTS)), demands])

capacity = sg.Variable(PLANTS, lower=0, name="capacity")
expected_shipping = sg.recourse(capacity, shipping.ravel(), W, T, row_lower, row_upper)
problem = sg.Problem(building @ capacity + expected_shipping)

if __name__ == "__main__":
    result = problem.solve()
    print(f"{result.status} after {result.nfev} rounds of {SCENARIOS} scenarios")
    print(f"the expected cost is between {result.lower_bound:.4f} and {result.upper_bound:.4f}")
    print("capacities", result.value(capacity).round(1))
    flows = result.recovered(expected_shipping).reshape(SCENARIOS, PLANTS, TOWNS)
    print("mean output", flows.sum(axis=2).mean(axis=0).round(1))
