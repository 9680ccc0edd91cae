"""Building and solving everyday models, against CVXPY."""

import gc
import warnings
from functools import partial
from time import perf_counter

import cvxpy as cp
import numpy as np

import subgrad as sg
from benchmarks.harness import Report, Table, Timing, relative_error, timed

ACCURACY = 1e-5
METHOD = f"""\
Each model is one function of the library, `subgrad` or `cvxpy`, and the time covers building and
solving it. subgrad and Clarabel run at their defaults. SCS runs at its default under CVXPY,
`eps=1e-5`. The error is that of the objective, computed in NumPy at the point returned, against the
closed form for denoising, and otherwise against the least value that any solver reached. An answer
counts if it is within {ACCURACY:g}. Building in a loop adds `c[i] * abs(x[i] - 1)` for each i, and
includes making the `Problem`."""


def total_variation(side):
    rows, columns = np.indices((side, side))
    clean = 1.0 * (np.hypot(rows - side / 2, columns - side / 3) < side / 4) + (rows > 0.7 * side)
    noisy = clean + 0.3 * np.random.default_rng(0).normal(size=clean.shape)

    def build(lib):
        X = lib.Variable(noisy.shape)
        steps = [lib.diff(X, axis=0)[:, :-1], lib.diff(X, axis=1)[:-1]]
        slopes = lib.norm(lib.vstack([lib.vec(each, order="C") for each in steps]), 2, axis=0)
        return X, lib.sum_squares(X - noisy) + 0.5 * lib.sum(slopes)

    def value(X):
        slopes = np.hypot(np.diff(X, axis=0)[:, :-1], np.diff(X, axis=1)[:-1])
        return ((X - noisy) ** 2).sum() + 0.5 * slopes.sum()

    return f"total variation, {side} × {side}", build, value, None, cp.CLARABEL


def _low_rank(order):
    rng, rank = np.random.default_rng(0), max(2, order // 10)
    signal = rng.normal(size=(order, rank)) @ rng.normal(size=(rank, order))
    return signal + 0.5 * rng.normal(size=signal.shape), np.sqrt(order)


def denoising(order):
    Y, weight = _low_rank(order)

    def build(lib):
        X = lib.Variable(Y.shape)
        return X, 0.5 * lib.sum_squares(X - Y) + weight * lib.norm(X, "nuc")

    def value(X):
        return 0.5 * ((X - Y) ** 2).sum() + weight * np.linalg.norm(X, "nuc")

    left, values, right = np.linalg.svd(Y)
    optimum = value((left * np.maximum(values - weight, 0)) @ right)
    return f"nuclear-norm denoising, {order} × {order}", build, value, optimum, cp.SCS


def robust_components(order):
    Y, weight = _low_rank(order)

    def build(lib):
        X = lib.Variable(Y.shape)
        return X, lib.sum(lib.abs(X - Y)) + weight * lib.norm(X, "nuc")

    def value(X):
        return np.abs(X - Y).sum() + weight * np.linalg.norm(X, "nuc")

    return f"robust principal components, {order} × {order}", build, value, None, cp.SCS


def group_lasso(rows, features, tasks):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, features))
    Y = A[:, :5] @ rng.normal(size=(5, tasks)) + rng.normal(size=(rows, tasks))

    def build(lib):
        W = lib.Variable((features, tasks))
        return W, lib.sum_squares(A @ W - Y) / rows + 0.3 * lib.sum(lib.norm(W, 2, axis=1))

    def value(W):
        return ((A @ W - Y) ** 2).sum() / rows + 0.3 * np.linalg.norm(W, axis=1).sum()

    return f"group lasso, {rows:,} × {features}, {tasks} tasks", build, value, None, cp.CLARABEL


def run(quick: bool) -> Report:
    cases = [total_variation(8), denoising(6), robust_components(6), group_lasso(40, 8, 2)]
    _timings(cases)  # loads both libraries' engines
    if not quick:
        cases = [
            *map(total_variation, (32, 128)),
            *map(denoising, (32, 200)),
            robust_components(32),
            group_lasso(500, 50, 5),
        ]
    counts = (100, 1000) if quick else (10_000, 100_000)
    rows = [_loop_row(name, add, counts) for name, add in _LOOPS.items()]
    header = ["loop", *(f"{count:,} terms, s" for count in counts), "ratio"]
    return Report(
        "Modelling",
        METHOD,
        timings=_timings(cases),
        tables=[Table("Building in a loop", header, rows)],
        packages=["cvxpy", "clarabel", "scs"],
    )


def _ours(build):
    variable, objective = build(sg)
    return sg.Problem(objective).solve().value(variable)


def _theirs(build, solver):
    variable, objective = build(cp)
    with warnings.catch_warnings(action="ignore"):
        cp.Problem(cp.Minimize(objective)).solve(solver)
    return variable.value


def _timings(cases):
    timings = []
    for name, build, value, optimum, solver in cases:
        peer = "CVXPY with " + ("SCS" if solver == cp.SCS else "Clarabel")
        runs = {
            "subgrad": timed(partial(_ours, build)),
            peer: timed(partial(_theirs, build, solver)),
        }
        values = {who: value(each.value) for who, each in runs.items()}
        for who, each in runs.items():
            error = relative_error(values[who], optimum or min(values.values()))
            timings.append(Timing(name, who, each.seconds, error, error <= ACCURACY))
    return timings


def _added_in_turn(terms):
    total = 0
    for term in terms:
        total = total + term
    return total


_LOOPS = {"Python's `sum`": sum, "`e = e + term`": _added_in_turn}


def _loop_row(name, add, counts):
    def seconds(count):
        x, weights = sg.Variable(count), np.random.default_rng(0).random(count)
        gc.collect()
        started = perf_counter()
        sg.Problem(add(weights[i] * sg.abs(x[i] - 1) for i in range(count)))
        return perf_counter() - started

    # The median, since the least of several short runs would flatter them beside one long run.
    few, many = np.median([seconds(counts[0]) for _ in range(3)]), seconds(counts[1])
    return [name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"]
