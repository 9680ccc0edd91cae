from functools import partial

import numpy as np
import pytest

import subgrad as sg

METHODS = ["single_dsg", "multi_dsg", "pds"]


def error(result, optimum):
    return max(abs(result.fun - optimum) / (1 + abs(optimum)), result.infeasibility)


@pytest.mark.parametrize("method", ["multi_dsg", "pds"])
@pytest.mark.parametrize("name", ["l1-ball-25", "box-log-60", "wong2", "lad-20", "svm-1"])
def test_restarts_come_much_closer_at_equal_steps(method, name):
    entry = sg.catalog.load(name, seed=7)
    optimum = entry.problem.solve(tol=1e-9).fun
    solve = partial(entry.problem.solve, method, x0=entry.x0, max_iter=10_000)
    assert error(solve(restart=True), optimum) < error(solve(), optimum) / 10


@pytest.mark.parametrize("method", ["multi_dsg", "pds"])
def test_a_row_at_its_kink_is_not_scaled_away(method):
    entry = sg.catalog.load("l1-ball-300", seed=5)
    result = entry.problem.solve(method, x0=entry.x0, max_iter=4000, restart=True)
    assert error(result, entry.problem.solve().fun) < 1e-2


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("single_dsg", {}),
        ("multi_dsg", {"rho": 1, "scale": 1e4}),
        ("pds", {"s": 1, "scale": 1e-4}),
        ("pds", {"s": 1.5, "delta": 0.99}),
        ("subgradient", {}),
    ],
)
def test_other_options_work_with_restarts(method, options):
    entry = sg.catalog.load("wong2")
    result = entry.problem.solve(method, x0=entry.x0, max_iter=10_000, restart=True, **options)
    assert error(result, entry.optimum) < 1e-3
    assert result.x.tolist() == result.last.tolist()


@pytest.mark.parametrize("method", ["multi_dsg", "pds"])
@pytest.mark.parametrize("as_oracle", [False, True])
def test_the_units_of_variables_rows_and_objective_need_no_tuning(method, as_oracle):
    rng = np.random.default_rng(3)
    D, w, C = rng.normal(size=(40, 8)), rng.normal(size=40), rng.normal(size=(12, 8))

    def build(columns, rows, weight, as_oracle=False):
        x = sg.Variable(8)
        A, G = D * columns, rows[:, None] * C * columns
        loss, limits = sg.norm1(A @ x - w), G @ x
        if as_oracle:
            loss = sg.oracle(lambda z: (np.abs(A @ z - w).sum(), np.sign(A @ z - w) @ A), x)
            limits = sg.oracle(lambda z: (G @ z, G), x, size=12)
        return sg.Problem(weight * loss, [limits <= 0.1 * rows])

    optimum = build(1, np.ones(12), 1).solve().fun
    columns, rows = 10 ** rng.uniform(-5, -1, 8), 10 ** rng.uniform(-3, 3, 12)
    result = build(columns, rows, 1e4, as_oracle).solve(method, restart=True, max_iter=5000)
    assert result.fun / 1e4 == pytest.approx(optimum, rel=1e-3)
    assert (C @ (columns * result.x)).max() <= 0.1 + 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_multipliers_are_those_of_the_unscaled_problem(method):
    x = sg.Variable(2)
    total, cap, loose = 100 * sg.sum(x) == 150, 0.01 * x[0] <= 0.01, x <= 9
    problem = sg.Problem(sg.norm1(x - [2, 0]), [total, cap, loose])
    result = problem.solve(method, restart=True, max_iter=10_000)
    assert result.dual(cap) == pytest.approx(200, rel=0.02)
    assert result.dual(total) == pytest.approx(-0.01, rel=0.02)
    assert not result.dual(loose).any()


@pytest.mark.parametrize("method", METHODS)
def test_oracles_are_called_within_the_bounds_and_every_call_is_counted(method):
    seen = []

    def distance(z):
        seen.append(z.copy())
        return np.abs(z - [3, 0.25]).sum(), np.sign(z - [3, 0.25]), np.sign(z - [3, 0.25])

    x = sg.Variable(2, lower=0, upper=1)
    loss = sg.oracle(distance, x)
    result = sg.Problem(loss, [sg.sum(x) >= 1.5]).solve(method, restart=True, max_iter=2000)
    assert np.min(seen) >= 0
    assert np.max(seen) <= 1
    assert len(seen) == result.nfev < 1.5 * result.nit
    assert result.fun == pytest.approx(2.25, abs=1e-3)
    assert result.recovered(loss) == pytest.approx([-1, 1], abs=0.05)


@pytest.mark.parametrize("method", METHODS)
def test_a_step_out_of_the_domain_is_taken_back(method):
    x = sg.Variable(2)
    problem = sg.Problem(np.array([1000, 10]) @ x - sg.sum(sg.log(x)))
    assert problem.solve(method, x0=[1, 1], max_iter=5000).status == "numerical_error"
    result = problem.solve(method, x0=[1, 1], max_iter=5000, restart=True)
    assert result.x == pytest.approx([1e-3, 0.1], rel=1e-3)


@pytest.mark.parametrize("method", ["multi_dsg", "pds"])
def test_multipliers_do_not_run_away_while_the_domain_keeps_the_steps_short(method):
    x, shares = sg.Variable(10, lower=0, upper=1), np.arange(1, 11.0) ** 2
    problem = sg.Problem(-(shares @ sg.log(x)), [sg.sum(x) == 1])
    result = problem.solve(method, restart=True, tol=1e-4)
    assert result.status == "optimal"
    assert result.x == pytest.approx(shares / shares.sum(), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_steep_wall_does_not_pass_for_a_valley(method):
    x = sg.Variable(10)
    problem = sg.Problem(sg.sum(sg.exp(50 * x)) - 1000 * sg.sum(x))
    assert problem.solve(method, restart=True, max_iter=1000).x == pytest.approx(np.log(20) / 50)


@pytest.mark.parametrize("method", METHODS)
def test_an_oracle_that_turns_nan_ends_the_run_at_the_best_point(method):
    calls = iter(range(10**6))

    def breaks(z):
        return abs(z[0] - np.pi) if next(calls) < 500 else np.nan, np.sign(z - np.pi)

    result = sg.Problem(sg.oracle(breaks, sg.Variable(1))).solve(method, restart=True)
    assert result.status == "numerical_error"
    assert result.fun < 0.5


@pytest.mark.parametrize("method", METHODS)
def test_problems_with_no_solution_run_to_the_limit(method):
    x = sg.Variable(2)
    solve = partial(sg.Problem.solve, method=method, restart=True, max_iter=10**5)
    assert solve(sg.Problem(x[0], [x[1] >= 1])).status == "iteration_limit"
    infeasible = solve(sg.Problem(sg.norm1(x), [x[0] >= 2, x[0] <= 1]))
    assert infeasible.status == "iteration_limit"
    assert infeasible.infeasibility == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_looking_at_a_run_does_not_change_it(method, monkeypatch):
    entry = sg.catalog.load("box-log-10")
    solve = partial(entry.problem.solve, method, restart=True, max_iter=700)
    plain = solve()
    monkeypatch.setattr("subgrad.solve.driver._CHUNK_SECONDS", 0)
    monkeypatch.setattr("subgrad.solve.driver._CALLBACK_SECONDS", 0)
    assert solve(callback=lambda progress: False).x.tolist() == plain.x.tolist()


@pytest.mark.parametrize("method", METHODS)
def test_limits_targets_and_warm_starts(method):
    entry = sg.catalog.load("wong2")
    solve = partial(entry.problem.solve, method, restart=True)
    for steps in (0, 1, 64, 65):
        result = solve(x0=entry.x0, max_iter=steps)
        assert (result.status, result.nit) == ("iteration_limit", steps)
        assert result.fun == pytest.approx(result.value(entry.problem.objective))
    reached = solve(x0=entry.x0, target=25)
    assert (reached.status, reached.fun <= 25) == ("target_reached", True)
    assert error(solve(warm_start=entry.problem.solve(), max_iter=300), entry.optimum) < 1e-5


@pytest.mark.parametrize("value", ["no", 2, None, 0.5])
def test_restart_is_true_or_false(value):
    with pytest.raises(sg.ModelError, match="restart must be True or False"):
        sg.catalog.load("wong2").problem.solve("pds", restart=value)


@pytest.mark.external
@pytest.mark.parametrize("method", ["multi_dsg", "pds"])
@pytest.mark.parametrize(
    ("name", "optimum", "steps"),
    [
        ("theta1", 23, 2500),
        pytest.param("mcp100", 226.1574, 3000, marks=pytest.mark.trial),
        pytest.param("maxG11", 629.1648, 6000, marks=pytest.mark.trial),
    ],
)
def test_semidefinite_programs_reach_two_digits(shared_data, method, name, optimum, steps):
    problem = sg.read_sdpa(shared_data / "sdplib" / f"{name}.dat-s")
    assert error(problem.solve(method, restart=True, max_iter=steps), optimum) < 1e-2
