"""Small models on which other solvers have failed their users."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import subgrad as sg
from tests.methods.alm.traps import lad_optimum


def bounded_lp(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(12, 5)), rng.uniform(1, 2, 12), rng.normal(size=5)


def solved(objective, constraints=()):
    result = sg.Problem(objective, constraints).solve()
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("factor", [1e6, 1e-6, 1e12, 1e-12])
@pytest.mark.parametrize("part", ["costs", "row"])
def test_scaling_the_costs_or_a_row_keeps_the_solution(part, factor, seed):
    A, b, c = bounded_lp(seed)
    expected = linprog(c, A, b, bounds=(-5, 5))
    rows = np.ones(12)
    if part == "row":
        rows[expected.ineqlin.marginals.argmin()] = factor
    x = sg.Variable(5, -5, 5)
    result = solved((factor if part == "costs" else 1) * c @ x, [rows * (A @ x) <= rows * b])
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.parametrize("norm", [sg.norm1, sg.norm2, sg.norm_inf, sg.sum_squares])
@pytest.mark.parametrize("rows", [3, 12])
def test_an_optimum_of_exactly_zero(norm, rows):
    A, _, point = bounded_lp(0)
    x = sg.Variable(5)
    result = solved(norm(A[:rows] @ (x - point)), [sg.sum(x) == point.sum()])
    assert result.lower_bound <= 1e-12
    assert 0 <= result.fun <= 1e-6


def test_a_steep_function_with_enormous_multipliers():
    x = sg.Variable(2)
    assert solved(sg.sum(sg.exp(x)), [x >= 30]).fun == pytest.approx(2 * np.exp(30), rel=2e-6)
    assert solved(x[1], [sg.exp(x[0]) <= x[1], x[0] >= 20]).fun == pytest.approx(np.exp(20), 2e-6)


def test_a_constant_objective_finds_a_feasible_point():
    x = sg.Variable(3)
    result = solved(0, [sg.norm2(x - 5) <= 1, x[0] == 5.5])
    assert np.linalg.norm(result.x - 5) <= 1 + 1e-6


@pytest.mark.parametrize(("error", "status"), [(0, "optimal"), (1e-4, "infeasible")])
@pytest.mark.parametrize("mixture", [[1, 0, 0], [1, -2, 0.5]], ids=["repeated", "dependent"])
def test_redundant_and_inconsistent_equalities(mixture, error, status):
    A, b, _ = bounded_lp(1)
    A, b, x = A[:3], b[:3], sg.Variable(5)
    extra = (mixture @ A) @ x == mixture @ b + error
    result = sg.Problem(sg.sum_squares(x), [A @ x == b, extra]).solve()
    assert result.status == status
    if not error:
        np.testing.assert_allclose(result.x, np.linalg.pinv(A) @ b, atol=1e-5)


@pytest.mark.parametrize(("level", "status"), [(1, "optimal"), (-1, "infeasible")])
def test_a_row_without_entries(level, status):
    x = sg.Variable(2)
    assert sg.Problem(sg.norm1(x), [np.zeros((1, 2)) @ x <= level]).solve().status == status


def test_fixed_and_unused_variables():
    x = sg.Variable(3, [2, -np.inf, -np.inf], [2, np.inf, np.inf])
    np.testing.assert_allclose(solved(sg.abs(x[0] - x[1])).x, [2, 2, 0], atol=1e-6)


def test_a_lone_linear_objective_is_unbounded():
    assert sg.Problem(sg.Variable(3)[0]).solve().status == "unbounded"


def test_an_unbounded_result_holds_a_point_of_finite_value():
    x = sg.Variable(2, upper=[0.01, np.inf])
    result = sg.Problem(-sg.log(x[0]) - x[1]).solve(x0=[0, 0])
    assert result.status == "unbounded"
    assert np.isfinite(result.fun)
    x = sg.Variable(2, upper=[0, np.inf])
    assert sg.Problem(-sg.log(x[0]) - x[1]).solve().status != "unbounded"


@pytest.mark.parametrize(
    "unreachable",
    [
        lambda x: sg.exp(x[0]) <= 0,
        lambda x: sg.norm2(np.array([1, 0]) * x[1] + [0, 1]) <= x[1],
        lambda x: sg.lambda_max(np.array([[0, 1], [1, 0]]), [np.diag([-1, 0])], x[1:]) <= 0,
    ],
)
def test_a_ray_from_points_that_are_only_nearly_feasible_is_not_unbounded(unreachable):
    x = sg.Variable(2)
    assert sg.Problem(x[0], [unreachable(x)]).solve().status in ("stalled", "infeasible")
    assert sg.Problem(x[0], [unreachable(x).expression <= 0.01]).solve().status == "unbounded"


def test_piecewise_rows_need_no_room_for_a_ray():
    x = sg.Variable(3)
    assert sg.Problem(x[0], [sg.norm1(x[1:] - 1) <= 0]).solve().status == "unbounded"


def test_maxima_nested_deeply_or_shared_at_every_level():
    x = sg.Variable(3, -1, 1)
    chain = shared = x[0]
    for level in range(1500):
        chain = sg.maximum(chain, x[level % 3] + level)
    for _ in range(40):
        shared = sg.maximum(shared + x[1], shared - x[1]) + 1
    assert solved(chain).fun == pytest.approx(1498)
    assert solved(x[2], [shared <= 39.5 + x[2]]).fun == pytest.approx(-0.5, abs=1e-4)


def test_a_ray_without_a_feasible_point_is_infeasible():
    x = sg.Variable(2)
    assert sg.Problem(x[0], [x[1] >= 1, x[1] <= 0]).solve().status == "infeasible"


def test_a_fall_along_a_curve_stalls_and_says_so():
    x = sg.Variable(1, lower=1)
    result = sg.Problem(-sg.sum(sg.log(x))).solve()
    assert result.status == "stalled"
    assert "without limit" in result.message


def test_a_logarithm_whose_domain_is_excluded_is_infeasible():
    x = sg.Variable(2)
    for problem in (
        sg.Problem(-sg.sum(sg.log(x)), [sg.sum(x) <= -1]),
        sg.Problem(sg.norm1(x), [sg.log(x[0]) + x[1] >= 0, x[0] <= -1]),
    ):
        assert problem.solve().status == "infeasible"


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda x: np.array([[1, np.nan]]) @ x, "NaN"),
        (lambda x: sparse.csr_array([[1, np.inf]]) @ x, "inf"),
        (lambda x: sg.Variable(2, lower=1, upper=0), "lower"),
        (lambda x: 0 <= x <= 1, "chained"),
    ],
)
def test_a_bad_model_names_the_cause(write, cause):
    with pytest.raises(sg.ModelError, match=cause):
        write(sg.Variable(2))


@pytest.mark.parametrize("is_tied", [False, True])
def test_two_column_fits_of_every_length(is_tied):
    for rows in range(2, 101):
        rng = np.random.default_rng(rows)
        design = np.column_stack([np.ones(rows), np.arange(rows)])
        response = rng.integers(3, size=rows) if is_tied else rng.normal(size=rows)
        result = solved(sg.norm1(design @ sg.Variable(2) - response))
        assert result.fun == pytest.approx(lad_optimum(design, response), rel=2e-6, abs=2e-6)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_dependent_columns_give_an_optimal_fit(storage):
    rng = np.random.default_rng(0)
    basis = np.column_stack([np.eye(6)[rng.integers(6, size=900)], rng.normal(size=900)])
    design = np.column_stack([basis, np.ones(900), np.full(900, 7.0), np.zeros(900)])
    response = rng.standard_t(2, 900)
    result = solved(sg.norm1(storage(design) @ sg.Variable(10) - response))
    assert result.fun == pytest.approx(lad_optimum(basis, response), rel=1e-6)


def test_more_columns_than_rows_fit_exactly():
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(30, 400)) @ sg.Variable(400) - rng.normal(size=30)
    assert solved(sg.norm1(residuals)).fun <= 1e-6


@pytest.mark.parametrize("cost", [1e2, 1e6, 1e12])
@pytest.mark.parametrize("centre", [100.5, 1e4 + 0.5, 1e6 + 0.5])
def test_a_hard_margin_far_from_the_origin(centre, cost):
    x, signs = sg.Variable(2), np.array([-1, 1])
    margins = signs * ((centre + signs / 2) * x[0] + x[1])
    slope, intercept = solved(cost * sg.sum(sg.pos(1 - margins)) + sg.square(x[0]) / 2).x
    assert -intercept / slope == pytest.approx(centre, abs=1e-4)
