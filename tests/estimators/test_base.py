"""What both estimators promise."""

import pickle
from contextlib import nullcontext
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from subgrad.estimators import LinearSVC, QuantileRegressor
from tests.estimators.references import classification_data, regression_data

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(params=["quantile", "svm"])
def case(request):
    if request.param == "svm":
        return LinearSVC(), *classification_data()
    return QuantileRegressor(alpha=0.01), *regression_data()


@parametrize_with_checks([QuantileRegressor(), LinearSVC(), LinearSVC("l1", "squared_hinge")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_grid_search_over_a_pipeline(case):
    model, X, y = case
    name, useless, useful = ("C", 1e-6, 1) if isinstance(model, LinearSVC) else ("alpha", 1e3, 0)
    key = f"{type(model).__name__.lower()}__{name}"
    pipeline = make_pipeline(StandardScaler(), model)
    search = GridSearchCV(pipeline, {key: [useless, useful]}, cv=3, error_score="raise")
    assert search.fit(X, y).best_params_ == {key: useful}


def test_a_data_frame_lends_its_names_to_bounds(case):
    model, X, y = case
    frame = pd.DataFrame(X, columns=list("abcd"))
    model.set_params(bounds={"c": (5, 6)}).fit(frame, pd.Series(y))
    assert model.coef_.ravel()[2] == pytest.approx(5)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(frame[list("dcba")])


def test_a_warm_start_saves_iterations(case):
    model, X, y = case
    cold = model.set_params(warm_start=True).fit(X, y).result_
    warm = pickle.loads(pickle.dumps(model)).fit(X, y).result_
    assert warm.fun == pytest.approx(cold.fun)
    assert warm.nit < cold.nit / 2


@pytest.mark.parametrize(
    "change", ["features", "rows", "intercept", "constraints", "bounds", "method"]
)
def test_a_warm_start_survives_any_change(case, change):
    model, X, y = case
    model.set_params(warm_start=True).fit(X, y)
    X, y = (X[:, :2], y) if change == "features" else (X, y)
    X, y = (X[:70], y[:70]) if change == "rows" else (X, y)
    parameters = {
        "intercept": {"fit_intercept": False},
        "constraints": {"constraints": LinearConstraint(np.ones((1, 4)), 3, 3)},
        "bounds": {"bounds": (1, 2)},
        "method": {"method": "bundle"},
    }
    model.set_params(**parameters.get(change, {}))
    assert model.fit(X, y).result_.fun == pytest.approx(clone(model).fit(X, y).result_.fun, 1e-5)


@pytest.mark.parametrize(("method", "accuracy"), [("bundle", 2e-6), ("subgradient", 5e-2)])
def test_other_methods(case, method, accuracy):
    model, X, y = case
    optimum = model.fit(X, y).result_.fun
    with pytest.warns(ConvergenceWarning) if method == "subgradient" else nullcontext():
        result = model.set_params(method=method, max_iter=20_000).fit(X, y).result_
    assert result.method != "alm"
    assert result.fun == pytest.approx(optimum, rel=accuracy)


@pytest.mark.parametrize(
    ("parameters", "status"),
    [
        ({"max_iter": 1}, "iteration_limit"),
        ({"bounds": (0, 1), "constraints": LinearConstraint(np.ones((1, 4)), 5)}, "infeasible"),
    ],
)
def test_a_fit_that_is_not_optimal_warns(case, parameters, status):
    model, X, y = case
    with pytest.warns(ConvergenceWarning, match=status):
        model.set_params(**parameters).fit(X, y)
    assert model.result_.status == status


def test_ctrl_c_keeps_the_fit_and_reaches_the_caller(case, monkeypatch):
    model, X, y = case

    def press_ctrl_c(engine, steps):
        raise KeyboardInterrupt

    monkeypatch.setattr("subgrad.methods.alm.engine.Alm.advance", press_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert model.result_.status == "interrupted"


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf])
def test_bad_weights_are_refused(case, weight):
    model, X, y = case
    with pytest.raises(ValueError, match="finite and not negative"):
        model.fit(X, y, np.append(np.ones(len(y) - 1), weight))


def test_dask_arrays_are_fitted_and_predicted_without_gathering(case, monkeypatch):
    model, X, y = case
    weights = np.arange(len(y)) % 3
    in_memory = clone(model).fit(X, y, weights)

    def gather(array, *args, **kwargs):
        gathered = np.asarray(array.compute())
        assert gathered.size < len(y), "the rows of a Dask array were gathered"
        return gathered

    monkeypatch.setattr(da.Array, "__array__", gather)
    lazy_X = da.from_array(X, chunks=(50, 2))
    with dask.config.set(scheduler="synchronous"):
        model.fit(lazy_X, da.from_array(y, chunks=70), weights)
    assert model.result_.fun == pytest.approx(in_memory.result_.fun, rel=1e-6)
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("predict computed")):
        predicted = model.predict(lazy_X)
    np.testing.assert_allclose(predicted.compute(), model.predict(X))


def test_nan_in_a_dask_array_is_refused(case):
    model, X, y = case
    X[77, 1] = np.nan
    with pytest.raises(ValueError, match="contains NaN"):
        model.fit(da.from_array(X, chunks=50), y)


def test_changing_the_import_is_enough():
    X, y = classification_data()
    for ours, theirs in (
        (LinearSVC, svm.LinearSVC),
        (QuantileRegressor, linear_model.QuantileRegressor),
    ):
        assert ours(**theirs().get_params()).fit(X, y).result_.status == "optimal"
    with pytest.raises(ValueError, match="multi_class"):
        LinearSVC(multi_class="crammer_singer").fit(X, y)


def test_estimators_pickled_by_the_release_predict_the_same():
    with open(Path(__file__).with_name("released.pickle"), "rb") as file:
        X, pairs = pickle.load(file)
    for model, predicted in pairs:
        np.testing.assert_allclose(model.predict(X), predicted, rtol=1e-14)
        assert model.set_params(warm_start=True).fit(X, predicted).result_.status == "optimal"
        assert clone(model).get_params().keys() == type(model)().get_params().keys()
