"""Runs that are stopped, and what they leave."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import subgrad as sg
from subgrad.solve import checkpoint
from tests.methods.bundle.decomposition.problems import TwoStage
from tests.solve.test_saved_cuts import two_stage

pytestmark = pytest.mark.filterwarnings("error")
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def largest(before=lambda calls: None):
    """The problem of long_run.py, and the points at which it is called."""
    rng, points = np.random.default_rng(0), []
    G, h = rng.normal(size=(200, 20)), rng.normal(size=200)

    def largest(z):
        points.append(z.tobytes())
        before(len(points))
        return (G @ z + h).max(), G[(G @ z + h).argmax()]

    return sg.Problem(sg.oracle(largest, sg.Variable(20, -5, 5))), points


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"


@pytest.fixture
def always_due(monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda *_: True)


@pytest.fixture
def terminations():
    """SIGTERMs that reach the handler that was there before the solve."""
    seen = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: seen.append(True))
    yield seen
    signal.signal(signal.SIGTERM, earlier)


@posix
@pytest.mark.parametrize(("name", "seconds"), [("SIGTERM", 0), ("SIGKILL", 0.06)])
def test_a_killed_process_leaves_under_half_of_the_calls(path, name, seconds):
    cold = largest()[0].solve()
    stop = [str(seconds), name, str(4 * cold.nfev // 5)]
    run = subprocess.run([sys.executable, Path(__file__).with_name("long_run.py"), path, *stop])
    assert run.returncode == -getattr(signal, name)
    (problem, points), saved = largest(), sg.load_result(path)
    result = problem.solve(warm_start=saved, keep_cuts=True)
    assert (saved.status, result.status) == ("interrupted", "optimal")
    assert result.fun == pytest.approx(cold.fun, abs=2e-6)
    assert len(points) == result.nfev
    # What SIGKILL loses depends on how slow the disk is.
    lost = int(stop[2]) - saved.nfev
    assert len(points) <= cold.nfev / 2 + (lost if name == "SIGKILL" else 0)


@posix
@pytest.mark.parametrize("is_in_call", [True, False])
def test_sigterm_saves_and_then_reaches_the_users_handler(path, terminations, is_in_call):
    def stop(count):
        if count == 20:
            signal.raise_signal(signal.SIGTERM)

    handler, (problem, points) = signal.getsignal(signal.SIGTERM), largest(*[stop] * is_in_call)
    callback = None if is_in_call else lambda progress: stop(progress.nfev)
    result = problem.solve(checkpoint=path, callback=callback)
    assert (result.status, len(points), terminations) == ("interrupted", 20, [True])
    assert sg.load_result(path).fun == result.fun
    assert signal.getsignal(signal.SIGTERM) is handler
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_another_thread_can_keep_a_checkpoint(path):
    with ThreadPoolExecutor(1) as executor:
        result = executor.submit(largest()[0].solve, checkpoint=path).result()
    assert sg.load_result(path).status == result.status == "optimal"


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, RuntimeError])
def test_any_ending_is_saved(path, error):
    def fail(count):
        if count == 30:
            raise error

    try:
        largest(fail)[0].solve(checkpoint=path)
    except (SystemExit, sg.OracleError):
        assert error is not KeyboardInterrupt
    problem = largest()[0]
    assert len(sg.load_result(path).cuts(problem.objective)[1]) >= 25


def test_a_run_that_never_starts_leaves_the_file(path):
    def interrupt(_):
        raise KeyboardInterrupt

    largest()[0].solve(checkpoint=path, max_iter=20)
    written, problem = path.read_bytes(), largest(interrupt)[0]
    result = problem.solve(warm_start=sg.load_result(path), keep_cuts=True, checkpoint=path)
    assert (result.status, path.read_bytes()) == ("interrupted", written)


@pytest.mark.parametrize("method", ["bundle", "pds", "alm", "clarabel"])
def test_saving_changes_no_step_and_every_file_is_true(path, always_due, method):
    def build():
        case = TwoStage(1, 12, n=9, m=6, kind="complete")
        return sg.catalog.load("wong2").problem if method in ("alm", "clarabel") else case.problem()

    def look(_):
        saved.append(sg.load_result(path))

    saved, optimum = [], build().solve().fun
    plain = build().solve(method, max_iter=15, callback=lambda _: None)
    result = build().solve(method, max_iter=15, callback=look, checkpoint=path)
    assert (result.nit, result.x.tolist()) == (plain.nit, plain.x.tolist())
    assert {each.status for each in saved} == {"interrupted"}
    slack = 2e-6 * abs(optimum)
    assert all(each.lower_bound - slack <= optimum <= each.upper_bound + slack for each in saved)
    assert build().solve(warm_start=saved[-1]).fun == pytest.approx(optimum, rel=3e-6)


PRICING = pytest.mark.xfail(reason="6 of 9: the blocks' multipliers are not saved, and cost rounds")


@pytest.mark.parametrize("count", ["nit", pytest.param("nfev", marks=PRICING)])
def test_benders_has_its_cuts_in_the_file_while_it_runs(path, always_due, count):
    (problem, options), saved = two_stage(is_whole=True), []
    look = {"checkpoint": path, "callback": lambda _: saved.append(sg.load_result(path))}
    cold = problem.solve(**look, **options)
    result = problem.solve(warm_start=saved[-1], keep_cuts=True, **options)
    assert (result.status, result.fun) == ("optimal", pytest.approx(cold.fun, rel=2e-6))
    assert getattr(result, count) <= getattr(cold, count) / (4 if count == "nit" else 2)


def test_saves_take_under_a_twentieth_of_the_time(path, monkeypatch):
    clock, saves = [0.0], []

    class Slow:
        def save(self, *_, **__):
            saves.append(0.2 + 0.01 * len(saves))
            clock[0] += saves[-1]

    monkeypatch.setattr(checkpoint, "perf_counter", lambda: clock[0])
    keeper = checkpoint.Checkpoint(path)
    for _ in range(1000):
        clock[0] += 0.5
        if keeper.is_due(clock[0]):
            keeper.save(Slow)
    assert 0.03 * clock[0] < sum(saves) < 0.05 * clock[0]


def test_a_full_disk_costs_a_warning_and_not_the_run(path, always_due, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.warns(UserWarning, match="checkpoint was not saved.*No space") as warned:
        assert largest()[0].solve(checkpoint=path, max_iter=5).nit == 5
    assert len(warned) == 1


def test_a_bad_path_is_refused_before_any_call(tmp_path):
    problem, points = largest()
    for path, cause in [(tmp_path, "is a folder"), (tmp_path / "a/b", "writable"), (True, "path")]:
        with pytest.raises(sg.ModelError, match=cause):
            problem.solve(checkpoint=path)
    assert not points
