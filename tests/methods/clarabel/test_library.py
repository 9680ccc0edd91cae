"""Clarabel as an engine: its answers, its limits and its failures."""

import threading

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import subgrad as sg
from subgrad.methods.clarabel.run import ClarabelRun
from subgrad.methods.conic.lowering import linear
from tests.methods.conic.sparse_models import sparse_model, storage

engines = pytest.mark.parametrize("method", ["clarabel", "interior_point"])


@engines
def test_multipliers_match_highs(method):
    rng = np.random.default_rng(0)
    A, E, c = rng.normal(size=(15, 8)), rng.normal(size=(3, 8)), rng.normal(size=8)
    expected = linprog(c, A, np.ones(15), E, np.full(3, 0.1), bounds=(-1, 1))
    x = sg.Variable(8, -1, 1)
    rows, equalities = A @ x <= 1, E @ x == 0.1
    result = sg.Problem(c @ x, [rows, equalities]).solve(method, tol=1e-8)
    assert (result.method, result.status) == (method, "optimal")
    np.testing.assert_allclose(result.dual(rows), -expected.ineqlin.marginals, atol=1e-6)
    np.testing.assert_allclose(result.dual(equalities), -expected.eqlin.marginals, atol=1e-6)


@engines
def test_squares_and_equalities_alone_need_no_cone(method):
    x = sg.Variable(3)
    result = sg.Problem(sg.sum_squares(x - [1, 2, 6]), [sg.sum(x) == 0]).solve(method)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, [-2, -1, 3], atol=1e-5)


@engines
def test_a_limit_returns_the_point_reached(method):
    problem, threads = sparse_model(storage, 150, 0), threading.active_count()
    result, optimum = problem.solve(method, max_iter=10), problem.solve("alm").fun
    assert (result.status, result.nit, result.gap) == ("iteration_limit", 10, np.inf)
    assert len(set(result.history.fun)) > 5
    assert problem._model.rows_at(result.last)[0] == pytest.approx(optimum, rel=0.2)
    assert threading.active_count() == threads


@engines
def test_a_callback_sees_values_that_belong_to_its_points(method):
    problem, seen = sparse_model(storage, 150, 0), []
    assert problem.solve(method, callback=seen.append).status == "optimal"
    assert len({progress.fun for progress in seen}) >= 5
    for progress in seen:
        assert progress.fun == pytest.approx(problem._model.rows_at(progress.x)[0], abs=1e-6)


def test_ctrl_c_while_clarabel_runs_leaves_no_thread(monkeypatch):
    wait, threads = ClarabelRun.next_iterate, threading.active_count()

    def interrupted(run):
        if (iterate := wait(run)) and iterate.step >= 3:
            raise KeyboardInterrupt
        return iterate

    monkeypatch.setattr(ClarabelRun, "next_iterate", interrupted)
    result = sparse_model(storage, 3000, 0).solve("clarabel")
    assert (result.status, threading.active_count()) == ("interrupted", threads)


def test_a_panic_in_the_library_passes_the_work_on(monkeypatch):
    class Panic(BaseException):
        pass

    def panic(run):
        raise Panic

    monkeypatch.setattr(ClarabelRun, "_set_up", panic)
    problem = sparse_model(storage, 150, 0)
    assert problem.solve("clarabel").status == "stalled"
    result = problem.solve(max_iter=10**5)  # a limit on the steps keeps it from HiGHS
    assert (result.method, result.status) == ("alm", "optimal")


@engines
def test_what_cannot_be_written_out_is_refused_by_name(method, monkeypatch):
    monkeypatch.setattr(linear, "_LARGEST_WRITTEN_OPERATOR", 0)
    image = sg.affine(aslinearoperator(np.eye(3) + 1), sg.Variable(3))
    with pytest.raises(sg.ModelError, match="cannot take a large LinearOperator; use method='alm'"):
        sg.Problem(sg.norm1(image - 1)).solve(method)
