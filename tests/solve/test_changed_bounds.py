"""Bounds that are changed between solves are checked, and hold."""

import numpy as np
import pytest

import subgrad as sg


@pytest.mark.parametrize("method", ["auto", "bundle"])
@pytest.mark.parametrize("count", [1, 2])
def test_a_changed_bound_holds_in_an_existing_problem(method, count):
    x, *others = (sg.Variable(2, lower=0, upper=5) for _ in range(count))
    problem = sg.Problem(sg.norm1(x - [-3, 4]) + sum(sg.sum(each) for each in others))
    assert problem.solve(method).value(x) == pytest.approx([0, 4], abs=1e-5)
    x.upper[1] = 1
    assert problem.solve(method).value(x) == pytest.approx([0, 1], abs=1e-5)
    x.lower, x.upper = -2, None
    assert problem.solve(method).value(x) == pytest.approx([-2, 4], abs=1e-5)


@pytest.mark.parametrize(
    ("lower", "cause"), [(7, "lower > upper"), (np.nan, "NaN"), ([1, 2, 3], "shape")]
)
def test_a_bad_bound_is_refused(lower, cause):
    x = sg.Variable(2, lower=0, upper=5)
    problem, x.lower = sg.Problem(sg.sum(x)), lower
    with pytest.raises(sg.ModelError, match=cause):
        problem.solve()


@pytest.mark.parametrize("term", [lambda x: x**3, lambda x: sg.square(sg.maximum(x, 2 * x))])
def test_a_sign_that_convexity_may_need_cannot_be_given_up(term):
    x = sg.Variable(2, lower=0, upper=5, name="flow")
    objective = sg.sum(term(x) + x)
    x.lower[:] = 1
    assert sg.Problem(objective).solve().x == pytest.approx([1, 1])
    x.lower[:] = -5
    with pytest.raises(sg.ModelError, match="flow no longer keep it nonnegative"):
        sg.Problem(objective).solve()
