"""Every engine on random problems: its claims hold, and do not depend on order or units."""

import cvxpy as cp
import numpy as np
import pytest

from tests.trials.instances import Conic, Lasso, Ridge, Semidefinite, Tall, clarabel

EXACT = "bundle with exact_atoms"
ENGINES = {
    "alm": (Conic, "alm", False),
    "clarabel": (Conic, "clarabel", False),
    "interior_point": (Conic, "interior_point", False),
    "clarabel on a matrix": (Semidefinite, "clarabel", False),
    "bundle on atoms": (Conic, "bundle", False),
    "bundle on oracles": (Conic, "bundle", True),
    "interior_point on a matrix": (Semidefinite, "interior_point", False),
    "bundle on a matrix": (Semidefinite, "bundle", False),
    "low_rank": (Semidefinite, "low_rank", False),
    "bundle's exact master": (Conic, EXACT, True),
    "screening": (Tall, "screening", False),
}
# Coordinate descent takes no constraint, and its penalty bounds the objective.
ALL_ENGINES = ENGINES | {
    "coordinate_descent on a ridge": (Ridge, "coordinate_descent", False),
    "coordinate_descent on a lasso": (Lasso, "coordinate_descent", False),
}
every_engine, engines_with_constraints = (
    pytest.mark.parametrize(("family", "method", "as_oracles"), each.values(), ids=each)
    for each in (ALL_ENGINES, ENGINES)
)
seeds = pytest.mark.parametrize("seed", range(6))


def solved(problem, method, **options):
    result = problem.solve(
        method.split()[0], **options, **({"exact_atoms": True} if method == EXACT else {})
    )
    if method in ("screening", "coordinate_descent") and result.status == "optimal":
        assert result.method == method  # and not an engine that it hands over to
    return result


def least_lagrangian(instance, result, weight_of_objective):
    """The least value of the rows, weighted by the result's multipliers, in a box around x."""
    x = cp.Variable(len(instance.c))
    objective, rows, _ = instance.in_cvxpy(x)
    weighted = sum(cp.sum(cp.multiply(result.dual(i), row)) for i, row in enumerate(rows))
    box = cp.norm_inf(x - result.x) <= 1 + np.abs(result.x).max()
    return cp.Problem(cp.Minimize(weight_of_objective * objective + weighted), [box]).solve(
        cp.CLARABEL
    )


@seeds
@every_engine
def test_optimal_comes_with_a_feasible_point_and_multipliers_that_prove_it(
    family, method, as_oracles, seed
):
    instance = family.random(seed)
    result, (_, optimum) = solved(instance.problem(as_oracles), method), clarabel(instance)
    assert result.status == "optimal"
    objective, rows, kinds = instance.in_cvxpy(cp.Constant(result.x))
    assert result.fun == pytest.approx(objective.value, abs=1e-9)
    for row, is_equality in zip(rows, kinds, strict=True):
        assert np.max(np.abs(row.value) if is_equality else row.value) <= 1e-5
    allowed = 1e-5 * (1 + abs(optimum))
    assert abs(result.fun - optimum) <= allowed
    assert result.lower_bound <= optimum + allowed / 100
    assert least_lagrangian(instance, result, 1) >= optimum - allowed


@seeds
@engines_with_constraints
def test_infeasible_comes_with_multipliers_that_prove_it(family, method, as_oracles, seed):
    instance = family.random(seed, "infeasible")
    result = solved(instance.problem(as_oracles), method)
    assert result.status == "infeasible"
    assert least_lagrangian(instance, result, 0) > 0


@seeds
@engines_with_constraints
def test_unbounded_is_proved_or_left_open(family, method, as_oracles, seed):
    instance = family.random(seed, "unbounded")
    assert clarabel(instance)[0] == "unbounded"
    result = solved(instance.problem(as_oracles), method)
    assert result.status == ("stalled" if method.startswith("bundle") else "unbounded")
    assert result.lower_bound == -np.inf


@seeds
@every_engine
@pytest.mark.parametrize("spread", [1, 100], ids=["permuted", "rescaled"])
def test_order_and_units_do_not_change_the_answer(family, method, as_oracles, spread, seed):
    instance, rng = family.random(seed), np.random.default_rng(seed)
    n = len(instance.c)
    T = np.diag(spread ** rng.uniform(-1, 1, n))[rng.permutation(n)]
    plain = solved(instance.problem(as_oracles), method, tol=1e-7)
    moved = instance.in_variables(T).with_rows_mixed(rng, spread)
    result = solved(moved.problem(as_oracles), method, tol=1e-7)
    assert result.status == plain.status == "optimal"
    assert result.fun == pytest.approx(plain.fun, rel=1e-5, abs=1e-5)
    np.testing.assert_allclose(T @ result.x, plain.x, atol=1e-2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("family", "steps"), [(Conic, 300_000), (Semidefinite, 5_000)])
@pytest.mark.parametrize(
    ("method", "options"),
    [("sg", {"eps": 0.02}), ("pds", {"s": 1, "delta": 0.8, "rho": 30})],
)
def test_sg_and_pds_agree_with_the_others(method, options, family, steps, seed):
    instance = family.random(seed)
    result = instance.problem().solve(method, max_iter=steps, **options)
    assert result.fun == pytest.approx(clarabel(instance)[1], rel=0.03, abs=0.03)
    assert result.infeasibility <= 0.05


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("family", "steps"), [(Conic, 1_000_000), (Semidefinite, 5_000)])
@pytest.mark.parametrize("method", ["single_dsg", "multi_dsg"])
def test_the_averaged_methods_close_in_on_the_same_optimum(method, family, steps, seed):
    instance = family.random(seed)
    optimum = clarabel(instance)[1]
    early, late = (
        max(abs(result.fun - optimum) / (1 + abs(optimum)), result.infeasibility)
        for result in (
            instance.problem().solve(method, max_iter=k, scale=30) for k in (steps // 100, steps)
        )
    )
    # Their proven rate gives a factor of 10 in the long run.
    assert late < early / 3


@pytest.mark.parametrize("method", ["sg", "single_dsg", "multi_dsg", "pds"])
def test_the_papers_methods_take_the_same_steps_in_any_order(method):
    instance, rng = Conic.random(0), np.random.default_rng(0)
    T = np.eye(len(instance.c))[rng.permutation(len(instance.c))]
    moved = instance.in_variables(T).with_rows_mixed(rng, 1)
    plain, result = (each.problem().solve(method, max_iter=50) for each in (instance, moved))
    np.testing.assert_allclose(T @ result.last, plain.last, atol=1e-9)
