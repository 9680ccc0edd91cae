"""The restarted methods on SDPLIB, and the stopping test on random bounded problems."""

from time import process_time

import numpy as np
from scipy.stats import gmean

import subgrad as sg
from benchmarks.harness import Report, Table, relative_error
from tests.methods.paper.bounded import random_bounded
from tests.public_data import FOLDER

METHOD = """\
Each SDPLIB file is solved from zero with `restart=True` and no other option, until the relative
error and the largest eigenvalue of the violation are both at most 1e-2. That is judged from outside
with the listed optimum: these files have no bounds, so the methods cannot tell.

The bounded problems have 2 to 29 variables, and random sums of norms, maxima and squares as their
objectives and rows. Their optima are Clarabel's. Each run has `tol=1e-2` and 100,000 steps."""

_OPTIMA = {
    "truss1": -8.999996, "theta1": 23.0, "mcp100": 226.1574, "qap5": -436.0, "maxG11": 629.1648,
}  # fmt: skip
_METHODS = {"multi_dsg": "MultiDSG", "pds": "PDS"}
_LEAST_ERROR = 1e-9


def run(quick: bool) -> Report:
    files = _files(["theta1"] if quick else ["theta1", "mcp100", "maxG11"])
    rows = [[name, *(_to_two_digits(name, method) for method in _METHODS)] for name in files]
    reached = Table("Steps and processor seconds to 1e-2", ["file", *_METHODS.values()], rows)
    tables = [reached, _stopping(5 if quick else 200)]
    return Report("The paper's methods, restarted", METHOD, tables=tables)


def larger_error(value, infeasibility, optimum):
    return max(relative_error(value, optimum), infeasibility, _LEAST_ERROR)


def sdplib_errors(steps):
    """For each file: its name, the steps, and the errors as published and restarted."""
    for name in _files(["truss1", "theta1", "mcp100", "qap5"]):
        problem = sg.read_sdpa(_path(name))
        runs = [(method, restart) for method in _METHODS for restart in (False, True)]
        results = (problem.solve(method, restart=each, max_iter=steps) for method, each in runs)
        yield name, steps, [larger_error(r.fun, r.infeasibility, _OPTIMA[name]) for r in results]


def gain_table(measured):
    """A table of rows like those of `sdplib_errors`, with the gains summed up."""
    rows = [[name, f"{steps:,}", *(f"{e:.0e}" for e in each)] for name, steps, each in measured]
    errors = np.array([each for _, _, each in measured])
    gains = errors[:, ::2] / errors[:, 1::2]
    for title, summary in (("gain, geometric mean", gmean(gains)), ("least gain", gains.min(0))):
        rows.append([title, "", "", f"{summary[0]:,.1f}×", "", f"{summary[1]:,.1f}×"])
    header = ["problem", "steps", "MultiDSG", "restarted", "PDS", "restarted"]
    return Table("Errors at equal steps", header, rows)


def _path(name):
    return FOLDER / "sdplib" / f"{name}.dat-s"


def _files(names):
    return [name for name in names if _path(name).exists()]


def _to_two_digits(name, method):
    def is_close(point):
        return larger_error(point.fun, point.infeasibility, _OPTIMA[name]) <= 1e-2

    problem = sg.read_sdpa(_path(name))
    problem.solve(method, restart=True, max_iter=1)  # loads the kernels
    started = process_time()
    result = problem.solve(method, restart=True, max_iter=20_000, callback=is_close)
    seconds = process_time() - started
    return f"{result.nit:,}, {seconds:.3g} s" + ("" if is_close(result) else ", not reached")


def _stopping(count):
    instances = [random_bounded(seed) for seed in range(1000, 1000 + count)]
    optima = np.array([optimum for _, optimum in instances])
    rows = []
    for method, title in _METHODS.items():
        for restart in (False, True):
            results = [each.solve(method, restart=restart, tol=1e-2) for each, _ in instances]
            steps = [result.nit for result in results if result.status == "optimal"]
            above = np.array([result.lower_bound for result in results]) > optima
            median = f"{np.median(steps):,.0f}" if steps else ""
            rows.append([title + restart * " restarted", str(len(steps)), median, str(above.sum())])
    header = ["method", "end `optimal`", "their median steps", "bounds above the optimum"]
    return Table(f"The stopping test on {count} random bounded problems", header, rows)
