"""Whatever CVXPY accepts, we accept alike; whatever we accept has true subgradients and cones."""

import re

import cvxpy as cp
import numpy as np
import pytest

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator
from subgrad.model.curvature import Curvature
from subgrad.model.graph import Values
from subgrad.model.model import Model
from tests.model.random_trees import Forest

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning")
# Beyond this size, rounding swamps the inequalities.
LARGE = 1e6


def value_of(e, point):
    values = Values(np.empty(0))
    values.known = {variable: variable.packed(value) for variable, value in point}
    return values.of(e).reshape(e.shape)


def check_against_cvxpy(forest, ours, theirs):
    assert not isinstance(ours, Exception), theirs
    # CVXPY drops the axis of a divisor of length 1, where we follow NumPy.
    assert ours.shape == theirs.shape or (ours.shape == (1,) and " / [" in str(ours)), ours
    if not theirs.is_constant():
        assert str(ours.curvature) == theirs.curvature.lower(), ours
    point = [(variable.ours, forest.value_for(variable.ours)) for variable in forest.variables]
    for variable, (_, value) in zip(forest.variables, point, strict=True):
        variable.theirs.value = value
    mine = value_of(ours, point)
    try:
        expected = theirs.value
    except (IndexError, ValueError):
        return  # CVXPY can lose a dimension of a value, and then fail on it
    expected = np.reshape(expected, ours.shape)
    # Outside an atom's domain, and at 0 / 0, its value follows no rule.
    rows = [each for each in theirs.domain if isinstance(each, cp.constraints.Inequality)]
    if np.isfinite([mine, expected]).all() and all(np.all(row.violation() <= 0) for row in rows):
        assert mine == pytest.approx(expected, rel=1e-9, abs=1e-9), ours


def check_sign_and_subgradients(forest, e):
    convex = -e if e.curvature is Curvature.CONCAVE else e
    model = Model(0, [convex <= 0])
    variables, evaluator = model.layout.variables, Evaluator(model.variable, model.expressions[1:2])
    points = [[(v, forest.value_for(v)) for v in variables] for _ in range(6)]
    flat = [np.concatenate([v.packed(value) for v, value in point]) for point in points]
    values = [value_of(convex, point).reshape(-1) for point in points]
    weights = forest.rng.random(e.size)
    for x, rows in zip(flat, values, strict=True):
        if not np.abs(rows).max() < LARGE:
            continue
        assert not convex.sign.is_nonnegative or rows.min() >= 0, e
        assert not convex.sign.is_nonpositive or rows.max() <= 0, e
        evaluator.x[:], evaluator.weights[:] = x, weights
        evaluator.forward()
        evaluator.backward()
        assert evaluator.rows == pytest.approx(rows, rel=1e-9, abs=1e-9), e
        near = [x + 1e-4 * (other - x) for other in flat]
        for y in (*flat, *near):
            rise = weights @ (model.rows_at(y)[1 : 1 + e.size] - rows)
            predicted = evaluator.gradient @ (y - x)
            assert not rise < predicted - 1e-9 * (1 + np.abs(rows).sum() + abs(predicted)), e


def check_forests(seeds):
    compared = refused = 0
    for seed in seeds:
        forest = Forest(seed)
        for _ in range(14):
            ours, theirs = forest.grow()
            if theirs is not None:
                check_against_cvxpy(forest, ours, theirs)
                compared += 1
            if isinstance(ours, Exception):
                assert isinstance(ours, sg.ModelError), ours
                refused += 1
            elif not ours.is_constant:
                check_sign_and_subgradients(forest, ours)
    assert compared > 7 * len(seeds) and refused > len(seeds)


def check_optima(seeds, method):
    """Minimise the largest tree that both accept, near a point of its domain."""
    solved = 0
    for seed in seeds:
        forest = Forest(seed)
        for _ in range(12):
            forest.grow()
        for variable in forest.variables:
            variable.theirs.value = forest.value_for(variable.ours)
        point = [(variable.ours, variable.theirs.value) for variable in forest.variables]
        usable = [
            t
            for t in forest.trees
            if t.theirs is not None and np.abs(value_of(t.ours, point)).max() < 100
        ]
        tree = max(usable, key=lambda each: len(str(each.ours)) * (each.ours.curvature.value != 0))
        sign = -1 if tree.ours.curvature is Curvature.CONCAVE else 1
        problems = []
        for side, lib in enumerate((sg, cp)):
            distance = sum(lib.sum_squares(v[side] - v.theirs.value) for v in forest.variables)
            problems.append(lib.Problem(lib.Minimize(sign * lib.sum(tree[side]) + distance)))
        result = problems[0].solve(method, x0=dict(point))
        # CVXPY fails on a few trees.
        try:
            problems[1].solve(cp.CLARABEL)
        except (NotImplementedError, ValueError, cp.SolverError):
            continue
        # It also confines unused entries of a logarithm, and keeps those of inv_pos well above 0.
        written = str(tree.ours)
        if re.search(r"\)\[|diag\(|trace\(", written) and re.search(r"(log|inv_pos)\(", written):
            assert result.status == "optimal" and result.fun <= problems[1].solution.opt_val + 1e-4
            continue
        optimum = problems[1].solution.opt_val
        assert result.status == "optimal", (seed, tree.ours)
        assert result.fun == pytest.approx(optimum, rel=2e-5, abs=2e-5), (seed, tree.ours)
        solved += 1
    assert solved > 0.7 * len(seeds)


def check_constraints(seeds, method):
    """Project a point on a level set of a tree. The duals must price any loosening of it."""
    priced = 0
    for seed in seeds:
        forest = Forest(seed)
        for _ in range(12):
            forest.grow()
        inside, far = ([(v.ours, forest.value_for(v.ours)) for v in forest.variables] for _ in "ab")
        usable = [t.ours for t in forest.trees if np.abs(value_of(t.ours, inside)).max() < 100]
        tree = max(usable, key=lambda each: len(str(each)) * (1 + abs(each.curvature.value)))
        convex = -tree if tree.curvature is Curvature.CONCAVE else tree
        level = value_of(convex, inside) + 0.1
        distance = sum(sg.sum_squares(variable - value) for variable, value in far)
        result = sg.Problem(distance, [convex <= level]).solve(method, x0=dict(inside))
        assert result.status == "optimal", (seed, tree)
        assert np.all(result.value(convex) <= level + 1e-4), (seed, tree)
        prices = np.where(result.dual(0) > 1e-7, result.dual(0), 0.0)
        relaxed = sg.Problem(distance + sg.sum(prices * (convex - level))).solve(x0=dict(inside))
        assert relaxed.fun == pytest.approx(result.fun, rel=2e-5, abs=2e-5), (seed, tree)
        priced += prices.any()
    assert priced > 0.3 * len(seeds)


def test_random_trees():
    check_forests(range(60))


def test_random_trees_reach_the_optimum_of_cvxpy():
    check_optima(range(30), "auto")


@pytest.mark.trial
def test_many_random_trees():
    check_forests(range(60, 2000))


@pytest.mark.trial
@pytest.mark.parametrize("method", ["auto", "alm"])
def test_many_random_trees_reach_the_optimum_of_cvxpy(method):
    check_optima(range(30, 600), method)


def test_random_trees_as_constraints_have_no_duality_gap():
    check_constraints(range(30), "auto")


@pytest.mark.trial
@pytest.mark.parametrize("method", ["auto", "alm"])
def test_many_random_trees_as_constraints_have_no_duality_gap(method):
    check_constraints(range(30, 600), method)
