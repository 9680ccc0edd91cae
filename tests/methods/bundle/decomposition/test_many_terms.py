"""Hundreds of oracles in the objective, each with its own cuts."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.methods.bundle import separate
from tests.methods.bundle.decomposition.problems import TwoStage, UnitCommitment

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("seed", [0, 1])
def test_unit_commitment_takes_25_rounds(seed):
    case = UnitCommitment(seed)
    problem, optimum = case.problem(), case.optimum()
    assert problem.solve(max_iter=24).fun == pytest.approx(optimum, rel=1e-6)
    result = problem.solve()
    assert result.status == "optimal"
    supply = sum(result.recovered(profit) for profit in case.profits)
    np.testing.assert_allclose(supply, case.demand, rtol=1e-5)


@pytest.mark.parametrize("least_work", [1e4, 1e5])
def test_terms_are_merged_when_the_master_problem_is_costly(least_work, monkeypatch):
    merges, merge = [], separate._merge
    monkeypatch.setattr(separate, "WORK_PER_CALL", 1e3)
    monkeypatch.setattr(separate, "_FREE_WORK", least_work)
    monkeypatch.setattr(separate, "_merge", lambda *a: merges.append(merge(*a)))
    case = UnitCommitment(2, units=60, hours=24)
    result = case.problem().solve()
    assert merges
    assert (result.status, result.fun) == ("optimal", pytest.approx(case.optimum(), rel=1e-6))
    supply = sum(result.recovered(profit) for profit in case.profits)
    np.testing.assert_allclose(supply, case.demand, rtol=1e-5)


@pytest.mark.parametrize("max_cuts", [None, 40])
def test_more_scenarios_than_terms(max_cuts):
    case = TwoStage(0, scenarios=600, n=4, m=3, kind="incomplete")
    result = case.problem().solve(max_cuts=max_cuts)
    assert (result.status, result.fun) == ("optimal", pytest.approx(case.optimum(), rel=1e-6))
    assert result.nfev <= 30


@pytest.mark.parametrize("is_sparse", [False, True])
def test_the_outputs_of_one_oracle_are_terms_too(is_sparse):
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(300, 20)), rng.normal(size=300), sg.Variable(20)

    def residuals(z):
        slopes = np.sign(A @ z - b)[:, None] * A
        return np.abs(A @ z - b), sparse.csr_array(slopes) if is_sparse else slopes

    weights = rng.uniform(0, 1, 300) * (rng.random(300) < 0.9)
    result = sg.Problem(weights @ sg.oracle(residuals, x, size=300)).solve()
    expected = sg.Problem(weights @ sg.abs(A @ x - b)).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected.fun, rel=2e-6))
    assert result.nfev <= 15


@pytest.mark.parametrize("exact_atoms", [False, True])
def test_one_third_item_for_several_outputs_is_averaged_as_one(exact_atoms):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(40, 4)), rng.normal(size=40)

    def residuals(z):
        signs = np.sign(A @ z - b)
        return np.abs(A @ z - b), signs[:, None] * A, signs

    f = sg.oracle(residuals, sg.Variable(4), size=40)
    result = sg.Problem(sg.sum(f)).solve(exact_atoms=exact_atoms)
    assert np.abs(result.recovered(f) @ A).max() <= 1e-4
    assert -result.recovered(f) @ b == pytest.approx(result.fun, rel=1e-5)


def overlapping_terms(n):
    """Oracles of three variables each, and the same problem in atoms."""
    rng, x = np.random.default_rng(0), sg.Variable(n, -5, 5)
    Gs, hs = rng.normal(size=(n // 2 - 1, 8, 3)), rng.normal(size=(n // 2 - 1, 8))
    windows = [x[2 * k : 2 * k + 3] for k in range(len(Gs))]
    parts = list(zip(Gs, hs, windows, strict=True))

    def largest(G, h):
        return lambda z: ((values := G @ z + h).max(), G[values.argmax()])

    problem = sg.Problem(sum(sg.oracle(largest(G, h), e) for G, h, e in parts))
    return problem, sg.Problem(sum(sg.max(G @ e + h) for G, h, e in parts))


@pytest.mark.parametrize(("n", "exact_atoms"), [(400, False), (800, None)])
def test_many_overlapping_terms_take_few_rounds(n, exact_atoms):
    problem, twin = overlapping_terms(n)
    result = problem.solve(exact_atoms=exact_atoms)
    assert (result.status, result.fun) == ("optimal", pytest.approx(twin.solve().fun, rel=2e-6))
    assert result.nfev <= 60


def test_terms_of_few_variables_store_only_those():
    n = 3000
    problem, _ = overlapping_terms(n)
    tracemalloc.start()
    problem.solve(max_iter=4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * (n // 2) * 4  # what dense cuts would take


def test_the_term_that_is_not_convex_is_named():
    def hill(z):
        return -(z @ z), -2 * z

    x = sg.Variable(3, -9, 9)
    bowls = [sg.oracle(lambda z: (z @ z, 2 * z), x - k) for k in range(12)]
    result = sg.Problem(sum(bowls) + sg.oracle(hill, x)).solve(x0=1)
    assert result.status == "not_convex"
    assert "'hill'" in result.message


def test_a_dual_without_bound_points_to_its_primal_and_to_target():
    dual = sg.oracle(lambda u: (u[0], [1.0]), sg.Variable(1, lower=0), concave=True)
    result = sg.Problem(sg.Maximize(dual)).solve()
    assert result.status == "stalled"
    assert all(word in result.message for word in ("rising", "primal", "infeasible", "target"))
    pruned = sg.Problem(sg.Maximize(dual)).solve(target=1e3)
    assert (pruned.status, pruned.nfev < 10) == ("target_reached", True)
