"""The excess over a cone: against bisection on the cone's definition, and its subgradients."""

import numpy as np
import pytest

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator
from subgrad.model.atoms.cones import ExponentialExcess, PowerExcess

COUNT = 600
RNG = np.random.default_rng(0)
EXPONENTS = RNG.uniform(0.01, 0.99, COUNT)


def in_exponential_cone(a, b, c):
    return (b > 0) & (c > 0) & (b * np.log(c / b) >= a)


def in_power_cone(a, b, c):
    return (a >= 0) & (b >= 0) & (a**EXPONENTS * b ** (1 - EXPONENTS) >= np.abs(c))


@pytest.mark.parametrize(
    ("build", "is_inside"),
    [
        (ExponentialExcess, in_exponential_cone),
        (lambda *entries: PowerExcess(*entries, EXPONENTS), in_power_cone),
    ],
)
def test_value_and_subgradient(build, is_inside):
    rng, x = np.random.default_rng(1), sg.Variable(3 * COUNT)
    points = rng.normal(size=(3, COUNT)) * 10.0 ** rng.integers(-6, 7, (3, COUNT))
    points[:, :400] = np.hstack([rng.integers(-2, 3, (3, 200)), rng.normal(size=(3, 200))])
    size = np.abs(points).max(axis=0) + 1e-300
    atom = build(*x.shaped((3, COUNT)))
    low, high = -9 * size, 9 * size
    with np.errstate(all="ignore"):
        for _ in range(70):
            middle = (low + high) / 2
            holds = is_inside(*(points + np.outer(atom.centre, middle)))
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)

    evaluator = Evaluator(x, [atom.expression()])
    evaluator.x[:], evaluator.weights[:] = points.ravel(), 1.0
    evaluator.forward()
    evaluator.weights[:] = 1.0
    evaluator.backward()
    slopes = evaluator.gradient.reshape(3, COUNT)
    # A sublinear function touches its cut, which passes through 0 and lies below it everywhere.
    for value in (evaluator.rows, atom.value(points.ravel()), (slopes * points).sum(axis=0)):
        assert (np.abs(value - high) <= 1e-13 * size).all()
    for other in rng.normal(size=(30, 3, COUNT)):
        assert ((slopes * other).sum(axis=0) <= atom.value(other.ravel()) + 1e-13).all()

    evaluator.x[[0, COUNT + 1, 2 * COUNT + 2]] = np.nan
    evaluator.forward()
    assert np.isnan(evaluator.rows[:3]).all() and np.isfinite(evaluator.rows[3:]).all()
