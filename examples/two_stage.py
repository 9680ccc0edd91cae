"""Benders decomposition of a two-stage stochastic program whose recourse is incomplete.

    python examples/two_stage.py

Build capacity at some plants now. Then the demands become known, and must be met by shipping from
the plants. With too little capacity they cannot be, and the subproblem gives a feasibility cut.
It needs highspy.
"""

import highspy
import numpy as np
from scipy import sparse

import subgrad as sg

PLANTS, TOWNS, SCENARIOS = 6, 10, 50

rng = np.random.default_rng(0)
building = rng.uniform(3, 6, PLANTS)
shipping = rng.uniform(1, 9, (PLANTS, TOWNS))
demands = rng.gamma(4.0, 5.0, (SCENARIOS, TOWNS))
# The rows: what leaves each plant, and what reaches each town.
leaving = sparse.kron(sparse.eye_array(PLANTS), np.ones((1, TOWNS)))
arriving = sparse.kron(np.ones((1, PLANTS)), sparse.eye_array(TOWNS))
flows = sparse.vstack([leaving, arriving], format="csr")


class ShippingCost:
    """The cheapest shipping in one scenario, as a function of the capacities.

    The solver is built on the first call and then kept, so each call starts from the last basis.
    It is left out of a pickle, so on a process pool each worker builds its own.
    """

    def __init__(self, demand):
        self.demand, self.solver = demand, None

    def __getstate__(self):
        return {"demand": self.demand, "solver": None}

    def __call__(self, capacity):
        solver = self.solver or self.build()
        solver.changeRowsBounds(PLANTS, np.arange(PLANTS), np.full(PLANTS, -np.inf), capacity)
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            return solver.getObjectiveValue(), solver.getSolution().row_dual[:PLANTS]
        # Farkas' lemma: wherever shipping is possible, ray @ (capacity, demand) <= 0.
        ray = solver.getDualRay()[2]
        return sg.Infeasible(ray @ np.append(capacity, self.demand), ray[:PLANTS])

    def build(self):
        self.solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("presolve", "off")  # which would find infeasibility with no ray
        solver.addVars(shipping.size, np.zeros(shipping.size), np.full(shipping.size, np.inf))
        solver.changeColsCost(shipping.size, np.arange(shipping.size), shipping.ravel())
        limits = np.append(np.zeros(PLANTS), self.demand)
        solver.addRows(
            len(limits), limits, limits, flows.nnz, flows.indptr, flows.indices, flows.data
        )
        return solver


capacity = sg.Variable(PLANTS, lower=0, name="capacity")
expected_shipping = sum(sg.oracle(ShippingCost(demand), capacity) for demand in demands) / SCENARIOS
problem = sg.Problem(building @ capacity + expected_shipping)

if __name__ == "__main__":
    result = problem.solve()
    print(f"{result.status} after {result.nfev} rounds of {SCENARIOS} subproblems")
    print(f"the expected cost is between {result.lower_bound:.4f} and {result.upper_bound:.4f}")
    print("capacities", result.value(capacity).round(1))
