"""A whole model, split by one keyword, answers as any other method does."""

import cvxpy as cp
import numpy as np
import pytest

import subgrad as sg
from subgrad.decompose import blocks
from subgrad.decompose.split import Split
from subgrad.interfaces import cvxpy as bridge
from tests.decompose.programs import check_multipliers, transport

RNG = np.random.default_rng(0)
BUILDING, SHIPPING = RNG.uniform(3, 6, 3), RNG.uniform(1, 9, (3, 4))
DEMANDS, CHANCES = RNG.gamma(4.0, 5.0, (10, 4)), RNG.dirichlet(np.ones(10))


def network(m, extra=lambda m, x: 0):
    """In the language m, with bounds written as constraints."""
    x, cost, rows = m.Variable(3, name="capacity"), 0, []
    for demand, chance in zip(DEMANDS, CHANCES, strict=True):
        y = m.Variable((3, 4))
        cost += chance * m.sum(m.multiply(SHIPPING, y))
        rows += [y >= 0, m.sum(y, axis=1) <= x, demand == m.sum(y, axis=0), 2 * y[0, 0] <= 30]
    return BUILDING @ x + cost + extra(m, x), [*rows, x >= 1], x


def families(problem, master):
    return [each.data for each in blocks.families_of(Split(problem._model, master).stage)]


def test_blocks_with_one_matrix_are_noticed_and_simple_rows_become_bounds():
    objective, rows, x = network(sg)
    problem = sg.Problem(objective, rows)
    (data,) = families(problem, [x])
    assert (len(data), data.W.shape, data.shares_duals) == (10, (7, 12), True)
    result = problem.solve("benders", master=["capa*"])
    assert (result.status, result.method) == ("optimal", "benders")
    check_multipliers(problem, result, problem.solve("clarabel").fun)


@pytest.mark.parametrize("groups", [200, 4])
def test_blocks_of_many_shapes_that_see_different_variables(groups, monkeypatch):
    monkeypatch.setattr(blocks, "GROUPS", groups)
    rng, x, alone = np.random.default_rng(1), sg.Variable(12, 0, 5), sg.Variable(3, -1, 2)
    cost, rows = sg.sum(x) + [1, -1, 0] @ alone, [alone[0] + alone[1] <= 0.5]
    for k in range(11):
        y = sg.Variable(2 + k % 7, lower=0)
        cost += rng.uniform(1, 3, y.size) @ y
        rows += [rng.uniform(0, 1, (3, y.size)) @ y + rng.uniform(0, 1, (3, 2)) @ x[k : k + 2] >= 2]
    problem = sg.Problem(cost, rows)
    assert sum(map(len, families(problem, [x]))) <= min(12, groups + 8)
    check_multipliers(problem, problem.solve("benders", master=x), problem.solve("clarabel").fun)


def test_slices_of_one_variable_under_maximize():
    program = transport(6)
    v = sg.Variable(4 + program.cost.size, lower=0)
    y = v[2:-2].shaped(program.cost.shape)
    x = sg.hstack([v[:2], v[-2:]])
    flows = y @ program.W[0].T
    rows = [flows[:, :4] <= sg.vstack([x] * 6), flows[:, 4:] == program.row_upper[:, 4:]]
    problem = sg.Problem(sg.Maximize(7 - program.c @ x - program.p @ y @ program.cost[0]), rows)
    result = problem.solve("benders", master=[v[:2], v[[-1, -2]]])
    assert (result.status, result.fun) == ("optimal", pytest.approx(7 - program.reference()[1]))
    assert result.upper_bound == pytest.approx(result.fun, rel=1e-5)
    assert result.dual(1).shape == (6, 6)


EXTRAS = {
    "linear": lambda m, x: 0,
    "curved": lambda m, x: m.sum_squares(x - 10) / 10 + m.norm2(x),
    "rewritten": lambda m, x: -cp.geo_mean(x),
}


@pytest.mark.parametrize("name", EXTRAS)
def test_a_cvxpy_model_gets_every_value_and_dual(name):
    objective, rows, x = network(cp, EXTRAS[name])
    problem = cp.Problem(cp.Minimize(objective), rows)
    optimum = problem.solve(cp.CLARABEL)
    for each in problem.variables():
        each.value = None
    assert bridge.solve(problem, "benders", master=[x[:1], x[1:]]) == pytest.approx(
        optimum, rel=2e-6
    )
    assert problem.status == "optimal" and max(np.max(c.violation()) for c in rows) <= 1e-5
    lagrangian = objective + sum(cp.sum(cp.multiply(c.dual_value, c.expr)) for c in rows)
    box = [cp.abs(each) <= 200 for each in problem.variables()]
    assert cp.Problem(cp.Minimize(lagrangian), box).solve(cp.CLARABEL) >= optimum * (1 - 1e-4)


def test_an_oracle_in_the_master_problem_keeps_its_recovered_array():
    objective, rows, x = network(sg)
    optimum = sg.Problem(objective + sg.sum_squares(x) / 20, rows).solve().fun
    oracle = sg.oracle(lambda z: (z @ z / 20, z / 10, z), x)
    result = sg.Problem(objective + oracle, rows).solve("benders", master=x)
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6))
    assert result.recovered(oracle) == pytest.approx(result.value(x), abs=0.2)


def test_limits_callbacks_targets_and_warm_starts_see_whole_points(tmp_path):
    program, seen = transport(20, shortage=30), []
    problem, x, y = program.whole()
    early = problem.solve(
        "benders", master=x, max_iter=2, callback=seen.append, checkpoint=tmp_path / "run"
    )
    assert early.status == "iteration_limit"
    for point, fun in [(early.x, early.fun), *((each.x, each.fun) for each in seen)]:
        program.check_solutions(point[:4], point[4:].reshape(y.shape), fun)
    optimum, saved = program.reference()[1], sg.load_result(tmp_path / "run")
    assert problem.solve("benders", master=x, warm_start=saved).fun == pytest.approx(optimum)
    reached = problem.solve("benders", master=x, x0=0, target=1.1 * optimum)
    assert reached.status == "target_reached" and reached.fun <= 1.1 * optimum
    assert reached.infeasibility <= 1e-6
    assert problem.solve("benders", master=x, time_limit=0).status == "time_limit"


def test_bounds_that_cross_are_a_proof_and_an_unbounded_block_is_named():
    x, y = sg.Variable(lower=0), sg.Variable(2, name="y")
    problem = sg.Problem(x + y[0], [y[0] >= 2, y[0] <= 1, y[1] >= x])
    result = problem.solve("benders", master=x)
    assert result.status == "infeasible"
    check_multipliers(problem, result, np.inf)
    result = sg.Problem(x + y[0] - y[1], [y >= x]).solve("benders", master=x)
    assert result.status == "unbounded" and "the block of y[1] is unbounded" in result.message


def test_mistakes_are_named():
    x, y = sg.Variable(2, name="x"), sg.Variable(2, name="y")
    linear = sg.Problem(sg.sum(x + y), [y >= x, x >= 0])
    for problem, master, message in [
        (linear, None, "needs the variables that link"),
        (linear, [], "no variable"),
        (linear, [x, y], "every variable"),
        (linear, [sg.Variable(name="z")], "z, which is not in the problem"),
        (linear, ["z*"], "not in the problem"),
        (linear, [3], "lists variables"),
        (linear, [sg.abs(x)], "lists variables"),
        (sg.Problem(sg.norm1(x - y)), x, r"must be linear, and y\[0\] is in"),
        (sg.Problem(y[1], [sg.norm2(x) <= y[1]]), x, r"y\[1\] is beside norm2 in constraint 0"),
    ]:
        with pytest.raises(sg.ModelError, match=message):
            problem.solve("benders", master=master)
    twin = cp.Variable()
    with pytest.raises(sg.ModelError, match="not in the problem"):
        bridge.solve(cp.Problem(cp.Minimize(twin), [twin >= 0]), "benders", master=cp.Variable())
