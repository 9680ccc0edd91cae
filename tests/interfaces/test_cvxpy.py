"""SubgradSolver against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import subgrad as sg
from subgrad.interfaces.cvxpy import SubgradSolver


def symmetric(rng, order):
    matrix = rng.standard_normal((order, order))
    return matrix + matrix.T


def linear(rng):
    x, A, inside = cp.Variable(8), rng.standard_normal((14, 8)), rng.uniform(0, 1, 8)
    rows = [A[2:] @ x <= A[2:] @ inside + 1, A[:2] @ x == A[:2] @ inside, x >= 0, cp.sum(x) <= 9]
    return cp.Problem(cp.Maximize(rng.standard_normal(8) @ x + 3), rows)


def quadratic(rng):
    x, F = cp.Variable(6, nonneg=True), rng.standard_normal((9, 6))
    objective = cp.quad_form(x, F.T @ F) + rng.standard_normal(6) @ x
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1, x <= 0.3])


def lasso(rng):
    x = cp.Variable(10)
    misfit = cp.sum_squares(rng.standard_normal((30, 10)) @ x - rng.standard_normal(30))
    return cp.Problem(cp.Minimize(misfit + 3 * cp.norm1(x)))


def second_order(rng):
    x = cp.Variable(5)
    cones = [
        cp.SOC(rng.standard_normal(5) @ x / 3 + 3, rng.standard_normal((size, 5)) @ x + 0.5)
        for size in (1, 3, 6)
    ]
    return cp.Problem(cp.Minimize(rng.standard_normal(5) @ x), [*cones, cp.norm(x) <= 2])


def cones_at_their_apex(rng):
    X, t = cp.Variable((3, 4)), cp.Variable(4)
    target = rng.standard_normal((3, 4)) * [0.1, 0.1, 3, 3]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - target) + cp.sum(t)), [cp.SOC(t, X)])


def matrix_inequality(rng):
    x, t = cp.Variable(3), cp.Variable()
    pencil = symmetric(rng, 5) + sum(x[j] * symmetric(rng, 5) for j in range(3))
    return cp.Problem(cp.Minimize(t + cp.sum_squares(x)), [pencil << t * np.eye(5), x[0] >= 1])


def max_cut(rng, order=8):
    X = cp.Variable((order, order), symmetric=True)
    return cp.Problem(cp.Maximize(cp.trace(symmetric(rng, order) @ X)), [X >> 0, cp.diag(X) == 1])


def every_cone(rng):
    X, Y, x = cp.Variable((4, 4), PSD=True), cp.Variable((3, 3), symmetric=True), cp.Variable(3)
    objective = cp.trace(symmetric(rng, 4) @ X) + cp.trace(symmetric(rng, 3) @ Y) + cp.sum(x)
    rows = [cp.trace(X) + x[0] == 2, Y >> np.eye(3), cp.trace(Y) <= 5, cp.norm(x - X[0, 1]) <= 1]
    return cp.Problem(cp.Minimize(objective), rows)


def nearest_correlation(rng):
    X = cp.Variable((5, 5), symmetric=True)
    distance = cp.norm(X - symmetric(rng, 5), "fro")
    return cp.Problem(cp.Minimize(distance), [X >> 0, cp.diag(X) == 1])


def hermitian(rng):
    X = cp.Variable((3, 3), hermitian=True)
    H = rng.standard_normal((3, 3)) + 1j * rng.standard_normal((3, 3))
    objective = cp.real(cp.trace((H + H.conj().T) @ X))
    return cp.Problem(cp.Minimize(objective), [X >> 0, cp.real(cp.trace(X)) == 1])


def other_atoms(rng):
    x, M = cp.Variable(4, bounds=[0.1, 3]), cp.Variable((2, 3))
    objective = cp.sum(cp.inv_pos(x)) - cp.geo_mean(x) + cp.normNuc(M - rng.standard_normal((2, 3)))
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) + cp.sigma_max(M) <= 4])


def flat_duals(problem):
    values = [constraint.dual_value for constraint in problem.constraints]
    parts = [part for value in values for part in (value if isinstance(value, list) else [value])]
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "build",
    [
        linear, quadratic, lasso, second_order, cones_at_their_apex, matrix_inequality, max_cut,
        every_cone, nearest_correlation, hermitian, other_atoms,
    ],
)  # fmt: skip
def test_values_and_duals_match_clarabel(build, seed):
    ours, reference = (build(np.random.default_rng(seed)) for _ in range(2))
    ours.solve(solver=SubgradSolver())
    reference.solve(solver=cp.CLARABEL)
    assert ours.status == reference.status == cp.OPTIMAL
    assert ours.value == pytest.approx(reference.value, rel=1e-5, abs=1e-5)
    assert ours.solution.opt_val == pytest.approx(ours.value, rel=1e-5, abs=1e-5)
    assert all(np.max(constraint.violation()) <= 1e-5 for constraint in ours.constraints)
    np.testing.assert_allclose(flat_duals(ours), flat_duals(reference), rtol=1e-3, atol=2e-3)


x, X = cp.Variable(2), cp.Variable((2, 2), symmetric=True)


@pytest.mark.parametrize(
    ("objective", "constraints", "status"),
    [
        (x[0], [x >= 1, cp.sum(x) <= 1], cp.INFEASIBLE),
        (cp.sum_squares(x), [x[0] == 1, x[0] == 2], cp.INFEASIBLE),
        (0, [cp.norm(x) <= 1, x[0] >= 2], cp.INFEASIBLE),
        (X[0, 0], [X >> 0, cp.trace(X) == -1], cp.INFEASIBLE),
        (-X[0, 0], [X >> 0, X[1, 1] == -1], cp.INFEASIBLE),
        (x[0], [cp.Constant(-np.eye(2)) >> 0, x >= 0], cp.INFEASIBLE),
        (x[0], [], cp.UNBOUNDED),
        (x[0] + x[1] ** 2, [x <= 1], cp.UNBOUNDED),
        (-x[0], [cp.norm(x) <= 2 * x[0]], cp.UNBOUNDED),
        (-X[0, 0], [X >> 0, X[1, 1] == 1], cp.UNBOUNDED),
        (0, [cp.sum(x) == 1], cp.OPTIMAL),
        (cp.sum_squares(x), [], cp.OPTIMAL),
        (cp.sum(x), [x >= 0, x <= [1, np.inf]], cp.OPTIMAL),
        (x[0], [cp.reshape(x[0], (1, 1), order="F") >> 0], cp.OPTIMAL),
    ],
)
def test_statuses(objective, constraints, status):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    value = problem.solve(solver=SubgradSolver())
    assert problem.status == status
    expected = {cp.INFEASIBLE: np.inf, cp.UNBOUNDED: -np.inf, cp.OPTIMAL: 0}[status]
    assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("objective", [cp.sum(cp.exp(x)), cp.norm1(cp.Variable(2, integer=True))])
def test_other_problems_are_declined(objective):
    with pytest.raises(cp.SolverError, match="SUBGRAD"):
        cp.Problem(cp.Minimize(objective)).solve(solver=SubgradSolver())


def test_options_reach_subgrad():
    problem = linear(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=SubgradSolver("pds"), max_iter=7, use_quad_obj=False)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 7)
    assert problem.solver_stats.extra_stats.method == "pds"
    with pytest.raises(sg.ModelError, match="did you mean 'max_iter'"):
        problem.solve(solver=SubgradSolver(), max_iters=7)


def test_a_method_without_dual_matrices_still_gives_the_point():
    problem = matrix_inequality(np.random.default_rng(0))
    value = problem.solve(solver=SubgradSolver("bundle"))
    assert problem.constraints[0].dual_value is None
    assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize("build", [linear, max_cut])
def test_a_second_solve_starts_warm_unless_told_not_to(build):
    problem, steps = build(np.random.default_rng(0)), []
    for warm_start in (True, True, False):
        problem.solve(solver=SubgradSolver(), warm_start=warm_start)
        steps.append(problem.solver_stats.num_iters)
    assert steps[1] < steps[0] == steps[2]


def test_parameters_may_change_between_solves():
    radius = cp.Parameter()
    problem = cp.Problem(cp.Minimize(x[0] + radius), [cp.norm(x) <= 2 * radius])
    for radius.value, expected in ((1, -1), (-1, np.inf), (3, -3)):
        assert problem.solve(solver=SubgradSolver()) == pytest.approx(expected, rel=1e-5)


def test_verbose_output_and_citation(capsys):
    linear(np.random.default_rng(0)).solve(solver=SubgradSolver(), verbose=True, bibtex=True)
    assert "@misc{subgrad" in capsys.readouterr().out
