import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint
from sklearn import linear_model

from subgrad.estimators import QuantileRegressor
from tests.estimators.references import TIGHT, pinball_objective, pinball_optimum, regression_data

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def assert_reaches(optimum, model, X, y, weights=None):
    value = pinball_objective(model, X, y, weights)
    assert value == pytest.approx(optimum, rel=1e-6, abs=1e-8)
    assert model.result_.fun == pytest.approx(value, rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_matches_scikit_learn(seed):
    rng = np.random.default_rng(seed)
    X, y = regression_data(seed=seed)
    X = X * 10.0 ** rng.integers(-2, 4, X.shape[1])
    weights = rng.integers(0, 4, len(y)) if seed % 2 else None
    parameters = {
        "quantile": rng.choice([0.01, 0.3, 0.5, 0.9]),
        "alpha": rng.choice([0, 0.01, 1]),
        "fit_intercept": seed % 3 > 0,
    }
    peer = linear_model.QuantileRegressor(**parameters).fit(X, y, weights)
    model = QuantileRegressor(**parameters).fit(X, y, weights)
    assert_reaches(pinball_objective(peer, X, y, weights), model, X, y, weights)


@pytest.mark.parametrize("unit", [1e-9, 1e-4, 1e9])
def test_the_unit_of_y_does_not_matter(unit):
    X, y = regression_data()
    model = QuantileRegressor(alpha=0).fit(X, y * unit)
    assert pinball_objective(model, X, y * unit) / unit == pytest.approx(pinball_optimum(X, y))


def test_memory_is_linear_in_the_rows():
    X, y = regression_data(100_000, 2)
    QuantileRegressor(alpha=0).fit(X[:100], y[:100])  # compiling takes memory of its own
    tracemalloc.start()
    try:
        model = QuantileRegressor(alpha=0).fit(X, y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100 * y.nbytes
    assert np.mean(y > model.predict(X)) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("kind", ["all dummies", "constant column", "zero column", "wide"])
def test_a_design_without_full_rank(kind):
    X, y = regression_data(30, 45 if kind == "wide" else 3)
    extra = {
        "all dummies": np.eye(3)[np.arange(30) % 3],
        "constant column": np.full((30, 1), 7.0),
        "zero column": np.zeros((30, 1)),
        "wide": np.empty((30, 0)),
    }
    X = np.hstack([X, extra[kind]])
    assert_reaches(pinball_optimum(X, y), QuantileRegressor(alpha=0).fit(X, y), X, y)


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array, sparse.lil_array])
def test_sparse_and_dense_agree(container):
    X, y = regression_data()
    X[np.abs(X) < 0.8] = 0
    model = QuantileRegressor(alpha=0.01).fit(container(X), y)
    assert_reaches(QuantileRegressor(alpha=0.01).fit(X, y).result_.fun, model, X, y)
    np.testing.assert_allclose(model.predict(container(X)), model.predict(X))


def test_every_row_count_from_2_to_100():
    for rows in range(2, 101):
        X, y = regression_data(rows, 2, seed=rows)
        peer = linear_model.QuantileRegressor(alpha=0).fit(X, y)
        assert_reaches(pinball_objective(peer, X, y), QuantileRegressor(alpha=0).fit(X, y), X, y)


def test_a_bound_holds_the_slope():
    x = np.arange(11.0)
    model = QuantileRegressor(alpha=0, bounds=(0, None)).fit(x[:, None], -x)
    assert 0 <= model.coef_[0] < 1e-9
    assert model.intercept_ == pytest.approx(-5)


def test_bounds_and_constraints_match_clarabel():
    X, y = regression_data()
    rows = LinearConstraint([[1, 1, 1, 1], [1, -1, 0, 0]], [1, 0.3], [1, 2])
    model = QuantileRegressor(quantile=0.7, alpha=0.02, bounds=(0, 0.6), constraints=rows).fit(X, y)

    def restrict(coef):
        difference = coef[0] - coef[1]
        return [coef >= 0, coef <= 0.6, sum(coef) == 1, difference >= 0.3, difference <= 2]

    assert_reaches(pinball_optimum(X, y, 0.7, 0.02, restrict), model, X, y)
    assert model.coef_.sum() == pytest.approx(1)


@pytest.mark.external
@pytest.mark.parametrize(
    ("name", "target", "quantile"),
    [
        ("engel.csv", "foodexp", 0.1),
        ("winequality-white.csv", "quality", 0.5),
        ("housing.csv", "median_house_value", 0.75),
    ],
)
def test_public_data_matches_scikit_learn(shared_data, name, target, quantile):
    frame = pd.read_csv(shared_data / "ml" / name, sep=None, engine="python").dropna()
    y = frame.pop(target).to_numpy()
    X = pd.get_dummies(frame, dtype=float)
    peer = linear_model.QuantileRegressor(quantile=quantile, alpha=0, solver="highs-ipm").fit(X, y)
    model = QuantileRegressor(quantile=quantile, alpha=0).fit(X, y)
    assert_reaches(pinball_objective(peer, X, y), model, X, y)


@pytest.mark.parametrize("weighted", [False, True])
def test_several_quantiles_are_the_separate_fits(weighted):
    X, y = regression_data(121)
    weights = np.random.default_rng(0).uniform(1, 2, len(y)) if weighted else None
    levels = [0.9, 0.13, 0.5, 0.13, 0.31]
    model = QuantileRegressor(quantile=levels, alpha=0.01).fit(X, y, weights)
    assert model.predict(X).shape == (121, 5) and len(model.result_) == 5
    for column, level in enumerate(levels):
        peer = linear_model.QuantileRegressor(quantile=level, alpha=0.01).fit(X, y, weights)
        np.testing.assert_allclose(model.predict(X)[:, column], peer.predict(X), atol=1e-4)
    assert QuantileRegressor(quantile=[0.5]).fit(X, y).coef_.shape == (1, 4)


def test_each_quantile_helps_the_next():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (30_000, 3))
    y = X.sum(axis=1) + (1 + X[:, 0]) * rng.normal(size=len(X))
    levels = np.arange(1, 10) / 10
    together = QuantileRegressor(quantile=levels, alpha=0).fit(X, y).result_
    apart = [QuantileRegressor(quantile=q, alpha=0).fit(X, y).result_ for q in levels]
    assert [r.fun for r in together] == pytest.approx([r.fun for r in apart], rel=1e-12)
    assert sum(r.nit for r in together) < 0.8 * sum(r.nit for r in apart)


@pytest.mark.parametrize(("rows", "step"), [(60, 0.1), (6000, 0.002)])
def test_non_crossing_matches_clarabel(rows, step):
    X, y = regression_data(rows, 3)
    levels = 0.5 + step * np.arange(3)
    free = QuantileRegressor(quantile=levels, alpha=0).fit(X, y)
    assert np.diff(free.predict(X)).min() < -1e-3
    model = QuantileRegressor(quantile=levels[::-1], alpha=0, non_crossing=True).fit(X, y)
    fitted = model.predict(X)[:, ::-1]
    assert np.diff(fitted).min() >= 0

    scores = np.column_stack([X, np.ones(rows)]) @ cp.Variable((4, 3))
    residuals = y[:, None] - scores
    loss = cp.sum(cp.abs(residuals)) / 2 + cp.sum(residuals @ (levels - 0.5))
    optimum = cp.Problem(cp.Minimize(loss), [scores[:, :2] <= scores[:, 1:]]).solve(**TIGHT)
    own = y[:, None] - fitted
    assert np.maximum(levels * own, (levels - 1) * own).sum() == pytest.approx(optimum, rel=1e-7)


@pytest.mark.parametrize("quantile", [[], [0.5, 1.0], [[0.1, 0.2]], ["0.5"], [np.nan]])
def test_bad_quantiles_are_refused(quantile):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        QuantileRegressor(quantile=quantile).fit(*regression_data())
