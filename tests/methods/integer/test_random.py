"""Random problems with integers: the status, the value, and the bounds at every step."""

import os

import numpy as np
import pytest

from tests.methods.integer.problems import Mixed

FIRST = int(os.environ.get("SUBGRAD_TRIAL_SEED", 10_000))
MANY = [pytest.param(seed, marks=pytest.mark.trial) for seed in range(FIRST, FIRST + 500)]


def check(draw, optimum, method):
    seen, sense = [], -1 if draw.is_maximum else 1
    result = draw.problem().solve(method, callback=seen.append)
    assert result.status == ("infeasible" if optimum == np.inf else "optimal"), result.message
    size = max(1.0, abs(optimum)) if optimum < np.inf else 0.0
    blur = 1e-7 * (size + draw.unit)  # the twin's own error
    for each in (*seen, result):
        lower, upper = sorted([sense * each.lower_bound, sense * each.upper_bound])
        assert lower - blur <= optimum <= upper + blur
        assert (each.x[: draw.whole] % 1 == 0).all()
    if optimum < np.inf:
        assert abs(sense * result.fun - optimum) <= 2e-6 * size + blur
        assert upper - lower <= 4e-6 * size + blur
    return result


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [*range(24), *MANY])
def test_a_random_problem_is_solved_with_true_bounds_all_along(seed):
    draw = Mixed(seed)
    optimum = draw.optimum()
    method = check(draw, optimum, "auto").method
    if draw.kind != "curved":  # which may draw only piecewise linear atoms
        assert method == ("highs" if draw.kind in ("linear", "atoms") else "branch_and_cut")
    if method == "highs":
        check(draw, optimum, "branch_and_cut")
