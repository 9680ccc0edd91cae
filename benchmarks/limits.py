"""How soon a time limit and Ctrl-C take effect on large problems."""

import signal
from time import perf_counter

import numpy as np
from scipy import sparse

import subgrad as sg
from benchmarks.harness import Report, Table

LIMIT = 1.0
METHOD = f"""\
Each solve gets a time limit of {LIMIT:g} s, and in a second run a Ctrl-C after that long.
The figure is how much later `solve` returns, with its final check of the point done.
A factorisation, or the layout of a sparse one, cannot be cut short."""


def run(quick: bool) -> Report:
    shrink = 10 if quick else 1
    cases = [
        ("LAD, 10⁶ × 50", lambda: _lad(10**6 // shrink, 50), ("pds", "bundle", "alm")),
        ("LAD, 4,000 × 2,000", lambda: _lad(4000 // shrink, 2000 // shrink), ("alm",)),
        ("sparse, 10⁶ variables", lambda: _sparse(10**6 // shrink), ("multi_dsg", "bundle", "alm")),
        ("max-cut, 50,000 nodes", lambda: _max_cut(50_000 // shrink), ("pds", "low_rank")),
        ("max-cut, 1,500 nodes", lambda: _max_cut(1500 // shrink), ("alm",)),
    ]
    rows = []
    for name, build, methods in cases:
        problem = build()
        for method in methods:
            problem.solve(method, max_iter=0)  # loads the kernels
            delays = _delay(problem, method, time_limit=LIMIT), _delay_of_ctrl_c(problem, method)
            rows.append([name, f"`{method}`", *(f"{delay:.2f}" for delay in delays)])
    table = Table("Seconds late.", ["problem", "method", "time limit", "Ctrl-C"], rows)
    return Report("Time limits and Ctrl-C", METHOD, tables=[table])


def _delay(problem, method, **limits):
    started = perf_counter()
    problem.solve(method, max_iter=10**9, **limits)
    return max(perf_counter() - started - LIMIT, 0.0)


def _delay_of_ctrl_c(problem, method):
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, LIMIT)
    try:
        return _delay(problem, method)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _lad(rows, columns):
    rng = np.random.default_rng(0)
    D, w = rng.uniform(-1, 1, (rows, columns)), rng.uniform(-1, 1, rows)
    return sg.Problem(sg.norm1(D @ sg.Variable(columns) - w))


def _sparse(n):
    rng, x = np.random.default_rng(0), sg.Variable(n, -1, 1)
    A = sparse.random_array((n // 2, n), density=10 / n, rng=rng, format="csr")
    return sg.Problem(sg.norm1(A @ x - rng.normal(size=n // 2)) + sg.norm1(x))


def _max_cut(n):
    edges = sparse.random_array((n, n), density=2 / n, rng=np.random.default_rng(0))
    diagonals = sparse.csr_array((-np.ones(n), (np.arange(n), np.arange(n) * (n + 1))), (n, n * n))
    x = sg.Variable(n)
    return sg.Problem(sg.sum(x), [sg.lambda_max(-(edges + edges.T), diagonals, x) <= 0])
