"""Functions that give only values."""

import os
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import subgrad as sg
from benchmarks.value_problems import draw
from subgrad.interfaces import cvxpy as bridge

FIRST = int(os.environ.get("SUBGRAD_TRIAL_SEED", 1000))
CENTRE = np.array([0.3, -1.7, 2.1])


def distance(z):
    return np.abs(z - CENTRE).sum() + 1


def problem_of(fn, n=3, **bounds):
    return sg.Problem(sg.oracle(fn, sg.Variable(n, **bounds), subgradient=False))


def is_optimal(problem):
    """Whether it ends `optimal`. Whatever it says must be true."""
    found = sg.minimize(**problem.arguments)
    assert found.result.status in ("optimal", "stalled")
    assert found.lower_bound <= problem.optimum + 3e-8 * max(1, abs(problem.optimum))
    assert not found.success or problem.error(found.x) <= 1.1e-6
    return found.success


@pytest.mark.parametrize("seed", range(12))
def test_a_random_problem_agrees_with_clarabel(seed):
    assert is_optimal(draw(seed, most_variables=7))


@pytest.mark.trial
def test_nearly_all_larger_ones_are_solved():
    assert sum(is_optimal(draw(seed)) for seed in range(FIRST, FIRST + 300)) >= 291


@pytest.mark.parametrize("fn", [np.max, np.linalg.norm, lambda z: np.sort(z)[-2:].sum() + z @ z])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-9])
def test_cuts_hold_on_and_near_kinks(fn, accuracy):
    rng = np.random.default_rng(0)
    (block,) = sg.oracle(fn, sg.Variable(5, lower=-3, upper=3), subgradient=False).blocks
    others = rng.uniform(-3, 3, (200, 5)) * 10.0 ** rng.integers(-6, 1, (200, 1))
    for scale in [0, *10.0 ** np.arange(-12, 1, 2)]:
        z = scale * rng.uniform(-1, 1, 5)
        answer = block.source.function()(z, accuracy)
        (cut,) = answer.cuts
        assert fn(z) - max(accuracy, 1e-5) <= cut.value <= answer.value == fn(z)
        assert all(cut.value + cut.derivative @ (y - z) <= fn(y) + 1e-14 for y in others)


def test_scipys_users_change_only_the_import():
    calls = []

    def counted(z, shift):
        calls.append(z)
        return distance(z - shift)

    found = sg.minimize(counted, np.zeros(3), args=(1,))
    assert found.success
    assert (found.fun, found.nfev) == (pytest.approx(1, abs=1e-6), len(calls))
    assert optimize.minimize(distance, np.zeros(3), method=sg.minimize).fun == pytest.approx(1)
    limited = sg.minimize(distance, np.zeros(3), options={"maxfev": 50})
    assert (limited.status, limited.nfev < found.nfev / 2) == (1, True)


def test_a_limit_on_the_largest_weights_from_equal_ones():
    mu = np.arange(6) / 10
    rows = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 4 / 6 + 0.1 - np.sort(w)[-4:].sum()},
    ]
    for fun in lambda w: (w @ w / 10 - mu @ w, w / 5 - mu), lambda w: w @ w / 10 - mu @ w:
        found = sg.minimize(fun, np.ones(6) / 6, bounds=[(0, 1)] * 6, constraints=rows)
        assert (found.status, found.fun) == (0, pytest.approx(-0.3008333, abs=1e-6))


def test_a_limit_on_turnover():
    rng = np.random.default_rng(7)
    n = rng.choice([3, 5, 10, 20])
    returns = 0.0005 + 0.01 * rng.normal(size=(250, 1)) + 0.015 * rng.normal(size=(250, n))
    S, mu, held = np.cov(returns.T) * 252, returns.mean(axis=0) * 252, rng.dirichlet(np.ones(n))
    rows = [
        {"type": "eq", "fun": lambda w: w.sum() - 1},
        {"type": "ineq", "fun": lambda w: 0.2 - abs(w - held).sum()},
    ]
    found = sg.minimize(
        lambda w: (w @ S @ w - mu @ w, 2 * S @ w - mu), held, bounds=[(-1, 1)] * n, constraints=rows
    )
    assert (found.status, found.fun) == (0, pytest.approx(0.29536975, abs=1e-6))


@pytest.mark.parametrize("settings", [{}, {"method": "pds", "restart": True, "tol": 1e-2}])
def test_it_is_called_only_within_the_bounds(settings):
    def guarded(z):
        assert (z >= [1, -4, 2]).all()
        assert (z <= [3, 0, 2]).all()
        return distance(z)

    x = sg.Variable(3, lower=[0.5, -2, 1], upper=[1.5, 0, 1])
    result = sg.Problem(sg.oracle(guarded, 2 * x, subgradient=False)).solve(**settings)
    assert result.status == "optimal"
    assert 1.8 - settings.get("tol", 1e-5) * 3 <= result.lower_bound <= 1.8 <= result.fun + 1e-12


def test_through_cvxpy_too():
    def guarded(z):
        assert (z >= 0).all()
        return distance(z)

    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(bridge.oracle(guarded, x, subgradient=False)))
    bridge.solve(problem)
    assert (problem.status, problem.objective.value) == ("optimal", pytest.approx(2.7, abs=1e-5))


def test_concave_vectors_of_several_arguments():
    def margins(u, v):
        return [1 - np.abs(u).sum(), 2 - v[0] ** 2]

    u, v = sg.Variable((2, 2)), sg.Variable()
    row = sg.oracle(margins, (u, v), size=2, concave=True, subgradient=False) >= 0
    result = sg.Problem(sg.Maximize(3 * u[0, 1] + u[1, 0] + v), [row]).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(3 + np.sqrt(2), abs=1e-5))
    assert result.dual(row) == pytest.approx([3, 0.5 / np.sqrt(2)], rel=1e-2)


@pytest.mark.parametrize(
    "blurred",
    [
        np.float32,
        lambda value: float(np.float32(value)),
        lambda value: round(value, 3),
        lambda value: value + 1e-4 * np.sin(1e9 * value),
        lambda value: (value + 1e11) - 1e11,
    ],
)
@pytest.mark.parametrize("fn", [distance, lambda z: 1 + np.square(z - CENTRE).sum() / 10])
def test_rough_values_give_no_wrong_claim(blurred, fn):
    result = problem_of(lambda z: blurred(fn(z)), lower=-5, upper=5).solve()
    assert result.status in ("optimal", "stalled")
    assert result.lower_bound <= 1 + 1e-4
    assert fn(result.x) <= 1 + (1e-3 if result.status == "optimal" else 0.1)


@pytest.mark.parametrize("slope", [1e-3, 1e-5, 1e-7])
def test_a_gentle_valley_far_from_the_start_is_followed(slope):
    def valley(z):
        return abs(z[0] - z[1]) + slope * abs(z[0] + z[1] - 2000)

    result = problem_of(valley, 2).solve()
    assert result.status != "optimal" or result.fun <= 1e-6


def test_other_endings():
    x = sg.Variable(3, lower=-5, upper=5)
    f = sg.oracle(distance, x, subgradient=False)
    assert sg.Problem(sg.sum(x), [f <= 0.5]).solve().status == "infeasible"
    assert problem_of(lambda z: z[0] + abs(z[1])).solve().status == "stalled"
    assert problem_of(lambda z: np.sqrt(np.abs(z - CENTRE) + 0.1).sum()).solve().status != "optimal"
    cut_short = problem_of(distance, lower=-5, upper=5).solve(max_iter=4)
    assert (cut_short.status, cut_short.lower_bound) == ("iteration_limit", -np.inf)


def test_it_travels_to_an_executor():
    with ProcessPoolExecutor(1) as pool:
        assert problem_of(distance).solve(executor=pool).fun == problem_of(distance).solve().fun


def test_mistakes_are_named():
    with pytest.raises(sg.OracleError, match="only its value"):
        problem_of(lambda z: (z @ z, 2 * z)).solve()
    with pytest.raises(sg.OracleError, match="subgradient=False"):
        sg.Problem(sg.oracle(distance, sg.Variable(3))).solve()
    with pytest.raises(sg.ModelError, match="True or False"):
        sg.oracle(distance, sg.Variable(3), subgradient=np.sign)
    with pytest.raises(sg.OracleError, match="ZeroDivisionError"):
        sg.minimize(lambda z: 1 / 0, [0.0])
