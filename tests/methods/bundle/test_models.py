"""Every kind of model, the memory cap, warm starts and recovery."""

import csv
import tracemalloc

import cvxpy as cp
import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog
from sklearn.base import clone

import subgrad as sg
from subgrad.estimators import LinearSVC, QuantileRegressor
from tests.methods.bundle.reference import covering_dual
from tests.methods.conic.programs import read_mps

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Each takes the module, sg or cp, its variable and the data.
MODELS = {
    "deviations": lambda m, x, A, b: (m.norm1(A @ x - b), []),
    "minimax": lambda m, x, A, b: (m.max(m.abs(A @ x - b)), [x[0] == 1]),
    "hinge": lambda m, x, A, b: (m.sum(m.pos(1 - (A.T * np.sign(b)).T @ x)) + m.sum_squares(x), []),
    "pursuit": lambda m, x, A, b: (m.norm1(x), [A[:5] @ x == b[:5]]),
    "ball": lambda m, x, A, b: (m.log_sum_exp(A @ x - b), [m.norm2(x) <= 0.5]),
    "monotone": lambda m, x, A, b: (m.sum(m.huber(A @ x - b)), [x[1:] >= x[:-1]]),
    "tail": lambda m, x, A, b: (m.sum_largest(A @ x, 5), [m.sum(x) == 1, x >= 0]),
    "exponential": lambda m, x, A, b: (m.sum(m.exp(3 * A @ x)) - A[0] @ x, []),
    "linear": lambda m, x, A, b: (np.abs(A).sum(axis=0) @ x, [np.abs(A) @ x >= 1, x >= 0]),
    "curved rows": lambda m, x, A, b: (m.sum(x), [m.square(A @ x) <= 1 + np.abs(b)]),
    "many terms": lambda m, x, A, b: (sum(m.norm2(A[i::12] @ x - b[i::12]) for i in range(12)), []),
}


def clarabel(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("n", [12, 130])
@pytest.mark.parametrize("name", MODELS)
def test_models_of_atoms_match_clarabel(name, n):
    rng = np.random.default_rng(n)
    data = rng.normal(size=(4 * n, n)), rng.normal(size=4 * n)
    result = sg.Problem(*MODELS[name](sg, sg.Variable(n), *data)).solve("bundle")
    assert result.status == "optimal"
    optimum = clarabel(*MODELS[name](cp, cp.Variable(n), *data))
    assert result.fun == pytest.approx(optimum, rel=2e-6, abs=2e-6)
    assert result.nfev <= 12 * n


@pytest.mark.parametrize("as_constraint", [False, True])
def test_lambda_max_mixed_with_an_oracle(as_constraint):
    rng = np.random.default_rng(0)
    C, *B = (M + M.T for M in rng.normal(size=(7, 10, 10)))
    x, y = sg.Variable(6), cp.Variable(6)
    own, top = sg.oracle(lambda z: (z @ z, 2 * z), x - 1), sg.lambda_max(C, B, x)
    twin, twin_top = cp.sum_squares(y - 1), cp.lambda_max(C + sum(y[j] * B[j] for j in range(6)))
    if as_constraint:
        problem, optimum = sg.Problem(own, [top <= 12]), clarabel(twin, [twin_top <= 12])
    else:
        problem, optimum = sg.Problem(own + top), clarabel(twin + twin_top)
    result = problem.solve()
    assert (result.method, result.status) == ("bundle", "optimal")
    assert result.fun == pytest.approx(optimum, rel=2e-6)


@pytest.mark.parametrize("estimator", [QuantileRegressor(quantile=0.8, alpha=0.01), LinearSVC()])
def test_a_dask_fit_matches_the_fit_in_memory(estimator):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(900, 5)) * [0.01, 1, 1, 10, 100] + 3
    y = X @ [30, 1, -1, 0.1, 0.01] + rng.standard_t(3, 900)
    y = y > np.median(y) if isinstance(estimator, LinearSVC) else y
    expected = estimator.fit(X, y).result_
    with dask.config.set(scheduler="synchronous"):
        estimator = clone(estimator).set_params(method="bundle")
        result = estimator.fit(da.from_array(X, (400, 5)), da.from_array(y, 400)).result_
    assert (expected.method, result.method, result.status) == ("alm", "bundle", "optimal")
    assert result.fun == pytest.approx(expected.fun, rel=1e-6)


@pytest.mark.external
@pytest.mark.parametrize("name", ["afiro", "kb2", "sc105", "lotfi", "bore3d", "agg", "israel"])
def test_linear_programs(name, shared_data):
    with open(shared_data / "netlib" / "optima.csv") as table:
        optimum = next(
            float(row["optimum"]) for row in csv.DictReader(table) if row["name"] == name
        )
    result = read_mps(shared_data / "netlib" / f"{name}.mps").problem().solve("bundle", max_iter=40)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("n", [4, 130])
@pytest.mark.parametrize(("error", "status"), [(0.0, "optimal"), (1e-3, "infeasible")])
def test_dependent_equalities(n, error, status):
    rows = np.random.default_rng(0).normal(size=(2, n))
    rows = np.vstack([rows, rows[0], [0.1, 0.3] @ rows])
    x = sg.Variable(n)
    problem = sg.Problem(sg.norm1(x), [rows @ x == rows.sum(axis=1) + error * np.eye(4)[3]])
    assert problem.solve("bundle").status == status


@pytest.mark.parametrize("max_cuts", [None, 20])
def test_the_recovered_primal_solves_the_relaxation(max_cuts):
    rng = np.random.default_rng(0)
    cover, costs = sparse.csr_array(1.0 * (rng.random((25, 200)) < 0.1)), rng.uniform(1, 9, 200)
    fn = covering_dual(cover, costs)
    dual = sg.oracle(lambda u: (*fn(u), costs < u @ cover), sg.Variable(25, lower=0))
    result = sg.Problem(dual).solve(max_cuts=max_cuts)
    fractions, optimum = result.recovered(dual), linprog(costs, -cover, -np.ones(25)).fun
    assert result.status == "optimal"
    assert [-result.fun, costs @ fractions] == pytest.approx([optimum, optimum], rel=1e-5)
    assert (cover @ fractions).min() >= 1 - 1e-5


def test_merged_cuts_still_give_a_true_bound():
    target = np.linspace(-2, 2, 40)
    x = sg.Variable(40, -1, 1)
    problem = sg.Problem(sg.norm1(x - target), [sg.sum(x) == 0])
    result = problem.solve("bundle", max_cuts=10, max_iter=300)
    optimum = np.maximum(np.abs(target) - 1, 0).sum()
    assert 0.9 * optimum <= result.lower_bound <= optimum + 1e-12
    assert result.fun == pytest.approx(optimum, rel=1e-2)


def test_too_few_cuts_are_refused():
    with pytest.raises(sg.ModelError, match="max_cuts"):
        sg.Problem(sg.norm1(sg.Variable(2))).solve("bundle", max_cuts=3)


def test_memory_is_linear_in_the_variables_and_level_in_the_steps():
    def peak(n, steps):
        target = np.cos(np.arange(n))
        distance = sg.oracle(
            lambda z: (np.abs(z - target).sum(), np.sign(z - target)), sg.Variable(n)
        )
        tracemalloc.start()
        sg.Problem(distance).solve(max_cuts=10, max_iter=steps)
        traced = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return traced

    peak(100, 1)
    assert peak(10**5, 15) <= 11 * peak(10**4, 15) <= 11 * 8 * 10**4 * 70
    assert peak(10**4, 100) <= 1.1 * peak(10**4, 15)


def test_a_warm_start_saves_calls_and_runs_repeat():
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(60, 20)), rng.normal(size=60), sg.Variable(20)

    def problem(radius):
        return sg.Problem(sg.norm2(A @ x - b), [sg.norm2(x) <= radius, sg.sum(x) == 0.5])

    first, cold = problem(0.3).solve("bundle"), problem(0.301).solve("bundle")
    warm = problem(0.301).solve("bundle", warm_start=first)
    assert warm.status == "optimal"
    assert warm.fun == pytest.approx(cold.fun, rel=2e-6)
    assert warm.nfev <= 0.7 * cold.nfev
    np.testing.assert_array_equal(problem(0.3).solve("bundle").x, first.x)


@pytest.mark.parametrize("tol", [1e-2, 1e-10])
def test_other_tolerances(tol):
    entry = sg.catalog.load("maxquad")
    result = entry.problem.solve("bundle", x0=entry.x0, tol=tol)
    assert result.status == "optimal"
    assert result.gap <= tol
    assert result.fun == pytest.approx(entry.optimum, abs=max(tol, 1e-7))
