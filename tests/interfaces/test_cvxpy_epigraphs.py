"""Tall losses written as linear programs: the variables go, and the whole answer comes back."""

import cvxpy as cp
import numpy as np
import pytest

from subgrad.interfaces.cvxpy import epigraphs, solve
from tests.interfaces.cvxpy_twins import assert_agree, by_clarabel

ROWS = 60
RNG = np.random.default_rng(0)
D, W, WEIGHTS = RNG.normal(size=(ROWS, 5)), RNG.normal(size=ROWS), RNG.uniform(1, 2, ROWS)
ONES = np.ones(ROWS)


@pytest.fixture(autouse=True)
def short_is_tall(monkeypatch):
    monkeypatch.setattr(epigraphs, "_LEAST_ROWS", ROWS)


# Each takes x, two long variables, and a third that is nonnegative.
REMOVABLE = {
    "LAD": lambda x, u, v, p: (cp.sum(u), [W - D @ x <= u, -u <= W - D @ x]),
    "quantile": lambda x, u, v, p: (WEIGHTS @ u, [D @ x - W <= 3 * u, W - D @ x <= u]),
    "parts": lambda x, u, v, p: (
        0.3 * cp.sum(p) + WEIGHTS @ v,
        [D @ x + 2 * p - 2 * v == W, v >= 0],
    ),
    "both parts": lambda x, u, v, p: (cp.sum(u + 2 * v), [D @ x - u == W - v, u >= 0, 3 * v >= 0]),
    "hinge": lambda x, u, v, p: (
        cp.mean(u) + cp.sum_squares(x),
        [cp.multiply(np.sign(W), D @ x) >= 1 - cp.multiply(WEIGHTS, u), u >= W / 9],
    ),
    "limits": lambda x, u, v, p: (
        -cp.sum(x) + cp.sum(p) / 99,
        [p >= D @ x - W, cp.sum(p) + cp.norm(x) <= 40, u >= -D @ x, u >= 0, cp.sum(u[:30]) <= 7],
    ),
}
NOT_REMOVABLE = {
    "wanted large": lambda x, u, v, p: (
        W @ p + cp.sum_squares(x),
        [p >= D @ x - W, cp.sum(p) <= 50],
    ),
    "capped": lambda x, u, v, p: (cp.sum(p), [p >= D @ x - W, p <= 4]),
    "in an atom": lambda x, u, v, p: (cp.sum_squares(p - 1), [p >= D @ x - W]),
    "in an equality": lambda x, u, v, p: (cp.sum(p), [p >= D @ x - W, p[0] == 9]),
    "two residuals": lambda x, u, v, p: (cp.sum(u), [u >= D @ x - W, u >= -D @ x]),
    "a dead zone": lambda x, u, v, p: (cp.sum(u), [u >= D @ x - W, u >= W - D @ x, u >= 0.1]),
    "parts with floors": lambda x, u, v, p: (cp.sum(p + v), [D @ x + p - v == W, v >= 0.5]),
    "chained": lambda x, u, v, p: (cp.sum(p + 2 * u), [u >= 0, p >= D @ x - W - u]),
}


def build(form):
    variables = [
        cp.Variable(5),
        cp.Variable(ROWS),
        cp.Variable(ROWS),
        cp.Variable(ROWS, nonneg=True),
    ]
    objective, constraints = form(*variables)
    return cp.Problem(cp.Maximize(-objective), constraints)


@pytest.mark.parametrize("name", REMOVABLE | NOT_REMOVABLE)
def test_value_point_and_duals(name):
    form = (REMOVABLE | NOT_REMOVABLE)[name]
    problem, reference = build(form), by_clarabel(build(form))
    for _ in range(2):
        solve(problem, tol=1e-8)
        assert_agree(problem, reference)
        assert all(np.max(each.violation()) <= 1e-6 for each in problem.constraints)
    solved = {slot.name for slot in problem.solver_stats.extra_stats._layout.slots}
    long = {each.name() for each in problem.variables() if each.size == ROWS}
    assert long & solved == (set() if name in REMOVABLE else long)


def test_the_duals_of_an_infeasible_problem_are_a_certificate():
    x, t = cp.Variable(5), cp.Variable(ROWS)
    above, below, limit = constraints = [D @ x - W <= t, W - D @ x <= t, cp.sum(t) <= 1]
    assert solve(cp.Problem(cp.Minimize(cp.sum(t)), constraints)) == np.inf
    y, z = above.dual_value / limit.dual_value, below.dual_value / limit.dual_value
    np.testing.assert_allclose(y + z, ONES, atol=1e-6)
    np.testing.assert_allclose((y - z) @ D, 0, atol=1e-5)
    assert min(y.min(), z.min()) >= 0 and (z - y) @ W > 1
