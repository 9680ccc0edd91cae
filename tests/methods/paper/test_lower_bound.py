from functools import cache

import numpy as np
import pytest

import subgrad as sg
from tests.methods.paper.bounded import random_bounded

PUBLISHED = [("sg", {"eps": 0.1}), ("single_dsg", {}), ("multi_dsg", {}), ("pds", {})]
RESTARTED = [(method, {"restart": True}) for method in ("single_dsg", "multi_dsg", "pds")]
instance = cache(random_bounded)


def share_optimal(method, options, seeds, steps, tol=1e-2):
    optimal = 0
    for seed in seeds:
        problem, optimum = instance(seed)
        result = problem.solve(method, tol=tol, max_iter=steps, **options)
        size = 1 + abs(optimum)
        assert result.lower_bound <= optimum + 1e-7 * size, seed  # Clarabel's own accuracy
        assert result.upper_bound >= optimum - 1e-7 * size, seed
        if result.status == "optimal":
            optimal += 1
            assert result.gap <= tol
            assert abs(result.fun - optimum) <= 2 * tol * size, seed
    return optimal / len(seeds)


@pytest.mark.parametrize(("method", "options"), PUBLISHED + RESTARTED)
def test_the_bound_is_true_and_ends_runs(method, options):
    share = share_optimal(
        method, options, range(12), 10_000, tol=1e-2 if "restart" in options else 0.2
    )
    assert share >= (0.75 if "restart" in options and method != "single_dsg" else 0.1)


@pytest.mark.trial
@pytest.mark.parametrize(("method", "options"), PUBLISHED + RESTARTED)
def test_the_bound_is_true_on_200_problems(method, options):
    share = share_optimal(method, options, range(1000, 1200), 100_000)
    assert share >= (0.8 if "restart" in options and method != "single_dsg" else 0.02)


def test_a_restarted_run_proves_six_digits_of_a_linear_program():
    x = sg.Variable(3, lower=0, upper=4)
    cap = np.array([[1, 2, 1], [3, 1, 2]]) @ x <= [4, 6]
    result = sg.Problem(-(np.array([2, 3, 1]) @ x), [cap]).solve("pds", restart=True)
    assert result.status == "optimal"
    assert -6.8 - 1e-5 <= result.lower_bound <= -6.8
    assert result.dual(cap) == pytest.approx([1.4, 0.2], abs=1e-4)


@pytest.mark.parametrize(("method", "options"), PUBLISHED + RESTARTED)
@pytest.mark.parametrize("bounds", [{}, {"lower": [0, None], "upper": [9, None]}, {"upper": 1e9}])
def test_nothing_is_claimed_where_the_objective_may_fall_without_a_bound(method, options, bounds):
    # It falls by 1e-12 for each unit of x[1], which no number of steps here can see.
    x = sg.Variable(2, **bounds)
    problem = sg.Problem(abs(x[0] - np.pi) + 1e-12 * x[1])
    result = problem.solve(method, tol=1e-2, max_iter=2000, **options)
    assert (result.status, result.lower_bound, result.gap) == ("iteration_limit", -np.inf, np.inf)


def test_one_finite_bound_proves_enough_where_the_slope_points_at_it():
    x = sg.Variable(2, lower=[1, None], upper=[None, 2])
    result = sg.Problem(x[0] - x[1]).solve("multi_dsg", x0=[3, 0], tol=1e-2)
    assert result.status == "optimal"
    assert result.lower_bound == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize(("method", "options"), PUBLISHED + RESTARTED)
@pytest.mark.parametrize(("origin", "width"), [(1e9, 1), (0, 1e14), (0, 1e-9)])
def test_rounding_does_not_lift_the_bound(method, options, origin, width):
    x = sg.Variable(3, origin - width, origin + width)
    solution = origin + min(width, 1) * np.array([0.5, -0.25, 0.125])
    result = sg.Problem(sg.norm1(x - solution)).solve(method, max_iter=3000, **options)
    assert result.lower_bound <= 0


def test_a_small_violation_with_a_large_multiplier_is_not_optimal():
    x = sg.Variable(1, lower=-1, upper=1)
    result = sg.Problem(x[0], [1e-3 * x >= 0]).solve("pds", restart=True, tol=1e-2)
    assert (result.status, result.fun) == ("optimal", pytest.approx(0, abs=1e-2))


def test_the_stopping_test_leaves_the_published_iterates_alone():
    def last(bound):
        x = sg.Variable(2, -bound, bound)
        problem = sg.Problem(sg.norm1(x - [2, 0]), [x[0] <= 1, sg.sum(x) == 1.5])
        return problem.solve("multi_dsg", max_iter=500).last.tolist()

    assert last(100) == last(np.inf)


@pytest.mark.parametrize(("method", "options"), PUBLISHED + RESTARTED)
def test_rounding_in_the_sum_of_cuts_does_not_lift_the_bound(method, options):
    # Each cut is exact, and falls by millions to the optimum 0.
    for seed in range(5):
        rng, x = np.random.default_rng(seed), sg.Variable(3, 0, 1e6)
        problem = sg.Problem(rng.uniform(1, 2, 3) @ x)
        result = problem.solve(method, x0=rng.uniform(5e5, 1e6, 3), max_iter=300, **options)
        assert -1e-5 < result.lower_bound <= 0


def test_a_closed_gap_waits_for_the_rows():
    # Beside the constant, the gap is closed from the start.
    x = sg.Variable(2, -100, 100)
    problem = sg.Problem(1e12 + sg.norm1(x), [sg.sum(x) == 50])
    result = problem.solve("pds", restart=True, tol=1e-5)
    assert result.status == "optimal" and result.infeasibility <= 50e-5


@pytest.mark.parametrize(("method", "options"), PUBLISHED + RESTARTED)
def test_a_slope_too_small_to_square_is_not_a_zero_direction(method, options):
    result = sg.Problem(1e-200 * sg.Variable()).solve(method, max_iter=100, **options)
    assert (result.status, result.lower_bound) == ("stalled", -np.inf)
