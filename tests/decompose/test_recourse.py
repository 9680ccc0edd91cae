"""A recourse is an expression like any other, and its endings and errors say what happened."""

import copy
import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.interfaces import cvxpy as bridge
from tests.decompose.programs import transport

PROGRAM = transport(12)


def newsvendor(x, demands=(1.0, 2.0, 4.0), **keywords):
    """Minus the expected sales, at 3 each: y <= x and y <= demand."""
    return sg.recourse(x, [-3], [[1]], [[-1]], None, 0, upper=np.c_[list(demands)], **keywords)


def written_out(x):
    """CVXPY's expected cost of PROGRAM's second stage, with its rows."""
    y = cp.Variable(PROGRAM.cost.shape, nonneg=True)
    rows = y @ PROGRAM.W[0].T
    conditions = [each[:4] <= x for each in rows] + [rows[:, 4:] == PROGRAM.row_upper[:, 4:]]
    return PROGRAM.p @ y @ PROGRAM.cost[0], conditions


def test_the_newsvendor_by_hand():
    x = sg.Variable(lower=0)
    future = newsvendor(x, probabilities=[0.5, 0.3, 0.2])
    result = sg.Problem(x + future).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(2 - 3 * 1.5))
    assert result.recovered(future) == pytest.approx(np.c_[[1, 2, 2]], abs=1e-5)
    assert result.value(future) == pytest.approx(-4.5, abs=1e-5)
    assert sg.Problem(sg.Maximize(-x - future)).solve().fun == pytest.approx(2.5)


MODELS = {
    "beside atoms": lambda m, x, f: (f + m.sum_squares(x - 30) / 20 + m.norm1(x), []),
    "in a constraint": lambda m, x, f: (PROGRAM.c @ x, [f <= 330]),
    "under an atom": lambda m, x, f: (PROGRAM.c @ x + 5 * m.pos(f - 330), []),
    "in both": lambda m, x, f: (PROGRAM.c @ x + f / 2, [f + m.norm2(x) <= 450]),
}


@pytest.mark.parametrize("name", MODELS)
def test_it_stands_wherever_a_convex_expression_may(name):
    twin = cp.Variable(4, nonneg=True)
    cost, rows = written_out(twin)
    objective, constraints = MODELS[name](cp, twin, cost)
    optimum = cp.Problem(cp.Minimize(objective), constraints + rows).solve(cp.CLARABEL)
    x = sg.Variable(4, lower=0)
    result = sg.Problem(*MODELS[name](sg, x, PROGRAM.recourse(x))).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6))

    future = PROGRAM.recourse(twin)
    objective, constraints = MODELS[name](cp, twin, future)
    assert bridge.solve(cp.Problem(cp.Minimize(objective), constraints)) == pytest.approx(
        optimum, rel=2e-6
    )
    assert future.value == pytest.approx(PROGRAM.p @ future.recovered @ PROGRAM.cost[0])


def test_beside_an_oracle_and_another_recourse_of_an_affine_argument():
    x, calls = sg.Variable(2, lower=0), []

    def price(z):
        calls.append(z)
        return z.sum(), np.ones(2)

    futures = newsvendor(2 * x[0] + 1), newsvendor(x[1], [5.0, 6.0], name="second")
    result = sg.Problem(sg.oracle(price, x) + sum(futures)).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(1.5 - 7 + 6 - 16.5))
    assert result.recovered(futures[1]).ravel() == pytest.approx([5, 6], abs=1e-4)
    assert len(calls) <= result.nfev


def test_every_form_of_the_data_is_the_same_function():
    p, x = PROGRAM, sg.Variable(4, 40, 40)
    low = np.where(np.isinf(p.row_lower), None, p.row_lower).tolist()
    forms = [
        (p.cost[0], p.W[0], p.T[0], p.row_lower, p.row_upper),
        (p.cost[0].tolist(), sparse.coo_matrix(p.W[0]), p.T[0].tolist(), low, p.row_upper),
        (
            p.cost,
            p.W,
            [sparse.csc_array(t) for t in p.T],
            p.row_lower,
            np.asfortranarray(p.row_upper),
        ),
        (p.cost[0], p.W[0], p.T[0], np.maximum(p.row_lower, -1e30), p.row_upper, 0, 1e15),
    ]
    values = [sg.Problem(sg.recourse(x, *form)).solve().fun for form in forms]
    assert values == pytest.approx([sg.Problem(p.recourse(x)).solve("bundle").fun] * 4, rel=1e-9)
    assert sg.Problem(x[0] + p.recourse(np.full(4, 40))).solve().fun == pytest.approx(
        40 + values[0]
    )


def test_the_data_is_its_own_and_survives_copies(tmp_path):
    demands, x = np.array([1.0, 2.0, 4.0]), sg.Variable(lower=0)
    future = newsvendor(x, demands)
    problem, demands[:] = sg.Problem(1.5 * x + future), 0.0
    for each in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert each.solve().fun == pytest.approx(-2.0)
    problem.solve().save(tmp_path / "result.json")
    assert sg.load_result(tmp_path / "result.json").recovered(future).shape == (3, 1)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_the_costs_does_not_move_the_solution(unit):
    scaled = replace(PROGRAM, c=unit * PROGRAM.c, cost=unit * PROGRAM.cost)
    result = scaled.by_recourse()[0].solve()
    assert result.status == "optimal"
    assert result.fun / unit == pytest.approx(PROGRAM.reference()[1], rel=2e-6)


def test_a_falling_first_stage_is_proven_unbounded_also_beside_an_atom():
    x = sg.Variable(lower=0)
    excess = sg.recourse(x, [1], [[1]], [[-1]], -np.c_[[1.0, 5.0]], None)  # pos(x - demand)
    for penalty, status in ((0.9, "unbounded"), (1.1, "optimal")):
        assert sg.Problem(penalty * excess - x).solve().status == status
        assert sg.Problem(penalty * excess + sg.abs(x - 9) - 2 * x).solve(x0=3).status == status


def test_a_sample_that_is_unbounded_proves_nothing():
    x, slopes = sg.Variable(lower=0), np.c_[[0.0] * 99 + [200.0]]
    excess = sg.recourse(x, slopes, [[1]], [[-1]], -5, None)
    result = sg.Problem(excess - x).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(-5))


def test_an_unbounded_scenario_is_named():
    x = sg.Variable(lower=0)
    limits = np.c_[[1.0, 1.0, 3.0]], None  # x >= 3, and y is free to grow
    future = sg.recourse(x, np.c_[[1, -1, 1]], [[0]], [[1]], *limits, name="later")
    result = sg.Problem(x + future).solve()
    assert (result.status, result.fun) == ("unbounded", -np.inf) and result.x[0] >= 3 - 1e-6
    assert "scenario 1 of recourse 'later' is unbounded" in result.message
    assert sg.Problem(x + future, [x <= 2]).solve().status == "infeasible"
    with pytest.raises(sg.OracleError, match="scenario 1 of recourse 'later' is unbounded"):
        sg.Problem(x, [future <= 0]).solve()


def test_a_scenario_that_cannot_happen_costs_nothing_but_must_be_feasible():
    x = sg.Variable(lower=0)
    rows = [[0]], [[1]], np.c_[[1.0, 3.0]], None
    future = sg.recourse(x, np.c_[[1, -1]], *rows, lower=1, probabilities=[1, 0])
    assert sg.Problem(x + future).solve().fun == pytest.approx(4)


def test_a_scenario_that_highs_refuses_is_named():
    x = sg.Variable(1, 0, 1)
    future = sg.recourse(x, [1], [[[1.0]], [[1e17]]], [[1]], 2, None)
    with pytest.raises(sg.OracleError, match=r"scenario 1 of recourse was not solved.*rescale"):
        sg.Problem(future).solve()


def test_whole_second_stages_have_both_values():
    sizes, x = np.c_[[3.0, 5.0, 7.0]], sg.Variable(boolean=True)
    future = sg.recourse(x, [1], [[2]], [[1]], sizes, None, upper=3, integer=True)
    atom = future.blocks[0].source
    assert 3 * atom.function()(np.ones(1))[0] == pytest.approx([1, 2, 3])
    assert 3 * atom.function().whole_values(np.zeros(1), [2, 0]) == pytest.approx([np.inf, 2])
    assert atom.scenario_values(np.zeros(1)).tolist() == [2, 3, np.inf]
    with pytest.raises(sg.ModelError, match="integer"):
        sg.Problem(future).solve("bundle")


GOOD = {
    "cost": [1, 1],
    "W": np.eye(2),
    "T": np.ones((2, 3)),
    "row_lower": np.zeros((4, 2)),
    "row_upper": None,
}
MISTAKES = [
    ({"T": np.ones((3, 2))}, r"T has shape \(3, 2\), not \(2, 3\)"),
    ({"W": [1, 1]}, "W has shape"),
    ({"W": [np.eye(2), np.eye(3)]}, r"W\[1\] has shape"),
    ({"W": [[1, np.nan], [0, 1]]}, "W contains NaN"),
    ({"W": np.ones((2, 0))}, "no columns"),
    ({"cost": [1, 1, 1]}, "cost has shape"),
    ({"cost": [1, np.inf]}, "cost contains inf"),
    ({"cost": None}, "cost must hold real numbers"),
    ({"cost": np.ones((5, 2))}, "cost has 5, row_lower has 4"),
    ({"row_lower": np.zeros((2, 4))}, "a row of 2 for each scenario"),
    ({"row_lower": np.zeros((0, 2))}, "row_lower has shape"),
    ({"row_lower": [[0, 0], [0]]}, "row_lower must hold real numbers"),
    ({"row_lower": [np.inf, 0]}, "row_lower contains inf"),
    ({"upper": [np.nan, 1]}, "upper contains NaN"),
    ({"upper": sg.Variable(2)}, "upper must hold real numbers"),
    ({"row_upper": -np.eye(4, 2, -2)}, "row_lower is above row_upper at entry 0 of scenario 2"),
    ({"probabilities": [0.5, 0.5]}, "probabilities has 2"),
    ({"probabilities": [1, 1, -1, 0]}, "scenario 2 is negative"),
    ({"integer": [5]}, "integer must be"),
    ({"name": 3}, "name must be a string"),
    ({"x": sg.abs(sg.Variable(3))}, "affine"),
    ({"x": sg.Variable((3, 3))}, "needs a vector"),
]


@pytest.mark.parametrize(("change", "message"), MISTAKES)
def test_a_mistake_is_named(change, message):
    with pytest.raises(sg.ModelError, match=message):
        sg.recourse(**{"x": sg.Variable(3), **GOOD, **change})


def test_probabilities_that_miss_one_are_used_with_a_warning():
    x = sg.Variable(1, 9, 9)
    with pytest.warns(UserWarning, match="add up to 3") as caught:
        future = newsvendor(x, probabilities=[1, 1, 1])
    assert caught[0].filename == __file__
    assert sg.Problem(future).solve().fun == pytest.approx(-21)
