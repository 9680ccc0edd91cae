"""Which engine `auto` starts with, how it goes on, and ordinary models that need that."""

import csv

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import subgrad as sg
from subgrad.methods import structure
from subgrad.methods.clarabel.program import ClarabelProgram
from tests.methods.alm import traps
from tests.methods.conic import programs
from tests.methods.conic.sparse_models import (
    FAMILIES,
    drawdown,
    family_and_size,
    sparse_model,
    storage,
)

DECIDED = ("optimal", "infeasible", "unbounded")


def assert_agrees_with_bare_clarabel(family, size, seed, **settings):
    result = sparse_model(family, size, seed).solve(**settings)
    twin = sparse_model(family, size, seed, cp)
    assert result.status == "optimal"
    value = twin.solve("CLARABEL")
    if twin.status == cp.OPTIMAL_INACCURATE and result.fun < value:
        value = result.lower_bound  # it stopped short, at a worse point
    assert result.fun == pytest.approx(value, rel=2e-6, abs=2e-6)
    return result


@pytest.mark.parametrize("family", FAMILIES)
def test_everyday_sparse_models_go_to_a_library(family):
    counted = assert_agrees_with_bare_clarabel(family, 1000, 0, max_iter=60)
    result = sparse_model(family, 1000, 0).solve()
    assert (counted.method, result.status) == ("clarabel", "optimal")
    assert result.method in ("clarabel", "highs")
    assert result.fun == pytest.approx(counted.fun, rel=2e-6, abs=2e-6)
    assert "Also tried" not in result.message + counted.message


@pytest.mark.trial
@pytest.mark.parametrize("seed", range(200))
def test_everyday_sparse_models_of_every_size(seed):
    assert_agrees_with_bare_clarabel(*family_and_size(seed), seed)


@pytest.mark.parametrize("method", ["highs", "clarabel"])
def test_only_the_constraints_in_conflict_have_weights(method):
    x = sg.Variable(300)
    conflict = [x[0] + x[1] >= 3, x[0] <= 1, x[1] <= 1]
    others = [x[0] - x[1] <= 50, x[1:] - x[:-1] <= 7, x >= -100, x[5] + x[6] == 2]
    result = sg.Problem(sg.sum(x), conflict + others).solve(method)
    assert (result.status, result.method) == ("infeasible", method)
    assert [result.dual(each) for each in conflict] == pytest.approx([1, 1, 1])
    assert max(np.abs(result.dual(each)).max() for each in others) < 1e-9


def test_drawdown_at_risk():
    rng = np.random.default_rng(0)
    R = 0.01 * rng.normal(size=(2000, 1)) + 0.015 * rng.normal(size=(2000, 20))
    w, a = sg.Variable(20, 0, 1), sg.Variable()
    z, u = sg.Variable(2000, 0), sg.Variable(2001, 0)
    rows = [z >= u[1:] - a, u[1:] >= u[:-1] - R @ w, u[0] == 0, sg.sum(w) == 1]
    result = sg.Problem(a + sg.sum(z) / 100, rows).solve()
    assert (result.status, result.nit <= 60) == ("optimal", True)
    assert result.fun == pytest.approx(0.24124281, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "clarabel", "interior_point"])
def test_a_small_ripple_gets_six_digits(method):
    band = np.pi * np.r_[np.linspace(0, 0.2, 100), np.linspace(0.38, 1, 300)]
    waves, wanted = np.cos(np.outer(band, np.arange(35))), 1.0 * (band < 0.3 * np.pi)
    result = sg.Problem(sg.norm_inf(waves @ sg.Variable(35) - wanted)).solve(method)
    # HiGHS refines a magnified residual, where its absolute tolerances do no harm.
    left, ones = 1e5 * (wanted - waves @ result.x), np.ones((400, 1))
    rows = np.block([[waves, -ones], [-waves, -ones]])
    ripple = linprog(np.eye(36)[-1], rows, np.r_[left, -left], bounds=(None, None)).fun / 1e5
    assert (result.status, ripple < 2e-5) == ("optimal", True)
    assert result.fun == pytest.approx(ripple, rel=3e-6, abs=0)


def test_thousands_of_small_cones_take_few_steps():
    points, Z = np.random.default_rng(0).normal(size=(2000, 2)), sg.Variable((2000, 2))
    lengths = sg.sum(sg.norm(Z - points, 2, axis=1)) + sg.sum(sg.norm(Z[1:] - Z[:-1], 2, axis=1))
    result = sg.Problem(lengths).solve()
    assert (result.method, result.status, result.nit <= 20) == ("clarabel", "optimal", True)


@pytest.mark.parametrize(
    ("shape", "density"), [((300, 10), 1), ((40, 300), 1), ((2000, 200), 0.02)], ids=str
)
def test_dense_or_tall_data_goes_to_alm(shape, density):
    rng, x = np.random.default_rng(0), sg.Variable(shape[1])
    D = sparse.random_array(shape, density=density, rng=rng, format="csr")
    result = sg.Problem(sg.norm1(D @ x - rng.normal(size=shape[0])) + sg.norm2(x)).solve()
    assert (result.method, result.status) == ("alm", "optimal")


def test_a_factor_that_would_fill_in_sends_alm_first(monkeypatch):
    monkeypatch.setattr(structure.Structure, "cheap_factor", 10)
    result = sparse_model(storage, 300, 0).solve(max_iter=1000)
    assert (result.method, result.status) == ("alm", "optimal")
    assert "Also tried" not in result.message


def test_released_arguments_keep_their_meaning():
    problem, seen = sparse_model(storage, 150, 0), []
    cold = problem.solve()
    assert (cold.method, problem.solve(linear_solver="auto").method) == ("highs", "alm")
    warm = problem.solve(warm_start=cold)
    assert (warm.method, warm.status) == ("alm", "optimal")
    assert warm.nit < problem.solve("alm").nit / 2
    assert problem.solve(x0=cold.x, max_iter=0).fun == cold.fun
    reached = problem.solve(target=cold.fun / 2)
    assert reached.success
    assert reached.fun <= cold.fun / 2
    assert problem.solve(callback=lambda each: seen.append(each.nit) or each.nit == 5).nit == 5
    assert seen == [1, 2, 3, 4, 5]


def test_a_start_does_not_leave_alm_on_a_model_where_it_crawls():
    problem = sparse_model(drawdown, 2000, 0)
    result = problem.solve(x0=0.05)
    assert (result.method, result.status) == ("clarabel", "optimal")
    assert result.message.endswith("Also tried: alm.")
    assert result.nit <= 200
    assert problem.solve(x0=0.05, max_iter=150).nit <= 150


@pytest.mark.parametrize("error", [1e-3, 1e-1, np.nan])
def test_a_wrong_answer_of_the_library_never_reaches_the_user(monkeypatch, error):
    problem, point = sparse_model(storage, 300, 0), ClarabelProgram.point
    cold = problem.solve("alm")
    monkeypatch.setattr(ClarabelProgram, "point", lambda *given: (1 - error) * point(*given))
    assert problem.solve("clarabel").status == "stalled"
    result = problem.solve(max_iter=1000)
    assert (result.method, result.status) == ("alm", "optimal")
    assert result.message.endswith("Also tried: clarabel.")
    assert result.fun == pytest.approx(cold.fun, rel=2e-6)
    assert result.nit < cold.nit or error != 1e-3  # alm went on from a point that was near


@pytest.mark.parametrize("method", ["auto", "clarabel", "interior_point"])
@pytest.mark.parametrize("family", traps.FAMILIES)
def test_no_trap_gets_a_wrong_status(family, method):
    solved = tried = 0
    for seed in (0, 3, 6, 12, 13, 15):
        trap, tol = family(np.random.default_rng(seed)), 1e-6 if seed % 2 else 1e-2
        try:
            result = trap.problem.solve(method, tol=tol, max_iter=400)
        except sg.ModelError:
            assert method == "interior_point"  # which takes no smooth atom
            assert family in (traps.unattained, traps.distant_smooth)
            continue
        assert not trap.is_misjudged(result, tol), (seed, result)
        solved += result.status in DECIDED
        tried += 1
    assert solved >= (tried if method == "interior_point" else 1) > 0


@pytest.mark.parametrize(
    ("program", "optimum"),
    [
        (lambda: programs.cvxqp(1000), 1.0875116e6),
        (lambda: programs.powell20(10_000), 5.2089583e10),
    ],
    ids=["CVXQP1_M", "POWELL20"],
)
def test_quadratic_programs_of_maros_and_meszaros(program, optimum):
    result = program().problem().solve()
    assert result.status == "optimal"
    assert result.fun == pytest.approx(optimum, rel=1.1e-6)


def test_a_convex_fit_whose_multipliers_are_huge():
    # With its usual shift, Clarabel settles for a value that is over 1% too low.
    problem = programs.liswet(2002, np.sin).problem()
    for result in (problem.solve(), problem.solve("clarabel")):
        assert result.status == "optimal"
        assert np.diff(result.x, 2).min() > -1e-10
        assert result.lower_bound == pytest.approx(result.fun, rel=2e-6)


def listed_optimum(folder, name):
    rows = csv.reader((folder / "optima.csv").read_text().splitlines())
    return next(float(row[-1]) for row in rows if row[0] == name)


@pytest.mark.external
@pytest.mark.parametrize("name", ["cycle.mps", "greenbea.mps"])
def test_netlibs_hard_files(shared_data, name):
    problem = programs.read_mps(shared_data / "hard" / name).problem()
    for result in (problem.solve(), problem.solve(max_iter=300)):
        assert result.status == "optimal"
        assert result.fun == pytest.approx(listed_optimum(shared_data / "hard", name), rel=1e-6)


@pytest.mark.external
@pytest.mark.parametrize("name", ["agg", "bore3d", "brandy", "lotfi", "stair"])
def test_netlibs_files_in_other_units_and_as_duals(shared_data, name):
    program = programs.read_mps(shared_data / "netlib" / f"{name}.mps")
    optimum = listed_optimum(shared_data / "netlib", name)
    for variant, sign in ((program.rescaled(np.random.default_rng(1)), 1), (program.dual(), -1)):
        result = variant.problem().solve()
        assert result.status == "optimal"
        assert sign * result.fun == pytest.approx(optimum, rel=2e-6)


@pytest.mark.external
@pytest.mark.parametrize("name", ["gpp250-1", "hinf14", "qap8", "truss7"])
def test_sdplibs_hard_files(shared_data, name):
    result = sg.read_sdpa(shared_data / "hard" / f"{name}.dat-s").solve(tol=1e-5)
    assert (result.method, result.status, result.nit <= 30) == ("interior_point", "optimal", True)
    # The list gives as few as three digits.
    optimum = listed_optimum(shared_data / "hard", f"{name}.dat-s")
    assert result.fun == pytest.approx(optimum, rel=1e-3)


@pytest.mark.external
def test_an_optimum_out_of_reach_ends_soon(shared_data):
    result = sg.read_sdpa(shared_data / "hard" / "hinf14.dat-s").solve()
    assert (result.status in ("optimal", "stalled"), result.nit <= 250) == (True, True)
    assert result.fun == pytest.approx(12.99, abs=1e-3)
