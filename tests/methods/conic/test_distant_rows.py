"""Bounds and rows with huge constants, which users write in place of none."""

import numpy as np
import pytest
from scipy.optimize import linprog

import subgrad as sg

engines = pytest.mark.parametrize("method", ["auto", "clarabel", "alm", "interior_point"])
RNG = np.random.default_rng(0)
A, G, c = RNG.random((30, 50)), RNG.random((70, 50)), RNG.random(50)
b = A @ RNG.random(50)


@engines
@pytest.mark.parametrize("big", [1e9, 1e12, 1e15, 1e30])
def test_idle_bounds_and_rows_change_nothing(method, big):
    x, expected = sg.Variable(50, 0, big), linprog(c, A_eq=A, b_eq=b)
    idle, rows = G @ x <= big, A @ x == b
    result = sg.Problem(c @ x, [idle, rows]).solve(method)
    assert result.status == "optimal" and result.fun == pytest.approx(expected.fun, rel=1e-6)
    np.testing.assert_allclose(result.dual(rows), -expected.eqlin.marginals, atol=1e-3)
    assert not result.dual(idle).any()
    assert sg.Problem(c @ x, [idle, A @ x == -b]).solve(method).status == "infeasible"


@engines
@pytest.mark.parametrize("big", [1e12, 1e30])
def test_an_idle_bound_beside_a_sparse_matrix_inequality(method, big, capfd):
    """Each link of a path adds its weight to both ends, in the least diagonal above it."""
    links, y = np.random.default_rng(0).normal(size=13), sg.Variable(14)
    T = np.diag(links, 1) + np.diag(links, -1)
    result = sg.Problem(sg.sum(y), [sg.diag(y) >> T, y <= big]).solve(method)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(2 * np.abs(links).sum(), rel=1e-5)
    assert "panicked" not in capfd.readouterr().err


@engines
@pytest.mark.parametrize("is_bound", [True, False])
def test_a_huge_bound_that_binds_is_not_taken_for_none(method, is_bound):
    x = sg.Variable(3, 0, 1e9 if is_bound else None)
    rows = [x[0] - x[1] <= 1, x[2] >= 1] + [x <= 1e9] * (not is_bound)
    result = sg.Problem(x[2] - x[0], rows).solve(method)
    assert result.status == "optimal" and result.fun == pytest.approx(-1e9, rel=1e-6)
    free = sg.Problem(x[2] - x[0] - sg.Variable(lower=0), rows).solve(method)
    assert free.status == "unbounded"
