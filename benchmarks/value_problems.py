"""Seeded convex problems in SciPy's form with values alone, each with its optimum from Clarabel."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

# Functions of a residual, in NumPy and in CVXPY.
KINKED = {
    "largest": (lambda r: np.abs(r).max(), cp.norm_inf),
    "taxicab": (lambda r: np.abs(r).sum(), cp.norm1),
    "top three": (lambda r: np.sort(np.abs(r))[-3:].sum(), lambda r: cp.sum_largest(cp.abs(r), 3)),
    "hinge": (
        lambda r: np.maximum(r, 0).sum() + r @ r / 10,
        lambda r: cp.sum(cp.pos(r)) + cp.sum_squares(r) / 10,
    ),
    "quadratics": (
        lambda r: max(r[k::3] @ r[k::3] for k in range(3)),
        lambda r: cp.maximum(*(cp.sum_squares(r[k::3]) for k in range(3))),
    ),
}
SMOOTH = {
    "squares": (lambda r: r @ r, cp.sum_squares),
    "length": (np.linalg.norm, cp.norm2),
    "soft maximum": (
        lambda r: np.logaddexp.reduce(np.append(r, -r)),
        lambda r: cp.log_sum_exp(cp.hstack([r, -r])),
    ),
}
KINDS = ("kinked", "smooth", "ties at the start", "kinked constraints")


class ValueProblem(NamedTuple):
    kind: str
    arguments: dict  # of `minimize`
    optimum: float

    def error(self, x):
        """The larger of the relative excess and the violation."""
        rows = [-each["fun"](x) for each in self.arguments["constraints"]]
        excess = (self.arguments["fun"](x) - self.optimum) / max(1, abs(self.optimum))
        return max(0.0, excess, *rows)


def draw(seed, most_variables=30):
    rng, kind = np.random.default_rng(seed), KINDS[seed % 4]
    n = int(rng.integers(2, most_variables + 1))
    x, size = cp.Variable(n), 10 ** rng.uniform(-1, 1.5)
    centre, x0 = size * rng.normal(size=n), np.zeros(n)

    def function(families, centre, noise):
        numeric, symbolic = families[rng.choice(list(families))]
        A = rng.normal(size=(rng.integers(n + 2, 3 * n + 3), n)) * 10 ** rng.uniform(-0.5, 0.5, n)
        b = A @ centre + noise * rng.normal(size=len(A))
        return (lambda z: numeric(A @ z - b)), symbolic(A @ x - b)

    is_smooth = kind == "smooth" or (kind == "kinked constraints" and rng.random() < 0.5)
    loss, twin = function(SMOOTH if is_smooth else KINKED, centre, float(rng.random() < 0.9))
    ties = (kind == "ties at the start") * rng.uniform(0.1, 2)
    twin += ties * (cp.norm1(x) + cp.max(x) + cp.norm1(cp.diff(x)))
    unit = 10 ** rng.uniform(-1, 2)

    def fun(z):
        return unit * (
            loss(z) + (ties and ties * (np.abs(z).sum() + z.max() + abs(np.diff(z)).sum()))
        )

    arguments, rows = {"fun": fun, "x0": x0, "constraints": []}, []
    for _ in range(rng.integers(1, 3) * (kind == "kinked constraints")):
        limit, row = function(KINKED, x0, 0.0)  # every kink passes through the start
        level = rng.uniform(0.2, 0.8) * limit(centre)
        excess = {"type": "ineq", "fun": lambda z, f=limit, level=level: 1 - f(z) / level}
        arguments["constraints"].append(excess)
        rows.append(row / level <= 1)
    if rng.random() < 0.3:
        lower, upper = -size * rng.choice([0, 1, 5], n), size * rng.uniform(0.5, 5, n)
        arguments["bounds"] = list(zip(lower, upper, strict=True))
        rows += [x >= lower, x <= upper]
    problem = cp.Problem(cp.Minimize(twin), rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it often stops just short of these tolerances
        try:
            optimum = problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        except cp.SolverError:
            optimum = problem.solve(cp.CLARABEL, equilibrate_enable=False, max_step_fraction=0.8)
    return ValueProblem(kind, arguments, unit * optimum)
