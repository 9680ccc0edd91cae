"""What the first release saved still finds its constraints."""

import json
from pathlib import Path

import numpy as np
import pytest

import subgrad as sg
from subgrad.model.fingerprint import fingerprint
from tests.model import released_models

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("family", released_models.FAMILIES)
def test_fingerprints_have_not_changed(family):
    recorded = json.loads((FIXTURES / "fingerprints-format-1.json").read_text())[family.__name__]
    assert [fingerprint(constraint) for constraint in family()] == recorded


@pytest.mark.parametrize("kind", ["block", "oracle"])
def test_a_released_result_serves_a_model_built_now(kind):
    problem, atom = released_models.solved()[kind]
    saved, fresh = sg.load_result(FIXTURES / f"result-format-1-{kind}.json"), problem.solve()
    for position, constraint in enumerate(problem.constraints):
        np.testing.assert_array_equal(saved.dual(constraint), saved.dual(position))
    assert saved.value(atom) == pytest.approx(fresh.fun, abs=1e-5)
    array_of = sg.Result.dual_matrix if kind == "block" else sg.Result.recovered
    assert array_of(saved, atom) == pytest.approx(array_of(fresh, atom), abs=1e-2)
    assert saved.upper_bound >= fresh.lower_bound
    assert problem.solve(warm_start=saved).fun == pytest.approx(saved.fun, abs=1e-5)


def test_an_equality_with_a_variable_on_its_right():
    x = sg.Variable(2)
    equality = 2 * x[::-1] + 1 == x
    result = sg.Problem(sg.sum_squares(x), [equality]).solve()
    # At x = -1, the gradient 2x + ν (2 - 1) vanishes.
    assert result.dual(equality) == pytest.approx([2, 2], abs=1e-4)
    saved = sg.load_result(FIXTURES / "result-format-1-equality.json")
    assert saved.dual(equality) == pytest.approx([2, 2], abs=1e-4)
