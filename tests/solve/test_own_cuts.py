"""`Result.cuts` and `Result.columns`."""

import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import subgrad as sg
from tests.methods.bundle.decomposition.problems import Pieces, UnitCommitment

RNG = np.random.default_rng(0)
G, H, M = RNG.normal(size=(60, 4)), RNG.normal(size=60), RNG.normal(size=(4, 6))
ARGUMENTS = {
    "slice": lambda x: 2 * x[1:5] + 1,
    "product": lambda x: M @ x - 3,
    "operator": lambda x: sg.affine(aslinearoperator(M), x),
}


def largest(z, sign=1):
    return sign * (G @ z + H).max(), sign * G[(G @ z + H).argmax()]


def assert_are_pieces(slopes, offsets):
    distances = np.abs(np.column_stack([slopes, offsets])[:, None] - np.column_stack([G, H]))
    assert len(offsets) >= 3
    assert distances.max(axis=2).min(axis=1).max() < 1e-6


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("is_constraint", [False, True])
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_cuts_are_in_the_oracles_own_argument(argument, is_constraint, sign):
    x, t = sg.Variable(6, -5, 5), sg.Variable()
    f = sg.oracle(lambda z: largest(z, sign), ARGUMENTS[argument](x), concave=sign < 0)
    cost = 3 * sign * f + 0.1 * sg.sum(x) + 7
    result = (sg.Problem(t, [cost <= t]) if is_constraint else sg.Problem(cost)).solve()
    slopes, offsets = result.cuts(f)
    assert_are_pieces(sign * slopes, sign * offsets)
    z = result.value(ARGUMENTS[argument](x))
    assert (sign * (slopes @ z + offsets)).max() == pytest.approx(largest(z)[0], abs=1e-5)


@pytest.mark.parametrize("exact_atoms", [False, True])
def test_slopes_have_the_form_that_the_oracle_returns(exact_atoms):
    def of_two(X, y):
        value, slope = largest(np.append(X, y))
        return value, (slope[:3].reshape(1, 3), slope[3:])

    def both(z):
        return [largest(z)[0], largest(-z)[0]], [largest(z)[1], -largest(-z)[1]]

    f = sg.oracle(of_two, (sg.Variable((1, 3)), sg.Variable()))
    g = sg.oracle(both, sg.Variable(4), size=2)
    result = sg.Problem(f + [1, 2] @ g).solve(exact_atoms=exact_atoms)
    (first, second), offsets = result.cuts(f)
    assert (first.shape[1:], second.shape[1:]) == ((1, 3), (1,))
    assert_are_pieces(np.hstack([first[:, 0], second]), offsets)
    slopes, offsets = result.cuts(g)
    assert_are_pieces(slopes[:, 0], offsets[:, 0])
    assert_are_pieces(-slopes[:, 1], offsets[:, 1])


def test_a_file_gives_the_same_cuts_and_columns(tmp_path):
    def build(*names):
        x = sg.Variable(4)
        return [sg.oracle(Pieces(G, H + k), x, name=name) for k, name in enumerate(names)]

    result = sg.Problem(sum(oracles := build("a", "b", None, None))).solve()
    result.save(tmp_path / "r.json", cuts=True)
    saved, again = sg.load_result(tmp_path / "r.json"), build("a", "b", None, "c")
    for ask in (sg.Result.cuts, sg.Result.columns):
        for found, expected in zip(ask(saved, again[1]), ask(result, oracles[1]), strict=True):
            np.testing.assert_allclose(found, expected)
    for oracle, cause in [(again[2], "give each a name"), (again[3], "not in the problem")]:
        with pytest.raises(sg.ModelError, match=cause):
            saved.cuts(oracle)


def test_columns_average_to_the_recovered_array():
    case = UnitCommitment(0, units=15, hours=8)
    result = case.problem().solve()
    for profit in case.profits:
        weights, arrays = result.columns(profit)
        assert weights.sum() == pytest.approx(1)
        np.testing.assert_allclose(weights @ arrays, result.recovered(profit), atol=1e-6)


def test_the_columns_of_a_constraint_solve_cutting_stock():
    path = Path(__file__).parents[2] / "examples" / "cutting_stock.py"
    example = runpy.run_path(str(path), run_name="__main__")
    widths, orders, rolls, patterns = map(example.get, ("widths", "orders", "rolls", "patterns"))
    every = np.zeros((1, 0))
    for k, width in enumerate(widths, 1):
        every = np.array([[*a, b] for a, b in product(every, range(100 // width + 1))])
        every = every[every @ widths[:k] <= 100]
    assert rolls.sum() == pytest.approx(linprog(np.ones(len(every)), -every.T, -orders).fun)
    assert (rolls @ patterns >= orders - 1e-4).all()
    assert {tuple(each) for each in patterns} <= {tuple(each) for each in every}


def test_what_is_not_held_is_an_error():
    x = sg.Variable(4)
    f, g, absent = (sg.oracle(largest, x) for _ in range(3))
    problem = sg.Problem(sg.sum(x), [f + g <= 9])
    result = problem.solve(exact_atoms=False)
    for ask, cause in [
        (lambda: result.cuts(f), "only of a sum or an atom"),
        (lambda: result.cuts(absent), "not in the problem"),
        (lambda: result.cuts(f + g), "exactly one oracle"),
        (lambda: result.columns(f), "must return a third item"),
        (lambda: problem.solve("pds", max_iter=5).cuts(f), "has no cuts"),
    ]:
        with pytest.raises(sg.ModelError, match=cause):
            ask()
