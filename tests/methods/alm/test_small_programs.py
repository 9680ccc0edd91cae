"""Degenerate programs with small integer data, where ties, slacks and empty rows are the rule."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import subgrad as sg


def integers(rng, *shape):
    return rng.integers(-2, 3, shape) * (rng.random(shape) < rng.uniform(0.3, 1))


def check_linear_program(seed):
    rng = np.random.default_rng(seed)
    n, m, k = rng.integers(1, 9), rng.integers(1, 8), rng.integers(1, 4)
    A, E, c, point = integers(rng, m, n), integers(rng, k, n), integers(rng, n), integers(rng, n)
    b, e = A @ point + rng.choice([-1, 0, 0, 0, 1, 2], m), E @ point
    lower, upper = (point + side * rng.choice([0, 1, 3, np.inf, np.inf], n) for side in (-1, 1))
    data = A, b, E, e, np.column_stack([lower, upper])
    x = sg.Variable(n, lower, upper)
    constraints = [sparse.csr_array(A) @ x <= b, E @ x == e]
    result = sg.Problem(c @ x, constraints).solve()
    if not linprog(np.zeros(n), *data).success:
        assert result.status == "infeasible"
    elif not (expected := linprog(c, *data)).success:
        assert (result.status, result.infeasibility <= 1e-6) == ("unbounded", True)
    else:
        assert result.status == "optimal"
        assert result.fun == pytest.approx(expected.fun, rel=2e-6, abs=2e-6)
        y, z = map(result.dual, constraints)
        reduced = np.round(c + y @ A + z @ E, 9)
        cheapest = np.where(reduced > 0, lower, np.where(reduced < 0, upper, 0))
        assert reduced @ cheapest - y @ b - z @ e == pytest.approx(expected.fun, rel=1e-5, abs=1e-5)
    return result.status


def test_linear_programs_and_their_duals_match_highs():
    statuses = {check_linear_program(seed) for seed in range(150)}
    assert statuses == {"optimal", "infeasible", "unbounded"}
