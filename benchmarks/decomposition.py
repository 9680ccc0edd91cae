"""Benders decomposition against the extensive form, on two processes, and oracles beside atoms."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from time import perf_counter, process_time

import numpy as np
from scipy.optimize import linprog

import subgrad as sg
from benchmarks.harness import Report, Table, relative_error, timed
from tests.methods.bundle.decomposition import problems

METHOD = """\
The two-stage programs have 20 variables in the first stage, and 40 variables and 20 rows in each
scenario. Each scenario is an oracle that keeps a HiGHS solver; building those counts as the
oracles' time. HiGHS solves the extensive form by simplex and by its interior-point method, with
defaults and a limit of {limit} s. The scenarios on processes are maxima of affine pieces that also
spend 10 ms of processor time, and the pool's start is not timed. With `exact_atoms=False` a run
stops at {calls:,} calls."""
LIMIT, MOST_CALLS = 20, 1500
BUSY_SECONDS = 0.01


class Stopwatch:
    def __init__(self):
        self.seconds = 0.0

    def timing(self, function):
        def call(z):
            started = perf_counter()
            answer = function(z)
            self.seconds += perf_counter() - started
            return answer

        return call


class Busy(problems.Pieces):
    def __call__(self, z):
        until = process_time() + BUSY_SECONDS
        while process_time() < until:
            pass
        return super().__call__(z)


def run(quick: bool) -> Report:
    tables = [_two_stage([20] if quick else [200, 2000]), _workers(4 if quick else 200)]
    tables.append(_mixed(["lasso"] if quick else list(MIXED)))
    method = METHOD.format(limit=LIMIT, calls=MOST_CALLS)
    return Report("Decomposition", method, tables=tables, packages=["highspy", "clarabel"])


def _two_stage(counts):
    rows = []
    problems.TwoStage(0, 20, kind="incomplete").problem().solve()
    for count in counts:
        for kind in ("complete", "incomplete"):
            case, watch = problems.TwoStage(0, count, 20, 20, kind), Stopwatch()
            form = case.extensive_form() | {"options": {"time_limit": LIMIT}}
            peers = [
                timed(lambda f=form, m=method: linprog(**f, method=m), repeats=1)
                for method in ("highs-ds", "highs-ipm")
            ]
            case.scenarios = [watch.timing(each) for each in case.scenarios]
            seconds, result, _ = timed(lambda c=case: c.problem().solve(), repeats=1)
            optima = [peer.value.fun for peer in peers if peer.value.success]
            error = f"{relative_error(result.fun, optima[0]):.0e}" if optima else "–"
            own = f"{seconds / watch.seconds - 1:.2f}"
            theirs = (f"{p.seconds:.2f}" if p.value.success else f"over {LIMIT}" for p in peers)
            rows.append(
                [f"{count:,}, {kind}", str(result.nfev), f"{seconds:.2f}", own, error, *theirs]
            )
    header = ["scenarios, recourse", "rounds", "subgrad", "own work over the oracles'", "error"]
    return Table("Two-stage programs, in seconds", [*header, "HiGHS simplex", "HiGHS IPM"], rows)


def _workers(count):
    rng, x = np.random.default_rng(0), sg.Variable(5)
    pieces = zip(rng.normal(size=(count, 30, 5)), rng.normal(size=(count, 30)), strict=True)
    problem = sg.Problem(sum(sg.oracle(Busy(G, h), x) for G, h in pieces))
    alone = timed(lambda: problem.solve(max_iter=3), repeats=1)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        problem.solve(max_iter=0, executor=executor)
        both = timed(lambda: problem.solve(max_iter=3, executor=executor), repeats=1)
    np.testing.assert_array_equal(both.value.x, alone.value.x)
    cells = f"{alone.seconds:.2f}", f"{both.seconds:.2f}", f"{alone.seconds / both.seconds:.2f}"
    header = ["scenarios", "one process", "two workers", "speed-up"]
    return Table("Four rounds of calls, in seconds", header, [[str(count), *cells]])


MIXED = {
    "lasso": "least squares + `norm1`, n = 300",
    "sparse_logistic": "logistic loss + `norm1`, n = 400",
    "deblurring": "deblurring + total variation, n = 600",
    "constrained_fit": "a 3,000 × 200 LAD fit with an oracle row of 5 variables",
}


def _mixed(names):
    rows = []
    for name in names:
        problem, cells = getattr(problems, name)()[0], [MIXED[name]]
        for is_exact in (True, False):
            seconds, result, _ = timed(
                lambda p=problem, e=is_exact: p.solve(exact_atoms=e, max_iter=MOST_CALLS), repeats=1
            )
            cells += [str(result.nfev) if result.success else "no proof", f"{seconds:.2f}"]
        rows.append(cells)
    header = ["model", "calls, exact atoms", "seconds", "calls, compiled", "seconds"]
    return Table("An oracle beside atoms, where a call costs almost nothing", header, rows)
