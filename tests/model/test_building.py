"""Building costs in proportion to the model. The work is counted in calls, not seconds."""

import sys

import numpy as np
import pytest

import subgrad as sg
from tests.model.applications import total_variation


def calls(function, *arguments):
    count = 0

    def tally(*_):
        nonlocal count
        count += 1

    sys.setprofile(tally)
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return count


def pythons_sum(n):
    x = sg.Variable(n)
    return sg.Problem(sum(2 * abs(x[i] - 1) + x[i] for i in range(n)))


def added_on_the_left(n):
    x, total = sg.Variable(n), 0
    for i in range(n):
        total = x[i] + total
    return sg.Problem(total)


def scalar_variables(n):
    variables = [sg.Variable() for _ in range(n)]
    return sg.Problem(sg.max(sg.hstack(variables)), [sum(variables) == 1])


def columns_of_a_matrix(n):
    X = sg.Variable((3, n))
    return sg.Problem(sum(np.ones(3) @ X[:, i] for i in range(n)))


def nested(n):
    x, largest = sg.Variable(n), 0
    for i in range(n):
        largest = sg.maximum(largest, abs(x[i] - i % 3))
    return sg.Problem(largest, [sg.sum(x) == 0])


@pytest.mark.parametrize(
    "build", [pythons_sum, added_on_the_left, scalar_variables, columns_of_a_matrix, nested]
)
def test_ten_times_the_terms_take_ten_times_the_calls(build):
    assert calls(build, 1000) <= 11 * calls(build, 100)


def test_nesting_deeper_than_python_recurses_is_solved():
    result = nested(3 * (sys.getrecursionlimit() // 2)).solve()
    assert result.status == "optimal" and result.fun == pytest.approx(1, rel=1e-5)


def test_the_norms_of_an_images_gradients_are_one_atom():
    def build(side):
        return sg.Problem(*total_variation(sg, np.random.default_rng(0), side))

    assert [str(atom) for atom in build(128)._model.atoms] == ["square", "norm2"]
    assert calls(build, 128) <= 1.5 * calls(build, 16)


def test_a_product_too_large_to_multiply_out_is_refused(monkeypatch):
    monkeypatch.setattr("subgrad.memory.available_bytes", lambda: 10**8)
    with pytest.raises(MemoryError, match="multiplying out"):
        np.ones((60, 60)) @ sg.Variable((60, 60)) @ np.ones((60, 60))
