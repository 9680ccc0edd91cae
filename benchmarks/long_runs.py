"""What a run that is killed has to do again."""

import multiprocessing
import os
import signal
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.special import expit

import subgrad as sg
from benchmarks.harness import Report, Table
from tests.methods.bundle.decomposition.problems import TwoStage, UnitCommitment

METHOD = """\
A process with `checkpoint=` gets the signal during a call, at four fifths of a cold run's
rounds. Its rounds are made to last {seconds} s, or 40 s in all if that is less. A new
process then builds the problem again and finishes from the file. The figures are its rounds,
the tests of the saved cuts included, over the cold run's: the mean and the worst of {draws}
draws of different sizes."""
ROUND_SECONDS, RUN_SECONDS, FIRST_SEED = 1.0, 40.0, 700


def _largest(rng, watched):
    n = rng.integers(10, 60)
    G, h = rng.normal(size=(10 * n, n)), rng.normal(size=10 * n)
    fn = watched(lambda z: ((r := G @ z + h).max(), G[r.argmax()]))
    return sg.Problem(sg.oracle(fn, sg.Variable(n, -5, 5)))


def _logistic(rng, watched):
    n = rng.integers(20, 200)
    X = rng.normal(size=(5 * n, n)) * np.geomspace(1, rng.uniform(1, 30), n)
    fn = watched(lambda z: (np.logaddexp(0, X @ z).mean(), expit(X @ z) @ X / len(X)))
    return sg.Problem(sg.oracle(fn, sg.Variable(n)))


def _two_stage(rng, watched):
    sizes = rng.integers([10, 10, 10], [40, 40, 20])
    case = TwoStage(rng.integers(10**6), *sizes, kind=rng.choice(["complete", "incomplete"]))
    case.scenarios[0] = watched(case.scenarios[0])
    return case.problem()


def _commitment(rng, watched):
    case = UnitCommitment(rng.integers(10**6), *rng.integers([10, 12], [60, 48]))
    case.units[0] = watched(case.units[0])
    return case.problem()


FAMILIES = {
    "a maximum of affine pieces": _largest,
    "a logistic loss": _logistic,
    "two-stage programs, an oracle a scenario": _two_stage,
    "unit commitment duals": _commitment,
}


def run(quick: bool) -> Report:
    draws, rows = 1 if quick else 10, []
    for name, family in list(FAMILIES.items())[: 1 if quick else None]:
        seeds = range(FIRST_SEED, FIRST_SEED + draws)
        colds = {seed: _built(family, seed).solve() for seed in seeds}
        counts = [cold.nfev for cold in colds.values()]
        cells = [name, f"{min(counts)} to {max(counts)}"]
        with TemporaryDirectory() as folder:
            paths = {
                (number, seed): Path(folder, f"{number}-{seed}.json")
                for number in (signal.SIGTERM, signal.SIGKILL)
                for seed in seeds
            }
            _kill_all(family, colds, paths, 0.02 if quick else ROUND_SECONDS)
            for number, keep_cuts in (
                (signal.SIGTERM, True),
                (signal.SIGKILL, True),
                (signal.SIGTERM, False),
            ):
                shares = [_share(family, s, paths[number, s], colds[s], keep_cuts) for s in seeds]
                cells.append(f"{np.mean(shares):.2f}, {max(shares):.2f}")
        rows.append(cells)
    header = ["problems", "rounds of a cold run", "SIGTERM", "SIGKILL", "without the cuts"]
    method = METHOD.format(seconds=f"{ROUND_SECONDS:g}", draws=draws)
    return Report("Long runs", method, tables=[Table("Rounds after a kill", header, rows)])


def _built(family, seed, before=lambda: None):
    def watched(fn):
        def call(z):
            before()
            return fn(z)

        return call

    return family(np.random.default_rng(seed), watched)


def _kill_all(family, colds, paths, seconds):
    """They mostly sleep, so they run side by side."""
    fork, children = multiprocessing.get_context("fork"), []
    for (number, seed), path in paths.items():
        rounds = colds[seed].nfev
        own = family, seed, path, number, 4 * rounds // 5, min(seconds, RUN_SECONDS / rounds)
        children.append((fork.Process(target=_killed, args=own), number))
        children[-1][0].start()
    for child, number in children:
        child.join()
        assert child.exitcode == -number


def _killed(family, seed, path, number, rounds, seconds):
    calls = iter(range(10**9))

    def before():
        if next(calls) == rounds:
            os.kill(os.getpid(), number)
        time.sleep(seconds)

    _built(family, seed, before).solve(checkpoint=path)


def _share(family, seed, path, cold, keep_cuts):
    result = _built(family, seed).solve(warm_start=sg.load_result(path), keep_cuts=keep_cuts)
    assert result.status == cold.status == "optimal"
    assert abs(result.fun - cold.fun) <= 2e-6 * max(1, abs(cold.fun))
    return result.nfev / cold.nfev
