"""Statuses and values against Clarabel, published optima and planted solutions."""

import csv

import numpy as np
import pytest

import subgrad as sg
from subgrad.experiments.paper import EXPERIMENTS
from subgrad.methods.conic.lowering import linear
from tests.methods.alm import traps
from tests.methods.alm.random_models import random_model, random_problem, reference
from tests.methods.conic.programs import read_mps

DECIDED = ("optimal", "infeasible", "unbounded")


def test_random_models_agree_with_clarabel():
    decided = compared = 0
    for seed in range(300):
        model = random_model(seed)
        result = model.problem.solve("alm")
        status, value = reference(model)
        decided += result.status in DECIDED
        if status is None or result.status not in DECIDED:
            continue
        compared += 1
        assert result.status == status, seed
        if status == "optimal":
            assert abs(result.fun / model.cost_scale - value) <= 1e-5 * (1 + abs(value)), seed
            assert result.lower_bound / model.cost_scale <= value + 1e-6 * (1 + abs(value)), seed
    assert decided >= 0.98 * 300
    assert compared >= 0.95 * 300


@pytest.mark.parametrize("tol", [1e-6, 1e-2])
@pytest.mark.parametrize("family", traps.FAMILIES)
def test_no_trap_gets_a_wrong_status(family, tol):
    undecided = 0
    for seed in range(12):
        trap = family(np.random.default_rng(seed))
        result = trap.problem.solve("alm", tol=tol)
        assert not trap.is_misjudged(result, tol), (seed, result)
        undecided += trap.has_certificate and result.status not in DECIDED
    assert undecided <= 2


@pytest.mark.parametrize("name", [e.problem for e in EXPERIMENTS if e.problem != "mad8"])
def test_the_papers_convex_problems_end_optimal(name):
    entry = sg.catalog.load(name)
    result = entry.problem.solve(x0=entry.x0)
    assert (result.method, result.status) == ("alm", "optimal")
    assert result.nit <= (450 if name.endswith("1000") else 80)
    if entry.optimum is not None:
        assert result.fun == pytest.approx(entry.optimum, rel=2e-6)


@pytest.mark.external
@pytest.mark.parametrize(("folder", "count"), [("netlib", 20), ("qp", 5)])
def test_published_optima_are_reached(shared_data, folder, count):
    with (shared_data / folder / "optima.csv").open() as table:
        optima = {row["name"]: float(row["optimum"]) for row in csv.DictReader(table)}
    assert len(optima) == count
    for name, optimum in optima.items():
        result = read_mps(shared_data / folder / f"{name}.mps").problem().solve(max_iter=700)
        assert result.status == "optimal", name
        assert result.fun == pytest.approx(optimum, rel=1e-5), name
        assert result.lower_bound <= optimum + 1e-8 * abs(optimum), name


@pytest.mark.external
@pytest.mark.parametrize("name", ["box1", "forest6", "galenet", "woodinfe"])
def test_infeasible_netlib_problems_are_reported_so(shared_data, name):
    problem = read_mps(shared_data / "netlib" / "infeasible" / f"{name}.mps").problem()
    assert problem.solve().status == "infeasible"


@pytest.mark.parametrize("limit", ["_SMALLEST_PANEL", "_LARGEST_WRITTEN_OPERATOR"])
def test_data_kept_as_if_it_were_large_gives_the_same_answers(monkeypatch, limit):
    problems = [random_problem(seed) for seed in (0, 1, 2, 3, 5, 6, 7, 8, 9, 10)]
    expected = [problem.solve() for problem in problems]
    monkeypatch.setattr(linear, limit, 0)
    for problem, small in zip(problems, expected, strict=True):
        result = problem.solve()
        assert result.status == small.status
        if small.success:
            assert result.fun == pytest.approx(small.fun, rel=3e-6, abs=3e-6)
