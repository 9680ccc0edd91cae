"""Faults hide where features meet: every draw's status, value, bounds and multipliers."""

import os

import numpy as np
import pytest

from tests.trials.crossing import Draw

FIRST = int(os.environ.get("SUBGRAD_TRIAL_SEED", 10_000))
MANY = [pytest.param(seed, marks=pytest.mark.trial) for seed in range(FIRST, FIRST + 2000)]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [*range(200), *MANY])
def test_a_draw_agrees_with_clarabel(seed):
    check(Draw(seed))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [*range(2, 7), *MANY[:200]])
def test_a_draw_with_integers_agrees_with_enumeration(seed):
    check(Draw(seed, whole=1 + seed % 2))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [2, 3, 5, 6, 7, 10, *MANY[:300]])
def test_a_draw_with_samples_or_values_alone_agrees_with_clarabel(seed):
    check(Draw(seed, manners=[["sampled"], ["values"], ["sampled", "values"]][seed % 3]))


def check(draw):
    (result, multipliers), optimum = draw.solve(), draw.truth()
    assert result.status == ("infeasible" if optimum == np.inf else "optimal"), result.message
    if optimum == np.inf:
        return
    fun, lower, upper = result.fun, result.lower_bound, result.upper_bound
    if draw.is_maximum:
        fun, lower, upper = -fun, -upper, -lower
    assert not (result.x[: draw.whole] % 1).any()
    size = max(1.0, abs(optimum))
    blur = 2e-8 * (size + draw.unit)  # Clarabel's own error
    assert abs(fun - optimum) <= 2e-6 * size + blur
    assert lower - blur <= optimum <= upper + blur
    # Multipliers need not be unique, so they are judged by the bound that they give.
    assert draw.dual_value(multipliers, result.x) >= optimum - 1e-4 * (size + draw.unit)
