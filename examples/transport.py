"""Shipping from plants to markets for the most profit, with overtime at a rising cost.

    python examples/transport.py

The duals say what one more unit of a plant's capacity, or of a market's demand, would earn.
"""

import numpy as np

import subgrad as sg

rng = np.random.default_rng(0)
margin = rng.uniform(1, 6, (4, 7))
supply, demand = rng.uniform(3, 6, 4), rng.uniform(3, 6, 7)

flow = sg.Variable(margin.shape, lower=0, name="flow")
overtime = sg.Variable(len(supply), lower=0, name="overtime")
capacity = sg.sum(flow, axis=1) <= supply + overtime
sales = sg.sum(flow, axis=0) <= demand
profit = sg.sum(margin * flow) - sg.sum_squares(overtime)
problem = sg.Problem(sg.Maximize(profit), [capacity, sales])

if __name__ == "__main__":
    print(problem)
    result = problem.solve()
    np.set_printoptions(precision=2, suppress=True)
    print(f"{result.status}: profit {result.fun:.4f}, shipping\n{result.value(flow)}")
    print(f"overtime          {result.value(overtime)}")
    print(f"worth of capacity {result.dual(capacity)}")
    print(f"worth of demand   {result.dual(sales)}")
