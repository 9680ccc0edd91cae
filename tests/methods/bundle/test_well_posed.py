"""Well-posed problems with exact oracles end `optimal`, every one of them."""

import os

import numba
import numpy as np
import pytest

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator
from tests.methods.bundle.reference import multiclass_hinge
from tests.methods.bundle.well_posed import WellPosed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FIRST_TRIAL_SEED = int(os.environ.get("SUBGRAD_TRIAL_SEED", "100000"))


def assert_solved(seed):
    case = WellPosed(seed)
    result, unit = case.solve(), max(1.0, abs(case.optimum))
    assert result.status == "optimal", (seed, result.message)
    assert abs(result.fun - case.optimum) <= 2e-6 * unit, seed
    assert result.lower_bound <= case.optimum + 1e-8 * unit, seed


@pytest.mark.parametrize("seed", [*range(300), 848, 7713697, 7715750, 7716072, 7716116, 9331781])
def test_a_well_posed_problem_is_solved(seed):
    assert_solved(seed)


@pytest.mark.trial
@pytest.mark.parametrize("seed", range(FIRST_TRIAL_SEED, FIRST_TRIAL_SEED + 5000))
def test_thousands_more(seed):
    assert_solved(seed)


def test_a_parabola_on_a_line():
    x = sg.Variable(2)
    f = sg.oracle(lambda z: (z[0] ** 2 + z[1], [2 * z[0], 1]), x)
    result = sg.Problem(f, [sg.sum(x) == 3]).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(2.75, rel=1e-6))


def test_the_nearest_point_of_a_line_takes_few_calls():
    x = sg.Variable(2)
    result = sg.Problem(sg.oracle(lambda z: (z @ z, 2 * z), x), [sg.sum(x) == 1]).solve(x0=[1, 0])
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.5, rel=1e-6))
    assert result.nfev <= 10


@pytest.mark.parametrize("seed", range(100))
def test_small_integer_sums_on_a_plane(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 5)
    squares, kinks = rng.integers(-3, 4, (2, 2, n))
    kinks, shifts = np.vstack([kinks, 4 * np.eye(n)]), rng.integers(-3, 4, n + 2)
    costs, normal = rng.integers(-3, 4, n), rng.integers(1, 4, n)

    def fn(z):
        r, s = squares @ z - 1, kinks @ z - shifts
        return r @ r + np.abs(s).sum() + costs @ z, 2 * r @ squares + np.sign(s) @ kinks + costs

    x = sg.Variable(n)
    twin = sg.sum_squares(squares @ x - 1) + sg.norm1(kinks @ x - shifts) + costs @ x
    expected = sg.Problem(twin, [normal @ x == 3]).solve("alm", tol=1e-8).fun
    result = sg.Problem(sg.oracle(fn, x), [normal @ x == 3]).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected, rel=2e-6, abs=2e-6))


def barrier(z):
    return (-np.log(z).sum(), -1 / z) if z.min() > 0 else (np.inf, np.zeros(len(z)))


def test_without_x0_the_start_meets_the_linear_rows():
    x = sg.Variable(2)
    problem = sg.Problem(sg.oracle(barrier, x), [x[0] + 2 * x[1] == 4, x >= 0.1])
    result = problem.solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(-np.log(2), abs=1e-6))
    with pytest.raises(sg.OracleError, match="'barrier'"):
        sg.Problem(problem.objective, problem.constraints[:1]).solve(x0=[0, 0])


def test_without_x0_a_nan_slope_at_zero_gets_another_start():
    def norm(z):
        with np.errstate(invalid="ignore"):
            return np.linalg.norm(z), z / np.linalg.norm(z)

    x = sg.Variable(3)
    problem = sg.Problem(sg.oracle(norm, x) + sg.norm1(x - 1))
    result = problem.solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(np.sqrt(3), rel=1e-6))
    with pytest.raises(sg.OracleError, match="'norm'") as caught:
        problem.solve(x0=0)
    assert "norm1" not in str(caught.value)


@pytest.mark.parametrize("as_row", [False, True])
def test_an_infinite_value_raises_no_warning(as_row):
    x = sg.Variable(2)
    f, costs = sg.oracle(barrier, x), np.array([1.0, 40.0]) @ x
    result = (sg.Problem(costs, [f <= 3]) if as_row else sg.Problem(f + costs)).solve(x0=3)
    assert result.status == "optimal"


def test_the_multiclass_hinge_loss_is_near_its_minimum_early():
    result = sg.Problem(sg.oracle(multiclass_hinge(), sg.Variable(500))).solve(max_iter=1100)
    assert result.fun == pytest.approx(0.87942084, abs=1e-6)


@pytest.mark.trial
def test_the_multiclass_hinge_loss_is_proven():
    result = sg.Problem(sg.oracle(multiclass_hinge(), sg.Variable(500))).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.87942084, abs=1e-6))


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
def test_with_numba_oracles_python_evaluates_only_the_start_and_the_audit(monkeypatch):
    def distance(z):
        shifted = z - np.arange(len(z))
        return np.abs(shifted).sum(), np.sign(shifted)

    def solve(fn):
        x = sg.Variable(12)
        return sg.Problem(sg.oracle(fn, x), [sg.norm2(x) <= 9]).solve()

    expected, calls, forward = solve(distance), [], Evaluator.forward
    monkeypatch.setattr(Evaluator, "forward", lambda self: calls.append(forward(self)))
    result = solve(numba.njit(distance))
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected.fun, rel=1e-6))
    assert len(calls) <= 4 < result.nit
