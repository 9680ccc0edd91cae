import json

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator
from subgrad.experiments.paper import EXPERIMENTS, SETTINGS, relative_gap

# n, m and l, from the paper's tables.
SIZES = [
    (10, 1, 2), (100, 1, 15), (1000, 1, 143), (10, 21, 2), (100, 201, 15), (1000, 2001, 143),
    (20, 10, 0), (10, 3, 0), (20, 4, 0), (30, 0, 20), (300, 0, 200), (3000, 0, 2000),
    (403, 0, 400), (604, 0, 600), (1006, 0, 1000),
]  # fmt: skip


@pytest.mark.parametrize(("experiment", "sizes"), list(zip(EXPERIMENTS, SIZES, strict=True)))
def test_sizes_feasible_point_and_compiled_path(experiment, sizes):
    assert sg.catalog.names()[experiment.id - 1] == experiment.problem
    entry = sg.catalog.load(experiment.problem, seed=3)
    model = entry.problem._model
    assert model.sizes == sizes
    assert model.holds(model.rows_at(entry.feasible_point), 1e-12)
    assert Evaluator(model.variable, model.expressions).is_compiled


def test_instances_are_seeded_and_take_any_size():
    first, same, other = (sg.catalog.load("box-log-23", seed) for seed in (1, 1, 2))
    values = [e.problem._model.rows_at(np.full(23, -3.0)) for e in (first, same, other)]
    assert first.problem._model.sizes == (23, 47, 4)
    assert np.isfinite(values[0]).all()  # outside the logarithm's domain too
    assert np.array_equal(values[0], values[1])
    assert not np.array_equal(values[0], values[2])
    with pytest.raises(sg.ModelError, match="did you mean 'wong2'"):
        sg.catalog.load("wong-2")


def affine_part(expression, n):
    matrix = sparse.lil_array((expression.size, n))
    for block in expression.blocks:
        matrix[:, block.window] += block.explicit()
    return matrix.toarray(), expression.offset


def clarabel_optimum(name, problem):
    """The problem as the paper writes it, with only its random data taken from the catalog."""
    n = problem.variable.size
    x = cp.Variable(n)
    A, offset = affine_part(problem.constraints[-1].expression, n)
    rows = [A @ x + offset == 0]
    if name.startswith("lad"):
        objective = cp.norm1(x[n // 3 :])
    elif name.startswith("svm"):
        labels = np.repeat([1, -1], len(A) // 2)
        hinge = cp.pos(1 - cp.multiply(labels, x[-len(A) :]))
        objective = cp.sum(hinge) / len(A) + cp.sum_squares(x[: -len(A) - 1]) / 2
    else:
        objective = affine_part(problem.objective, n)[0][0] @ x
        box_log = [cp.abs(x) <= 1, cp.maximum(-cp.log(x[0] + 1), x[1]) <= 1]
        rows += [cp.norm1(x) <= 1] if name.startswith("l1") else box_log
    return cp.Problem(cp.Minimize(objective), rows).solve(cp.CLARABEL)


@pytest.mark.parametrize("name", ["l1-ball-10", "box-log-10", "lad-10", "svm-1"])
def test_the_methods_approach_clarabels_optimum(name):
    entry = sg.catalog.load(name)
    optimum = clarabel_optimum(name, entry.problem)
    solved = entry.problem.solve()
    assert solved.fun == pytest.approx(optimum, rel=1e-5)
    # SingleDSG's one multiplier has to grow to the sum of all the true ones.
    reach = sum(np.abs(solved.dual(row)).sum() for row in entry.problem.constraints)
    tuned = {"pds": {"delta": 0.99}, "single_dsg": {"scale": 2 * reach}}
    for _, method, options in SETTINGS:
        options = options | tuned.get(method, {})
        history = entry.problem.solve(method, x0=entry.x0, max_iter=400_000, **options).history
        gaps = [relative_gap(value, optimum) for value in history.fun]
        errors = np.maximum(gaps, history.infeasibility)
        assert errors[-1] < min(0.05, errors[0] / 10), (method, options)


@pytest.mark.parametrize(
    ("name", "at_start"),
    [
        ("wong2", 753), ("wong3", 901), ("maxquad", 5337.0664), ("goffin", 1225),
        ("mxhilb", 4.4992053), ("l1hilb", 68.817218), ("maxq", 400), ("chained-lq-100", 99),
        ("chained-cb3-100", 1980),
    ],
)  # fmt: skip
def test_published_start_values_and_optima(name, at_start):
    entry = sg.catalog.load(name)
    result = entry.problem.solve(x0=entry.x0)
    assert entry.problem._model.rows_at(entry.x0)[0] == pytest.approx(at_start)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(entry.optimum, rel=2e-6, abs=2e-6)


@pytest.mark.external
def test_the_minimax_problems_match_their_published_formulas(shared_data):
    published = json.loads((shared_data / "nonsmooth" / "minimax_constrained.json").read_text())
    models = {name: sg.catalog.load(name).problem._model for name in published}
    for x in 5 * np.random.default_rng(0).normal(size=(200, 20)):
        for name in ("Wong2", "Wong3"):
            case, point = published[name], x[: published[name]["n"]]
            entries = {f"x{i + 1}": entry for i, entry in enumerate(point)}
            value = eval(case["f1"], entries) + 10 * max(eval(g, entries) for g in case["g"])
            expected = [value, *(case["A"] @ point - case["b"])]
            assert models[name].rows_at(point) == pytest.approx(expected)
        chosen = x[np.array(published["MAD8"]["index"]) - 1]
        pieces = -1 + x.sum() + chosen * (published["MAD8"]["c"] * chosen - 1)
        assert models["MAD8"].rows_at(x)[0] == pytest.approx(np.abs(pieces).max())


@pytest.mark.parametrize("method", ["auto", "bundle"])
def test_nothing_is_certified_on_the_problem_that_is_not_convex(method):
    entry = sg.catalog.load("mad8")
    result = entry.problem.solve(method, x0=entry.x0)
    assert (result.success, result.lower_bound, result.gap) == (False, -np.inf, np.inf)
    assert method == "bundle" or result.fun == pytest.approx(entry.optimum, abs=1e-3)
