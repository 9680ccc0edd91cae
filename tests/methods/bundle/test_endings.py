"""What a run says when it cannot end `optimal`, and what both master problems must agree on."""

import re
from functools import partial

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import expit

import subgrad as sg
from tests.methods.bundle.large.problems import Flows

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("slope", [1e-6, 1e-8])
def test_an_unrelated_atom_does_not_hide_a_slight_slope(slope, every_master):
    def valley(z):
        signs = np.sign(z - 1)
        signs[0] = slope * (slope * (z[0] - 1) > -0.01)
        return np.abs(z[1:] - 1).sum() + max(slope * (z[0] - 1), -0.01), signs

    x = sg.Variable(40)
    result = sg.Problem(sg.oracle(valley, x[:8]) + sg.norm1(x[8:])).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(-0.01, abs=1e-6))


def test_nor_a_fall_without_end_or_rows_that_meet_far_away(every_master):
    x, others = sg.Variable(2, lower=[1e-3, -np.inf]), sg.norm1(sg.Variable(40))
    falling = sg.oracle(lambda z: (-1e-7 * np.log(z[0]), -1e-7 / z), x[:1])
    assert "unbounded" in sg.Problem(falling + others).solve(x0={x: 1}).message
    a, b = np.array([0.6, 0.8]), np.array([-0.6 + 8e-13, -0.8 - 6e-13])
    y = sg.Variable(2)
    rows = [sg.oracle(lambda z: (a @ z, a), y) <= 0, sg.oracle(lambda z: (b @ z + 1, b), y) <= 0]
    assert sg.Problem(sg.norm1(y) + others, rows).solve().status != "infeasible"


@pytest.mark.parametrize("size", [None, 2])
def test_a_matrix_inequality_has_its_dual_matrix(size, every_master):
    C = np.random.default_rng(0).normal(size=(3, 3))
    X, C = sg.Variable((3, 3), symmetric=True), C + C.T

    def fn(Z):
        value, slope = np.sum((Z - C) ** 2), 2 * (Z - C)
        return (value, slope, Z) if size is None else ([value / 2] * 2, [slope / 2] * 2, Z)

    result = sg.Problem(sg.sum(sg.oracle(fn, X, size=size)), [X >> 0]).solve(tol=1e-8)
    values, vectors = np.linalg.eigh(C)
    np.testing.assert_allclose(
        result.dual(0), vectors * -2 * values.clip(max=0) @ vectors.T, atol=2e-3
    )


@pytest.mark.parametrize(("seed", "n"), [(0, 20), (1, 40), (2, 60)])
def test_a_smooth_row_that_just_cannot_hold_is_infeasible(seed, n):
    rng, x = np.random.default_rng(seed), sg.Variable(n)

    def loss(A):
        return sg.oracle(lambda w: (np.logaddexp(0, A @ w).mean(), expit(A @ w) @ A / len(A)), x)

    cost, row = loss(rng.normal(-0.1, size=(1000, n))), loss(rng.normal(-0.2, size=(3000, n)))
    least = sg.Problem(row).solve().fun
    assert sg.Problem(cost, [row <= 0.97 * least]).solve().status == "infeasible"
    assert sg.Problem(cost, [row <= 1.03 * least]).solve().status == "optimal"


def test_a_fall_without_end_is_seen_before_a_solver_would_read_x_as_infinite(every_master):
    def recourse(z):
        found = linprog([0.5], [[-1]], -z)
        return found.fun, -found.ineqlin.marginals

    x = sg.Variable(1, lower=0)
    result = sg.Problem(sg.oracle(recourse, x) - x[0]).solve()
    assert (result.status, "unbounded" in result.message) == ("stalled", True)


@pytest.mark.parametrize("x0", [None, [10, 10], [5, 0]])
def test_a_feasibility_cut_that_excludes_a_point_with_a_value_is_named(x0, every_master):
    def cost(z):
        return sg.Infeasible(4 - z.sum(), [-0.5, -0.5]) if z.sum() < 4 else (z @ [2, 3], [2, 3])

    result = sg.Problem(sg.oracle(cost, sg.Variable(2, 0, 100))).solve(x0=x0)
    assert result.status == "not_convex"
    assert "feasibility cut of oracle 'cost' excludes" in result.message


def test_an_oracle_that_returns_inf_is_told_of_infeasible():
    def cost(z):
        return (z @ [2, 3], [2, 3]) if z.sum() >= 4 else (np.inf, [0, 0])

    result = sg.Problem(sg.oracle(cost, sg.Variable(2, 0, 100))).solve(x0=9, max_iter=30)
    assert "Infeasible(" in result.message
    assert "max_iter" not in result.message


def rough_problem(seed):
    rng = np.random.default_rng(seed)
    A, costs = 1.0 * (rng.random((40, 300)) < 0.07), rng.uniform(1, 10, 300)

    def rough_dual(u):  # as from a MIP solver that stops at a relative gap of 1e-4
        reduced = costs - u @ A
        chosen, order = reduced < 0, np.argsort(np.abs(reduced))
        gap = 1e-4 * abs(u.sum() + reduced @ chosen)
        chosen[order[np.cumsum(np.abs(reduced[order])) < gap]] ^= True
        return u.sum() + reduced @ chosen, 1 - A @ chosen

    dual = sg.oracle(rough_dual, sg.Variable(40, 0, 10), concave=True)
    return sg.Problem(sg.Maximize(dual)), linprog(
        np.append(costs, [10] * 40),
        -np.c_[A, np.eye(40)],
        -np.ones(40),
        bounds=[(0, 1)] * 300 + [(0, None)] * 40,
    ).fun


def test_the_tol_that_noise_calls_for_passes():
    advice = 0
    for problem, optimum in map(rough_problem, range(6)):
        result, tol = problem.solve(), 1e-6
        if not result.success:
            assert (result.status, "error=" in result.message) == ("stalled", True)
            tol, advice = float(re.search(r"tol=(\S+) should pass", result.message)[1]), advice + 1
            result = problem.solve(tol=tol)
        assert tol <= 1e-2
        # The oracle's own values may be too high by its gap.
        assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=tol + 1e-4))
    assert advice >= 3


@pytest.mark.parametrize("seed", range(3))
def test_noise_near_zero_is_judged_against_the_sizes_of_the_whole_run(seed):
    flows = Flows(seed, edges=40, commodities=4)

    def noisy(fn, z):  # the same at the same point, as a solver's error is
        value, slope = fn(z)
        return value + 1.5e-5 * np.sin(1e9 * z.sum() + 2), slope

    flows.oracles = [partial(noisy, fn) for fn in flows.oracles]
    result = flows.problem().solve(tol=1e-4)
    assert (result.status, result.fun) == ("optimal", pytest.approx(flows.optimum(), rel=2e-4))
