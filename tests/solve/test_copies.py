"""Copies and pickles of problems and variables."""

import copy
import pickle

import numpy as np
import pytest

import subgrad as sg

WAYS = [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]


def distance(z):
    return np.abs(z - 2).sum(), np.sign(z - 2)


class Planner:
    """Its problem holds its own method, so a copy goes round in a circle."""

    def __init__(self):
        self.problem = sg.Problem(sg.oracle(self.cost, sg.Variable(2, upper=1)))

    def cost(self, z):
        return distance(z)


@pytest.mark.parametrize("twin_of", WAYS)
def test_a_copy_keeps_the_order_of_its_variables_and_follows_its_own_bounds(twin_of):
    a, B, c = sg.Variable(2, upper=1), sg.Variable((2, 2), symmetric=True), sg.Variable()
    problem = sg.Problem(sg.Maximize(c - sg.trace(B) + sg.sum(a)), [B >> np.eye(2), c <= 3])
    twin = twin_of(problem)
    assert [each.shape for each in twin.variables] == [(2,), (2, 2), ()]
    assert str(twin) == str(problem)
    np.testing.assert_allclose(twin.solve().x, [1, 1, 1, 0, 0, 1, 3], atol=1e-5)
    twin.variables[0].upper[:] = 2
    assert [each.solve().fun for each in (twin, twin_of(twin), problem)] == pytest.approx([5, 5, 3])


@pytest.mark.parametrize("twin_of", WAYS)
def test_deep_and_circular_models(twin_of):
    x = sg.Variable()
    largest = -x
    for k in range(600):
        largest = sg.maximum(largest, x - k)
    assert twin_of(sg.Problem(largest)).solve("bundle").fun == pytest.approx(0, abs=1e-6)
    assert twin_of(Planner()).problem.solve().fun == pytest.approx(2)


@pytest.mark.parametrize("twin_of", [copy.copy, *WAYS])
def test_a_copied_variable_is_another_variable_also_to_kept_cuts(twin_of):
    x = sg.Variable(2, -9, 9)
    own = sg.oracle(distance, x)
    first, y = sg.Problem(own).solve(), twin_of(x)
    result = sg.Problem(own + sg.norm1(y + 5) / 9).solve(warm_start=first, keep_cuts=True)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, [2, 2, -5, -5], atol=1e-4)
