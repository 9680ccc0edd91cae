"""Coordinate descent against Clarabel and liblinear."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from sklearn import svm

import subgrad as sg
from subgrad.estimators import LinearSVC
from subgrad.methods.coordinate import engine
from subgrad.methods.coordinate.penalised import penalised
from tests.estimators.references import TIGHT

METHOD = "coordinate_descent"
LOSSES = {
    "hinge": lambda m, s, y: m.pos(1 - m.multiply(np.sign(y), s)),
    "squared hinge": lambda m, s, y: m.square(m.pos(1 - m.multiply(np.sign(y), s))),
    "absolute": lambda m, s, y: m.abs(s - y),
    "square": lambda m, s, y: m.square(y - s),
}
CASES = [(loss, "l2") for loss in LOSSES] + [("squared hinge", "l1"), ("square", "l1")]


def documents(seed, rows=120, columns=600):
    rng = np.random.default_rng(seed)
    X = sparse.random_array((rows, columns), density=0.03, rng=rng, format="lil")
    X[3], X[5] = 0, X[4]  # an empty document, and one given twice
    X = sparse.csr_array(X)
    return X, X @ rng.normal(size=columns) + rng.normal(size=rows) + 0.5


def objective(m, loss, penalty, seed):
    """The same objective in subgrad or in CVXPY."""
    X, y = documents(seed)
    rng = np.random.default_rng(seed)
    costs = 10.0 ** rng.integers(-1, 2) * rng.integers(0, 4, len(y))
    strength = rng.uniform(0.5, 2, X.shape[1]) if seed % 3 == 1 else np.full(X.shape[1], 0.7)
    b, w = m.Variable() if seed % 2 else 0.0, m.Variable(X.shape[1])
    entries = m.square(w) if penalty == "l2" else m.abs(w)
    return costs @ LOSSES[loss](m, X @ w + b, y) + strength @ entries + 3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("loss", "penalty"), CASES)
def test_every_bound_is_true_and_the_optimum_is_clarabels(loss, penalty, seed):
    optimum = cp.Problem(cp.Minimize(objective(cp, loss, penalty, seed))).solve(**TIGHT)
    problem = sg.Problem(objective(sg, loss, penalty, seed))
    for steps in (1, 2):
        early = problem.solve(max_iter=steps)
        assert early.lower_bound <= optimum * (1 + 1e-9) and early.fun >= optimum * (1 - 1e-9)
    result = problem.solve(tol=1e-8)
    assert (result.status, result.method) == ("optimal", METHOD)
    assert result.fun == pytest.approx(optimum, rel=2e-8)
    assert result.lower_bound == pytest.approx(optimum, rel=2e-8)


@pytest.mark.parametrize("loss", ["hinge", "squared hinge"])
def test_any_multipliers_give_a_true_bound(loss):
    problem = sg.Problem(objective(sg, loss, "l2", 1))
    form, optimum = penalised(problem._model), problem.solve("clarabel").fun
    rng = np.random.default_rng(0)
    for share in (0.0, 0.5, 1.0):
        y = np.clip(rng.exponential(0.1, len(form.low)), form.low, form.high)
        y[(form.column > 0) & (rng.random(len(y)) < share)] = 0
        assert form.bound(y) <= optimum


@pytest.mark.parametrize(
    ("penalty", "loss"), [("l2", "hinge"), ("l2", "squared_hinge"), ("l1", "squared_hinge")]
)
def test_the_estimator_has_liblinears_coefficients(penalty, loss):
    X, y = documents(0)
    X = sparse.csr_matrix((X.data, X.indices.astype("i4"), X.indptr.astype("i4")), X.shape)
    shared = {"C": 0.5, "fit_intercept": False, "random_state": 0}
    peer = svm.LinearSVC(penalty, loss, tol=1e-9, max_iter=10**5, **shared).fit(X, y > 0)
    model = LinearSVC(penalty, loss, **shared).fit(X, y > 0)
    assert model.result_.method == METHOD and model.n_iter_ <= 15
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=2e-4)
    if penalty == "l1":
        np.testing.assert_array_equal(model.coef_ == 0, peer.coef_ == 0)


def test_a_warm_start_keeps_the_multipliers():
    X, y = documents(1)
    model = LinearSVC(warm_start=True)
    cold, warm = (model.fit(X, y > 0).result_ for _ in range(2))
    assert warm.status == "optimal" and warm.nit == 1 < cold.nit


def test_slow_progress_is_left_to_the_other_engines(monkeypatch):
    problem = sg.Problem(objective(sg, "hinge", "l2", 1))
    optimum = problem.solve(tol=1e-8).fun
    monkeypatch.setattr(engine, "_READINGS_PER_STEP", 0)
    result = problem.solve(tol=1e-8)
    assert result.status == "optimal" and result.method != METHOD and METHOD in result.message
    assert result.fun == pytest.approx(optimum, rel=2e-8)


def test_other_models_are_declined():
    X, y = documents(0)
    w, bounded = sg.Variable(600), sg.Variable(600, lower=0)
    loss, ridge = sg.norm1(X @ w - y), sg.sum_squares(w)
    for problem in (
        sg.Problem(loss + sg.norm1(w)),
        sg.Problem(loss + ridge + w[0]),
        sg.Problem(loss + ridge, [w[0] >= 1]),
        sg.Problem(loss + sg.sum_squares(w - 1)),
        sg.Problem(loss + sg.sum_squares(w[1:])),
        sg.Problem(sg.norm1(X @ w + w[0] - y) + ridge),
        sg.Problem(sg.sum_squares(sg.pos(X @ w - y) + 1) + ridge),
        sg.Problem(sg.norm1(X @ bounded - y) + sg.sum_squares(bounded)),
    ):
        with pytest.raises(sg.ModelError, match="one loss"):
            problem.solve(METHOD)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_a_loss_with_no_active_row(seed):
    rng = np.random.default_rng(seed)
    X, y = sparse.random_array((100, 500), density=0.02, rng=rng), rng.normal(size=100)
    w, b = sg.Variable(500), sg.Variable()
    result = sg.Problem(sg.sum_squares(sg.pos(y - X @ w - b)) + 0.01 * sg.norm1(w)).solve()
    assert result.status == "optimal" and result.fun == pytest.approx(0, abs=1e-6)
