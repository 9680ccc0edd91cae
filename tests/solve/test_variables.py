"""Several variables and Maximize, in starts, results, callbacks and saved files."""

import pickle

import numpy as np
import pytest

import subgrad as sg

GIVEN = np.array([[1.0, 3.0], [1.0, -2.0]])
# The nearest semidefinite matrix keeps the eigenvalue 2 of the symmetric part, and drops -3.
NEAREST, BEST = np.array([[1.6, 0.8], [0.8, 0.4]]), -(9 + 2 + 0.75 + 6)


def build(are_named=True):
    shapes = {"a": (), "B": (2, 3), "C": (2, 3), "S": (2, 2)}
    a, B, C, S = (
        sg.Variable(shape, symmetric=name == "S", name=name if are_named else None)
        for name, shape in shapes.items()
    )
    loss = sg.sum_squares(S - GIVEN) + sg.sum_squares(C + 1) + sg.sum_squares(B - [1, 2, 3])
    constraints = [S >> 0, C >= 0, B <= [5, 5, 5], a == 0.75]
    return (a, B, C, S), sg.Problem(sg.Maximize(-loss - a), constraints)


def test_x_is_flat_in_the_order_of_creation_and_the_rest_is_shaped():
    variables, problem = build()
    result = problem.solve(tol=1e-9)
    assert list(map(id, problem.variables)) == list(map(id, variables))
    assert result.x == pytest.approx([0.75, 1, 2, 3, 1, 2, 3, *[0] * 6, *NEAREST.flat], abs=1e-4)
    assert isinstance(result.value(variables[0]), float)
    assert result.value(variables[1].T).shape == (3, 2)
    assert result.dual(0) == pytest.approx(2 * NEAREST - GIVEN - GIVEN.T, abs=1e-4)
    assert result.dual(1) == pytest.approx(np.full((2, 3), 2), abs=1e-4)
    assert result.dual(3) == pytest.approx(-1)
    assert result.lower_bound - 1e-9 <= BEST <= result.upper_bound + 1e-9 < BEST + 1e-6


@pytest.mark.parametrize("method", ["auto", "bundle", "pds"])
def test_targets_callbacks_and_the_history_are_in_the_users_sense(method):
    (a, *_), problem = build()
    seen = []
    result = problem.solve(method, x0={a: 0.75}, target=BEST - 1, tol=1e-2, callback=seen.append)
    assert result.success and BEST - 1 <= result.fun <= BEST + 1
    assert result.history.fun[0] == pytest.approx(-(15 + 6 + 28 + 0.75))
    assert seen[-1].x.shape == result.last.shape == (17,) and seen[-1].fun < 0


def test_a_start_is_flat_or_by_variable():
    (a, B, _, S), problem = build()
    start = problem.solve("pds", x0={S: GIVEN, B: [1, 2, 3]}, max_iter=0).x
    assert start.tolist() == [0, 1, 2, 3, 1, 2, 3, *[0] * 6, 1, 2, 2, -2]
    assert problem.solve("pds", x0=start, max_iter=0).x.tolist() == start.tolist()
    mistakes = [({a: [1, 2]}, r"x0 for a has shape \(2,\)"), ({sg.Variable(): 1}, "no Variable")]
    for x0, cause in [*mistakes, (np.ones(3), "17 entries")]:
        with pytest.raises(sg.ModelError, match=cause):
            problem.solve(x0=x0)


@pytest.mark.parametrize("are_named", [True, False])
def test_a_saved_or_pickled_result_serves_the_model_built_again(are_named, tmp_path):
    (variables, problem), (twins, again) = build(are_named), build(are_named)
    result = problem.solve()
    result.save(tmp_path / "result.json")
    for kept in (sg.load_result(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert kept.upper_bound == result.upper_bound
        for variable, twin in zip(variables, twins, strict=True):
            np.testing.assert_array_equal(kept.value(twin), result.value(variable))
        for position, constraint in enumerate(again.constraints):
            np.testing.assert_array_equal(kept.dual(constraint), result.dual(position))
        assert again.solve("pds", warm_start=kept, max_iter=0).x == pytest.approx(result.x)


def test_a_warm_start_goes_by_variable():
    early, x = sg.Variable(2), sg.Variable(2)
    first = sg.Problem(sg.norm(x - [1, 2])).solve()
    start = sg.Problem(sg.norm(x - early)).solve("pds", warm_start=first, max_iter=0)
    assert start.x == pytest.approx([0, 0, 1, 2], abs=1e-5)


@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_a_variable_of_another_problem_has_no_value(shape):
    result = sg.Problem(sg.sum_squares(sg.Variable(shape) - 1)).solve()
    with pytest.raises(sg.ModelError, match=r"stranger.* is not in the problem"):
        result.value(sg.Variable(shape, name="stranger"))


def test_the_ends_of_a_maximisation_mirror():
    x, y = sg.Variable(), sg.Variable()
    unbounded = sg.Problem(sg.Maximize(x + y), [x <= 0])
    result = unbounded.solve()
    assert (result.status, result.lower_bound) == ("unbounded", np.inf)
    assert "rises" in result.message and "fall" not in unbounded.solve("bundle").message
    result = sg.Problem(sg.Maximize(x + y), [x <= 0, x >= 1, y <= 0]).solve()
    assert (result.status, result.upper_bound) == ("infeasible", -np.inf)


def test_a_concave_oracle_of_a_matrix_and_a_vector():
    S, v = sg.Variable((2, 2), -9, 9, symmetric=True), sg.Variable(3, -9, 9)

    def closeness(Z, w):
        return -((Z - GIVEN) ** 2).sum() - np.abs(w - 2).sum(), (2 * (GIVEN - Z), np.sign(2 - w))

    limit = v <= 1
    gain = sg.oracle(closeness, (S, v), concave=True)
    result = sg.Problem(sg.Maximize(gain), [limit, S >> 0]).solve()
    assert result.status == "optimal" and result.fun == pytest.approx(-14, rel=1e-5)
    assert result.lower_bound - 1e-6 <= -14 <= result.upper_bound + 1e-9
    assert result.value(S) == pytest.approx(NEAREST, abs=1e-2)
    assert result.dual(limit) == pytest.approx(np.ones(3), abs=1e-3)
