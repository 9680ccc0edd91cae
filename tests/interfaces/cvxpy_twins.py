"""Comparing a CVXPY problem that subgrad solved with its twin that Clarabel solved."""

import warnings

import cvxpy as cp
import numpy as np

from subgrad.interfaces.cvxpy import oracle


def flat_duals(problem):
    values = [constraint.dual_value for constraint in problem.constraints]
    parts = [part for value in values for part in (value if isinstance(value, list) else [value])]
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


def dual_shapes(problem):
    return [np.shape(dual.value) for each in problem.constraints for dual in each.dual_variables]


def squares(e, is_oracle):
    """The sum of squares as CVXPY's atom, or as an oracle."""
    return oracle(lambda z: ((z * z).sum(), 2 * z), e) if is_oracle else cp.sum_squares(e)


def by_clarabel(problem, **options):
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=cp.CLARABEL, **options)
    return problem


def assert_agree(ours, reference, duals=2e-3):
    assert ours.status == reference.status == cp.OPTIMAL
    np.testing.assert_allclose(ours.value, reference.value, rtol=1e-5, atol=1e-5)
    assert dual_shapes(ours) == dual_shapes(reference)
    np.testing.assert_allclose(flat_duals(ours), flat_duals(reference), rtol=duals, atol=duals)
