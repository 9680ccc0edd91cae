"""Random constrained problems against Clarabel."""

from functools import cache

import numpy as np
import pytest

from tests.methods.bundle.random_problems import Case

SEEDS = range(200)


@cache
def solved(seed):
    case = Case(seed)
    return case, case.problem().solve(x0=case.x0), *case.truth()


def assert_honest(case, result, optimum, unit=1.0):
    """Only where rows touch, so that no multipliers exist, may a run end without a proof."""
    expected = "optimal" if optimum < np.inf else "infeasible"
    assert result.status == expected or (case.kind, result.status) == ("touching", "stalled")
    assert result.lower_bound <= optimum + 1e-8 * (unit + abs(optimum))
    if result.status == "optimal":
        assert abs(result.fun - optimum) <= 1e-5 * (unit + abs(optimum))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_status_and_the_bound_are_right(seed):
    case, result, optimum, _ = solved(seed)
    assert_honest(case, result, optimum)


def test_nearly_every_run_ends_with_a_proof():
    statuses = [solved(seed)[1].status for seed in SEEDS]
    assert statuses.count("stalled") <= 0.03 * len(SEEDS)
    assert statuses.count("infeasible") >= 30


def test_the_multipliers_agree_where_they_are_unique():
    # With an interior point and random data they are, unless the objective is flat at its minimum.
    errors = []
    for case, result, _, expected in map(solved, SEEDS):
        if case.kind == "regular" and result.status == "optimal":
            found = np.hstack([result.dual(position) for position in range(len(expected))])
            expected = np.hstack(expected)
            errors.append(np.abs(found - expected).max() / max(1.0, np.abs(expected).max()))
    assert len(errors) >= 110
    assert max(errors) <= 1e-2
    assert np.median(errors) <= 1e-4


@pytest.mark.parametrize("seed", [seed for seed in range(1, 120, 2) if Case(seed).n <= 30])
@pytest.mark.parametrize("is_shifted", [False, True])
def test_other_units_and_another_origin_change_nothing(seed, is_shifted):
    case, _, optimum, _ = solved(seed)
    rng = np.random.default_rng(seed)
    unit, factors = 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 3, case.n)
    origin = is_shifted * rng.normal(size=case.n) * 10 ** rng.uniform(0, 4)
    if is_shifted or case.kind == "touching":
        # Far from 0, or with huge multipliers, a tiny objective gets only an absolute gap.
        unit = max(unit, 1.0)
    problem = case.problem(unit, 10 ** rng.uniform(-4, 3, len(case.rows)), factors, origin)
    result = problem.solve(x0=(case.x0 - origin) / factors)
    assert_honest(case, result, unit * optimum, unit)
