"""Oracles with `samples=`: what is reported, what is spent, and how close batches get."""

import os
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from benchmarks.learning_problems import RATES, adam, draw
from subgrad.interfaces import cvxpy as bridge
from subgrad.methods.sampled import batches
from tests.methods.sampled.sampled_problems import data, faults, mean_loss, random_sampled

FIRST = int(os.environ.get("SUBGRAD_TRIAL_SEED", 1000))
MANY = [pytest.param(seed, marks=pytest.mark.trial) for seed in range(FIRST, FIRST + 200)]
N, INSIDE = 3000, np.linspace(-1, 1, 6)
A, B = data(np.random.default_rng(0), N, INSIDE)
LOSS, ALL = partial(mean_loss, "absolute", A, B), np.arange(N)


class Counted:
    def __init__(self, fn=LOSS):
        self.fn, self.sizes, self.points = fn, [], []

    def __call__(self, z, index):
        self.sizes.append(len(index))
        self.points.append(z.copy())
        return self.fn(z, index)


def fit(fn=LOSS, **bounds):
    return sg.Problem(sg.oracle(fn, sg.Variable(6, **bounds), samples=N))


@pytest.fixture(scope="module")
def optimum():
    return sg.Problem(sg.norm1(A @ sg.Variable(6) - B) / N).solve(tol=1e-9).fun


@pytest.mark.parametrize("seed", [*range(10), *MANY])
def test_no_bound_is_false_and_no_optimal_wrong(seed):
    problem, least = random_sampled(seed)
    result = problem.solve()
    assert result.status == "optimal", result.message
    assert faults(result, least, 1e-6) == (False, False)
    rough = problem.solve(["pds", "multi_dsg"][seed % 2], max_passes=30, tol=1e-2)
    assert faults(rough, least, 1e-2) == (False, False)
    assert rough.lower_bound > -np.inf
    assert abs(rough.fun - least) <= 0.05 * max(1, least)


@pytest.mark.parametrize("method", ["auto", "pds", "multi_dsg", "subgradient", "bundle"])
@pytest.mark.parametrize("passes", [1, 2, 7, 16])
@pytest.mark.parametrize("bounds", [{}, {"lower": -0.5, "upper": 0.5}])
def test_the_budget_holds_and_the_value_is_that_of_a_full_pass(method, passes, bounds):
    loss = Counted()
    result = fit(loss, **bounds).solve(method, max_passes=passes, tol=1e-12)
    assert sum(loss.sizes) <= passes * N
    assert result.fun == pytest.approx(LOSS(result.x, ALL)[0], rel=1e-12)
    assert np.abs(loss.points).max() <= bounds.get("upper", np.inf)
    if result.status != "optimal":
        assert (result.status, sum(loss.sizes) > (passes - 1) * N) == ("iteration_limit", True)
        assert "max_passes" in result.message


def test_the_budget_holds_across_the_hand_over_and_with_a_target():
    for settings in {"tol": 1e-15, "max_passes": 36}, {"target": 0.9, "max_passes": 14}:
        loss = Counted()
        result = fit(loss).solve(**settings)
        assert sum(loss.sizes) <= settings["max_passes"] * N
        assert result.method == ("pds" if "target" in settings else "bundle")
    assert (result.status, result.fun <= 0.9) == ("target_reached", True)


def test_auto_hands_over_and_needs_fewer_passes_than_one_cut_a_pass(optimum):
    loss = Counted()
    result = fit(loss).solve()
    assert (result.status, result.method) == ("optimal", "bundle")
    assert "pds" in result.message
    assert result.fun == pytest.approx(optimum, rel=1e-6)
    whole = sg.Problem(sg.oracle(lambda z: LOSS(z, ALL), sg.Variable(6))).solve()
    assert sum(loss.sizes) / N < whole.nfev
    again = Counted()
    assert fit(again).solve(warm_start=result).status == "optimal"
    assert set(again.sizes) == {65, 66}  # the parts of a full pass, and no batch


def test_what_the_callback_and_the_history_show_is_true():
    seen = []
    result = fit().solve("pds", max_iter=400, callback=seen.append)
    known = [each for each in seen if not np.isnan(each.fun)]
    assert 0 < len(known) < len(seen)
    for each in known[::25]:
        assert each.fun == pytest.approx(LOSS(each.x, ALL)[0], rel=1e-12)
    assert result.history.fun[-1] == result.fun
    assert (result.x == fit().solve("pds", max_iter=400).x).all()


def test_a_seed_repeats_a_run_and_batch_size_limits_every_call():
    loss = Counted()
    first = fit(loss).solve("pds", max_passes=3, seed=4, batch_size=20)
    assert max(loss.sizes) == 20
    assert (first.x == fit().solve("pds", max_passes=3, seed=4, batch_size=20).x).all()
    assert (first.x != fit().solve("pds", max_passes=3, seed=5, batch_size=20).x).any()


def test_a_full_pass_goes_in_pieces():
    sizes, x = [], sg.Variable(1)

    def distance(z, index):
        sizes.append(len(index))
        return np.mean((z - index / 1e6) ** 2), 2 * (z - index.mean() / 1e6)

    f = sg.oracle(distance, x, samples=10**6)
    result = sg.Problem(f).solve(max_passes=2)
    assert result.value(f) == pytest.approx(result.fun)
    assert result.fun == pytest.approx(1 / 12, abs=1e-4)
    assert max(sizes) <= 4096


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_takes_the_parts_of_a_pass_and_changes_nothing(kind):
    class Counting(kind):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    with Counting(2) as pool:
        result = fit().solve(max_passes=3, executor=pool)
    assert pool.tasks >= 8
    assert result.fun == fit().solve(max_passes=3).fun


@pytest.mark.parametrize("method", ["pds", "multi_dsg"])
def test_batches_are_as_good_as_adam_at_its_best_rate(method):
    task = draw("hinge", 4000, 8, 3, scale=100, seed=1)
    least = task.problem().solve().fun
    theirs = min(task.judged(adam(task, 10, rate, 100))[0] for rate in RATES)
    assert task.problem().solve(method, max_passes=10).fun - least <= 1.25 * (theirs - least)


@pytest.mark.parametrize("method", ["pds", "multi_dsg"])
@pytest.mark.parametrize("kind", ["Neyman–Pearson", "fairness"])
def test_sampled_constraints_are_met_in_thirty_passes(method, kind):
    task = draw(kind, 5000, 8, scale=30, seed=2)
    exact, result = task.problem().solve(), task.problem().solve(method, max_passes=30)
    assert exact.status == "optimal"
    value, violation = task.judged(result.x)
    assert (result.fun, result.infeasibility) == pytest.approx((value, violation), abs=1e-12)
    assert violation < 1e-3
    assert value == pytest.approx(exact.fun, abs=1e-2)
    assert result.dual(0) == pytest.approx(exact.dual(0), abs=0.1 * exact.dual(0).max())


@pytest.mark.parametrize("method", ["pds", "multi_dsg"])
def test_linear_rows_hold_to_the_tolerance(method):
    x = sg.Variable(6, lower=-0.8)
    rows = [sg.sum(x) == 2, 100 * (x[5] - x[0]) <= 50]
    result = sg.Problem(sg.oracle(LOSS, x, samples=N), rows).solve(method, max_passes=20)
    assert result.infeasibility <= 1e-6
    assert result.fun == pytest.approx(sg.Problem(sg.norm1(A @ x - B) / N, rows).solve().fun, 1e-2)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_the_variables_unit_needs_no_setting(unit, optimum):
    result = fit(partial(mean_loss, "absolute", unit * A, B)).solve("pds", max_passes=20)
    assert result.fun == pytest.approx(optimum, rel=1e-2)


def test_a_table_that_is_too_large_is_left_out(monkeypatch, optimum):
    monkeypatch.setattr(batches, "_MOST_ENTRIES", 10)
    assert fit().solve("pds", max_passes=20, batch_size=50).fun == pytest.approx(optimum, rel=1e-2)


@pytest.mark.parametrize("settings", [{}, {"method": "pds", "max_passes": 40}])
def test_concave_sparse_and_several_arguments(settings):
    def both(u, v, index):
        pairs = [mean_loss(kind, A, B, np.append(u, v), index) for kind in ("absolute", "square")]
        values, slopes = map(np.array, zip(*pairs, strict=True))
        return -values, (sparse.csr_array(-slopes[:, :4]), -slopes[:, 4:])

    u, v, x = sg.Variable((2, 2)), sg.Variable(2), sg.Variable(6)
    flat = lambda u, v, index: both(u.ravel(), v, index)  # noqa: E731
    f = sg.oracle(flat, (u, v), size=2, samples=N, concave=True)
    level = mean_loss("square", A, B, np.linalg.lstsq(A, B)[0], ALL)[0] + 0.01
    result = sg.Problem(sg.Maximize(f[0]), [f[1] >= -level]).solve(**settings)
    twin = sg.Problem(sg.norm1(A @ x - B) / N, [sg.sum_squares(A @ x - B) / N <= level]).solve()
    assert -result.fun == pytest.approx(twin.fun, rel=1e-3 if settings else 3e-6)


def test_infeasible_is_proven_by_full_passes():
    x = sg.Variable(6, lower=-5, upper=5)
    problem = sg.Problem(sg.sum(x), [sg.oracle(LOSS, x, samples=N) <= 0.5])
    assert problem.solve().status == "infeasible"
    assert problem.solve("pds", max_passes=8).status == "iteration_limit"


def test_steps_back_off_from_nan(optimum):
    def fenced(z, index):
        return LOSS(z, index) if np.abs(z).max() < 1.6 else (np.nan, z)

    assert fit(fenced).solve("pds", max_passes=20).fun == pytest.approx(optimum, rel=1e-2)
    with pytest.raises(sg.OracleError, match="NaN or inf at the start"):
        fit(fenced).solve(x0=np.full(6, 2.0))


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_run_that_is_cut_short_reports_a_full_pass(error):
    def fragile(z, index):
        if len(loss.sizes) == 60:
            raise error
        return LOSS(z, index)

    try:
        result = fit(loss := Counted(fragile)).solve()
        assert (result.status, error) == ("interrupted", KeyboardInterrupt)
    except sg.OracleError as failure:
        result = failure.result
    assert result.fun == pytest.approx(LOSS(result.x, ALL)[0], rel=1e-12)
    assert result.fun < LOSS(np.zeros(6), ALL)[0] / 2


def test_a_sampled_oracle_with_noise_of_its_own_proves_nothing():
    rng = np.random.default_rng(0)
    noisy = fit(lambda z, index: LOSS(z, rng.choice(index, len(index))), lower=-2, upper=2)
    result = noisy.solve("pds", max_passes=12, tol=0.5)
    assert (result.status, result.lower_bound) == ("iteration_limit", -np.inf)


def test_through_cvxpy_the_budget_holds_too(optimum):
    loss = Counted()
    problem = cp.Problem(cp.Minimize(bridge.oracle(loss, cp.Variable(6), samples=N)))
    with pytest.warns(UserWarning, match="inaccurate"):
        value = bridge.solve(problem, max_passes=10, seed=1)
    assert sum(loss.sizes) <= 10 * N
    assert value == pytest.approx(optimum, rel=2e-2)


def test_it_pickles_and_its_result_is_saved(tmp_path):
    result = pickle.loads(pickle.dumps(fit())).solve(max_passes=3, checkpoint=tmp_path / "run")
    assert sg.load_result(tmp_path / "run").fun == result.fun


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"method": "sg"}, "most violated row.*'multi_dsg' or 'pds'"),
        ({"method": "single_dsg"}, "most violated row"),
        ({"method": "pds", "delta": 0.9}, "no meaning on batches"),
        ({"method": "alm"}, "cannot take"),
        ({"max_passes": 0}, "max_passes"),
        ({"max_passes": 1, "target": 0.0}, "max_passes must exceed 1"),
        ({"batch_size": 2.5}, "batch_size"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(sg.ModelError, match=cause):
        fit().solve(**settings)


def test_bad_oracles_are_named():
    x = sg.Variable(6)
    with pytest.raises(sg.ModelError, match="samples=N"):
        sg.Problem(sg.norm1(x)).solve(max_passes=3)
    with pytest.raises(sg.ModelError, match="samples"):
        sg.oracle(LOSS, x, samples=0)
    with pytest.raises(sg.ModelError, match="only one of"):
        sg.oracle(LOSS, x, samples=N, inexact=True)
    with pytest.raises(sg.OracleError, match=r"mean \(value, subgradient\)"):
        fit(lambda z, index: 1.0).solve()
    with pytest.raises(sg.OracleError, match="raised TypeError"):
        fit(lambda z: (0.0, z)).solve()
