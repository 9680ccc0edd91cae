"""Multipliers, kinds of data, linear solvers, warm starts and limits."""

import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import fft, sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import subgrad as sg
from subgrad import memory
from subgrad.methods.alm.subproblem import Subproblem
from subgrad.methods.conic import linear_algebra
from subgrad.methods.conic.lowering.lowered import Lowered
from tests.methods.alm.random_models import random_problem
from tests.methods.alm.traps import lad_optimum


def regression(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    design = rng.uniform(-1, 1, (rows, columns))
    return design, design @ rng.normal(size=columns) + rng.standard_t(2, rows)


def lad(design, response):
    return sg.Problem(sg.norm1(sg.affine(design, sg.Variable(design.shape[1])) - response))


def sensing(n, watch=lambda: None):
    """Recovering a sparse vector from a quarter of its cosine transform, and that vector."""
    rng = np.random.default_rng(0)
    kept, truth = rng.choice(n, n // 4, replace=False), rng.normal(size=n) * (rng.random(n) < 0.01)

    def forward(x):
        watch()
        return fft.dct(x.ravel(), norm="ortho")[kept]

    def backward(y):
        return fft.idct(np.bincount(kept, y.ravel(), n), norm="ortho")

    operator, x = LinearOperator((len(kept), n), forward, backward, dtype=float), sg.Variable(n)
    return sg.Problem(sg.norm1(x), [sg.affine(operator, x) == forward(truth)]), truth


def traced_peak(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_multipliers_match_highs():
    rng = np.random.default_rng(0)
    A, E, c = rng.normal(size=(15, 8)), rng.normal(size=(3, 8)), rng.normal(size=8)
    expected = linprog(c, A, np.ones(15), E, np.full(3, 0.1), bounds=(-1, 1))
    x = sg.Variable(8, -1, 1)
    rows, equalities = A @ x <= 1, E @ x == 0.1
    result = sg.Problem(c @ x, [rows, equalities]).solve()
    np.testing.assert_allclose(result.dual(rows), -expected.ineqlin.marginals, atol=1e-6)
    np.testing.assert_allclose(result.dual(equalities), -expected.eqlin.marginals, atol=1e-6)


@pytest.mark.parametrize(
    "size",
    [
        sg.norm1,
        sg.norm2,
        sg.norm_inf,
        sg.sum_squares,
        sg.log_sum_exp,
        lambda x: sg.sum_largest(x, 2),
        lambda x: sg.max(sg.huber(x)) + 3 * sg.norm2(x),
    ],
)
def test_a_multiplier_is_the_slope_of_the_optimum(size):
    x = sg.Variable(4)

    def within(level):
        return sg.Problem(sg.sum_squares(x - [3, 2.5, -2, 1]), [size(x) <= level]).solve(tol=1e-10)

    slope = (within(1.701).fun - within(1.699).fun) / 0.002
    assert within(1.7).dual(0) == pytest.approx(-slope, rel=1e-4)


def test_the_multipliers_of_an_infeasible_problem_are_a_proof():
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(40, 5)), rng.normal(size=40), sg.Variable(5)
    result = sg.Problem(sg.norm2(x), [A @ x <= b]).solve()
    y = result.dual(0)
    assert (result.status, result.lower_bound) == ("infeasible", np.inf)
    assert y.min() >= 0
    assert np.abs(y @ A).max() < 1e-10
    assert y @ b < -0.1


def test_the_slack_form_costs_what_the_direct_form_does():
    design, response = regression(500, 10)
    x = sg.Variable(510)
    definition = x[10:] == design @ x[:10] - response
    problem = sg.Problem(sg.norm1(x[10:]), [definition])
    assert Lowered(problem._model).form.matrix.shape == (500, 10)
    slack, direct = problem.solve(), lad(design, response).solve()
    assert slack.nit == direct.nit
    assert slack.fun == pytest.approx(direct.fun, rel=1e-9)
    residuals = slack.x[10:]
    is_clear = np.abs(residuals) > 1e-3
    np.testing.assert_allclose(slack.dual(definition)[is_clear], -np.sign(residuals[is_clear]))


@pytest.mark.parametrize(
    "storage", [np.asfortranarray, sparse.csc_array, sparse.coo_matrix, aslinearoperator]
)
def test_every_kind_of_matrix_gives_the_optimum_and_is_left_alone(storage):
    design, response = regression(600, 12)
    design.flags.writeable = response.flags.writeable = False
    result = lad(storage(design), response).solve()
    assert result.status == "optimal"
    assert result.lower_bound <= lad_optimum(design, response) + 1e-9
    assert result.fun == pytest.approx(lad_optimum(design, response), rel=1e-6)


def test_a_large_operator_is_never_written_out():
    problem, truth = sensing(2**13)
    problem.solve(max_iter=1)
    result, peak = traced_peak(problem.solve)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, truth, atol=1e-4)
    assert peak < 1000 * len(truth)
    with pytest.raises(sg.ModelError, match="LinearOperator"):
        problem.solve(linear_solver="dense")


@pytest.mark.parametrize("solver", ["sparse", "cg"])
def test_the_linear_solvers_agree(solver):
    for seed in range(1000, 1021):
        problem = random_problem(seed)
        result, expected = (problem.solve(linear_solver=name) for name in (solver, "dense"))
        assert result.status == expected.status, seed
        if expected.success:
            assert result.fun == pytest.approx(expected.fun, rel=3e-6, abs=3e-6), seed


def test_an_unknown_linear_solver_is_named():
    with pytest.raises(sg.ModelError, match="dense, sparse, cg"):
        lad(*regression(5, 2)).solve(linear_solver="qr")


def test_a_wide_lasso_meets_its_optimality_conditions():
    design, response = regression(60, 900)
    x = sg.Variable(900)
    result = sg.Problem(sg.sum_squares(design @ x - response) + 20 * sg.norm1(x)).solve(tol=1e-9)
    slopes, is_used = 2 * (response - design @ result.x) @ design / 20, np.abs(result.x) > 1e-6
    assert result.nit <= 45
    assert np.abs(slopes).max() <= 1 + 1e-5
    np.testing.assert_allclose(slopes[is_used], np.sign(result.x[is_used]), atol=1e-5)


@pytest.mark.parametrize(
    ("rows", "columns", "steps"), [(10_000, 20, 22), (100_000, 50, 14), (400, 200, 75)]
)
def test_lad_takes_few_steps(rows, columns, steps):
    result = lad(*regression(rows, columns)).solve("alm")
    assert result.status == "optimal"
    assert result.nit <= steps


@pytest.mark.parametrize(("columns", "bytes_a_row"), [(2, 500), (50, 400)])
def test_memory_is_linear_and_dense_data_is_not_copied(columns, bytes_a_row):
    problem = lad(*regression(100_000, columns))
    problem.solve("alm", max_iter=1)
    result, peak = traced_peak(lambda: problem.solve("alm"))
    assert result.status == "optimal"
    assert peak < bytes_a_row * 100_000


def test_a_sparse_svm_stays_sparse():
    rng = np.random.default_rng(0)
    points = sparse.random_array((20_000, 5000), density=0.004, rng=rng, format="csr")
    signs, x = np.sign(points @ rng.normal(size=5000) + rng.normal(size=20_000)), sg.Variable(5000)
    problem = sg.Problem(sg.sum(sg.pos(1 - signs * (points @ x))) + sg.sum_squares(x) / 2)
    result, peak = traced_peak(lambda: problem.solve(tol=1e-4))
    assert result.status == "optimal"
    assert result.nit <= 45
    assert peak < 8 * 5000**2 / 2


SLOW_TO_RESUME = pytest.param(10, marks=pytest.mark.xfail(strict=True, reason="20 steps of 29"))


# Seeds 5 and 6 are the infeasible and the unbounded kind.
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 7, 8, 9, SLOW_TO_RESUME, 11])
def test_a_warm_start_from_the_solution_is_short(seed, tmp_path):
    problem = random_problem(seed)
    cold = problem.solve("alm")
    cold.save(tmp_path / "cold.json")
    warm = problem.solve(warm_start=sg.load_result(tmp_path / "cold.json"))
    assert warm.status == "optimal"
    assert warm.nit <= 0.6 * cold.nit


@pytest.mark.parametrize(("change", "cost"), [(1e-6, 0.5), (10, 2)])
def test_a_warm_start_helps_nearby_and_does_little_harm_far_away(change, cost):
    design, response = regression(1000, 15)
    earlier = lad(design, response).solve()
    problem = lad(design, response + change * regression(1000, 15, seed=1)[1])
    warm, cold = problem.solve(warm_start=earlier), problem.solve()
    assert warm.status == "optimal"
    assert warm.fun == pytest.approx(cold.fun, rel=2e-6)
    assert warm.nit <= cost * cold.nit


def test_a_distant_start_reaches_the_same_optimum():
    for seed in (0, 1, 2, 3, 7, 8, 9, 10):
        problem = random_problem(seed)
        x0 = 1e3 * np.random.default_rng(seed).normal(size=problem.variable.size)
        result = problem.solve(x0=x0)
        assert result.status == "optimal", seed
        assert result.fun == pytest.approx(problem.solve().fun, rel=3e-6, abs=3e-6), seed


def test_a_limit_within_a_subproblem_keeps_its_progress():
    design, response = regression(300, 100)
    result = lad(design, response).solve(max_iter=1)
    assert (result.status, result.gap) == ("iteration_limit", np.inf)
    assert result.fun == pytest.approx(np.abs(design @ result.x - response).sum())
    assert result.fun < np.abs(response).sum() / 2


def test_an_interrupt_within_a_step_returns_the_best_point(monkeypatch):
    problem, accept, calls = lad(*regression(300, 20)), Subproblem._accept, iter(range(10**6))

    def interrupted(self, y):
        if next(calls) == 10:
            raise KeyboardInterrupt
        accept(self, y)

    monkeypatch.setattr(Subproblem, "_accept", interrupted)
    result = problem.solve()
    assert result.status == "interrupted"
    assert result.fun <= result.history.fun.min() < result.history.fun[0]
    assert problem.solve(warm_start=result).status == "optimal"


def test_the_time_limit_cuts_an_iterative_solve_short(monkeypatch):
    products = []
    problem, _ = sensing(2**13, lambda: products.append(None))

    def products_in_ten_steps():
        products.clear()
        problem.solve(max_iter=10, time_limit=1000)
        return len(products)

    in_time = products_in_ten_steps()
    monkeypatch.setattr(linear_algebra, "perf_counter", lambda: time.perf_counter() + 2000)
    assert products_in_ten_steps() < in_time
    assert problem.solve(time_limit=1e-9).status == "time_limit"


@pytest.mark.parametrize(
    ("columns", "options", "purpose"),
    [(10**6, {}, "rows"), (10**5, {"linear_solver": "dense"}, "dense Newton matrix")],
)
def test_a_problem_too_large_is_refused_with_an_estimate(monkeypatch, columns, options, purpose):
    x = sg.Variable(columns)
    problem = sg.Problem(sg.norm1(x[1:] - x[:-1] - 1))
    monkeypatch.setattr(memory, "available_bytes", lambda: 2 * 10**8)
    with pytest.raises(MemoryError, match=rf"{purpose}.* needs about [\d.,]+ GB"):
        problem.solve(**options)


def test_runs_repeat_exactly_even_side_by_side():
    problem = random_problem(3)
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda _: problem.solve(), range(3))
    for other in others:
        np.testing.assert_array_equal(other.x, first.x)
