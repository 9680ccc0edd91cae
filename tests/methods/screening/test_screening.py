"""Screening against the same models solved whole, and against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

import subgrad as sg
from subgrad.methods.screening import sample
from tests.methods.screening.tall_models import (
    DATA,
    MODELS,
    quantile_model,
    regression,
    returns,
)

TOL = 1e-8
MOST_PASSES = 7


def assert_solved(problem, result, optimum):
    assert (result.status, result.method) == ("optimal", "screening")
    assert result.fun == pytest.approx(optimum, rel=5 * TOL, abs=5 * TOL)
    objective = getattr(problem.objective, "expression", problem.objective)
    assert result.value(objective) == pytest.approx(result.fun, rel=1e-12, abs=1e-12)
    slack = 2 * TOL * (1 + abs(optimum))
    assert result.lower_bound <= optimum + slack and result.upper_bound >= optimum - slack


def whole_optimum(problem):
    result = problem.solve("alm", tol=TOL)
    assert result.status == "optimal"
    return result.fun


@pytest.mark.parametrize("quantile", [0.5, 0.95])
@pytest.mark.parametrize("data", DATA)
def test_awkward_data(data, quantile):
    problem = quantile_model(*data(np.random.default_rng(3), 50_000), quantile)
    result = problem.solve(tol=TOL)
    assert_solved(problem, result, whole_optimum(problem))
    assert 3 <= result.nfev <= MOST_PASSES


@pytest.mark.parametrize("model", MODELS)
def test_models_with_constraints(model):
    problem = model(np.random.default_rng(3), 12_000)
    whole = problem.solve("clarabel" if "cvar_" in model.__name__ else "alm", tol=TOL)
    result = problem.solve(tol=TOL)
    assert whole.status == "optimal"
    assert_solved(problem, result, whole.fun)
    assert result.nfev <= MOST_PASSES
    for constraint in problem.constraints:
        np.testing.assert_allclose(result.dual(constraint), whole.dual(constraint), 1e-2, 1e-2)


@pytest.mark.trial
@pytest.mark.parametrize("seed", range(10, 20))
@pytest.mark.parametrize("data", DATA)
def test_fresh_seeds_and_shapes(data, seed):
    rng = np.random.default_rng(seed)
    quantile, rows = rng.choice([0.002, 0.1, 0.5, 0.8, 0.99]), int(10 ** rng.uniform(3.8, 5.3))
    problem = quantile_model(*data(rng, rows), quantile)
    assert_solved(problem, problem.solve(tol=TOL), whole_optimum(problem))


def test_coefficients_are_those_of_highs():
    X, y = regression(np.random.default_rng(0), 12_000, 3)
    dual = linprog(-y, A_eq=X.T, b_eq=np.zeros(3), bounds=(-0.7, 0.3), method="highs-ipm")
    result = sg.Problem(sg.sum(sg.pinball(y - X @ sg.Variable(3), 0.3))).solve()
    assert result.method == "screening"
    np.testing.assert_allclose(result.x, -dual.eqlin.marginals, atol=1e-9)


def test_a_band_that_is_far_too_narrow_costs_only_passes(monkeypatch):
    problem = quantile_model(*regression(np.random.default_rng(0), 20_000), 0.5)
    usual = problem.solve(tol=TOL)
    monkeypatch.setattr(sample, "_STANDARD_ERRORS", 0.05)
    result = problem.solve(tol=TOL)
    assert_solved(problem, result, usual.fun)
    assert result.nfev > usual.nfev


@pytest.mark.parametrize("shift", [0, 100])
def test_a_start_spares_the_sample_only_if_it_is_good(shift):
    problem = quantile_model(*regression(np.random.default_rng(0), 20_000), 0.5)
    cold = problem.solve(tol=TOL)
    warm = problem.solve(tol=TOL, x0=cold.x + shift)
    assert_solved(problem, warm, cold.fun)
    assert (warm.nit < cold.nit) == (shift == 0)


def test_infeasible_and_barely_feasible():
    X, y = regression(np.random.default_rng(0), 20_000)
    x = sg.Variable(4)
    error = sg.mean(abs(X @ x - y))
    least = sg.Problem(error).solve(tol=TOL).fun
    for limit, status in ((0.99 * least, "infeasible"), (1.01 * least, "optimal")):
        result = sg.Problem(x[0], [error <= limit]).solve()
        assert (result.status, result.method) == (status, "screening")


def test_a_sample_may_be_unbounded_where_the_model_is_not():
    X, y = regression(np.random.default_rng(0), 20_000, 2)
    X[:, 1] = np.arange(len(y)) == 777
    x = sg.Variable(2)
    bounded, unbounded = (sg.Problem(sg.norm1(X @ x - y) - gain * x[1]) for gain in (0.9, 1.1))
    assert_solved(bounded, bounded.solve(tol=TOL), whole_optimum(bounded))
    result = unbounded.solve()
    assert result.status == "unbounded" and "screening" in result.message


def test_a_matrix_inequality_keeps_its_dual():
    X, y = regression(np.random.default_rng(0), 12_000)
    S = sg.Variable((2, 2), symmetric=True)
    positive = S >> 0
    problem = sg.Problem(sg.mean(abs(X @ sg.vec(S) - y)), [positive])
    result, whole = problem.solve(), problem.solve("alm")
    assert result.method == "screening" and np.abs(whole.dual(positive)).max() > 0.01
    np.testing.assert_allclose(result.dual(positive), whole.dual(positive), atol=5e-3)


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 1}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_gives_an_honest_point(limit, status):
    R, _ = returns(np.random.default_rng(0), 20_000)
    w = sg.Variable(6, lower=0)
    loss = sg.sum_largest(-R @ w, 1000)
    result = sg.Problem(loss, [sg.sum(w) == 1]).solve(**limit)
    assert (result.status, result.method) == (status, "screening")
    assert result.fun == pytest.approx(result.value(loss)) and result.gap == np.inf


def test_what_is_not_tall_or_not_piecewise_linear_is_declined():
    X, y = regression(np.random.default_rng(0), 6000)
    x = sg.Variable(4)
    for objective in (sg.norm1(X[:100] @ x - y[:100]), sg.sum_squares(X @ x - y)):
        with pytest.raises(sg.ModelError, match="no tall sum"):
            sg.Problem(objective).solve("screening")
    beside_an_oracle = sg.norm1(X @ x - y) + sg.oracle(lambda z: (z @ z, 2 * z), x)
    with pytest.raises(sg.ModelError, match="cannot take oracle"):
        sg.Problem(beside_an_oracle).solve("screening")
