import numpy as np
import pytest

import subgrad as sg
from subgrad.methods.engine import Engine, NoOptions, Outcome, Settings, Snapshot, Start
from subgrad.solve.choice import Choice
from subgrad.solve.driver import Controls, drive

METHODS = ["sg", "single_dsg", "multi_dsg", "pds", "bundle", "alm"]


@pytest.fixture
def entry():
    return sg.catalog.load("wong2")


@pytest.mark.parametrize("method", METHODS)
def test_limits(entry, method):
    for steps in (0, 3):
        result = entry.problem.solve(method, x0=entry.x0, max_iter=steps)
        assert (result.status, result.nit, result.success) == ("iteration_limit", steps, False)
        assert result.history.iteration.tolist() == list(range(steps + 1))
        assert result.fun == pytest.approx(result.value(entry.problem.objective))
    assert entry.problem.solve(method, time_limit=0).status == "time_limit"


@pytest.mark.parametrize("method", METHODS)
def test_a_target_stops_at_a_feasible_point_that_low(entry, method):
    result = entry.problem.solve(method, x0=entry.x0, target=700)
    assert (result.status, result.success) == ("target_reached", True)
    assert result.fun <= 700
    assert result.infeasibility <= 1e-3


@pytest.mark.parametrize("method", METHODS)
def test_a_target_met_only_at_infeasible_points_is_not_reached(entry, method):
    assert entry.problem.solve(method, target=24, max_iter=20_000).status != "target_reached"


@pytest.mark.parametrize("method", METHODS)
def test_a_callback_sees_progress_can_stop_and_cannot_disturb(entry, method):
    seen = []

    def watch(progress):
        seen.append(progress.nit)
        progress.x[:] = np.nan
        return progress.nit >= 5

    stopped = entry.problem.solve(method, callback=watch)
    assert (stopped.status, seen) == ("interrupted", [1, 2, 3, 4, 5])
    assert stopped.last.tolist() == entry.problem.solve(method, max_iter=5).last.tolist()


def test_the_history_is_thinned_and_ends_at_the_last_step(entry):
    history = entry.problem.solve("pds", max_iter=1_000_003).history
    assert len(history.iteration) < 300
    assert history.iteration[[0, -1]].tolist() == [0, 1_000_003]
    assert (np.diff(history.iteration) > 0).all()
    assert {len(array) for array in dict(history).values()} == {len(history.fun)}


def test_verbose_shows_progress_on_standard_error(entry, capsys):
    entry.problem.solve("pds", max_iter=1000, verbose=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "1000/1000" in printed.err
    assert "infeasibility" in printed.err


def test_a_warm_start_brings_the_point_and_the_multipliers(entry):
    earlier = entry.problem.solve()
    warm = entry.problem.solve("pds", s=2, warm_start=earlier, max_iter=5000)
    cold = entry.problem.solve("pds", s=2, x0=earlier.x, max_iter=5000)
    assert warm.history.fun[0] == pytest.approx(earlier.fun)
    assert warm.history.infeasibility[-1] < 0.1 * cold.history.infeasibility[-1]


def test_a_warm_start_follows_constraints_that_moved(entry):
    earlier = entry.problem.solve()
    first, second, _ = entry.problem.constraints
    added = entry.problem.variable <= 100
    changed = sg.Problem(entry.problem.objective, [added, second, first])
    result = changed.solve("pds", warm_start=earlier, max_iter=0)
    assert [result.dual(c) for c in (first, second)] == [earlier.dual(c) for c in (first, second)]
    assert not result.dual(added).any()


def test_a_logarithm_gets_a_default_start_inside_its_domain():
    x = sg.Variable(2, lower=0)
    assert np.isfinite(sg.Problem(sg.sum(x - sg.log(x))).solve("pds", max_iter=0).fun)
    with pytest.raises(sg.ModelError, match="objective is NaN or inf at the start"):
        sg.Problem(sg.sum(x - sg.log(x))).solve("pds", x0=[0, 1])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "psd"}, "did you mean 'pds'"),
        ({"method": "pds", "detla": 0.5}, "did you mean 'delta'"),
        ({"method": "PDS"}, "did you mean 'pds'"),
        ({"s": 1.5}, "choose method 'pds'"),
        ({"maxiter": 5}, "did you mean 'max_iter'"),
        ({"method": "pds", "s": 2.5}, r"s must be in \[1, 2\]"),
        ({"method": "pds", "delta": 1}, r"delta must be in \(0, 1\)"),
        ({"method": "multi_dsg", "rho": -1}, "rho must be at least 0"),
        ({"method": "sg", "eps": "small"}, "eps must hold real numbers"),
        ({"tol": 0}, "tol must be greater than 0"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"time_limit": -1}, "time_limit"),
        ({"x0": [1, 2]}, r"x0 has shape \(2,\).*\(10,\)"),
        ({"x0": np.full(10, np.nan)}, "x0 contains NaN"),
        ({"warm_start": np.zeros(10)}, "as x0"),
        ({"callback": 3}, "callback"),
    ],
)
def test_a_bad_argument_is_named(entry, arguments, cause):
    with pytest.raises(sg.ModelError, match=cause):
        entry.problem.solve(**arguments)


def test_a_method_names_the_term_it_cannot_take_and_a_method_that_can():
    with pytest.raises(sg.ModelError, match=r"'alm' cannot take oracle.*'bundle'"):
        sg.catalog.load("mad8").problem.solve("alm")


@pytest.mark.parametrize(
    ("point", "gap", "status"),
    [
        (1.0, 0.0, "optimal"),
        (0.99, 0.0, "stalled"),
        (1.0, 1e-3, "stalled"),
        (1.0, np.nan, "stalled"),
    ],
)
def test_an_engines_claim_of_optimality_is_checked(point, gap, status):
    class Boaster(Engine):
        default_max_iter = 1

        def advance(self, steps):
            return sg.Status.OPTIMAL

        def snapshot(self):
            return Snapshot(np.array([point]), 0.0, 0.0)

        def outcome(self):
            return Outcome(np.array([point]), np.zeros(1), gap=gap, lower_bound=3.0)

    x = sg.Variable(1)
    model = sg.Problem(x, [x >= 1])._model
    choice, controls = Choice("boaster", Boaster, NoOptions()), Controls(None, None, None, False)
    result = drive(model, choice, Start(np.zeros(1)), Settings(), controls)
    assert (result.status, result.fun) == (status, point)
    assert result.lower_bound == (-np.inf if point == 1 else 3)  # a feasible point disproves it


def claimed_optimal(problem, outcome):
    class Claimant(Engine):
        default_max_iter = 1

        def advance(self, steps):
            return sg.Status.OPTIMAL

        def snapshot(self):
            return Snapshot(outcome.x, 0.0, 0.0)

        def outcome(self):
            return outcome

    choice, controls = Choice("claimant", Claimant, NoOptions()), Controls(None, None, None, False)
    return drive(problem._model, choice, Start(np.zeros(1)), Settings(), controls)


def test_the_upper_bound_pays_for_a_violated_constraint():
    x = sg.Variable(1)
    outcome = Outcome(np.array([1 - 1e-7]), np.ones(1), gap=2e-7)
    result = claimed_optimal(sg.Problem(x, [x >= 1]), outcome)
    assert result.status == "optimal"
    assert result.fun < 1 <= result.upper_bound < 1 + 1e-6


def test_an_eigenvalue_that_the_engine_missed_is_found():
    x = sg.Variable(1)
    problem = sg.Problem(x, [sg.lambda_max(np.diag([1.0, 2.0]), [-np.eye(2)], x) <= 0])
    result = claimed_optimal(problem, Outcome(np.ones(1), np.ones(1), np.array([1.0, 0]), gap=0))
    assert (result.status, result.infeasibility) == ("stalled", 1)
