"""Rounds on large polyhedral problems, against a textbook level method."""

import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.harness import Report, Table
from tests.methods.bundle.large.problems import Flows, calls_to

METHOD = """\
Commodities share the edges of a random network, and each one's best revenue is an oracle of its
shares. Both methods start from equal shares. The peer is the level method of Lemaréchal,
Nemirovskii and Nesterov (1995), with Clarabel for its subproblems. Errors are relative to HiGHS's
optimum of the whole program. The figures are rounds of calls, with the peer's in brackets."""
SIZES = [
    (200, 5), (130, 10), (400, 4), (250, 8), (700, 4), (550, 6), (1200, 3), (1000, 5), (1800, 4),
    (2500, 4),
]  # fmt: skip
ERRORS = 1e-2, 1e-4


def run(quick: bool) -> Report:
    rows, ratios = [], []
    for seed, (edges, commodities) in enumerate([(50, 4)] if quick else SIZES, 7000):
        flows, ours = Flows(seed, edges, commodities), []
        optimum, problem = flows.optimum(), flows.problem()
        target = optimum + ERRORS[-1] * abs(optimum)
        problem.solve(
            x0=dict.fromkeys(flows.shares, flows.start),
            target=target,
            max_iter=150,
            callback=lambda now, ours=ours: ours.extend([now.fun] * (now.nfev - len(ours))),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            theirs = level_values(flows, 150, target)
        pairs = [[calls_to(each, optimum, error) for each in (ours, theirs)] for error in ERRORS]
        ratios.append([a / b for a, b in pairs])
        rows.append([f"{edges * commodities:,}", f"{edges:,}", *(f"{a} ({b})" for a, b in pairs)])
        print(rows[-1], flush=True)
    for name, figures in (
        ("geometric mean", np.exp(np.log(ratios).mean(axis=0))),
        ("worst", np.max(ratios, axis=0)),
    ):
        rows.append([f"ratio, {name}", "", *(f"{each:.2f}" for each in figures)])
    table = Table("", ["variables", "rows", "to 1%", "to 1e-4"], rows)
    return Report("Shared flows", METHOD, tables=[table], packages=["clarabel"])


def level_values(flows, most_rounds, target):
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
        if values[-1] <= target:
            break
        cuts = sparse.block_diag([[np.where(np.abs(g) > 1e-8, g, 0)] for g in slopes], format="csr")
        cuts.eliminate_zeros()
        rows.append(costs + cuts @ cp.vec(shares - point, order="C") <= heights)
        bound = cp.Problem(cp.Minimize(cp.sum(heights)), rows).solve(cp.CLARABEL)
        level = cp.sum(heights) <= (values[-1] + bound) / 2
        cp.Problem(cp.Minimize(cp.sum_squares(shares - centre)), [*rows, level]).solve(cp.CLARABEL)
        point = shares.value.clip(0, 1)
    return values
