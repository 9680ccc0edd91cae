"""Oracles side by side on an executor."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import subgrad as sg


class Subproblem:
    """The largest of some linear functions, with the maximiser as its third item."""

    def __init__(self, seed):
        self.rows = np.random.default_rng(seed).normal(size=(30, 4))

    def __call__(self, z):
        best = (self.rows @ (z - self.rows[0])).argmax()
        return self.rows[best] @ (z - self.rows[0]), self.rows[best], self.rows[best]


def decomposed(functions):
    x = sg.Variable(4, -3, 3)
    terms = [sg.oracle(function, x) for function in functions]
    return sg.Problem(sum(terms[1:]), [terms[0] <= 2]), terms


@pytest.mark.parametrize("method", ["bundle", "pds"])
def test_threads_give_the_same_run(method):
    problem, terms = decomposed(map(Subproblem, range(4)))
    alone = problem.solve(method, max_iter=200)
    with ThreadPoolExecutor(3) as executor:
        together = problem.solve(method, max_iter=200, executor=executor)
    assert together.nfev == alone.nfev
    np.testing.assert_array_equal(together.x, alone.x)
    np.testing.assert_array_equal(together.recovered(terms[1]), alone.recovered(terms[1]))


def test_the_oracles_of_one_evaluation_overlap():
    meeting = threading.Barrier(3, timeout=30)

    def waiting(function):
        return lambda z: (meeting.wait(), function(z))[1]

    problem, _ = decomposed(waiting(Subproblem(seed)) for seed in range(3))
    with ThreadPoolExecutor(3) as executor:
        assert problem.solve(executor=executor).status == "optimal"


def test_processes_give_the_same_run_and_name_an_oracle_that_cannot_travel():
    problem, _ = decomposed(map(Subproblem, range(3)))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_array_equal(problem.solve(executor=executor).x, problem.solve().x)
        local, _ = decomposed([Subproblem(0), lambda z: (z @ z, 2 * z)])
        with pytest.raises(sg.OracleError, match=r"'<lambda>'.*pickle"):
            local.solve(executor=executor)


def test_an_exception_on_the_executor_keeps_the_best_result():
    calls = []

    def tiring(z):
        calls.append(z)
        if len(calls) > 3:
            raise RuntimeError("out of licences")
        return z @ z, 2 * z

    problem, _ = decomposed([Subproblem(0), Subproblem(1), tiring])
    with ThreadPoolExecutor(2) as executor, pytest.raises(sg.OracleError, match="licences") as info:
        problem.solve(executor=executor)
    assert isinstance(info.value.__cause__, RuntimeError)
    best = info.value.result
    assert best.fun == pytest.approx(Subproblem(1)(best.x)[0] + best.x @ best.x)


@pytest.mark.parametrize(
    "options", [{}, {"exact_atoms": True}, {"method": "pds"}, {"method": "pds", "restart": True}]
)
def test_the_time_limit_does_not_wait_for_a_call(options):
    release, calls, ended = threading.Event(), [], []

    def stuck(z):
        calls.append(z)
        if len(calls) == 4:
            ended.append(release.wait(20))
        return z @ z, 2 * z

    problem, _ = decomposed([Subproblem(0), Subproblem(1), stuck])
    release.set()
    problem.solve(max_iter=5, **options)  # compiling must not use up the limit
    for each in (release, calls, ended):
        each.clear()
    with ThreadPoolExecutor(2) as executor:
        result = problem.solve(executor=executor, time_limit=0.5, **options)
        assert (result.status, ended, len(calls) <= 4) == ("time_limit", [], True)
        release.set()
    assert result.fun == pytest.approx(Subproblem(1)(result.x)[0] + result.x @ result.x)
