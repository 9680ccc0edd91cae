"""Functions travel to a worker once, keep their state there, and outlive a lost worker."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import subgrad as sg


class Scenario:
    """Counts its journeys. It kills its worker on a call that finds the file `poison`."""

    journeys = 0

    def __init__(self, centre, poison=None, is_fatal=False):
        self.centre, self.poison, self.is_fatal = centre, poison, is_fatal
        self.buffer = np.zeros(len(centre))

    def __getstate__(self):
        Scenario.journeys += 1
        return vars(self)

    def __call__(self, z):
        if self.poison and Path(self.poison).exists():
            if not self.is_fatal:
                Path(self.poison).unlink()
            os._exit(1)
        np.sign(z - self.centre, out=self.buffer)
        return np.abs(z - self.centre).sum(), self.buffer


def median_problem(count=40, **first):
    centres, x = np.random.default_rng(0).normal(size=(count, 3)), sg.Variable(3)
    scenarios = [Scenario(centres[0], **first), *map(Scenario, centres[1:])]
    return sg.Problem(sum(sg.oracle(scenario, x) for scenario in scenarios))


def pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def test_functions_travel_once_to_each_worker_and_calls_are_batched():
    problem, Scenario.journeys, tasks = median_problem(), 0, []
    with pool() as executor:
        submit = executor.submit
        executor.submit = lambda *task: (tasks.append(task), submit(*task))[1]
        result = problem.solve("pds", max_iter=50, executor=executor)
    np.testing.assert_array_equal(result.x, problem.solve("pds", max_iter=50).x)
    assert Scenario.journeys == 40
    assert len(tasks) <= 8 * (result.nfev + 1)
    assert not tasks[0][3].parent.exists()  # the pickles are gone with the solve


def test_one_function_with_one_buffer_serves_a_whole_batch():
    shared, x = Scenario(np.zeros(3)), sg.Variable(3)
    problem = sg.Problem(sum(sg.oracle(shared, x - k) for k in range(21)))
    with ThreadPoolExecutor(1) as executor:
        assert problem.solve(executor=executor).x == pytest.approx(10)


@pytest.mark.parametrize("is_fatal", [False, True])
def test_a_lost_worker_loses_nothing(is_fatal, tmp_path):
    poison = tmp_path / "poison"
    problem = median_problem(poison=poison, is_fatal=is_fatal)
    expected = problem.solve()

    def strike(progress):
        if progress.nit == 2:
            poison.touch()

    with pool() as executor, pytest.warns(RuntimeWarning, match="worker process was lost"):
        try:
            result = problem.solve(executor=executor, callback=strike)
        except sg.OracleError as error:
            result = error.result
    if is_fatal:
        assert (result.status, result.nit, result.fun < np.inf) == ("numerical_error", 2, True)
    else:
        assert (result.status, result.nfev) == ("optimal", expected.nfev)
        np.testing.assert_array_equal(result.x, expected.x)


def test_dask_keeps_the_functions_and_survives_a_lost_worker(tmp_path):
    from distributed import Client

    poison = tmp_path / "poison"
    problem = median_problem(poison=poison)
    expected, Scenario.journeys = problem.solve(), 0
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(**settings, host="127.0.0.1", silence_logs=50) as client:
        result = problem.solve(
            executor=client.get_executor(),
            callback=lambda p: poison.touch() if p.nit == 2 else None,
        )
    assert (result.status, poison.exists(), Scenario.journeys) == ("optimal", False, 40)
    np.testing.assert_array_equal(result.x, expected.x)
