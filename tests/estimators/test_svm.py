import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint
from sklearn import svm
from sklearn.datasets import load_breast_cancer, load_iris, load_svmlight_file

from subgrad.estimators import LinearSVC
from tests.estimators.references import TIGHT, classification_data, hinge_objective, hinge_optimum

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize("seed", range(10))
def test_matches_clarabel(seed):
    rng = np.random.default_rng(seed)
    X, signs = classification_data(seed=seed)
    X = X * 10.0 ** rng.integers(-2, 3, X.shape[1])
    C, weights = 10.0 ** rng.integers(-3, 3), rng.integers(0, 4, len(signs))
    model = LinearSVC(C=C).fit(sparse.csr_array(X) if seed % 2 else X, signs, weights)
    value = hinge_objective(model, X, signs, weights)
    assert value == pytest.approx(hinge_optimum(X, signs, C * weights), rel=1e-6)
    assert model.result_.fun == pytest.approx(value, rel=1e-9)


def test_the_intercept_is_not_penalised():
    model = LinearSVC(C=1e4).fit([[100], [101]], ["low", "up"])
    assert -model.intercept_[0] / model.coef_[0, 0] == pytest.approx(100.5, abs=1e-6)
    assert model.predict([[100.4], [100.6]]).tolist() == ["low", "up"]


def test_unscaled_breast_cancer():
    X, y = load_breast_cancer(return_X_y=True)
    model = LinearSVC().fit(X, y)
    assert hinge_objective(model, X, 2 * y - 1) == pytest.approx(48.8757, abs=1e-4)


def test_each_class_is_fitted_against_the_rest():
    X, y = load_iris(return_X_y=True)
    model = LinearSVC().fit(X, y)
    assert model.decision_function(X).shape == (150, 3)
    for label, result in zip(model.classes_, model.result_, strict=True):
        signs = np.where(y == label, 1, -1)
        assert result.fun == pytest.approx(hinge_optimum(X, signs), rel=1e-6)
        assert result.fun == pytest.approx(hinge_objective(model, X, signs, row=label))


@pytest.mark.parametrize("class_weight", ["balanced", {0: 3.0, 1: 0.5}])
@pytest.mark.parametrize("class_count", [2, 3])
def test_class_weights_mean_what_they_do_in_scikit_learn(class_weight, class_count):
    X, signs = classification_data()
    y = (signs > 0) * (1 + (class_count > 2) * (X[:, 0] > 0))
    weights = np.random.default_rng(1).uniform(0.5, 2, len(y))
    shared = {"C": 0.1, "class_weight": class_weight, "fit_intercept": False}
    peer = svm.LinearSVC(loss="hinge", tol=1e-9, max_iter=10**6, random_state=0, **shared)
    model = LinearSVC(**shared).fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, peer.fit(X, y, weights).coef_, atol=1e-4)


def test_bounds_and_constraints_match_clarabel():
    X, signs = classification_data()
    row = LinearConstraint(sparse.csr_array([[1.0, 1, 0, 0]]), ub=0.8)
    model = LinearSVC(bounds={2: (None, 0.1)}, constraints=[row]).fit(X, signs)
    optimum = hinge_optimum(X, signs, restrict=lambda w: [w[2] <= 0.1, w[0] + w[1] <= 0.8])
    assert optimum > 1.01 * hinge_optimum(X, signs)
    assert hinge_objective(model, X, signs) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("parameters", "y", "message"),
    [
        ({}, [1, 1, 1], "only one class"),
        ({}, [0.5, 1.5, 2.5], "continuous"),
        ({"class_weight": {"a": 2}}, [0, 1, 1], r"names \['a'\], but the classes are \[0, 1\]"),
        ({"class_weight": {0: -1}}, [0, 1, 1], "not negative"),
    ],
)
def test_bad_classes_are_named(parameters, y, message):
    with pytest.raises(ValueError, match=message):
        LinearSVC(**parameters).fit(np.eye(3), y)


@pytest.mark.external
def test_heart_matches_clarabel(shared_data):
    X, signs = load_svmlight_file(shared_data / "ml" / "heart_scale")
    value = hinge_objective(LinearSVC().fit(X, signs), X, signs)
    assert value == pytest.approx(hinge_optimum(X, signs), rel=1e-6)


@pytest.mark.parametrize("penalty", ["l1", "l2"])
@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_each_loss_and_penalty_matches_clarabel(loss, penalty):
    X, signs = classification_data(columns=12)
    w = cp.Variable(12)
    losses = cp.pos(1 - cp.multiply(signs, X @ w + cp.Variable()))
    total = cp.sum(losses) if loss == "hinge" else cp.sum_squares(losses)
    regulariser = cp.norm1(w) if penalty == "l1" else cp.sum_squares(w) / 2
    optimum = cp.Problem(cp.Minimize(0.1 * total + regulariser)).solve(**TIGHT)
    model = LinearSVC(penalty, loss, C=0.1).fit(X, signs)
    assert model.result_.fun == pytest.approx(optimum, rel=1e-7)
    np.testing.assert_array_equal(model.coef_[0] == 0, np.abs(w.value) < 1e-7)


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("unit", ["datetime64[ns]", "datetime64[D]", "timedelta64[ns]"])
def test_times_are_labels_too(unit, is_lazy):
    X, signs = classification_data()
    y = (20_000 + signs).astype(unit)
    plain = LinearSVC(class_weight={1: 3}).fit(X, signs)
    rows = da.from_array(X, (50, 4)) if is_lazy else X
    model = LinearSVC(class_weight={y.max(): 3}).fit(rows, y)
    np.testing.assert_array_equal(model.predict(rows), (20_000 + plain.predict(X)).astype(unit))
