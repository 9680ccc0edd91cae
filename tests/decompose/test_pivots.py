"""Pivots from an earlier basis give HiGHS's optimum, or say that they cannot."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

import subgrad as sg
from subgrad.decompose import pivots
from subgrad.decompose.subproblem import Subproblem

COUNT = 6


def solver_of(seed, m, density):
    """Feasible and bounded, with free, fixed and boxed variables; half have degenerate vertices."""
    rng, n = np.random.default_rng(seed), 2 * m
    W = sparse.random_array((m, n), density=density, rng=rng).toarray() * rng.choice(
        [-3, 3], (m, n)
    )
    y, reduced, duals = 3 * rng.random((COUNT, n)), rng.random(n), rng.normal(size=m)
    if seed % 2:
        W, y, reduced, duals = W.round(), y.round(), reduced.round(), duals.round()
    kind, rows = rng.integers(8, size=n), y @ W.T
    lower = np.where(kind == 0, -np.inf, np.where(kind == 1, y, 0.0))
    upper = np.where(kind == 1, y, np.where(kind == 2, 3.0, np.inf))
    cost, slack = duals @ W + reduced * (kind > 0), rng.integers(2, size=m)
    future = sg.recourse(
        sg.Variable(1), cost, W, np.zeros((m, 1)), rows - slack, rows, lower, upper
    )
    solver = Subproblem(future.blocks[0].source.families[0])
    solver.move_to(np.zeros(1))
    answers = (
        milp(cost, constraints=LinearConstraint(W, r - slack, r), bounds=limits)
        for r, *limits in zip(rows, lower, upper, strict=True)
    )
    return solver, answers


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("m", "density"), [(3, 1.0), (25, 0.6), (120, 0.025)])
def test_they_reach_the_optimum_without_highs(seed, m, density):
    solver, answers = solver_of(seed, m, density)
    for scenario, answer in enumerate(answers):
        assert solver.solve(scenario, solver.bases.get(scenario - 1)) == "optimal"
        assert solver.unit * solver.answer()[1] == pytest.approx(answer.fun, rel=1e-9, abs=1e-8)
    assert solver.highs_solves == 1


@pytest.mark.parametrize("side", [pivots.AT_LOWER, pivots.AT_UPPER, pivots.BASIC, None])
def test_what_is_no_optimal_basis_goes_to_highs(side):
    solver, answers = solver_of(0, 25, 0.6)
    solver.solve(1)
    sides = solver.bases[1].sides
    spoilt = np.roll(sides, 7) if side is None else np.full_like(sides, side)
    assert solver.solve(0, solver.bases[1]._replace(sides=spoilt)) == "optimal"
    assert solver.unit * solver.answer()[1] == pytest.approx(next(answers).fun, rel=1e-9)
    assert solver.highs_solves == 2
