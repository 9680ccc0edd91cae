"""Exact zeros under a 1-norm."""

import numpy as np
import pytest
from sklearn import linear_model

import subgrad as sg
from subgrad.estimators import QuantileRegressor


def two_effects(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    return X, 3 * X[:, 0] - 2 * X[:, 1] + rng.normal(size=rows)


@pytest.mark.parametrize("alpha", [0.1, 0.02, 10])
@pytest.mark.parametrize("seed", range(3))
def test_the_zeros_are_those_of_scikit_learn(alpha, seed):
    X, y = two_effects(301, 30, seed)
    X *= 10.0 ** (seed * np.random.default_rng(0).integers(-2, 3, 30))
    peer = linear_model.QuantileRegressor(alpha=alpha).fit(X, y)
    model = QuantileRegressor(alpha=alpha).fit(X, y)
    assert model.result_.status == "optimal"
    np.testing.assert_array_equal(model.coef_ == 0, peer.coef_ == 0)


@pytest.mark.parametrize("method", ["auto", "alm", "clarabel", "bundle"])
@pytest.mark.parametrize("is_constraint", [False, True])
def test_a_lasso_by_any_method(method, is_constraint):
    X, y = two_effects(80, 20)
    peer = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-14).fit(X, y).coef_
    x = sg.Variable(20)
    loss = sg.sum_squares(X @ x - y) / 160
    limit = [sg.norm1(x) <= np.abs(peer).sum()] * is_constraint
    objective = loss if is_constraint else loss + 0.1 * sg.norm1(x)
    result = sg.Problem(objective, limit).solve(method, tol=1e-8)
    assert result.status == "optimal" and result.gap <= 1e-8
    assert result.fun == pytest.approx(result.value(objective), rel=1e-14)
    np.testing.assert_array_equal(result.x == 0, peer == 0)


def test_a_tall_fit_with_a_weighted_norm_of_part_of_a_matrix():
    X, y = two_effects(20_000, 6)
    W = sg.Variable((2, 3))
    penalty = sg.norm1(sg.multiply([0.1, 0.2, 0.3], W[1]))
    result = sg.Problem(sg.mean(abs(X @ sg.vec(W) - y)) + penalty).solve()
    assert result.method == "screening"
    assert (result.value(W) == 0).tolist() == [[False] * 3, [True] * 3]


def test_a_small_entry_that_is_needed_stays():
    x = sg.Variable(3)
    objective = 1e9 * abs(x[0] - 1e-9) + sg.sum_squares(x[1:] - [0.2, 4]) + sg.norm1(x)
    for problem in (sg.Problem(objective), sg.Problem(objective, [1e9 * x[0] >= 1])):
        result = problem.solve()
        assert result.status == "optimal"
        assert result.x[0] == pytest.approx(1e-9, rel=1e-3) and result.x[1] == 0
