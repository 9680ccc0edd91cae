"""Sampled oracles against Adam at its best rate, and the passes that a certificate takes."""

from itertools import product
from time import process_time

import numpy as np
from scipy.optimize import minimize
from scipy.stats import gmean

import subgrad as sg
from benchmarks.harness import Report, Table
from benchmarks.learning_problems import RATES, adam, draw
from subgrad.methods.sampled.batches import batch_count
from tests.methods.sampled.sampled_problems import faults, random_sampled

METHOD = """\
Linear models with a small ridge penalty, on random correlated features that are each scaled by up
to the factor shown. Over 2,000 features are sparse, with 40 entries a row. subgrad has only
`max_passes`, which includes its full passes. Adam has all its passes for steps, the same batch
size, cosine decay, and the best of the rates 1e-4, 1e-3, 0.01, 0.1 and 1. Under constraints it
descends the Lagrangian beside projected ascent in the multipliers, at the best of nine pairs of
rates. Optima are those that `auto` certifies. Over 1,000 variables they are the least value seen,
with L-BFGS-B's or that of 150 passes of PDS. Own work is processor time outside the oracle."""

# The loss, samples, features, classes and scale.
_FREE = (
    ("hinge", 30_000, 100, 10, 100), ("hinge", 50_000, 30, 4, 1), ("hinge", 1_000_000, 25, 4, 10),
    ("multinomial", 40_000, 50, 6, 30), ("quantile", 100_000, 100, 1, 100),
    ("quantile", 30_000, 300, 1, 3), ("CVaR", 60_000, 120, 1, 10), ("CVaR", 50_000, 5000, 1, 1),
    ("hinge", 60_000, 3000, 4, 100), ("multinomial", 150_000, 25_000, 4, 10),
)  # fmt: skip
_LIMITED = (
    ("Neyman–Pearson", 30_000, 100, 1, 1), ("Neyman–Pearson", 50_000, 60, 1, 100),
    ("fairness", 30_000, 100, 1, 100), ("fairness", 60_000, 40, 1, 10),
)  # fmt: skip
_SEED, _MOST_VARIABLES, _PATIENCE = 100, 1000, 3


class Meter:
    """The samples that an oracle has been given, and its processor time."""

    def __init__(self):
        self.samples = self.seconds = 0

    def __call__(self, fn):
        def metered(w, index):
            started = process_time()
            answer = fn(w, index)
            self.samples += len(index)
            self.seconds += process_time() - started
            return answer

        return metered


def run(quick: bool) -> Report:
    free = [("hinge", 3000, 5, 3, 10)] if quick else _FREE
    limited = [("fairness", 3000, 5, 1, 10)] if quick else _LIMITED
    draw("hinge", 2000, 5, 3).problem().solve()  # loads the kernels
    close, met, proofs = [], [], []
    for number, shape in enumerate([*free, *limited]):
        task, optimum = draw(*shape, seed=_SEED + number), None
        if task.variables <= _MOST_VARIABLES:
            optimum, counts = _passes(task)
            proofs.append((task.name, counts))
        (met if task.rows else close).append((_limited if task.rows else _free)(task, optimum))
        print((met if task.rows else close)[-1], proofs[-1], flush=True)
    header = ["problem", "violation", "error", "Adam's violation", "Adam's error"]
    tables = [_free_table(close), Table("Under constraints, after 30 passes", header, met)]
    tables += [_passes_table(proofs), _honesty(5 if quick else 200)]
    return Report("Learning from batches", METHOD, tables=tables)


def _solved(task, *method, **settings):
    """The result, its passes, and the share of its time that was not the oracle's."""
    meter, started = Meter(), process_time()
    result = task.problem(meter).solve(*method, **settings)
    own = 1 - meter.seconds / (process_time() - started)
    return result, meter.samples / task.samples / (1 + bool(task.rows)), own


def _batch(task):
    atoms = [atom for atom in task.problem()._model.atoms if hasattr(atom, "samples")]
    return task.samples // batch_count(atoms, task.variables, None)


def _free(task, optimum):
    runs = [_solved(task, "pds", max_passes=passes) for passes in (10, 40)]
    ours = np.array([task.judged(result.x)[0] for result, *_ in runs])
    theirs = np.array(
        [min(task.judged(adam(task, p, rate, _batch(task)))[0] for rate in RATES) for p in (10, 40)]
    )
    optimum = optimum or min(_least(task, runs[-1][0].x), *ours, *theirs)
    return task.name, ours - optimum, theirs - optimum, runs[-1][2]


def _least(task, start):
    if not task.name.startswith("multinomial"):
        return task.problem().solve("pds", max_passes=150).fun
    (X, _), everything = task.loss.args, np.arange(task.samples)
    units = (np.asarray((X * X).mean(axis=0)).ravel() / 5 + task.ridge) ** -0.5
    units = np.repeat(units, task.variables // X.shape[1])

    def scaled(u):
        value, slope = task.loss(w := units * u, everything)
        return value + task.ridge / 2 * w @ w, units * (slope + task.ridge * w)

    options = {"maxiter": 40, "ftol": 1e-14, "gtol": 0}
    return minimize(scaled, start / units, jac=True, method="L-BFGS-B", options=options).fun


def _free_table(measured):
    rows, ratios = [], np.array([ours / theirs for _, ours, theirs, _ in measured])
    for (name, ours, _, own), ratio in zip(measured, ratios, strict=True):
        pairs = (f"{excess:.1e} ({each:.2g}×)" for excess, each in zip(ours, ratio, strict=True))
        rows.append([name, *pairs, f"{own:.0%}"])
    shares = np.array([own for *_, own in measured])
    for title, summary in ("geometric mean", gmean), ("worst", np.max):
        rows.append([title, *(f"{summary(r):.2g}×" for r in ratios.T), f"{summary(shares):.0%}"])
    caption = "PDS's excess over the optimum, and its ratio to Adam's"
    return Table(caption, ["samples × variables", "10 passes", "40 passes", "own work"], rows)


def _limited(task, optimum):
    def errors(w):
        value, violation = task.judged(w)
        return violation, abs(value - optimum)

    pairs = product((1e-3, 1e-2, 1e-1), (1e-2, 1e-1, 1.0))
    theirs = [errors(adam(task, 30, rate, _batch(task), dual)) for rate, dual in pairs]
    best = min(theirs, key=lambda each: max(10 * each[0], each[1]))
    ours = errors(task.problem().solve("pds", max_passes=30).x)
    return [task.name, *(f"{each:.0e}" if each else "0" for each in (*ours, *best))]


def _passes(task):
    """The optimum; and the passes of `auto`, `bundle` and a plain oracle, with their statuses."""
    result, passes, _ = _solved(task)
    alone, its_passes, _ = _solved(task, "bundle", max_passes=int(_PATIENCE * passes))
    w, everything = sg.Variable(task.variables), np.arange(task.samples)
    loss = sg.oracle(lambda z: task.loss(z, everything), w) + task.ridge / 2 * sg.sum_squares(w)
    rows = sg.oracle(lambda z: task.limits(z, everything), w, size=task.rows or None) <= 0
    plain = sg.Problem(loss, [rows] * bool(task.rows)).solve(max_iter=int(_PATIENCE * passes))
    counts = (passes, result), (its_passes, alone), (plain.nfev, plain)
    return result.fun, [(count, each.status == "optimal") for count, each in counts]


def _passes_table(proofs):
    rows = [
        [name, *(f"{count:.0f}" if is_done else f"over {count:.0f}" for count, is_done in counts)]
        for name, counts in proofs
    ]
    counts = np.array([[count for count, _ in each] for _, each in proofs])
    for title, summary in ("geometric mean", gmean), ("worst", np.max):
        ratios = (f"{summary(counts[:, 0] / counts[:, k]):.2f}" for k in (1, 2))
        rows.append([f"`auto` over it, {title}", "", *ratios])
    caption = f"Passes to `optimal`; the others are stopped at {_PATIENCE} times `auto`'s"
    return Table(caption, ["problem", "`auto`", "`bundle`", "`bundle`, no `samples=`"], rows)


def _honesty(count):
    runs = {
        "`auto`": {"tol": 1e-6},
        "PDS, 30 passes": {"method": "pds", "max_passes": 30, "tol": 1e-2},
    }
    totals = {name: np.zeros(3, int) for name in runs}
    for seed in range(5000, 5000 + count):
        problem, optimum = random_sampled(seed)
        for name, settings in runs.items():
            result = problem.solve(**settings)
            totals[name] += [result.status == "optimal", *faults(result, optimum, settings["tol"])]
    rows = [[f"{name}, `tol={runs[name]['tol']:g}`", *map(str, totals[name])] for name in runs]
    header = ["run", "end `optimal`", "false bounds", "wrong `optimal`"]
    return Table(f"{count} small random problems, against Clarabel", header, rows)
