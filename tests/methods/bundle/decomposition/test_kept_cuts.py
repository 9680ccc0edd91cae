"""Cuts carried from one solve into the next."""

import pickle

import numpy as np
import pytest

import subgrad as sg
from tests.methods.bundle.decomposition.problems import Pieces, TwoStage, UnitCommitment

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def largest(x, seed=0, count=600):
    rng = np.random.default_rng(seed)
    G, h = rng.normal(size=(count, x.size)), rng.normal(size=count)
    return sg.oracle(Pieces(G, h), x), sg.max(G @ x + h)


def assert_solves(problem, twin, earlier, most_calls, **options):
    result = problem.solve(warm_start=earlier, keep_cuts=True, **options)
    optimum = twin.solve(tol=1e-9).fun
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6, abs=2e-6))
    assert result.lower_bound <= optimum + 1e-8
    assert result.nfev <= most_calls
    return result


@pytest.mark.parametrize("is_chain", [False, True])
def test_children_take_a_quarter_of_a_warm_start(is_chain):
    f, twin = largest(x := sg.Variable(30))
    parent, bounds, plain, kept = sg.Problem(f).solve(), [], 0, 0
    for i in range(10):
        bounds = [*bounds * is_chain, x[i] <= parent.x[i] - 0.05]
        plain += sg.Problem(f, bounds).solve(warm_start=parent).nfev
        child = assert_solves(sg.Problem(f, bounds), sg.Problem(twin, bounds), parent, 14)
        parent, kept = child if is_chain else parent, kept + child.nfev
    assert kept <= plain / 6


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("second", [False, True])
def test_cuts_serve_other_weights_variables_roles_and_masters(first, second):
    early, x, late = sg.Variable(2), sg.Variable(12), sg.Variable()
    (f, twin), costs = largest(x), np.linspace(-0.02, 0.02, 12)
    parent = sg.Problem(f + costs @ x + sg.sum(early), [early >= 1]).solve(exact_atoms=first)
    for build in (
        lambda f: sg.Problem(3 * f + 7 - 0.1 * costs @ x),
        lambda f: sg.Problem(late + costs @ x, [2 * f <= 2 * late + 1]),
    ):
        cold = build(f).solve(exact_atoms=second).nfev
        assert_solves(build(f), build(twin), parent, cold / 2, exact_atoms=second)


def test_an_oracle_that_is_not_shared_gets_no_cuts():
    x = sg.Variable(8)
    (f, _), (g, twin) = largest(x, 0), largest(x, 1)
    parent = sg.Problem(f + 100).solve()
    assert_solves(sg.Problem(g), sg.Problem(twin), parent, 100)


def test_only_the_shared_terms_keep_theirs():
    x = sg.Variable(8)
    (f, a), (g, _), (h, c) = (largest(x, seed) for seed in range(3))
    assert_solves(sg.Problem(f + h), sg.Problem(a + c), sg.Problem(f + g).solve(), 100)


def test_without_keep_cuts_a_changed_function_is_safe_and_with_it_is_noticed():
    shift = [0.0]
    f = sg.oracle(lambda z: (np.abs(z).sum() + shift[0], np.sign(z)), sg.Variable(3) - 1)
    parent = sg.Problem(f).solve()
    shift[0] = -5.0
    assert sg.Problem(f).solve(warm_start=parent).fun == pytest.approx(-5, abs=1e-5)
    assert sg.Problem(f).solve(warm_start=parent, keep_cuts=True).status == "not_convex"


@pytest.mark.parametrize("scenarios", [5, 40])
@pytest.mark.parametrize("max_cuts", [None, 30])
def test_feasibility_cuts_and_separate_terms_are_kept(scenarios, max_cuts):
    case = TwoStage(3, scenarios, n=6, m=5, kind="incomplete")
    problem = case.problem()
    parent = problem.solve()
    case.budget = 0.98 * parent.x.sum()
    child = sg.Problem(problem.objective, [sg.sum(problem.variable) <= case.budget])
    result = child.solve(warm_start=parent, keep_cuts=True, max_cuts=max_cuts)
    assert (result.status, result.fun) == ("optimal", pytest.approx(case.optimum(), rel=2e-6))
    assert result.nfev <= (4 if max_cuts is None else 20)


def test_primal_recovery_uses_the_kept_cuts():
    case = UnitCommitment(0, units=30, hours=12)
    problem = case.problem()
    parent, demand = problem.solve(), 1.01 * case.demand
    child = sg.Problem(sg.Maximize(demand @ problem.variable - sum(case.profits)))
    result = child.solve(warm_start=parent, keep_cuts=True)
    assert (result.status, result.nfev <= 5) == ("optimal", True)
    np.testing.assert_allclose(sum(map(result.recovered, case.profits)), demand, rtol=1e-5)


def test_cuts_stay_out_of_pickles_and_of_files_unless_asked_for(tmp_path):
    f, twin = largest(sg.Variable(8))
    parent = sg.Problem(f).solve(keep_cuts=True)
    parent.save(tmp_path / "parent.json")
    assert_solves(sg.Problem(f), sg.Problem(twin), parent, 2)
    for copy in (sg.load_result(tmp_path / "parent.json"), pickle.loads(pickle.dumps(parent))):
        with pytest.warns(UserWarning, match=r"it has none; use save\(path, cuts=True\)"):
            assert assert_solves(sg.Problem(f), sg.Problem(twin), copy, 60).nfev > 5
