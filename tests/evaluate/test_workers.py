"""Functions travel to a worker once, keep their state there, and outlive a lost worker."""

import multiprocessing
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import subgrad as sg
from subgrad.evaluate import workers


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


def test_functions_travel_once_to_each_worker_and_quick_calls_are_batched(monkeypatch):
    monkeypatch.setattr(workers, "_TASK_SECONDS", 60.0)  # quick, however busy the machine is
    problem, Scenario.journeys, tasks = median_problem(), 0, []
    with pool() as executor:
        submit = executor.submit
        executor.submit = lambda *task: (tasks.append(task), submit(*task))[1]
        result = problem.solve("pds", max_iter=50, executor=executor)
    np.testing.assert_array_equal(result.x, problem.solve("pds", max_iter=50).x)
    assert Scenario.journeys == 40
    assert len(tasks) <= 40 + 8 * result.nfev
    assert not tasks[0][1].parent.exists()  # the pickles are gone with the solve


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


def test_dask_options_hold():
    from distributed import Client, get_worker

    def licensed(centre, z):
        assert get_worker().name == "licensed"
        return np.abs(z - centre).sum(), np.sign(z - centre)

    class Flaky:
        calls = 0

        def __call__(self, z):
            self.calls += 1
            if self.calls % 3:
                z[:] = np.nan
                raise OSError("try again")
            return z @ z, 2 * z

    x = sg.Variable(2)
    problem = sg.Problem(sum(sg.oracle(partial(licensed, k), x) for k in range(9)))
    settings = {
        "processes": False,
        "protocol": "tcp://",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", **settings) as client:
        spec = client.cluster.new_spec
        own = {**spec["options"], "resources": {"licence": 1}}
        client.cluster.worker_spec["licensed"] = {**spec, "options": own}
        client.cluster.scale(2)
        client.wait_for_workers(2)
        for options in ({"workers": ["licensed"]}, {"resources": {"licence": 1}}):
            assert problem.solve(executor=client.get_executor(**options), max_iter=2).nit == 2
        flaky = sg.Problem(sg.oracle(Flaky(), x - 1))
        assert flaky.solve(executor=client.get_executor(retries=2), max_iter=2).fun < 2
        with pytest.raises(sg.OracleError, match="try again"):
            flaky.solve(executor=client.get_executor(retries=1))


class TwoArguments(Exception):
    def __init__(self, scenario, status="unknown"):
        super().__init__(f"scenario {scenario}: {status}")


class TwoRequired(TwoArguments):
    def __init__(self, scenario, status):
        super().__init__(scenario, status)


def raising(kind, z):
    error = kind(7, "trouble") if kind else KeyError("scenario 7: trouble")
    error.solver = threading.Lock() if kind is None else None
    raise error


def test_an_exception_that_does_not_survive_pickling_keeps_its_message():
    with pool() as executor:
        for kind in (TwoArguments, TwoRequired, None):
            problem, messages = sg.Problem(sg.oracle(partial(raising, kind), sg.Variable())), []
            for each in (None, executor):
                with pytest.raises(sg.OracleError, match="scenario 7: trouble") as caught:
                    problem.solve(executor=each)
                messages.append(str(caught.value))
            assert messages[0] == messages[1]
            assert "in raising" in caught.value.__cause__.__notes__[0]


SCRIPT = """
import multiprocessing, warnings
from concurrent.futures import ProcessPoolExecutor
from subgrad.evaluate.workers import Workers
warnings.simplefilter("ignore")
if {guard}:
    def hidden(z):
        return z
    with ProcessPoolExecutor(1, multiprocessing.get_context("{start}")) as executor:
        answers = Workers(executor, [abs] * 5 + [hidden]).call([(1,)] * 6)
    print([(k, each) for k, each in enumerate(answers) if isinstance(each, tuple)])
"""


@pytest.mark.parametrize(
    ("guard", "words"),
    [
        ("__name__ == '__main__'", ["(5, Unsendable(", "import the function from a file"]),
        ("__name__ == '__main__' or exit(1)", ["solve only under `if __name__"]),
    ],
)
def test_a_function_that_a_new_process_cannot_import_gets_the_remedy(guard, words, tmp_path):
    start = set(multiprocessing.get_all_start_methods()) - {"fork"}
    (script := tmp_path / "script.py").write_text(SCRIPT.format(guard=guard, start=min(start)))
    said = subprocess.run([sys.executable, script], capture_output=True, text=True).stdout
    assert all(each in said for each in words)


def test_idle_workers_take_the_calls_behind_a_slow_one():
    others = threading.Semaphore(0)

    def slow():
        return all(others.acquire(timeout=20) for _ in range(99))

    def other():
        time.sleep(workers._TASK_SECONDS)
        others.release()

    with ThreadPoolExecutor(2) as executor:
        calls = workers.Workers(executor, [lambda work: work()] * 100)
        calls.call([(partial(time.sleep, workers._TASK_SECONDS),)] * 100)
        assert calls.call([(slow,), *[(other,)] * 99])[0]


def test_the_slowest_call_of_the_last_round_goes_first():
    order = []

    def call(k):
        order.append(k)
        time.sleep(0.3 * (k == 5))

    with ThreadPoolExecutor(1) as executor:
        calls = workers.Workers(executor, [call] * 8)
        for _ in range(2):
            calls.call([(k,) for k in range(8)])
    assert order[0] != order[8] == 5


def test_a_call_is_abandoned_at_the_limit_and_the_next_solve_waits_for_it():
    release, ended = threading.Event(), []

    def call(is_stuck):
        ended.append(release.wait(20) if is_stuck else "start")

    with ThreadPoolExecutor(2) as executor:
        calls = workers.Workers(executor, [call])
        with workers.calls_limited_to(0):
            calls.call([(False,)])
        with workers.calls_limited_to(0.5), pytest.raises(workers.OutOfTime):
            calls.call([(True,)])
        assert ended == ["start"]
        threading.Timer(0.1, release.set).start()
        workers.Workers(executor, [call])
        assert ended == ["start", True]
