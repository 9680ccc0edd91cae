"""Every engine under Ctrl-C, in threads, short of memory, and with nowhere to write."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import subgrad as sg
from subgrad.methods.registry import ENGINES
from tests.trials.instances import Conic, Semidefinite

every_engine = pytest.mark.parametrize("method", ENGINES)


def problem_for(method, seed=0):
    if method in ("screening", "coordinate_descent"):
        rng = np.random.default_rng(seed)
        rows, columns = (20_000, 5) if method == "screening" else (300, 100)
        A, w = rng.normal(size=(rows, columns)), sg.Variable(columns)
        residuals = A @ w - A[:, 0] - rng.standard_cauchy(rows)
        penalty = 0 if method == "screening" else sg.sum_squares(w)
        return sg.Problem(sg.norm1(residuals) + penalty)
    if method in ("highs", "benders"):
        rng, x, y = np.random.default_rng(seed), sg.Variable(12, -5, 5), sg.Variable(300, lower=0)
        residuals = rng.normal(size=(300, 12)) @ x - rng.normal(size=300)
        return sg.Problem(sg.sum(y) + sg.sum(x), [y >= residuals, y >= -residuals])
    return (Semidefinite if method == "low_rank" else Conic).random(seed).problem()


def solved(problem, method, **settings):
    links = [each for each in problem.variables if each.size == 12]
    return problem.solve(method, **settings, **({"master": links} if method == "benders" else {}))


@every_engine
def test_ctrl_c_keeps_a_result_that_can_be_continued(method):
    # HiGHS is looked at after 100 pivots.
    problem, steps = problem_for(method), {"screening": 1, "highs": 100}.get(method, 3)

    def press_ctrl_c(progress):
        if progress.nit >= steps:
            signal.raise_signal(signal.SIGINT)

    result = solved(problem, method, callback=press_ctrl_c)
    assert (result.status, result.nit) == ("interrupted", steps)
    assert result.fun == pytest.approx(result.value(problem.objective))
    assert problem.solve(warm_start=result).fun == pytest.approx(problem.solve().fun, rel=1e-5)


@every_engine
def test_a_spent_time_limit_takes_no_step(method):
    result = solved(problem_for(method), method, time_limit=0)
    assert (result.status, result.nit) == ("time_limit", 0)


@every_engine
def test_solves_in_threads_do_not_disturb_each_other(method):
    # The first problem twice, so that two threads also share one model.
    problems = [problem_for(method, seed) for seed in range(3)]
    problems.insert(0, problems[0])

    def solve(problem):
        return solved(problem, method, max_iter=20_000)

    alone = list(map(solve, problems))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solve, problems))
    for first, second in zip(alone, together, strict=True):
        assert (second.status, second.nit) == (first.status, first.nit)
        np.testing.assert_array_equal(second.x, first.x)


@pytest.mark.parametrize(
    "build", [lambda: sg.Variable(10**13), lambda: sg.catalog.load("lad-10000000")]
)
def test_a_problem_too_large_is_refused_with_an_estimate(build):
    with pytest.raises(
        MemoryError, match=r"needs about [\d,.]+ GB of memory and [\d,.]+ GB is free"
    ):
        build()


@pytest.mark.parametrize("method", ["pds", "bundle", "alm"])
def test_a_solve_that_cannot_fit_is_refused_before_it_starts(method, monkeypatch):
    x = sg.Variable(2 * 10**6)
    problem = sg.Problem(sg.norm1(x - 1) + sg.norm2(x))
    monkeypatch.setattr("subgrad.memory.available_bytes", lambda: 10**7)
    with pytest.raises(MemoryError, match="needs about"):
        problem.solve(method, callback=lambda _: pytest.fail("it started"))


def test_an_install_with_nowhere_to_write_still_solves(tmp_path):
    package = tmp_path / "site" / "subgrad"
    shutil.copytree(Path(sg.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each cache folder would go stops even root.
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked / "below"))
    environment = os.environ | homes | {"PYTHONPATH": str(package.parent)}
    environment.pop("SUBGRAD_LAZY_COMPILE", None)
    program = (
        "import sys, subgrad as sg\n"
        "result = sg.Problem(sg.norm1(sg.Variable(2) - 1)).solve('pds', target=0.01)\n"
        "print(result.status, 'subgrad.methods.alm' in sys.modules)"
    )
    finished = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    # Kernels that it does not use would be compiled in vain.
    assert finished.stdout.split() == ["target_reached", "False"], finished.stderr
    assert finished.stderr.count("set NUMBA_CACHE_DIR") == 1
