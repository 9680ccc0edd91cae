import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint

from subgrad.errors import ModelError
from subgrad.fitting.restrictions import restrictions

INF = np.inf


@pytest.mark.parametrize(
    "bounds",
    [
        ([0, None], [1, 2]),
        (np.array([0, -INF]), np.array([1, 2])),
        [(0, 1), (None, 2)],
        {"a": (0, 1), 1: (None, 2)},
        Bounds([0, -INF], [1, 2]),
    ],
)
def test_every_spelling_of_bounds(bounds):
    limits = restrictions(bounds, None, 2, ["a", "b"])
    assert (limits.lower.tolist(), limits.upper.tolist()) == ([0, -INF], [1, 2])


def test_one_pair_bounds_every_coefficient():
    limits = restrictions((0, None), None, 2)
    assert (limits.lower.tolist(), limits.upper.tolist()) == ([0, 0], [INF, INF])


@pytest.mark.parametrize(
    ("bounds", "constraints", "message"),
    [
        ([[0, 1], [2, 3]], None, "could mean"),
        (((0, 1), (2, 3)), None, "could mean"),
        (3, None, "bounds must be"),
        (([0, 0, 0], None), None, "one number or 2"),
        ((np.nan, 1), None, "NaN"),
        ({"size": (2, 1)}, None, "bounds of 'size': lower is 2 and upper is 1"),
        ({"sise": (0, 1)}, None, "did you mean 'size'"),
        ({2: (0, 1)}, None, "X has 2 features"),
        ({0: 1}, None, r"must be \(lower, upper\)"),
        (None, LinearConstraint(np.ones((1, 3)), 0), "3 columns, but X has 2"),
        (None, LinearConstraint(np.ones((1, 2)), 2, 1), "lb = 2 and ub = 1"),
        (None, {"type": "eq"}, "LinearConstraint"),
    ],
)
def test_a_refusal_names_its_cause(bounds, constraints, message):
    with pytest.raises(ModelError, match=message):
        restrictions(bounds, constraints, 2, ["size", "age"])
