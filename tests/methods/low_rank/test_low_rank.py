import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.methods.low_rank.lbfgs import MEMORY, Lbfgs
from subgrad.model.model import Model
from subgrad.solve.choice import choose
from tests.semidefinite import (
    Planted,
    assert_duals_balance,
    assert_solves,
    diagonal_units,
    max_cut_relaxation,
    random_graph_laplacian,
    random_program,
)

N = 300
LAPLACIAN = random_graph_laplacian(N, 3 * N)


def cut_block(x, laplacian=LAPLACIAN):
    return sg.lambda_max(laplacian / 4, -diagonal_units(x.size), x)


def top_of_cut(x):
    return np.linalg.eigvalsh(LAPLACIAN.toarray() / 4 - np.diag(x))[-1]


@pytest.fixture(scope="module")
def cut():
    return max_cut_relaxation(LAPLACIAN).solve()


def test_a_max_cut_bound_is_proven_from_both_sides(cut):
    assert (cut.method, cut.status) == ("low_rank", "optimal")
    assert cut.nit < 500
    assert top_of_cut(cut.x) <= 0
    R = cut.dual_factor(0)
    assert R.shape[1] < 30
    np.testing.assert_allclose(np.linalg.norm(R, axis=1), 1, atol=1e-12)
    assert np.vdot(R, LAPLACIAN @ R) / 4 == pytest.approx(cut.lower_bound, rel=1e-12)
    assert cut.fun == pytest.approx(cut.lower_bound, rel=1.1e-6)


def test_runs_repeat_exactly(cut):
    assert np.array_equal(max_cut_relaxation(LAPLACIAN).solve().x, cut.x)


def test_the_rank_grows_from_one(cut):
    result = max_cut_relaxation(LAPLACIAN).solve("low_rank", rank=1, tol=1e-4)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(cut.fun, rel=1e-4)


def test_a_warm_start_saves_steps(cut):
    assert max_cut_relaxation(LAPLACIAN).solve(warm_start=cut).nit < cut.nit / 3


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_size_of_the_weights_does_not_matter(cut, scale):
    result = max_cut_relaxation(scale * LAPLACIAN).solve()
    assert result.status == "optimal"
    assert result.fun / scale == pytest.approx(cut.fun, rel=2e-6)


def test_the_eigenvalue_may_be_the_objective(cut):
    x = sg.Variable(N)
    result = sg.Problem(N * cut_block(x), [sg.sum(x) == 0]).solve()
    assert (result.method, result.status) == ("low_rank", "optimal")
    assert result.fun == pytest.approx(cut.fun, rel=2e-6)


def test_an_early_stop_gives_valid_bounds(cut):
    result = max_cut_relaxation(LAPLACIAN).solve(max_iter=100)
    assert result.status == "iteration_limit"
    assert top_of_cut(result.x) <= 0
    assert result.lower_bound <= cut.lower_bound <= result.fun <= 1.1 * cut.fun


@pytest.mark.parametrize(
    "distort",
    [
        lambda p: p.with_costs_times(1e6),
        lambda p: p.with_a_block_times(1e-6),
        lambda p: p.with_a_block_times(1e6),
        lambda p: p.with_variables_spread(4),
        lambda p: p.with_solution_moved(1e5),
        lambda p: p.with_repeats(),
    ],
)
@pytest.mark.parametrize("seed", range(3))
def test_planted_optima(distort, seed):
    program = distort(Planted(seed, equalities=seed % 2))
    assert_solves(program, program.problem().solve("low_rank", tol=1e-5), 1e-5)


def test_the_dual_matrices_are_in_the_users_units():
    program = Planted(0, equalities=2).with_a_block_times(1e3)
    result = program.problem().solve("low_rank")
    bound = assert_duals_balance(program, result, program.cost, 1e-4)
    assert bound == pytest.approx(program.optimum, rel=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_bounds_rows_and_eigenvalues_in_the_objective(seed):
    problem, twin = random_program(seed, bounds=seed & 1, rows=seed & 2, in_objective=seed & 4)
    result = problem.solve("low_rank", tol=1e-5)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(twin.solve("CLARABEL"), rel=3e-5, abs=3e-5)


@pytest.mark.parametrize("seed", range(3))
def test_infeasible_comes_with_its_proof(seed):
    program = Planted(seed, equalities=seed % 2).with_objective_below(1)
    result = program.problem().solve("low_rank")
    assert (result.status, result.gap, result.lower_bound) == ("infeasible", np.inf, np.inf)
    assert assert_duals_balance(program, result, 0 * program.cost, 1e-9) > 0


def test_large_infeasible_models(cut):
    x, capped = sg.Variable(N), sg.Variable(N, upper=2.5)
    for problem in (
        sg.Problem(sg.sum(x), [cut_block(x) <= 0, sg.sum(x) <= 0.8 * cut.fun]),
        sg.Problem(sg.sum(capped), [cut_block(capped) <= 0]),
        sg.Problem(sg.sum(x), [cut_block(x) <= 0, x[0] >= 9, x[0] <= 8]),
    ):
        assert problem.solve("low_rank").status == "infeasible"


def test_unbounded_comes_with_a_feasible_point():
    x = sg.Variable(N)
    result = sg.Problem(sg.sum(x) - 1.1 * x[3], [cut_block(x) <= 0]).solve("low_rank")
    assert result.status == "unbounded"
    assert top_of_cut(result.x) <= 1e-6
    assert sg.Problem(cut_block(x)).solve("low_rank").status == "unbounded"
    result = sg.Problem(cut_block(x), [x[0] - x[1] == 1]).solve("low_rank")
    assert result.status == "unbounded"
    assert result.fun == pytest.approx(top_of_cut(result.x))
    program = Planted(1, equalities=2).with_a_ray(1e-4)
    result = program.problem().solve("low_rank")
    assert result.status == "unbounded"
    assert program.top(result.x) <= 1e-6


def test_a_ray_without_a_feasible_point_is_not_unbounded():
    x = sg.Variable(N)
    problem = sg.Problem(-x[3], [cut_block(x) <= 0, x[0] <= -1])
    assert problem.solve("low_rank").status == "infeasible"


def test_other_atoms_are_declined():
    x = sg.Variable(N)
    with pytest.raises(sg.ModelError, match="cannot take norm2; use method='alm'"):
        sg.Problem(cut_block(x) + sg.norm2(x)).solve("low_rank")


def test_a_factor_too_large_for_memory_is_refused():
    x, identity = sg.Variable(1), sparse.eye_array(200_000)
    problem = sg.Problem(x[0], [sg.lambda_max(identity, [-identity], x) <= 0])
    with pytest.raises(MemoryError, match="at rank 100,000 needs about"):
        problem.solve("low_rank", rank=100_000)


@pytest.mark.parametrize(
    ("order", "variables", "is_diagonal", "has_norm", "method"),
    [
        (100, 100, True, False, "alm"),
        (300, 300, True, False, "low_rank"),
        (300, 20, False, False, "alm"),
        (1000, 20, False, False, "low_rank"),
        (300, 300, True, True, "alm"),
        (1000, 20, False, True, "bundle"),
        (5000, 5000, True, True, "bundle"),
    ],
)
def test_auto_chooses_from_the_structure(order, variables, is_diagonal, has_norm, method):
    x = sg.Variable(variables)
    B = diagonal_units(order)
    if not is_diagonal:
        B = [random_graph_laplacian(order, 50, seed) for seed in range(variables)]
    top = sg.lambda_max(random_graph_laplacian(order, order), B, x)
    assert choose(Model(top + sg.norm2(x) if has_norm else top), "auto", {}).name == method


def test_directions_match_the_bfgs_update():
    rng = np.random.default_rng(0)
    root, diagonal = rng.normal(size=(40, 40)), rng.uniform(1, 9, 40)
    hessian, gradient, pairs = root @ root.T + np.eye(40), 1e30 * rng.normal(size=40), []
    lbfgs = Lbfgs(diagonal, gradient)
    for _ in range(2 * MEMORY):
        direction, inverse = lbfgs.direction(), np.diag(1 / diagonal)
        if pairs:
            s, y = pairs[-1]
            inverse *= s @ y / (y @ inverse @ y)
        for s, y in pairs[-MEMORY:]:
            turn = np.eye(40) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
        np.testing.assert_allclose(direction, -inverse @ gradient, atol=1e-4 * abs(direction).max())
        step = -0.9 * (gradient @ direction) / (direction @ hessian @ direction)
        pairs.append((step * direction, step * hessian @ direction))
        gradient = gradient + pairs[-1][1]
        lbfgs.remember(step, gradient)
