"""The examples, each checked apart from subgrad."""

import runpy
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

EXAMPLES = Path(__file__).parents[1] / "examples"


def run(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name])
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def test_set_cover(monkeypatch):
    example = run("set_cover.py", monkeypatch)
    covers, costs = example["covers"], example["costs"]
    relaxation = linprog(costs, -covers, -np.ones(covers.shape[0])).fun
    assert example["result"].fun == pytest.approx(relaxation, rel=1e-6)
    assert (covers @ example["cover"]).min() >= 1
    assert costs @ example["cover"] <= 1.1 * relaxation


def test_minimax_design(monkeypatch):
    example = run("minimax_design.py", monkeypatch)
    result, ripple = example["result"], example["PASS_RIPPLE"]
    passed, stopped = (
        np.cos(np.outer(np.linspace(*example[band], 1000), np.arange(len(result.x))))
        for band in ("PASS_BAND", "STOP_BAND")
    )
    rows = np.column_stack(
        [np.vstack([passed, -passed, stopped, -stopped]), np.repeat([0, -1], 2000)]
    )
    limits = np.repeat([1 + ripple, ripple - 1, 0, 0], 1000)
    on_a_grid = linprog(np.eye(rows.shape[1])[-1], rows, limits, bounds=(None, None)).fun
    assert result.status == "optimal"
    assert on_a_grid <= result.lower_bound <= result.fun + 1e-8 <= 1.001 * on_a_grid


def test_max_cut(monkeypatch):
    example = run("max_cut.py", monkeypatch)
    result, edges = example["result"], example["adjacency"].toarray()
    edges += edges.T
    slack = np.diag(result.x) - (np.diag(edges.sum(axis=0)) - edges) / 4
    assert result.status == "optimal" and np.linalg.eigvalsh(slack)[0] >= -1e-3
    # Goemans and Williamson's guarantee.
    assert 0.878 * result.fun <= example["cut"] <= result.fun


def test_fastest_mixing(monkeypatch):
    example = run("fastest_mixing.py", monkeypatch)
    result, n = example["result"], example["n"]
    chain = np.eye(n) - (example["incidence"].T * result.x) @ example["incidence"]
    assert result.status == "optimal" and chain.min() >= -1e-6
    assert result.fun == pytest.approx(np.linalg.norm(chain - 1 / n, 2))
    assert result.fun < example["slower"]


def test_transport(monkeypatch):
    example = run("transport.py", monkeypatch)
    margin, supply, demand = (example[name] for name in ("margin", "supply", "demand"))
    result, (plants, markets) = example["result"], margin.shape
    # No plan beats the Lagrangian's maximum, which for these prices has a closed form.
    rent, premium = result.dual(example["capacity"]), result.dual(example["sales"])
    assert (margin <= rent[:, None] + premium + 1e-5).all()
    bound = rent @ supply + premium @ demand + rent @ rent / 4
    flow = result.value(example["flow"])
    overtime = np.maximum(flow.sum(axis=1) - supply, 0)
    assert flow.shape == (plants, markets) and (flow.sum(axis=0) <= demand + 1e-5).all()
    assert (margin * flow).sum() - overtime @ overtime == pytest.approx(bound, rel=1e-5)


def test_matrix_completion(monkeypatch):
    example = run("matrix_completion.py", monkeypatch)
    estimate, truth, is_seen = (example[name] for name in ("estimate", "truth", "is_seen"))
    # At the optimum the residuals are the penalty times a subgradient of the nuclear norm.
    slope = 2 * np.where(is_seen, example["noisy"] - estimate, 0) / example["penalty"]
    assert np.linalg.norm(slope, 2) <= 1 + 1e-3
    assert (slope * estimate).sum() == pytest.approx(np.linalg.norm(estimate, "nuc"), rel=1e-3)
    assert np.linalg.norm((estimate - truth)[~is_seen]) < 0.2 * np.linalg.norm(truth[~is_seen])


def test_two_stage(monkeypatch):
    example = run("two_stage.py", monkeypatch)
    demands, building, shipping = (example[name] for name in ("demands", "building", "shipping"))
    each, plants = sparse.eye_array(len(demands)), len(building)
    capacities = sparse.vstack([-sparse.eye_array(plants)] * len(demands))
    leaving = sparse.hstack([capacities, sparse.kron(each, example["leaving"])])
    arriving = sparse.kron(each, example["arriving"])
    arriving = sparse.hstack([sparse.csr_array((demands.size, plants)), arriving])
    costs = np.append(building, np.tile(shipping.ravel(), len(demands)) / len(demands))
    optimum = linprog(costs, leaving, np.zeros(leaving.shape[0]), arriving, demands.ravel()).fun
    result = example["result"]
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=1e-6))
    assert result.nfev <= 25


def best_of_all_choices(example, integrality):
    """The assignment problem over every choice of jobs that an agent can take."""
    costs, needs, capacities = (example[name] for name in ("costs", "needs", "capacities"))
    choices = np.array(list(product([0, 1], repeat=costs.shape[1])))
    agents, taken = np.nonzero(needs @ choices.T <= capacities[:, None])
    rows = np.hstack([choices[taken], np.eye(len(costs))[agents]]).T
    prices = (costs[agents] * choices[taken]).sum(axis=1)
    return linprog(prices, A_eq=rows, b_eq=np.ones(len(rows)), integrality=integrality).fun


def test_assignment_bound(monkeypatch):
    example = run("assignment_bound.py", monkeypatch)
    result, optimum = example["result"], best_of_all_choices(example, 0)
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=1e-6))
    np.testing.assert_allclose(example["shares"].sum(axis=0), 1, atol=1e-5)


def test_branch_and_bound(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    example = run("branch_and_bound.py", monkeypatch)
    root, *children = example["rounds"]
    assert example["least"] == pytest.approx(best_of_all_choices(example, 1))
    assert example["least"] == example["costs"][example["assignment"], np.arange(9)].sum()
    assert 0 < np.mean(children) <= root / 2
