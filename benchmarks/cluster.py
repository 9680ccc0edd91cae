"""What one evaluation costs on a Dask cluster, and in one process."""

from time import perf_counter

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import subgrad as sg
from benchmarks.harness import Goal, Report, Table, relative_error

COLUMNS, WORKERS = 50, 2
METHOD = f"""\
The mean absolute error of a linear model with {COLUMNS} columns, with its subgradient: the fastest
of 20 `bundle` steps. The cluster is {WORKERS} one-thread worker processes on this machine, with
one chunk each; the client and the scheduler share their cores. The peer is the same model as a
NumPy array on one thread."""


def run(quick: bool) -> Report:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": None}
    with LocalCluster(n_workers=WORKERS, threads_per_worker=1, **options) as local, Client(local):
        sizes = (10**4, 10**5) if quick else (10**4, 10**5, 3 * 10**5, 10**6, 4 * 10**6)
        rows = [_row(size) for size in sizes]
        X, y = _data(20_000)
        spread, held = _problem(X, y).solve(), _problem(*da.compute(X, y)).solve()
    error = relative_error(spread.fun, held.fun)
    measured = f"{error:.0e}, in {spread.nfev} evaluations"
    is_met = spread.success and error <= 1e-6
    goal = Goal("a fit of 20,000 rows matches the one in memory to 1e-6", measured, is_met)
    header = ["rows", "data, MB", "one process, ms", "cluster, ms", "speed-up"]
    return Report("Dask", METHOD, [goal], tables=[Table("Time per evaluation.", header, rows)])


def _row(size):
    X, y = _data(size)
    spread = _seconds_per_step(_problem(X, y))
    held = _seconds_per_step(_problem(*da.compute(X, y, scheduler="synchronous")))
    cells = [f"{size:,}", f"{X.nbytes / 1e6:,.0f}", f"{1e3 * held:.2f}", f"{1e3 * spread:.1f}"]
    return [*cells, f"{held / spread:.2f}"]


def _data(size):
    rng, height = da.random.default_rng(0), size // WORKERS
    X = rng.uniform(-1, 1, (size, COLUMNS), chunks=(height, COLUMNS))
    return X, X.sum(axis=1) + rng.laplace(size=size, chunks=height)


def _problem(X, y):
    return sg.Problem(sg.mean(sg.abs(X @ sg.Variable(COLUMNS) - y)))


def _seconds_per_step(problem):
    times = []
    problem.solve("bundle", max_iter=20, callback=lambda _: times.append(perf_counter()))
    return float(np.diff(times).min())
