"""MAD8 (Lukšan and Vlček, report V-798, 2000). It is not convex, so it has to be an oracle."""

import numpy as np

from subgrad.arrays import Array
from subgrad.catalog.entry import Entry
from subgrad.compiled import kernel
from subgrad.model.atoms.oracle import NonconvexOracle
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem


@kernel("Tuple((float64, float64[::1]))(float64[::1])")
def _largest_residual(x: Array) -> tuple[float, Array]:
    """The largest of 38 pieces |Σx − 1 + xᵢ(c·xᵢ − 1)|, with c alternating between 2 and 1."""
    total = -1.0
    for entry in x:
        total += entry
    largest, chosen, chosen_factor = 0.0, 0, 2.0
    for piece in range(38):
        i, factor = (piece + 1) // 2, 2.0 - piece % 2
        residual = total + x[i] * (factor * x[i] - 1)
        if abs(residual) > abs(largest) or residual != residual:
            largest, chosen, chosen_factor = residual, i, factor
    sign = np.sign(largest)
    subgradient = np.empty(len(x))
    for j in range(len(x)):
        subgradient[j] = sign
    subgradient[chosen] *= 2 * chosen_factor * x[chosen]
    return abs(largest), subgradient


def mad8() -> Entry:
    """The largest of 38 absolute quadratics in 20 variables, under 10 rows. Not convex."""
    x = Variable(20)
    problem = Problem(
        NonconvexOracle(_largest_residual, x, size=None).expression(), [x[:10] >= 0.5]
    )
    return Entry(problem, np.zeros(20), 0.50694799, feasible_point=np.full(20, 0.5))
