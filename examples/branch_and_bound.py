"""Branch and bound on a Lagrangian bound, which prunes with `target` and keeps its cuts.

    python examples/branch_and_bound.py

The problem and the subproblems are those of assignment_bound.py. A node forbids some pairs of an
agent and a job. It does so by offering that agent nothing for that job, so the oracles are the same
functions at every node, and their cuts stay true. It needs highspy.
"""

import numpy as np
from assignment_bound import Profit, instance

import subgrad as sg

costs, needs, capacities = instance(agents=3, jobs=9, seed=14)
prices, offers = sg.Variable(costs.shape[1]), sg.Variable(costs.shape, lower=0)
agents = map(Profit, costs, needs, capacities)
profits = [sg.oracle(agent, offers[i], inexact=True) for i, agent in enumerate(agents)]
bound = sg.Maximize(sg.sum(prices) - sum(profits))


def search():
    """The least cost, an assignment that has it, and the rounds of calls at each node."""
    incumbent, assignment, rounds = costs.max(axis=0).sum() + 1, None, []
    nodes = [(np.ones(costs.shape, dtype=bool), None)]
    while nodes:
        allowed, parent = nodes.pop()
        problem = sg.Problem(bound, [(offers - prices)[allowed] == 0])
        # Costs are whole numbers, so a bound above incumbent - 1 prunes the node. That includes a
        # node with no assignment, whose bound rises without end.
        result = problem.solve(warm_start=parent, keep_cuts=True, target=incumbent - 0.99)
        rounds.append(result.nfev)
        if result.status == "target_reached":
            continue
        shares = np.array([result.recovered(profit) for profit in profits])
        agent, job = np.unravel_index(np.argmin(abs(shares - 0.5)), shares.shape)
        if abs(shares[agent, job] - 0.5) > 0.499:
            incumbent, assignment = (costs * shares.round()).sum(), shares.argmax(axis=0)
            continue
        without, only = allowed.copy(), allowed.copy()
        without[agent, job], only[:, job] = False, np.arange(len(costs)) == agent
        nodes += [(without, result), (only, result)]
    return incumbent, assignment, rounds


if __name__ == "__main__":
    least, assignment, rounds = search()
    print(f"the least cost is {least:.0f}, with the jobs at agents {assignment}")
    print(f"{rounds[0]} rounds of calls at the root, and {rounds[1:]} at the other nodes")
