"""The bundle method on black boxes: calls and time against SLSQP, and the cost of a step."""

import tracemalloc

import numpy as np
from scipy.optimize import minimize

import subgrad as sg
from benchmarks.harness import Report, Table, Timing, timed
from tests import public_data
from tests.methods.bundle.reference import REFERENCES, BlackBox, from_orlib, multiclass_hinge

METHOD = """\
Each problem is one Python function that returns a value and a subgradient, from its standard start.
subgrad has its defaults. SLSQP has `ftol=1e-9`, as many iterations as it likes, and 5 seconds. An
answer counts if its error, relative to 1 + |optimum|, is at most 1e-5. "Calls" are those until that
error is 1e-6. "Best known" is recorded, not measured here: the fewest among a plain bundle method,
the r-algorithm, BFGS and SLSQP. Own work is the time of a whole `solve` whose oracle replays
recorded answers, set-up included."""
HEADER = [
    "problem", "n", "calls", "best known", "calls to stop", "own µs a call", "SLSQP's calls",
    "SLSQP says",
]  # fmt: skip
SMALL = 50  # variables


def run(quick: bool) -> Report:
    folder = public_data.FOLDER if public_data.FOLDER.is_dir() else None
    rows, timings, small = [], [], []
    for name, reference in REFERENCES.items():
        if (reference.needs_data and not folder) or (quick and name.endswith("1000")):
            continue
        box = reference.build(folder)
        box.solve(max_iter=2)
        seconds, (result, calls), _ = timed(box.solve)
        error, n = float(box.error(result.x)), len(box.x0)
        timings.append(Timing(name, "subgrad", seconds, error, result.success and error <= 1e-5))
        timing, *said = _slsqp(name, box, 1.0 if quick else 5.0)
        timings.append(timing)
        own = _seconds(box)[0]
        small += [(own, result.nfev)] * (n <= SMALL)
        own = round(1e6 * own / result.nfev)
        rows.append([*map(str, (name, n, calls, reference.best_known, result.nfev, own, *said))])
    seconds, calls = np.sum(small, axis=0)
    caption = (
        f"Oracle calls. Up to {SMALL} variables, own work is {1e6 * seconds / calls:.0f} µs a call"
    )
    tables = [Table(caption, HEADER, rows), _scaling(10**4 if quick else 10**5)]
    if not quick:
        tables.insert(1, _large(folder))
    return Report("The bundle method", METHOD, timings=timings, tables=tables)


def _slsqp(name, box, limit):
    """Its timing, its calls to six digits, and its own verdict."""

    def solve():
        values = []

        def counted(x):
            value, slope = box.fn(x)
            values.append(value)
            return value, np.asarray(slope, dtype=float)

        bounds = None if box.lower is None else [(box.lower, None)] * len(box.x0)
        options = {"maxiter": 10**6, "ftol": 1e-9}
        with np.errstate(all="ignore"):
            answer = minimize(counted, box.x0, (), "SLSQP", True, bounds=bounds, options=options)
            return box.error(answer.x), answer.success, box.calls_to_six_digits(values)

    seconds, answer, finished = timed(solve, limit)
    if not finished:
        return Timing(name, "SLSQP", seconds, None, False), "–", "out of time"
    error, success, calls = answer
    timing = Timing(name, "SLSQP", seconds, float(error), bool(error <= 1e-5))
    return timing, "–" if calls == np.inf else calls, "success" if success else "failure"


def _seconds(box):
    """The solver's own seconds, the oracle's at the same points, and the oracle's values."""
    points, answers, x = [], [], sg.Variable(len(box.x0), lower=box.lower)

    def recording(z):
        points.append(z.copy())
        answers.append(box.fn(z))
        return answers[-1]

    def replay():
        remaining = iter(answers)
        return sg.Problem(sg.oracle(lambda z: next(remaining), x)).solve(x0=box.x0)

    original = sg.Problem(sg.oracle(recording, x)).solve(x0=box.x0)
    own, replayed, _ = timed(replay)
    np.testing.assert_array_equal(replayed.x, original.x)
    return own, timed(lambda: list(map(box.fn, points))).seconds, [each[0] for each in answers]


def _large(folder):
    boxes = {"multiclass hinge loss": BlackBox(multiclass_hinge(), np.zeros(500), 0.87942084)}
    if folder:
        boxes["scpnrg2"] = from_orlib(folder / "hard" / "scpnrg2.txt", "scp", 142.073320519)
    rows = []
    for name, box in boxes.items():
        own, theirs, values = _seconds(box)
        counts = len(box.x0), box.calls_to_six_digits(values), len(values)
        rows.append([name, *map(str, counts), f"{own:.2f}", f"{theirs:.2f}", f"{own / theirs:.1f}"])
    header = ["problem", "n", "calls", "calls to stop", "own seconds", "oracle's seconds", "ratio"]
    return Table("Large bundles", header, rows)


def _scaling(largest):
    rows = []
    for n in (largest // 10, largest):
        target = np.random.default_rng(0).normal(size=n)
        x = sg.Variable(n, -1, 1)
        distance = sg.oracle(lambda z, t=target: (np.abs(z - t).sum(), np.sign(z - t)), x)
        problem = sg.Problem(distance)
        seconds, result, _ = timed(lambda p=problem: p.solve(max_iter=60, max_cuts=20))
        tracemalloc.start()
        problem.solve(max_iter=60, max_cuts=20)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([f"{n:,}", f"{1e3 * seconds / result.nfev:.1f}", f"{peak / 1e6:.0f}"])
    return Table("An ℓ1 distance in a box, with 20 cuts", ["n", "ms a step", "peak MB"], rows)
