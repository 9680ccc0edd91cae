"""A textbook level method (Lemaréchal, Nemirovskii and Nesterov 1995), as a peer on `Flows`."""

import cvxpy as cp
import numpy as np
from scipy import sparse


def level_values(flows, most_rounds, is_done):
    """The best value after each round. The level is halfway between the two bounds."""
    count, edges = len(flows.oracles), flows.edges
    shares, heights = cp.Variable((count, edges), nonneg=True), cp.Variable(count)
    rows, values = [cp.sum(shares, axis=0) <= 1], []
    point = centre = np.tile(flows.start, (count, 1))
    while len(values) < most_rounds:
        costs, slopes = zip(
            *(fn(z) for fn, z in zip(flows.oracles, point, strict=True)), strict=True
        )
        centre = point if sum(costs) < min(values, default=np.inf) else centre
        values.append(min([sum(costs), *values]))
        if is_done(values[-1]):
            break
        cuts = sparse.block_diag([[np.where(np.abs(g) > 1e-8, g, 0)] for g in slopes], format="csr")
        cuts.eliminate_zeros()
        rows.append(costs + cuts @ cp.vec(shares - point, order="C") <= heights)
        bound = cp.Problem(cp.Minimize(cp.sum(heights)), rows).solve(cp.CLARABEL)
        level = cp.sum(heights) <= (values[-1] + bound) / 2
        cp.Problem(cp.Minimize(cp.sum_squares(shares - centre)), [*rows, level]).solve(cp.CLARABEL)
        point = shares.value.clip(0, 1)
    return values
