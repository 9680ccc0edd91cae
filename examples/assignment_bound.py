"""A Lagrangian bound for generalised assignment, with MIP subproblems that stop at a gap.

    python examples/assignment_bound.py

Give each job to one agent at least cost, within the agents' capacities. Once each job has a price,
an agent solves a knapsack problem of its own. It needs highspy.
"""

import highspy
import numpy as np

import subgrad as sg


class Profit:
    """The most that an agent can earn at given prices for the jobs: a convex function of those."""

    def __init__(self, costs, needs, capacity):
        self.costs, self.jobs, count = costs, np.arange(len(costs)), len(costs)
        self.solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("mip_rel_gap", 0.0)
        solver.addVars(count, np.zeros(count), np.ones(count))
        solver.changeColsIntegrality(count, self.jobs, [highspy.HighsVarType.kInteger] * count)
        solver.addRow(0, capacity, count, self.jobs, needs)
        solver.changeObjectiveSense(highspy.ObjSense.kMaximize)

    def __call__(self, prices, accuracy):
        solver, gains = self.solver, prices - self.costs
        solver.changeColsCost(len(gains), self.jobs, gains)
        solver.setOptionValue("mip_abs_gap", accuracy)
        solver.run()
        taken = np.round(solver.getSolution().col_value)
        # Any feasible choice gives a cut, and the solver's bound says how far off it may be.
        error = max(solver.getInfo().mip_dual_bound - gains @ taken, 0.0)
        return sg.Cut(gains @ taken, taken, error, primal=taken)


def instance(agents, jobs, seed=0):
    """Costs and needs for each agent and job, and capacities. Cheap assignments need more."""
    rng = np.random.default_rng(seed)
    needs = rng.integers(5, 26, (agents, jobs)).astype(float)
    costs = 40 - needs + rng.integers(-5, 6, needs.shape)
    return costs, needs, np.floor(0.8 * needs.sum(axis=1) / agents)


if __name__ == "__main__":
    costs, needs, capacities = instance(agents=3, jobs=12)
    prices = sg.Variable(costs.shape[1], name="prices")
    agents = map(Profit, costs, needs, capacities)
    profits = [sg.oracle(agent, prices, inexact=True) for agent in agents]
    result = sg.Problem(sg.Maximize(sg.sum(prices) - sum(profits))).solve(x0=costs.min(axis=0))
    shares = np.array([result.recovered(profit) for profit in profits])
    print(f"{result.status} after {result.nfev} rounds: no assignment costs under {result.fun:.4f}")
    print(f"a mixture of the agents' choices costs {(costs * shares).sum():.4f}")
