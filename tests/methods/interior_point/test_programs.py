"""Semidefinite programs, along the central path and by multipliers."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import solve_continuous_lyapunov

import subgrad as sg
from subgrad.interfaces.cvxpy import SubgradSolver
from subgrad.methods.conic.lowering.lowered import Lowered
from subgrad.methods.interior_point.sparse import has_sparse_system
from subgrad.model.model import Model
from tests.semidefinite import (
    Planted,
    assert_duals_balance,
    assert_solves,
    diagonal_units,
    random_program,
    symmetric,
)

DISTORTIONS = {
    "none": lambda p: p,
    "large costs": lambda p: p.with_costs_times(1e6),
    "no costs": lambda p: p.with_costs_times(0),
    "large block": lambda p: p.with_a_block_times(1e6),
    "small block": lambda p: p.with_a_block_times(1e-6),
    "variables": lambda p: p.with_variables_spread(4),
    "rows": lambda p: p.with_rows_spread(2),
    "far solution": lambda p: p.with_solution_moved(1e5),
    "repeats": lambda p: p.with_repeats(),
    "thin interior": lambda p: p.with_objective_below(-1e-5),
    "no interior": lambda p: p.with_objective_below(0),
}
solvers = pytest.mark.parametrize("linear_solver", ["auto", "cg"])


@pytest.mark.parametrize("distort", DISTORTIONS.values(), ids=DISTORTIONS)
def test_the_path_finds_planted_optima_in_few_steps(distort):
    for seed in range(100, 106):
        program = distort(Planted(seed, equalities=seed % 3, strictly_complementary=seed % 2))
        result = program.problem().solve()
        assert_solves(program, result, 1e-6)
        assert result.method == "interior_point"
        assert result.nit <= 20


@pytest.mark.parametrize("distort", DISTORTIONS.values(), ids=DISTORTIONS)
def test_the_multiplier_method_finds_them_too(distort):
    program = distort(Planted(1, equalities=2))
    assert_solves(program, program.problem().solve("alm", linear_solver="cg"), 1e-6)


def test_tiny_costs_give_the_same_x():
    x = Planted(4).problem().solve().x
    assert Planted(4).with_costs_times(1e-9).problem().solve().x == pytest.approx(x, abs=1e-2)


@solvers
def test_the_dual_matrices_prove_the_optimum(linear_solver):
    program = Planted(3, equalities=2)
    result = program.problem().solve("alm", linear_solver=linear_solver)
    bound = assert_duals_balance(program, result, program.cost, 1e-8)
    assert bound == pytest.approx(program.optimum, rel=1e-5)


@solvers
@pytest.mark.parametrize("seed", range(4))
def test_infeasible_comes_with_its_proof(linear_solver, seed):
    program = Planted(seed, equalities=seed % 2).with_objective_below(0.1)
    result = program.problem().solve("alm", linear_solver=linear_solver)
    assert result.status == "infeasible"
    assert assert_duals_balance(program, result, 0 * program.cost, 1e-9) > 0


@solvers
@pytest.mark.parametrize("slope", [1, 1e-4])
def test_unbounded_comes_with_a_feasible_point(linear_solver, slope):
    program = Planted(5, equalities=2).with_a_ray(slope)
    result = program.problem().solve("alm", linear_solver=linear_solver)
    assert result.status == "unbounded"
    assert program.top(result.x) <= 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_bounds_rows_and_eigenvalues_in_the_objective(seed):
    problem, twin = random_program(seed, bounds=seed & 1, rows=seed & 2, in_objective=seed & 4)
    result = problem.solve()
    assert result.status == "optimal"
    assert result.fun == pytest.approx(twin.solve("CLARABEL"), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("method", ["alm", "bundle"])
@pytest.mark.parametrize(
    "term",
    [
        lambda m, e: m.norm1(e),
        lambda m, e: m.norm2(e),
        lambda m, e: m.norm2(e[:2]) + m.norm2(e[1:]) + m.sum_squares(e),
        lambda m, e: m.sum(m.huber(e, 0.1)),
        lambda m, e: m.log_sum_exp(e),
        lambda m, e: m.sum_largest(e, 2),
    ],
)
def test_beside_other_atoms(term, method):
    rng = np.random.default_rng(0)
    C, B, shift = symmetric(rng, 5), symmetric(rng, 5, 4), rng.normal(size=4)
    x, y = sg.Variable(4), cp.Variable(4)
    result = sg.Problem(sg.lambda_max(C, B, x) + term(sg, x - shift), [sg.sum(x) == 1]).solve(
        method
    )
    top = cp.lambda_max(C + sum(y[j] * B[j] for j in range(4)))
    twin = cp.Problem(cp.Minimize(top + term(cp, y - shift)), [cp.sum(y) == 1])
    assert result.status == "optimal"
    assert result.fun == pytest.approx(twin.solve("CLARABEL"), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_matrix_variable_is_solved_through_the_dual(seed):
    X, t = cp.Variable((12, 12), PSD=True), cp.Variable()
    objective = cp.trace(symmetric(np.random.default_rng(seed), 12) @ X) + t + cp.abs(X[3, 4])
    rows = [cp.diag(X) == 1, cp.sum(X[0]) <= 0.5, cp.norm(X[1, 2:5]) <= t]
    problem = cp.Problem(cp.Minimize(objective + cp.square(X[5, 6])), rows)
    expected = problem.solve("CLARABEL")
    assert problem.solve(solver=SubgradSolver()) == pytest.approx(expected, rel=1e-5)
    assert problem.solver_stats.num_iters <= 20


def test_a_matrix_variable_with_ten_thousand_entries_takes_few_steps():
    C, X = symmetric(np.random.default_rng(0), 150), cp.Variable((150, 150), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1])
    assert problem.solve(solver=SubgradSolver()) == pytest.approx(
        np.linalg.eigvalsh(C)[0], rel=1e-5
    )
    assert problem.solver_stats.num_iters <= 20


@pytest.mark.parametrize(("sign", "status"), [(1, "optimal"), (-1, "unbounded")])
def test_a_matrix_variable_without_constraints(sign, status):
    x = sg.Variable(3)
    block = sg.lambda_max(
        np.eye(2), -np.array([[[1, 0], [0, 0]], [[0, 1], [1, 0]], np.diag([0, 1])]), x
    )
    assert sg.Problem(x[0] + sign * x[2], [block <= 0]).solve().status == status


@pytest.mark.parametrize("count", [400, pytest.param(20_000, marks=pytest.mark.trial)])
def test_many_small_blocks_take_a_sparse_factorisation(count):
    # Each block is a disc, and neighbouring discs share their second coordinate.
    cost, x = np.random.default_rng(0).normal(size=(count // 2, 2, 2)), sg.Variable(2 * count)
    B = np.array([[[1, 0], [0, -1]], [[0, 1], [1, 0]]])
    discs = [sg.lambda_max(-np.eye(2), B, x[k : k + 2]) <= 0 for k in range(0, x.size, 2)]
    problem = sg.Problem(x @ cost.ravel(), [*discs, x[1::4] == x[3::4], sg.norm2(x[:2]) <= 2])
    assert has_sparse_system(Lowered(Model(problem.objective, problem.constraints)).form)
    result = problem.solve()
    optimum = -np.hypot(np.abs(cost[:, :, 0]).sum(axis=1), cost[:, :, 1].sum(axis=1)).sum()
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum, rel=2e-6)
    assert result.nit <= 25


def test_a_solution_far_beyond_the_size_of_the_data():
    A = np.diag(np.full(5, 2.0), 1) - 0.5 * np.eye(6)
    P = cp.Variable((6, 6), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [-np.eye(6) >> A.T @ P + P @ A])
    expected = np.trace(solve_continuous_lyapunov(A.T, -np.eye(6)))
    assert expected > 1e5
    assert problem.solve(solver=SubgradSolver()) == pytest.approx(expected, rel=1e-5)
    assert problem.solver_stats.num_iters <= 30


def test_an_optimum_that_is_only_approached():
    x = sg.Variable(2)
    block = sg.lambda_max([[0, -1], [-1, 0]], -diagonal_units(2), x)
    result = sg.Problem(x[0], [block <= 0]).solve()
    assert result.status in ("optimal", "stalled")
    assert abs(result.fun) <= 2e-6


def test_a_duality_gap_is_not_hidden():
    # The constraint forces x[0] = 0, but the dual's optimum is -1. Points that violate it by a
    # rounding error have values between the two.
    B = np.zeros((2, 3, 3))
    B[0, 0, 1] = B[0, 1, 0] = B[0, 2, 2] = B[1, 1, 1] = -1
    x = sg.Variable(2)
    result = sg.Problem(x[0], [sg.lambda_max(np.diag([0, 0, -1]), B, x) <= 0]).solve(max_iter=300)
    assert result.status not in ("infeasible", "unbounded")
    assert result.lower_bound <= 0


@pytest.mark.parametrize("method", ["alm", "low_rank"])
def test_a_ray_beside_rows_that_hold_only_in_the_limit_is_not_unbounded(method):
    x = sg.Variable(2)
    block = sg.lambda_max([[-2, -1], [-1, 0]], [np.diag([1, 0]), np.zeros((2, 2))], x)
    result = sg.Problem(x[0] - x[1], [block <= 0]).solve(method, max_iter=500)
    assert result.status not in ("optimal", "unbounded")


def test_a_tolerance_below_rounding_stalls_soon_and_near_the_optimum():
    program = Planted(2)
    result = program.problem().solve(tol=1e-17)
    assert result.status == "stalled"
    assert result.fun == pytest.approx(program.optimum, rel=1e-8)
    assert result.nit <= 60


def test_a_warm_start_saves_steps():
    program = Planted(6, equalities=1)
    cold = program.problem().solve()
    warm = program.with_solution_moved(1e-4).problem().solve(warm_start=cold)
    assert_solves(program, warm, 1e-6)
    assert warm.nit < cold.nit


def test_a_block_too_large_for_memory_is_refused():
    x, identity = sg.Variable(1), sparse.eye_array(200_000)
    problem = sg.Problem(x[0], [sg.lambda_max(identity, [-identity], x) <= 0])
    with pytest.raises(MemoryError, match=r"order 200,000 needs about .* GB.*low_rank"):
        problem.solve("alm")
