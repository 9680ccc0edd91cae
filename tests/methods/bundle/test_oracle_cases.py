"""Small oracles on which other solvers have failed their users."""

import math

import numpy as np
import pytest

import subgrad as sg
from tests.evaluate.test_oracles import CENTRE, distance, overwriting, reusing_a_buffer

pytestmark = pytest.mark.usefixtures("every_master")


def minimise(fn, n=3, lower=None, upper=None, **settings):
    return sg.Problem(sg.oracle(fn, sg.Variable(n, lower, upper))).solve(**settings)


def recording(fn, seen):
    def recorded(z):
        seen.append(z.copy())
        return fn(z)

    return recorded


def test_the_absolute_value_ends_at_the_best_point_seen():
    seen = []
    result = minimise(recording(lambda z: (abs(z[0]), np.sign(z)), seen), 1, x0=[1.1])
    assert result.status == "optimal"
    assert result.fun == np.abs(seen).min() <= 1e-12
    assert result.nfev == len(seen)


def test_rows_that_conflict_are_infeasible_and_the_multipliers_show_which():
    x = sg.Variable(1)
    rows = [lambda z: (1 - z[0], [-1]), lambda z: (z[0] - 0.5, [1]), lambda z: (z[0] - 9, [1])]
    result = sg.Problem(x[0], [sg.oracle(row, x) <= 0 for row in rows]).solve()
    assert result.status == "infeasible"
    assert not result.success
    assert [result.dual(i) for i in range(3)] == pytest.approx([1, 1, 0])


@pytest.mark.parametrize("n", [3, 90])  # the two metrics treat bounds differently
@pytest.mark.parametrize("start", [0.1, 0.7, -5, 5])
def test_no_call_is_outside_the_bounds(n, start):
    target = np.linspace(-1, 2, n)

    def fn(z):
        assert 0.1 <= z.min() <= z.max() <= 0.7
        return np.abs(z - target).sum(), np.sign(z - target)

    result = minimise(fn, n, 0.1, 0.7, x0=start)
    optimum = fn(np.clip(target, 0.1, 0.7))[0]
    assert result.status == "optimal"
    assert optimum * (1 - 2e-6) <= result.lower_bound <= optimum <= result.fun + 1e-12


@pytest.mark.parametrize(
    "variant",
    [
        reusing_a_buffer,
        overwriting,
        lambda z: (np.array([distance(z)[0]]), distance(z)[1].tolist()),
        lambda z: (distance(z)[0], distance(z)[1][:, None]),
        lambda z: (distance(z)[0], distance(z)[1].astype(np.float32)),
    ],
)
def test_ordinary_ways_of_answering_give_the_same_run(variant):
    expected, result = minimise(distance, x0=[3.0, 1.0, 4.0]), minimise(variant, x0=[3, 1, 4])
    assert (result.status, result.nfev) == ("optimal", expected.nfev)
    np.testing.assert_array_equal(result.x, expected.x)


def test_a_subgradient_of_the_wrong_length_is_named():
    def short(z):
        return 1.0, z[:2]

    with pytest.raises(sg.OracleError, match=r"'short'.*\(2,\).*\(3,\)"):
        minimise(short)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("start", [0.0, 1.0001, 1e6])
def test_a_subgradient_of_the_wrong_sign_is_not_convex(unit, start):
    def flipped(z):
        return unit * distance(z)[0], -unit * distance(z)[1]

    result = minimise(flipped, x0=start * CENTRE)
    assert result.status == "not_convex"
    assert all(hint in result.message for hint in ("'flipped'", "sign", "check_oracle"))
    assert (result.lower_bound, result.gap) == (-np.inf, np.inf)


@pytest.mark.parametrize("n", [3, 90])
def test_a_wrong_sign_does_not_make_a_start_on_the_bounds_the_answer(n):
    def flipped(z):
        return np.abs(z - 2).sum() - 1, -np.sign(z - 2)

    x = sg.Variable(n, 0, 5)
    assert sg.Problem(sg.oracle(flipped, x)).solve().status == "not_convex"
    assert sg.Problem(sg.sum(x), [sg.oracle(flipped, x) <= 0]).solve().status == "not_convex"


def rosenbrock(z):
    bend = z[1] - z[0] ** 2
    return (1 - z[0]) ** 2 + 100 * bend**2, [2 * z[0] - 2 - 400 * z[0] * bend, 200 * bend]


@pytest.mark.parametrize(
    "fn",
    [
        rosenbrock,
        lambda z: (-(z @ z), -2 * z),
        lambda z: (np.sin(3 * z).sum() + 0.1 * z @ z, 3 * np.cos(3 * z) + 0.2 * z),
        lambda z: (np.log1p(z @ z), 2 * z / (1 + z @ z)),
        lambda z: (z @ z, 4 * z + 3),
    ],
)
def test_functions_that_are_not_convex_are_found_out(fn):
    assert minimise(fn, 2, x0=[-1.2, 1]).status == "not_convex"


def test_the_constraint_that_is_not_convex_is_named():
    def outside(z):
        return 9 - z @ z, -2 * z

    x = sg.Variable(3)
    result = sg.Problem(sg.oracle(distance, x), [sg.oracle(outside, x) <= 0]).solve(x0=1)
    assert result.status == "not_convex"
    assert "'outside'" in result.message


@pytest.mark.parametrize("failure", [np.nan, np.inf])
@pytest.mark.parametrize("n", [2, 80, 130])
def test_a_step_to_nan_or_inf_is_shortened(failure, n):
    costs, seen = np.linspace(1, 50, n), []

    def barrier(z):
        if z.min() <= 0:
            return failure, np.full(n, failure)
        return costs @ z - np.log(z).sum(), costs - 1 / z

    result = minimise(recording(barrier, seen), n, x0=3)
    assert np.min(seen) <= 0
    assert result.status == "optimal"
    assert result.fun == pytest.approx(barrier(1 / costs)[0], rel=2e-6)


def test_a_step_that_overflows_is_shortened():
    seen = []
    steep = recording(lambda z: (math.exp(z[0]) - z[0], [math.exp(z[0]) - 1]), seen)
    result = minimise(steep, 1, x0=[-1e5])
    assert np.max(seen) > 710
    assert result.status == "optimal"
    assert result.fun == pytest.approx(1, abs=2e-6)


def test_a_minimum_on_the_edge_of_a_hidden_domain_is_not_claimed():
    result = minimise(lambda z: (z[0] if z[0] >= 0 else np.inf, [1.0]), 1, x0=[1])
    assert result.status in ("stalled", "numerical_error")
    assert "finite" in result.message
    assert 0 <= result.fun <= 1e-6


def test_the_dual_of_a_binary_problem_recovers_its_relaxation():
    def dual(u):  # of: minimise a binary x with 2x >= 1
        x = float(u[0] > 0.5)
        return -(x + u[0] * (1 - 2 * x)), [2 * x - 1], [x]

    bound = sg.oracle(dual, sg.Variable(1, lower=0))
    result = sg.Problem(bound).solve()
    assert result.status == "optimal"
    assert -result.fun == pytest.approx(0.5, abs=1e-9)
    assert result.recovered(bound) == pytest.approx([0.5], abs=1e-6)


@pytest.mark.parametrize("slope", [1e-20, 1e-8, 1.0, 1e20])
@pytest.mark.parametrize("constant", [0.0, 1e12])
def test_a_linear_objective_alone_is_never_optimal(slope, constant):
    result = minimise(lambda z: (constant + slope * z[0], [slope, 0]), 2)
    assert result.status == "stalled"
    assert result.lower_bound == -np.inf


@pytest.mark.parametrize("error", [KeyError("gone"), KeyboardInterrupt()])
@pytest.mark.parametrize("calls", [1, 4])
def test_a_failure_keeps_the_best_point(error, calls):
    seen = []

    def failing(z):
        if len(seen) == calls:
            raise error
        return recording(distance, seen)(z)

    try:
        result = minimise(failing)
    except sg.OracleError as caught:
        result = caught.result
    assert result.status == ("numerical_error" if isinstance(error, KeyError) else "interrupted")
    assert result.fun == distance(result.x)[0] == min(distance(z)[0] for z in seen)
