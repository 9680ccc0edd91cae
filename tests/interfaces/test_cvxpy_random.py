"""Random compositions of CVXPY's atoms, through `solve`, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from subgrad.interfaces.cvxpy import solve
from tests.interfaces.cvxpy_twins import by_clarabel, squares

STEPS = [
    cp.abs, cp.pos, cp.neg, cp.square, cp.huber, cp.logistic, cp.cumsum, cp.cummax, cp.sqrt,
    cp.inv_pos, cp.entr, cp.log1p, cp.norm1, cp.norm, cp.max, cp.min, cp.log_sum_exp, cp.geo_mean,
    cp.sum_squares, cp.mean, cp.harmonic_mean, cp.xexp,
    lambda e: cp.exp(e / 3), lambda e: cp.pnorm(e, 3), lambda e: -e, lambda e: e + 1,
    lambda e: 2 - e, lambda e: cp.power(e, 0.3), lambda e: cp.minimum(e, 1), lambda e: e[::2],
    lambda e: cp.sum_largest(e, 1.5), lambda e: cp.quad_over_lin(e, 2),
]  # fmt: skip
JOINS = [cp.maximum, cp.minimum, cp.kl_div, lambda a, b: a + b, lambda a, b: cp.hstack([a, b])]


def tree(rng, leaves, depth):
    """A vector that follows the DCP rules. The values of the leaves are within its domain."""
    if not depth:
        leaf = leaves[rng.integers(len(leaves))]
        return leaf if rng.random() < 0.5 else rng.normal(size=(4, 4)) @ (leaf - 1) + 1
    below, other = tree(rng, leaves, depth - 1), tree(rng, leaves, rng.integers(depth))
    while True:
        if rng.random() < 0.3 and below.size in (1, other.size):
            e = JOINS[rng.integers(len(JOINS))](below, other)
        else:
            e = STEPS[rng.integers(len(STEPS))](below)
        e = cp.vec(e, order="C")
        with np.errstate(all="ignore"):
            if (
                e.is_dcp()
                and all(each.value(0) for each in e.domain)
                and np.abs(e.value).max() < 50
            ):
                return e


def random_problem(seed, is_oracle):
    rng, inside = np.random.default_rng(seed), np.linspace(0.9, 1.1, 4)
    leaves = [cp.Variable(4, value=inside), cp.Variable(4, nonneg=True, value=inside)]
    terms = [tree(rng, leaves, rng.integers(1, 4)) for _ in range(3)]
    first, second, third = (e if e.is_convex() else -e for e in terms)
    constraints = [third <= third.value + 0.3, cp.sum(leaves[0] + leaves[1]) == 8]
    distance = squares(cp.hstack(leaves) - 1 - rng.normal(size=8), is_oracle)
    for leaf in leaves:
        leaf.value = None
    return cp.Problem(cp.Minimize(cp.mean(first) + cp.mean(second) + distance), constraints)


def is_consistent(solved):
    """CVXPY's cones for a few atoms, such as sum_largest of one entry, miss its own values."""
    with np.errstate(all="ignore"):
        violations = [np.max(each.violation()) for each in solved.constraints]
        misses = [*violations, abs(solved.objective.value - solved.solution.opt_val)]
    return not any(miss > 1e-3 for miss in misses)


def faults(seeds, is_oracle):
    found = []
    for seed in seeds:
        reference = by_clarabel(random_problem(seed, False))
        if reference.status != cp.OPTIMAL or not is_consistent(reference):
            continue
        problem, best = random_problem(seed, is_oracle), reference.solution.opt_val
        try:
            solve(problem)
        except (cp.SolverError, ValueError, RuntimeError) as error:
            found.append((seed, str(error)))
            continue
        if problem.status != cp.OPTIMAL or abs(problem.value - best) > 2e-5 * (1 + abs(best)):
            found.append((seed, problem.status, problem.value, best))
    return found


@pytest.mark.parametrize("is_oracle", [False, True])
def test_a_few(is_oracle):
    assert faults(range(10), is_oracle) == []


@pytest.mark.trial
@pytest.mark.parametrize("is_oracle", [False, True])
def test_many(is_oracle):
    assert faults(range(10, 300), is_oracle) == []
