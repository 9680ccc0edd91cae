from functools import partial

import numpy as np
import pytest

import subgrad as sg
from subgrad.experiments.paper import SETTINGS, relative_gap

PAPER_METHODS = ["sg", "single_dsg", "multi_dsg", "pds"]

# Value and infeasibility after 1e5 steps, from a plain transcription of the formulas.
TRANSCRIBED = {
    "mad8": [(0.5062, 0.0010), (0.4629, 0.0325), (0.5037, 0.0100),
             (0.5074, 0), (0.5076, 0.0001), (0.5077, 0)],
    "wong2": [(653.00, 0), (22.364, 0.6074), (23.964, 0.1777),
              (24.304, 0.0018), (24.094, 0.0975), (24.011, 0.1360)],
    "wong3": [(801.00, 0), (130.87, 0.9390), (133.11, 0.4037),
              (133.74, 0.0017), (132.36, 0.6315), (131.81, 0.8891)],
}  # fmt: skip


@pytest.mark.parametrize("name", TRANSCRIBED)
def test_the_minimax_table_is_reproduced(name):
    entry = sg.catalog.load(name)
    for (_, method, options), expected in zip(SETTINGS, TRANSCRIBED[name], strict=True):
        history = entry.problem.solve(method, x0=entry.x0, max_iter=10**5, **options).history
        allowed = (2e-4 if "dsg" in method else 3e-3) * (1 + abs(expected[0]))
        assert history.fun[-1] == pytest.approx(expected[0], abs=allowed)
        assert history.infeasibility[-1] == pytest.approx(expected[1], abs=min(allowed, 3e-3))


def test_multi_dsg_keeps_the_bound_that_the_paper_proves():
    # Minimise |x1 - 2| + |x2| with x1 <= 1 and x1 + x2 = 1.5: x* = (1, 0.5), λ* = 2, ν* = -1.
    x = sg.Variable(2)
    problem = sg.Problem(sg.norm1(x - [2, 0]), [x[0] <= 1, sg.sum(x) == 1.5])
    distance = np.linalg.norm([1, 0.5, 2, -1])
    # The iterates stay within `radius` of the solution, which bounds ‖G‖ by its five parts.
    radius = distance + 1
    C = np.sqrt(2) + (2 + radius) + np.sqrt(2) * (1 + radius) + radius + np.sqrt(2) * radius
    history = problem.solve("multi_dsg", max_iter=10**6).history
    K = history.iteration[1:] - 1
    rate = C / (2 * (K + 1)) * (1 / (1 + np.sqrt(3)) + np.sqrt(2 * K + 1))
    assert (history.fun[1:] - 1.5 <= rate * (distance**2 + 1)).all()
    assert (history.infeasibility[1:] <= rate * (4 * radius**2 + 1)).all()
    late = K > 1000
    slope = np.polyfit(np.log(K[late]), np.log(history.infeasibility[1:][late]), 1)[0]
    assert slope == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_multipliers_approach_the_true_ones(method):
    x = sg.Variable(2)
    total, cap, loose = sg.sum(x) == 1.5, x[0] <= 1, x <= 9
    result = sg.Problem(sg.norm1(x - [2, 0]), [total, cap, loose]).solve(method)
    assert result.dual(cap) == pytest.approx(2, abs=0.05)
    assert result.dual(total) == pytest.approx(-1, abs=0.05)
    assert not result.dual(loose).any()


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_zero_direction_proves_optimality(method):
    x = sg.Variable(2)
    result = sg.Problem(sg.sum(sg.pos(x)) + 3, [x[0] >= -50]).solve(method, x0=[0.01, -1])
    assert (result.status, result.fun, result.lower_bound, result.gap) == ("optimal", 3, 3, 0)
    assert (result.x <= 0).all()
    assert result.last == pytest.approx(result.x)


def test_a_zero_direction_proves_infeasibility():
    x = sg.Variable(2)
    assert sg.Problem(x[0], [sg.norm1(x) <= -1]).solve("sg").status == "infeasible"


def test_a_minimiser_that_is_only_nearly_feasible_is_not_optimal():
    x = sg.Variable(1)
    assert sg.Problem(abs(x), [x >= 1e-4]).solve("sg").status == "stalled"


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_a_subgradient_too_short_to_square_proves_nothing(method):
    assert sg.Problem(1e-200 * sg.Variable(1)).solve(method).status == "stalled"


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_an_unbounded_problem_runs_to_the_limit(method):
    assert sg.Problem(sg.Variable(2)[0]).solve(method, max_iter=500).status == "iteration_limit"


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("wong2", {"s": 1}),
        ("box-log-10", {"s": 1}),
        ("box-log-100", {"s": 2, "delta": 0.99}),
        ("lad-10", {"s": 2, "delta": 0.99}),
    ],
)
def test_subgradient_follows_the_rule_and_beats_multi_dsg(name, options):
    entry = sg.catalog.load(name)
    solve = partial(entry.problem.solve, x0=entry.x0, max_iter=10**5)
    advised, optimum = solve("subgradient"), entry.problem.solve().fun
    np.testing.assert_array_equal(advised.last, solve("pds", **options).last)
    errors = [
        max(relative_gap(result.fun, optimum), result.infeasibility)
        for result in (advised, solve("multi_dsg", rho=0.5))
    ]
    assert errors[0] < errors[1]
