"""`solve` and `oracle`: what a CVXPY model may hold, and what is filled in."""

import copy
import gc
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy import sparse

import subgrad as sg
from subgrad.interfaces.cvxpy import SubgradSolver, oracle, solve, variables
from subgrad.interfaces.cvxpy.translation import Translation
from tests.interfaces.cvxpy_twins import assert_agree, by_clarabel, squares

both = pytest.mark.parametrize("is_oracle", [False, True], ids=["alone", "beside an oracle"])


def energy(z):
    return (z * z).sum(), 2 * z


def result_of(problem):
    return problem.solver_stats.extra_stats


def test_a_matrix_a_parameter_geo_mean_and_an_oracle_constraint():
    """The best X has equal columns along `gains`, since Σ X² ≤ budget is a ball."""
    gains = np.array([[1.0, 2, 2], [3, 0, 4]])
    X, budget = cp.Variable((2, 3)), cp.Parameter(nonneg=True)
    yields = cp.sum(cp.multiply(gains, X), axis=1)
    ball = oracle(energy, X) <= budget
    problem = cp.Problem(cp.Maximize(cp.geo_mean(yields)), [ball])
    twin = cp.Problem(problem.objective, [cp.sum_squares(X) <= budget])
    for budget.value in (2.0, 0.5, 8.0, 8.1):
        best = np.sqrt(15 * budget.value / 2)
        assert problem.solve(method="subgrad", tol=1e-8) == pytest.approx(best, rel=1e-6)
        assert problem.status == cp.OPTIMAL
        rows = np.sqrt(budget.value / 2) * gains / [[3], [5]]
        np.testing.assert_allclose(X.value, rows, atol=2e-3)
        assert ball.dual_value == pytest.approx(best / budget.value / 2, rel=1e-3)
        assert by_clarabel(twin).value == pytest.approx(problem.value, rel=1e-6)
        X.value = None


def test_an_oracle_is_an_expression():
    X, y = cp.Variable((2, 3)), cp.Variable()
    pair = oracle(lambda Z, t: ((Z * Z).sum() + t[0], (2 * Z, np.ones(1))), (X - 1, 3 * y))
    rows = oracle(lambda Z: (-(Z**2).sum(1), -2 * np.eye(2)[:, :, None] * Z), X, 2, concave=True)
    assert pair.value is None and (pair.shape, rows.shape) == ((), (2,))
    assert (pair.curvature, rows.curvature) == ("CONVEX", "CONCAVE")
    assert cp.exp(pair - cp.min(rows)).is_convex() and cp.log(rows).is_concave()
    assert not cp.square(pair).is_dcp() and not oracle(energy, cp.abs(X)).is_dcp()
    assert "oracle(energy, " in str(oracle(energy, X))
    X.value, y.value = np.arange(6.0).reshape(2, 3), 2.0
    for ours, twin in ((pair, cp.sum_squares(X - 1) + 3 * y), (rows, -cp.sum(X**2, axis=1))):
        np.testing.assert_allclose(ours.value, twin.value)
        np.testing.assert_allclose(ours.grad[X].toarray(), twin.grad[X].toarray())
    assert pair.grad[y] == 3 and oracle(energy, [3, 4]).value == 25


def test_concave_and_vector_oracles_under_other_atoms():
    def build(is_oracle):
        x = cp.Variable(3)
        room = 9 - cp.sum_squares(x)
        each = cp.square(x - 1)
        if is_oracle:
            room = oracle(lambda z: (9 - z @ z, -2 * z), x, concave=True)
            each = oracle(lambda z: (z * z, sparse.diags_array(2 * z)), x - 1, size=3)
        objective = cp.geo_mean(cp.hstack([room, x[0]])) - cp.exp(each[1]) + x[2]
        return cp.Problem(cp.Maximize(objective), [each <= [0.2, 4, 0.1]])

    problem = build(True)
    solve(problem, tol=1e-7)
    assert_agree(problem, by_clarabel(build(False)))


def recourse(z):
    """2a + 3b where a + b ≥ 4 and a ≤ 3."""
    if z.sum() < 4:
        return sg.Infeasible(4 - z.sum(), [-1, -1])
    return sg.Infeasible(z[0] - 3, [1, 0]) if z[0] > 3 else (z @ [2, 3], [2, 3])


@pytest.mark.parametrize("start", [None, [1, 6], [9, 0]])
def test_feasibility_cuts(start):
    x = cp.Variable(2, nonneg=True, value=start)
    cost = oracle(recourse, x)
    assert solve(cp.Problem(cp.Minimize(cost))) == pytest.approx(9, abs=1e-4)
    assert cost.value == pytest.approx(9, abs=1e-4) and cost.recovered is None
    assert solve(cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 2])) == np.inf
    x.value = [0, 0]
    assert cost.value == np.inf and cost.grad[x] is None


def test_an_inexact_concave_oracle_and_its_recovered_primal():
    """The Lagrangian dual of a fractional knapsack, whose solution takes 1, 1/2 and 0."""
    costs, asked = np.array([1.0, 2, 5]), []

    def dual(price, accuracy):
        asked.append(accuracy)
        chosen = (costs < price) * 1.0
        value = costs @ chosen + price[0] * (1.5 - chosen.sum())
        return sg.Cut(value, [1.5 - chosen.sum()], error=min(accuracy, 1) / 2, primal=chosen)

    bound = oracle(dual, cp.Variable(nonneg=True), concave=True, inexact=True)
    assert solve(cp.Problem(cp.Maximize(bound))) == pytest.approx(2, abs=1e-5)
    np.testing.assert_allclose(bound.recovered, [1, 0.5, 0], atol=1e-4)
    assert max(asked) > 1e-4 and bound.value == pytest.approx(2, abs=1e-4)


def test_cuts_are_kept_until_the_arguments_change():
    rng = np.random.default_rng(0)
    G, h = rng.normal(size=(200, 12)), rng.normal(size=200)
    x, limit, shift = cp.Variable(12), cp.Parameter(value=9.0), cp.Parameter(value=0.0)
    top = oracle(lambda z: ((G @ z + h).max(), G[(G @ z + h).argmax()]), 2 * x - shift)
    problem = cp.Problem(cp.Minimize(top), [x[0] <= limit])

    def calls(problem, **options):
        twin = cp.Problem(cp.Minimize(cp.max(G @ (2 * x - shift) + h)), problem.constraints)
        expected = by_clarabel(copy.deepcopy(twin)).value
        assert solve(problem, **options) == pytest.approx(expected, abs=1e-5)
        return result_of(problem).nfev

    cold = calls(problem, keep_cuts=True)
    limit.value = x.value[0] - 0.01
    assert calls(problem, keep_cuts=True) < cold / 3
    branch = cp.Problem(problem.objective, [*problem.constraints, x[1] >= x.value[1] + 0.01])
    assert calls(branch, warm_start=result_of(problem), keep_cuts=True) < cold / 3
    shift.value = 0.5
    assert calls(problem, keep_cuts=True) > cold / 3


@pytest.mark.parametrize("role", ["matrix", "argument"])
def test_cuts_are_dropped_when_a_large_parameter_is_refilled_in_place(role, monkeypatch):
    monkeypatch.setattr("subgrad.model.data.LARGEST_COPY", 100)
    monkeypatch.setattr("subgrad.model.shared.LARGEST_COPY", 100)
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 3))
    b = A @ [-1, 1, 1] + rng.normal(size=200)
    x, P = cp.Variable(3, bounds=[0, 5]), cp.Parameter(A.shape, value=A)

    def of_data(z, M):
        return np.abs(M @ z - b).sum(), (np.sign(M @ z - b) @ M, 0 * M)

    loss = oracle(lambda r: (np.abs(r).sum(), np.sign(r)), P @ x - b)
    problem = cp.Problem(cp.Minimize(loss if role == "matrix" else oracle(of_data, (x, P))))
    solve(problem)
    cold = result_of(problem).nfev
    solve(problem, keep_cuts=True)
    assert result_of(problem).nfev < cold
    A[:, 0] *= -1
    P.value = A
    found = solve(problem, keep_cuts=True)
    assert found == pytest.approx(cp.Problem(cp.Minimize(cp.norm1(A @ x - b))).solve(cp.CLARABEL))


@pytest.mark.parametrize("solver", [None, cp.CLARABEL, cp.OSQP, cp.SCS, SubgradSolver()])
def test_other_solvers_refuse_an_oracle(solver):
    x = cp.Variable(2)
    risk = oracle(energy, x)
    for problem in (cp.Problem(cp.Minimize(risk)), cp.Problem(cp.Minimize(0), [cp.pos(risk) <= 1])):
        with pytest.raises(cp.SolverError, match=r"oracle\(energy.*method='subgrad'"):
            problem.solve(solver=solver)


PATTERN = ([0, 1, 2, 0], [0, 2, 1, 2])
ATTRIBUTES = [
    {"nonneg": True}, {"nonpos": True}, {"pos": True}, {"neg": True}, {"symmetric": True},
    {"PSD": True}, {"NSD": True}, {"diag": True}, {"sparsity": PATTERN}, {"bounds": [None, 0.2]},
    {"bounds": [-np.arange(9).reshape(3, 3) / 9, 0.5], "symmetric": True},
    {"sparsity": PATTERN, "nonneg": True}, {"diag": True, "bounds": [-0.1, 0.1]},
    {"PSD": True, "nonneg": True},
    {"bounds": [cp.Parameter(value=-0.1), cp.Parameter(value=2) / 4]},
    {"shape": (2, 2, 2), "PSD": True}, {"shape": (2, 3, 2), "nonneg": True},
    {"complex": True}, {"hermitian": True},
]  # fmt: skip


@both
@pytest.mark.filterwarnings("ignore:Reading from a sparse", "ignore:.*backend")
@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda given: "+".join(given))
def test_variable_attributes(attributes, is_oracle):
    def build(is_oracle):
        X, rng = cp.Variable(**{"shape": (3, 3), **attributes}), np.random.default_rng(0)
        parts = [cp.real(X), cp.imag(X)] if X.is_complex() else [X]
        misfits = (cp.vec(part - rng.normal(size=X.shape), order="C") for part in parts)
        objective = sum(squares(each, is_oracle) for each in misfits)
        return cp.Problem(cp.Minimize(objective), [cp.abs(cp.sum(parts[0])) <= 0.3]), X

    (problem, X), (reference, twin) = build(is_oracle), build(False)
    for _ in range(2):
        solve(problem, tol=1e-8)
    assert_agree(problem, by_clarabel(reference))
    assert type(X.value) is type(twin.value)
    np.testing.assert_allclose(variables.dense(X.value), variables.dense(twin.value), atol=2e-3)


def block(x, rows, columns, first=0):
    return cp.reshape(x[first : first + rows * columns], (rows, columns), order="C")


CONSTRAINTS = {
    "matrix": lambda x: block(x, 2, 3) <= x[6:9],
    "column": lambda x: block(x, 3, 1) == 1,
    "infinite": lambda x: block(x, 2, 2) >= np.array([[1, -np.inf], [-np.inf, 2]]),
    "NonNeg": lambda x: cp.NonNeg(1 - cp.exp(block(x, 2, 3))),
    "NonPos": lambda x: cp.NonPos(cp.norm(x) - 1),
    "Zero": lambda x: cp.Zero(block(x, 2, 2) - 1),
    "SOC": lambda x: cp.SOC(x[0], x[1:]),
    "SOC of a scalar": lambda x: cp.SOC(x[0], x[2]),
    "SOC of columns": lambda x: cp.SOC(x[:3], block(x, 2, 3, 3)),
    "SOC of rows": lambda x: cp.SOC(x[:2] - 2, block(x, 2, 3, 3), axis=1),
    "ExpCone": lambda x: cp.ExpCone(x[2], x[1], x[0]),
    "ExpCone of matrices": lambda x: cp.ExpCone(*(block(x, 2, 2, k) for k in (0, 4, 8))),
    "PowCone3D": lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3),
    "PowCone3D of matrices": lambda x: cp.PowCone3D(
        *(block(x, 2, 2, k) for k in (0, 4, 8)), np.array([[0.2, 0.4], [0.6, 0.7]])
    ),
    "PowConeND": lambda x: cp.PowConeND(x[:5], x[6], np.arange(1, 6) / 15),
    "PowConeND of columns": lambda x: cp.PowConeND(
        block(x, 3, 2), x[6:8], np.array([[0.2, 0.5], [0.3, 0.25], [0.5, 0.25]])
    ),
    "PSD": lambda x: block(x, 3, 3) >> np.eye(3),
    "PSD of a stack": lambda x: cp.PSD(cp.reshape(x, (3, 2, 2), order="C")),
}


@both
@pytest.mark.filterwarnings("ignore::cvxpy.CvxpyDeprecationWarning")
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_and_their_duals(name, is_oracle):
    def build(is_oracle):
        x, centre = cp.Variable(12), np.random.default_rng(0).normal(size=12)
        return cp.Problem(cp.Maximize(-squares(x - centre, is_oracle)), [CONSTRAINTS[name](x)])

    problem = build(is_oracle)
    solve(problem, tol=1e-8)
    assert_agree(problem, by_clarabel(build(False)))


def test_quadrature_cones_and_partial_problems():
    x, y, z = cp.Variable(2), cp.Variable(2), cp.Variable(2)
    cone = cp.RelEntrConeQuad(x, y, z, 3, 3)
    value = solve(cp.Problem(cp.Minimize(cp.sum(z)), [cone, x == [1, 2], y <= 3]))
    assert value == pytest.approx(np.log(1 / 3) + 2 * np.log(2 / 3), abs=1e-4)
    inner = cp.Problem(cp.Minimize(oracle(energy, x - y)), [y >= 2])
    outer = cp.Problem(cp.Minimize(partial_optimize(inner, opt_vars=[y]) + cp.sum_squares(x)))
    assert solve(outer) == pytest.approx(4, abs=1e-5)


@pytest.mark.filterwarnings("ignore:.*DPP")
def test_parameters_may_stand_anywhere():
    x, rng = cp.Variable(3), np.random.default_rng(0)
    D, P = cp.Parameter((5, 3)), cp.Parameter((3, 3), PSD=True)
    weight, limit = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
    loss = cp.sum(cp.huber(D @ x - 1, limit)) + weight**2 * cp.quad_form(x, P) + cp.norm1(x) / limit
    problem = cp.Problem(cp.Minimize(loss), [weight * x[0] >= cp.sqrt(limit) - 3])
    with pytest.raises(cp.error.ParameterError, match="no value"):
        solve(problem)
    for weight.value, limit.value in ((1.0, 2.0), (0.0, 5.0), (0.5, 16.0)):
        D.value, P.value = rng.normal(size=(5, 3)), np.cov(rng.normal(size=(3, 9)))
        assert solve(problem) == pytest.approx(by_clarabel(copy.deepcopy(problem)).value, rel=1e-5)


@pytest.mark.parametrize("unused", [lambda x: cp.sqrt(x)[0], lambda x: [1, 0] @ cp.entr(x)])
def test_a_domain_binds_where_its_entry_is_not_used(unused):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(unused(x) - cp.sum_squares(x - [1, -1])))
    assert solve(problem) == pytest.approx(by_clarabel(problem).value, abs=1e-5)


def translated(objective):
    problem = cp.Problem(cp.Minimize(objective))
    return problem, Translation(problem, "auto", problem.variables()).problem._model


LOSSES = {
    "norm1": lambda r: cp.norm1(r()),
    "hinge": lambda r: cp.sum(cp.pos(1 - cp.multiply(np.resize([1, -1], 300), r()))),
    "abs and linear": lambda r: cp.sum(0.5 * cp.abs(r()) + 0.2 * r()),
    "maximum": lambda r: cp.sum(cp.maximum(0.7 * r(), -0.3 * r())),
    "pos and neg": lambda r: 0.7 * cp.sum(cp.pos(r())) + 0.3 * cp.mean(cp.neg(r())),
    "three kinks": lambda r: np.arange(300) @ (cp.pos(-2 * r()) + cp.abs(r() / 3) + cp.pos(r())),
}


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_is_one_atom_over_the_data(name):
    rng, x = np.random.default_rng(0), cp.Variable(4)
    D, y = rng.normal(size=(300, 4)), rng.normal(size=300)
    problem, model = translated(LOSSES[name](lambda: y - D @ x))
    assert (len(model.atoms), model.sizes) == (1, (4, 0, 0))
    for x.value in rng.normal(size=(3, 4)):
        assert model.rows_at(x.value)[0] == pytest.approx(problem.objective.value, rel=1e-12)


def test_kinks_of_different_residuals_stay_apart():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    D, y = rng.normal(size=(300, 4)), rng.normal(size=300)
    other, weights = D.copy(), np.append(np.ones(299), 2)
    other[-1, -1] += 1e-9
    residuals = [D @ x - y, other @ x - y, D @ x + y, cp.multiply(weights, D @ x - y)]
    assert len(translated(sum(map(cp.norm1, residuals)))[1].atoms) == 4


def test_a_sum_of_sparse_matrices_stays_sparse():
    x = cp.Variable(5)
    pencil = sum(x[k] * (sparse.eye_array(50, k=k) + sparse.eye_array(50, k=-k)) for k in range(5))
    (atom,) = translated(cp.norm(pencil, "fro"))[1].atoms
    assert sum(block.entries for block in atom.args[0].blocks) < 5 * 100


def test_large_data_is_not_copied():
    data = cp.Constant(np.ones((2**15 + 1, 32)))
    labels = np.resize([1.0, -1.0], data.shape[0])
    margins = cp.multiply(labels, data @ cp.Variable(32) - cp.Variable())
    (atom,) = translated(cp.sum(cp.pos(1 - margins)))[1].atoms
    assert any(np.shares_memory(block.matrix, data.value) for block in atom.args[0].blocks)


@pytest.mark.parametrize("method", ["sg", "single_dsg", "multi_dsg", "pds", "subgradient"])
def test_the_papers_methods_take_the_same_steps_as_in_subgrads_language(method):
    def build(language, x):
        return language.norm1(x - [2, 1]) - language.log(x[0]), [language.norm2(x) <= 1]

    objective, constraints = build(cp, x := cp.Variable(2, bounds=[0.1, 3]))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="subgrad", solver=method, max_iter=300, x0={x: 0.5})
    own = sg.Problem(*build(sg, sg.Variable(2, 0.1, 3))).solve(method, max_iter=300, x0=0.5)
    np.testing.assert_allclose(x.value, own.x, atol=1e-9)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 300)


@pytest.mark.filterwarnings("ignore:.*inaccurate")
@pytest.mark.parametrize(
    "atom", [cp.log, cp.entr, cp.sqrt, cp.geo_mean, lambda x: cp.power(x, 0.3, approx=False)]
)
def test_the_papers_methods_take_cones_and_domains(atom):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(atom(x)) - x[0]), [cp.sum(x) <= 2])
    value = solve(problem, "pds", restart=True, tol=1e-3, max_iter=200_000)
    assert value == pytest.approx(by_clarabel(problem).value, abs=2e-2)


def test_starts():
    seen, x = [], cp.Variable(3)

    def distance(z):
        seen.append(z.copy())
        return np.abs(z - 2).sum(), np.sign(z - 2)

    def first_point(problem, **options):
        seen.clear()
        solve(problem, **options)
        return seen[0]

    far = oracle(distance, x)
    problem = cp.Problem(cp.Minimize(far))
    x.value = [1.0, 5, 7]
    np.testing.assert_array_equal(first_point(problem), [1, 5, 7])
    np.testing.assert_allclose(first_point(problem), 2, atol=1e-5)
    np.testing.assert_array_equal(first_point(problem, x0={x: [3, 2, 1]}), [3, 2, 1])
    np.testing.assert_array_equal(first_point(problem, warm_start=False), 0)
    x.value = [4.0, 4, 4]
    np.testing.assert_array_equal(first_point(problem), 4)
    assert len(seen) == result_of(problem).nfev
    other = cp.Problem(cp.Minimize(far + cp.abs(cp.Variable())))
    np.testing.assert_allclose(first_point(other, warm_start=result_of(problem)), 2, atol=1e-5)


def test_a_stale_start_outside_the_domain_is_dropped():
    def barrier(z):
        return (z[0] - np.log(z[0]), 1 - 1 / z) if z[0] > 0 else (np.inf, z)

    x, shift = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(oracle(barrier, x + shift)))
    for shift.value in (50.0, 2.0):
        assert solve(problem) == pytest.approx(1, abs=1e-5)


def test_a_callback_sees_the_variables_and_ctrl_c_keeps_the_point():
    X, seen = cp.Variable((2, 2)), []
    loss = 3 * cp.norm1(X - [0.5, 3]) + cp.sum(cp.exp(X))
    problem = cp.Problem(cp.Maximize(-loss))

    def watch(progress):
        seen.append(progress.fun + loss.value)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(problem, "bundle", callback=watch)
    np.testing.assert_allclose(seen, 0, atol=1e-12)
    assert problem.status == cp.USER_LIMIT
    assert problem.value == caught.value.result.fun == pytest.approx(-loss.value)


def test_statistics_copies_and_memory():
    x, before = cp.Variable(2), len(variables._COUNTERPARTS)
    problem = cp.Problem(cp.Minimize(oracle(energy, x)), [cp.sum(x) == 2])
    solve(problem, ignore_dpp=True)
    statistics = problem.solver_stats
    assert (statistics.solver_name, statistics.num_iters) == ("SUBGRAD", result_of(problem).nit)
    assert statistics.setup_time > 0 and statistics.solve_time == result_of(problem).time
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert solve(twin) == pytest.approx(2, abs=1e-5)
    del x, problem, twin
    gc.collect()
    assert len(variables._COUNTERPARTS) <= before


y = cp.Variable(2)


@pytest.mark.parametrize(
    ("objective", "constraints", "options", "cause"),
    [
        (cp.Variable(integer=True), [], {"gp": True}, "integers whole"),
        (y[0], [cp.FiniteSet(y, [1, 2])], {}, "FiniteSet"),
        (cp.sqrt(y[0]), [], {}, "(?s)DCP rules.*objective is not DCP"),
        (y[0], [oracle(energy, y) >= 1], {}, "(?s)concave=True.*constraints are not DCP"),
        (oracle(energy, cp.abs(y)), [], {}, "affine arguments"),
        (oracle(energy, y), [], {"gp": True}, "DGP rules"),
        (cp.ceil(y[0]), [oracle(energy, y) <= 1], {"qcp": True}, "bisection"),
        (cp.perspective(oracle(energy, y), cp.Variable(nonneg=True)), [], {}, "perspective"),
        (y[0], [], {"requires_grad": True}, "requires_grad"),
        (oracle(lambda z: (-z @ z, -2 * z), y - 1), [cp.abs(y) <= 3], {}, "not_convex"),
    ],
)
def test_a_refusal_says_why(objective, constraints, options, cause):
    with pytest.raises(cp.SolverError, match=cause):
        solve(cp.Problem(cp.Minimize(objective), constraints), **options)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: solve(sg.Problem(sg.Variable())), "cvxpy.Problem"),
        (lambda p: solve(p, "pds", solver="sg"), "once"),
        (lambda p: solve(p, solver=cp.CLARABEL), "method"),
        (lambda p: solve(p, max_iters=3), "max_iter"),
        (lambda p: solve(p, x0=[1, 2]), "dict"),
        (lambda p: solve(p, x0={cp.Variable(): 1}), "no variable"),
        (lambda p: solve(p, x0={y: [1, 2, 3]}), "shape"),
        (lambda p: solve(p, warm_start="yes"), "warm_start"),
        (lambda p: oracle(y, energy), "function first"),
        (lambda p: oracle(energy, sg.Variable(2)), "subgrad.oracle"),
        (lambda p: oracle(energy, cp.Variable(2, complex=True)), "complex"),
        (lambda p: oracle(energy, cp.Variable((2, 2, 2))), "shape"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(sg.ModelError, match=cause):
        call(cp.Problem(cp.Minimize(cp.norm1(y))))
