"""SubgradSolver and `solve`, against Clarabel and CVXPY's own tests of a solver."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers
from scipy import sparse

import subgrad as sg
from subgrad.interfaces.cvxpy import SubgradSolver, solve
from tests.interfaces.cvxpy_twins import flat_duals


def as_cones(problem, method="auto", **options):
    return problem.solve(solver=SubgradSolver(method), **options)


@pytest.fixture(params=[as_cones, solve])
def run(request):
    return request.param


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


def entropy(rng):
    x = cp.Variable(6)
    objective = cp.sum(cp.entr(x)) + cp.log(x[0]) - cp.sum(cp.logistic(rng.normal(size=(4, 6)) @ x))
    return cp.Problem(cp.Maximize(objective), [cp.sum(x) == 2, x <= 0.5])


def determinant(rng):
    X = cp.Variable((3, 3), symmetric=True)
    return cp.Problem(
        cp.Maximize(cp.log_det(X)), [cp.diag(X) <= rng.uniform(1, 2, 3), X[0, 1] == 0.5]
    )


def stated_cones(rng):
    X = cp.Variable((2, 12))
    shares = rng.dirichlet(np.ones(3) * 3, 2)
    cones = [
        cp.ExpCone(X[:, 0], X[:, 1], X[:, 2]),
        cp.PowCone3D(X[:, 3], X[:, 4], X[:, 5], [0.3, 0.8]),
        cp.PowConeND(X[:, 6:9], X[:, 9], shares, axis=1),
        cp.SOC(X[:, 10], X[:, [11, 0]], axis=1),
    ]
    return cp.Problem(cp.Minimize(cp.sum_squares(X - rng.normal(size=X.shape))), cones)


def bounded_squares(rng):
    x = cp.Variable(5, bounds=[-1, rng.uniform(0.1, 1, 5)])
    misfit = cp.sum(cp.square(rng.normal(size=(90, 5)) @ x - rng.normal(size=90)))
    return cp.Problem(cp.Maximize(cp.sum(x)), [misfit <= 200])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "build",
    [
        linear, quadratic, lasso, second_order, cones_at_their_apex, matrix_inequality, max_cut,
        every_cone, nearest_correlation, hermitian, other_atoms, entropy, determinant, stated_cones,
        bounded_squares,
    ],
)  # fmt: skip
def test_values_and_duals_match_clarabel(run, build, seed):
    ours, reference = (build(np.random.default_rng(seed)) for _ in range(2))
    run(ours)
    reference.solve(solver=cp.CLARABEL)
    assert ours.status == reference.status == cp.OPTIMAL
    assert ours.value == pytest.approx(reference.value, rel=1e-5, abs=1e-5)
    assert ours.solution.opt_val == pytest.approx(ours.value, rel=1e-5, abs=1e-5)
    assert all(np.max(constraint.violation()) <= 1e-5 for constraint in ours.constraints)
    np.testing.assert_allclose(flat_duals(ours), flat_duals(reference), rtol=1e-3, atol=2e-3)


x, X, EMPTY = cp.Variable(2), cp.Variable((2, 2), symmetric=True), cp.Variable(0)


@pytest.mark.parametrize(
    ("objective", "constraints", "status"),
    [
        (x[0], [x >= 1, cp.sum(x) <= 1], cp.INFEASIBLE),
        (cp.sum_squares(x), [x[0] == 1, x[0] == 2], cp.INFEASIBLE),
        (0, [cp.norm(x) <= 1, x[0] >= 2], cp.INFEASIBLE),
        (X[0, 0], [X >> 0, cp.trace(X) == -1], cp.INFEASIBLE),
        (-X[0, 0], [X >> 0, X[1, 1] == -1], cp.INFEASIBLE),
        (x[0], [cp.Constant(-np.eye(2)) >> 0, x >= 0], cp.INFEASIBLE),
        (x[0], [cp.exp(x[0]) <= x[1], cp.log(x[0] - x[1]) >= 0], cp.INFEASIBLE),
        (x[0], [cp.ExpCone(1, 1, 1), x >= 0], cp.INFEASIBLE),
        (cp.sum(EMPTY), [cp.sum(EMPTY) >= 1], cp.INFEASIBLE),
        (cp.sum(EMPTY), [EMPTY >= 1, cp.sum(EMPTY) <= 1], cp.OPTIMAL),
        (cp.sum(EMPTY) + cp.norm1(x), [cp.hstack([EMPTY, x]) >= 0], cp.OPTIMAL),
        (cp.sum(EMPTY), [], cp.OPTIMAL),
        (-x[0], [cp.geo_mean(x) >= 1], cp.UNBOUNDED),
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
def test_statuses(run, objective, constraints, status):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    value = run(problem)
    assert problem.status == status
    expected = {cp.INFEASIBLE: np.inf, cp.UNBOUNDED: -np.inf, cp.OPTIMAL: 0}[status]
    assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares, cp.norm2])
def test_integers_stay_whole(run, loss):
    X, on = cp.Variable((2, 2), integer=((0, 1), (1, 1))), cp.Variable(boolean=True)
    wanted = np.array([[0.3, 1.6], [2.2, -0.7]])
    misfit = loss(cp.hstack([cp.vec(X - wanted, "C"), on - 1.7]))
    run(cp.Problem(cp.Minimize(misfit), [cp.abs(X) <= 5]))
    assert (*X.value[:, 1], on.value) == (2, -1, 1)
    assert X.value[:, 0] == pytest.approx(wanted[:, 0], abs=5e-3)


STANDARD = {
    f"{group}.{name}": getattr(kind, name)
    for group, kind in vars(solver_test_helpers).items()
    if group.startswith("StandardTest")
    for name in vars(kind)
    if name.startswith("test_") and not name.startswith("test_mi_")
}


def standard_lp_7(solver):
    """CVXPY's own wrapper of this one runs only with SDPA installed."""
    case = solver_test_helpers.lp_7()
    case.solve(solver)
    case.verify_objective(places=4)


STANDARD["StandardTestLPs.test_lp_7"] = standard_lp_7


@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_standard_tests(name):
    STANDARD[name](solver=SubgradSolver())


@pytest.mark.parametrize("name", STANDARD)
def test_cvxpys_standard_tests_through_solve(name, monkeypatch):
    def routed(problem, solver, **options):
        is_ours = isinstance(solver, SubgradSolver)  # else it solves for a reference
        return solve(problem, **options) if is_ours else as_usual(problem, solver, **options)

    as_usual = cp.Problem._solve
    monkeypatch.setattr(cp.Problem, "_solve", routed)
    STANDARD[name](solver=SubgradSolver())


@pytest.mark.parametrize("gp", [False, True])
@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
def test_a_target_is_in_the_users_sense(run, sense, gp):
    y = cp.Variable(2, pos=True)
    problem = cp.Problem(sense(cp.geo_mean(y) if gp else y[0]), [cp.sum(y) <= 9, y >= 1.5])
    best = problem.solve(solver=cp.CLARABEL, gp=gp)
    sign = 1 if sense is cp.Maximize else -1
    with pytest.warns(UserWarning, match="inaccurate"):
        assert sign * run(problem, gp=gp, target=3.0, warm_start=False, method="bundle") >= sign * 3
    assert problem.solver_stats.extra_stats.status == "target_reached"
    assert run(problem, gp=gp, target=best + sign, warm_start=False) == pytest.approx(best, 1e-5)
    assert problem.status == cp.OPTIMAL


def test_ctrl_c_stops_a_bisection():
    calls = []

    def interrupt(progress):
        calls.append(progress)
        raise KeyboardInterrupt

    y = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(y[0] / y[1]), [y[0] >= 1, cp.sum(y) <= 3])
    with pytest.raises(KeyboardInterrupt):
        problem.solve(solver=SubgradSolver(callback=interrupt), qcp=True)
    assert len(calls) == 1


def test_a_callback_that_stops_the_run_is_no_ctrl_c(run):
    problem = linear(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="inaccurate"):
        run(problem, callback=lambda progress: True)
    assert problem.status == cp.USER_LIMIT


def test_options_reach_subgrad():
    problem = linear(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=SubgradSolver("pds"), max_iter=7, use_quad_obj=False)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 7)
    assert problem.solver_stats.extra_stats.method == "pds"
    with pytest.raises(sg.ModelError, match="did you mean 'max_iter'"):
        problem.solve(solver=SubgradSolver(), max_iters=7)


@pytest.mark.parametrize("build", [matrix_inequality, second_order, stated_cones])
def test_a_subgradient_method_gives_the_duals_of_cones(run, build):
    ours, reference = (build(np.random.default_rng(0)) for _ in range(2))
    value = run(ours, "bundle", tol=1e-7)
    assert value == pytest.approx(reference.solve(solver=cp.CLARABEL), rel=1e-5)
    np.testing.assert_allclose(flat_duals(ours), flat_duals(reference), atol=5e-3)


def test_a_method_without_dual_matrices_still_gives_the_point(run):
    problem = matrix_inequality(np.random.default_rng(0))
    with pytest.warns(UserWarning, match="inaccurate"):
        value = run(problem, "pds", restart=True, max_iter=3000)
    assert problem.constraints[0].dual_value is None
    assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=0.2)


@pytest.mark.parametrize("build", [linear, max_cut])
def test_a_second_solve_starts_warm_unless_told_not_to(run, build):
    problem, steps = build(np.random.default_rng(0)), []
    for warm_start in (True, True, False):
        run(problem, warm_start=warm_start)
        steps.append(problem.solver_stats.num_iters)
    assert steps[1] < steps[0] == steps[2]


def test_parameters_may_change_between_solves(run):
    radius = cp.Parameter()
    problem = cp.Problem(cp.Minimize(x[0] + radius), [cp.norm(x) <= 2 * radius])
    for radius.value, expected in ((1, -1), (-1, np.inf), (3, -3)):
        assert run(problem) == pytest.approx(expected, rel=1e-5)


def test_bounds_that_a_parameter_crosses_are_infeasible(run):
    top = cp.Parameter()
    problem = cp.Problem(cp.Maximize(cp.sum(cp.Variable(2, bounds=[1, top]))))
    for top.value, expected in ((2, 4), (0, -np.inf), (3, 6)):
        assert run(problem) == pytest.approx(expected, rel=1e-5)


SHARE, FIXED = cp.Variable(nonneg=True), cp.Constant(np.array([[1, 2], [2, 5]]))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (cp.norm1(x) - cp.log(x[0]), []),
        (cp.norm1(cp.multiply(sparse.eye_array(2, format="csr"), X) - 1), []),
        (
            cp.perspective(cp.lambda_max(X) + 1, SHARE),
            [X == FIXED, SHARE >= 2],
        ),
        (cp.perspective(cp.trace(X) + 1, SHARE), [X >> 1, SHARE >= 2]),
        (cp.quad_form(x, np.diag([-9e-11, 10])), [x == [1, 2]]),
        (cp.sum(cp.Variable(2, var_id=x.id)), [x >= 1]),
        (-cp.geo_mean(x, [1, 0]), [x <= 3]),
        (cp.kl_div(x[0], x[1]), [cp.sum(x) <= 1]),
        (x @ [200, 0] - cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
    ],
)
def test_corners_of_cvxpy(run, objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(cp.CLARABEL)
    expected = problem.solution.opt_val  # its own point may be just outside a domain
    assert run(problem, warm_start=False) == pytest.approx(expected, abs=1e-4)


def test_verbose_output_and_citation(capsys):
    linear(np.random.default_rng(0)).solve(solver=SubgradSolver(), verbose=True, bibtex=True)
    assert "@misc{subgrad" in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("argument", ["variable", "shifted", "product"])
def test_the_point_lies_in_the_domain_of_a_power(run, argument, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    A, b, v = rng.normal(size=(4, 5)), rng.normal(size=4), 3 * rng.normal(size=5)
    e = {"variable": x, "shifted": 0.3 * x[:4] + b, "product": A @ x + b}[argument]
    cost = cp.sum(cp.power(e, 1.5, approx=False)) + cp.sum_squares(x - v)
    problem = cp.Problem(cp.Minimize(cost), [x >= -50, x <= 50])
    with np.errstate(invalid="ignore"):
        problem.solve(cp.CLARABEL)
    expected = problem.solution.opt_val
    assert run(problem) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("skew", "assume_PSD"), [(5e-6, False), (0.1, True)])
@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array])
def test_an_asymmetric_quadratic_form_is_that_of_its_symmetric_part(run, skew, assume_PSD, kind):
    x, P = cp.Variable(2), kind(np.array([[2, 1 + skew], [1, 3]]))
    form = cp.quad_form(x, P, assume_PSD=assume_PSD or kind is not np.asarray)
    least = (6 - (1 + skew / 2) ** 2) / (3 - skew)
    assert run(cp.Problem(cp.Minimize(form), [cp.sum(x) == 1])) == pytest.approx(least, rel=1e-6)


def test_an_indefinite_form_is_refused_with_a_remedy_that_works(run):
    def problem(P):
        x = cp.Variable(2, nonneg=True)
        return cp.Problem(cp.Minimize(cp.quad_form(x, P, assume_PSD=True)), [cp.sum(x) == 1])

    P = np.ones((2, 2)) - 1e-5 * np.eye(2)
    with pytest.raises(sg.ModelError, match=r"indefinite.*w\.clip\(0\)"):
        run(problem(P))
    w, V = np.linalg.eigh(P)
    assert run(problem((V * w.clip(0)) @ V.T)) == pytest.approx(1, abs=1e-4)
