import threading

import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.methods.highs.library import HighsRun


def piecewise_model(seed, kind="optimal"):
    rng = np.random.default_rng(seed)
    n, unit = rng.integers(2, 9), 10.0 ** rng.integers(-3, 4)
    x, A, inside = sg.Variable(n, -3), rng.normal(size=(n + 3, n)), rng.normal(size=n).clip(-2)
    r = A @ (x - inside) + 0.1 * rng.uniform(-1, 1, n + 3)
    loss = [sg.norm1(r), sg.norm_inf(r), sg.sum(sg.pinball(r, 0.3)), sg.sum_largest(r, 2)][seed % 4]
    rows = [sg.norm1(x - inside) <= 2, A[0] @ x == A[0] @ inside, sg.max(r) <= 0.5]
    if kind == "infeasible":
        rows.append(sg.sum(x) >= inside.sum() + 2.01)
    free = sg.Variable(2, 0)
    loss += (-1 if kind == "unbounded" else 1) * free[0] + sg.abs(free[0] - free[1])
    return sg.Problem(unit * (loss + rng.normal(size=n) @ x), rows)


def packing(rows, seed=0):
    rng = np.random.default_rng(seed)
    A, x = sparse.random_array((rows, rows), density=6 / rows, rng=rng), sg.Variable(rows, 0, 1)
    return sg.Problem(sg.Maximize(rng.random(rows) @ x), [A @ x <= 1])


@pytest.mark.parametrize("seed", range(12))
def test_piecewise_linear_models_agree_with_clarabel(seed):
    problem = piecewise_model(seed)
    result, other = problem.solve("highs"), problem.solve("clarabel", tol=1e-8)
    assert (result.status, result.method) == ("optimal", "highs")
    assert (result.fun, result.lower_bound) == pytest.approx((other.fun,) * 2, rel=1e-6, abs=1e-7)
    for position in range(3):
        assert result.dual(position) == pytest.approx(other.dual(position), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_a_model_with_no_optimum_ends_with_a_proof(kind, seed):
    result = piecewise_model(seed, kind).solve("highs")
    assert result.status == kind
    assert kind == "unbounded" or result.dual(3) > 0


def test_a_conflict_in_a_run_on_a_thread_is_proven_too():
    problem = packing(1000)
    crowded = sg.Problem(problem.objective, [*problem.constraints, sg.sum(problem.variable) >= 900])
    assert crowded.solve("highs").status == "infeasible"


def test_a_wrong_answer_of_the_library_is_not_believed(monkeypatch):
    solve = HighsRun.solve
    monkeypatch.setattr(HighsRun, "solve", lambda run: (s := solve(run))._replace(x=0.9 * s.x))
    problem = packing(60)
    assert problem.solve("highs").status == "stalled"
    assert problem.solve().status == "optimal"


def test_a_curved_model_is_declined():
    x = sg.Variable(2)
    for curved in (sg.sum_squares(x), sg.norm2(x), sg.sum(sg.exp(x))):
        with pytest.raises(sg.ModelError, match="'highs' cannot take a curved term"):
            sg.Problem(x[0], [curved <= 3]).solve("highs")


def test_auto_pivots_on_small_sparse_programs_unless_the_steps_are_counted():
    problem = packing(100)
    assert problem.solve().method == "highs"
    counted = problem.solve(max_iter=40)
    assert (counted.method, counted.status) == ("clarabel", "optimal")


def test_limits_and_the_callback_stop_the_run_and_its_thread():
    problem = packing(1500)
    limited = problem.solve("highs", max_iter=150)
    assert (limited.status, limited.nit) == ("iteration_limit", 150)
    assert problem.solve("highs", callback=lambda progress: True).status == "interrupted"
    assert problem.solve("highs", time_limit=0).status == "time_limit"
    for thread in threading.enumerate():
        if thread.name == "subgrad-highs":
            thread.join(10)
            assert not thread.is_alive()
