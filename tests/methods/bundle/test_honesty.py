"""Problems built to draw out a false `optimal`, `infeasible`, `not_convex` or lower bound."""

from functools import cache

import numpy as np
import pytest

import subgrad as sg

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("every_master")]
SIZES = [2, 8, 130]  # the last has the diagonal metric
SHAPES = ["sum", "largest", "squares", "expanded"]


def solve(fn, n, rows=(), bound=np.inf, **settings):
    x = sg.Variable(n, -bound, bound)
    problem = sg.Problem(sg.oracle(fn, x), [sg.oracle(row, x) <= 0 for row in rows])
    return problem.solve(**settings)


def assert_honest(result, optimum, blur=0.0):
    """`blur` is how far the oracle's own values may be from the truth."""
    unit = max(1.0, abs(optimum)) if np.isfinite(optimum) else 0.0
    assert result.status in ("optimal", "stalled")
    assert result.lower_bound <= optimum + 1e-12 * unit + blur
    assert result.status == "stalled" or result.fun <= optimum + 2e-6 * unit + blur


def rotation(n):
    return np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]


def residual_function(shape, n, dtype=np.float64):
    """A function whose minimum is 0, and where."""
    rng = np.random.default_rng(n)
    matrix, solution = rng.normal(size=(3 * n, n)).astype(dtype), rng.normal(size=n).astype(dtype)
    goal = matrix @ solution

    def fn(x):
        x = x.astype(dtype)
        fitted = matrix @ x
        r = fitted - goal
        if shape == "sum":
            return np.abs(r).sum(), np.sign(r) @ matrix
        if shape == "largest":
            i = np.abs(r).argmax()
            return abs(r[i]), np.sign(r[i]) * matrix[i]
        value = r @ r if shape == "squares" else fitted @ fitted - 2 * goal @ fitted + goal @ goal
        return value, 2 * r @ matrix

    return fn, solution.astype(float)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("slope", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("depth", [0.01, np.inf])
@pytest.mark.parametrize("is_rotated", [False, True])
def test_a_slight_slope_along_a_valley_is_followed(n, slope, depth, is_rotated):
    axes = rotation(n) if is_rotated else np.eye(n)

    def valley(x):
        z = axes @ x - 1
        signs = np.sign(z)
        signs[0] = slope * (slope * z[0] > -depth)
        return np.abs(z[1:]).sum() + max(slope * z[0], -depth), signs @ axes

    assert_honest(solve(valley, n), -depth)


@cache
def nearly_dependent(n, smallest, master):
    """The result, and the optimum."""
    columns, goal = rotation(200)[:, :n], np.random.default_rng(0).normal(size=200)
    matrix = columns * np.append(np.ones(n - 1), smallest) @ rotation(n)

    def squares(x):
        residuals = matrix @ x - goal
        return residuals @ residuals, 2 * residuals @ matrix

    return solve(squares, n), goal @ goal - np.sum((goal @ columns) ** 2)


@pytest.mark.parametrize("n", [5, 20, 70, 130])
@pytest.mark.parametrize("smallest", [1e-6, 1e-9])
def test_nearly_dependent_columns_do_not_hide_a_distant_minimum(n, smallest, every_master):
    assert_honest(*nearly_dependent(n, smallest, every_master), blur=1e-5)


@pytest.mark.parametrize("n", [5, 20, 70, 130])
@pytest.mark.parametrize("smallest", [1e-6, 1e-9])
def test_that_minimum_is_found_and_proven(n, smallest, every_master, request):
    if n >= 70 and smallest == 1e-9:
        request.applymarker(
            pytest.mark.xfail(reason="the Hessian's condition is 1e18", strict=False)
        )
    assert nearly_dependent(n, smallest, every_master)[0].status == "optimal"


@pytest.mark.parametrize("n", [3, 130])
@pytest.mark.parametrize("distance", [1e10, 1e17, 1e30, 1e60])
def test_cuts_made_at_a_distant_start_do_not_lift_the_bound(n, distance):
    x = sg.Variable(n)
    problem = sg.Problem(sg.norm1(x - 1), [sg.sum(x) <= 1])
    for direction in (np.eye(n)[0], np.cos(np.arange(n))):
        assert_honest(problem.solve("bundle", x0=distance * direction), n - 1)


@pytest.mark.parametrize("start", [1, 1e9])
@pytest.mark.parametrize("weight", [1, 1e-7])
def test_a_fall_that_slows_for_ever_is_not_a_minimum(start, weight):
    x = sg.Variable(1, lower=1e-3)
    falling = sg.oracle(lambda z: (-weight * np.log(z[0]), -weight / z), x)
    result = sg.Problem(falling).solve(x0=start)
    assert_honest(result, -np.inf)
    assert "unbounded" in result.message


def test_a_fall_along_a_parabola_is_not_a_minimum():
    above = [lambda x: (x[0] ** 2 - x[1], [2 * x[0], -1])]
    assert_honest(solve(lambda x: (x[0], [1, 0]), 2, above), -np.inf)


@pytest.mark.parametrize("n", [2, 8])
@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-9, 1e-12])
def test_nearly_parallel_rows_that_meet_far_away_are_not_infeasible(n, angle):
    axes = rotation(n)
    a, b = axes[0], angle * axes[1] - axes[0]
    rows = [lambda x: (a @ x, a), lambda x: (b @ x + 1, b)]
    result = solve(lambda x: (np.abs(axes @ x).sum(), np.sign(axes @ x) @ axes), n, rows)
    assert_honest(result, 1 / angle, blur=1e-15 / angle**2)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("distance", [1e3, 1e8])
def test_a_small_distant_ball_is_found(n, distance):
    centre = distance * np.random.default_rng(0).normal(size=n)
    ball = [lambda x: ((x - centre) @ (x - centre) - 1, 2 * (x - centre))]
    result = solve(lambda x: (x[0] - centre[0], np.eye(n)[0]), n, ball)
    assert_honest(result, -1)
    assert result.fun == pytest.approx(-1, abs=1e-5)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [1e4, 1e12])
def test_huge_shifts_and_constants(n, shape, size):
    fn, solution = residual_function(shape, n)
    shift, blur = size * np.cos(np.arange(n)), 1e-14 * n * size
    assert_honest(solve(lambda x: fn(x - shift), n, bound=10 * size), 0, blur)
    assert_honest(solve(lambda x: fn(x + shift - shift + solution), n, x0=1e-3), 0, blur)
    assert_honest(solve(lambda x: (fn(x)[0] + size - size, fn(x)[1]), n, bound=9), 0, blur)
    result = solve(lambda x: (fn(x)[0] + size, fn(x)[1]), n, bound=9)
    assert result.status == "optimal"
    assert fn(result.x)[0] <= 1e-5 * fn(np.zeros(n))[0] + blur


@pytest.mark.parametrize("n", [1, 8, 30])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("start", [1.0, 1e-6, 1e-12])
def test_rounding_near_the_minimum_is_not_taken_for_concavity(n, shape, dtype, start):
    fn, solution = residual_function(shape, n, dtype)
    result = solve(lambda x: fn(x + solution), n, bound=9, x0=start)
    assert_honest(result, 0, blur=8 * np.finfo(dtype).eps * fn(0 * solution)[0])


@pytest.mark.parametrize("n", [8, 30])
@pytest.mark.parametrize("shape", ["sum", "largest"])
def test_float32_slopes_from_afar_do_not_lift_the_bound(n, shape):
    fn, _ = residual_function(shape, n)
    result = solve(lambda x: (fn(x)[0], fn(x)[1].astype(np.float32)), n, bound=1e5, x0=1e4)
    assert result.status == "optimal"
    assert_honest(result, 0)


@pytest.mark.parametrize("n", [1, 8, 30])
@pytest.mark.parametrize("shape", ["sum", "largest", "squares"])
@pytest.mark.parametrize("noise", [1e-4, 1e-2])
@pytest.mark.parametrize("closeness", [0.0, 0.999999])
def test_noisy_values_stall_near_the_minimum(n, shape, noise, closeness):
    (fn, solution), rng = residual_function(shape, n), np.random.default_rng(0)

    def noisy(x):
        return fn(x)[0] + noise * rng.uniform(-1, 1), fn(x)[1]

    result = solve(noisy, n, bound=9, x0=closeness * solution)
    assert result.status == "stalled"
    assert "contradict" in result.message
    assert result.lower_bound == -np.inf
    assert fn(result.x)[0] <= 100 * noise


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_warm_start_from_an_unrelated_problem_is_only_a_hint(n, unit):
    (fn, solution), x = residual_function("sum", n), sg.Variable(n)
    other = sg.Problem(sg.norm1(x / unit - 1), [sg.sum(x) <= 0]).solve("bundle")
    problem = sg.Problem(sg.oracle(fn, x), [sg.sum(x) <= solution.sum() + 1])
    result = problem.solve(warm_start=other)
    assert result.status == "optimal"
    assert_honest(result, 0)
    assert result.dual(0) == pytest.approx(0, abs=1e-6)
