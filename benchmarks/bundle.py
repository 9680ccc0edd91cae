"""The bundle method on black boxes: calls and time against SLSQP, and the cost of a step."""

import tracemalloc

import numpy as np
from scipy.optimize import minimize

import subgrad as sg
from benchmarks.harness import Goal, Report, Table, Timing, timed
from tests import public_data
from tests.methods.bundle.reference import REFERENCES

METHOD = """\
Each problem is one Python function that returns a value and a subgradient, from its standard start,
with default options for both solvers. An answer counts if its error, relative to 1 + |optimum|, is
at most 1e-5; SLSQP gets 5 seconds. "Calls" are those until the error is 1e-6, and "best known" the
fewest among a plain bundle method, the r-algorithm, BFGS and SLSQP. The solver's own work is the
time of a whole `solve` whose oracle replays recorded answers, over the number of calls."""
HEADER = [
    "problem", "n", "calls", "best known", "calls to stop", "own µs a call", "SLSQP's calls",
    "SLSQP says",
]  # fmt: skip


def run(quick: bool) -> Report:
    folder = public_data.FOLDER if public_data.FOLDER.is_dir() else None
    rows, timings, ratios, own_costs = [], [], [], {}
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
        ratios.append(calls / reference.best_known)
        own = _own_seconds(box)
        own_costs[name] = (n, own, result.nfev)
        cells = (name, n, calls, reference.best_known, result.nfev, round(1e6 * own), *said)
        rows.append([str(cell) for cell in cells])
    goals = [
        *_counts(timings, ratios),
        *_own_work(own_costs),
        *_scaling(10**4 if quick else 10**5),
    ]
    table = Table("Oracle calls", HEADER, rows)
    return Report("The bundle method", METHOD, goals, timings, [table])


def _slsqp(name, box, limit):
    """Its timing, its calls to six digits, and its own verdict."""

    def solve():
        values = []

        def counted(x):
            value, slope = box.fn(x)
            values.append(value)
            return value, np.asarray(slope, dtype=float)

        bounds = None if box.lower is None else [(box.lower, None)] * len(box.x0)
        with np.errstate(all="ignore"):
            answer = minimize(counted, box.x0, jac=True, method="SLSQP", bounds=bounds)
            return box.error(answer.x), answer.success, box.calls_to_six_digits(values)

    seconds, answer, finished = timed(solve, limit)
    if not finished:
        return Timing(name, "SLSQP", seconds, None, False), "–", "out of time"
    error, success, calls = answer
    timing = Timing(name, "SLSQP", seconds, float(error), bool(error <= 1e-5))
    return timing, "–" if calls == np.inf else calls, "success" if success else "failure"


def _own_seconds(box):
    answers, x = [], sg.Variable(len(box.x0), lower=box.lower)

    def recording(z):
        answers.append(box.fn(z))
        return answers[-1]

    def replay():
        remaining = iter(answers)
        return sg.Problem(sg.oracle(lambda z: next(remaining), x)).solve(x0=box.x0)

    original = sg.Problem(sg.oracle(recording, x)).solve(x0=box.x0)
    seconds, replayed, _ = timed(replay)
    np.testing.assert_array_equal(replayed.x, original.x)
    return seconds / len(answers)


def _counts(timings, ratios):
    ours, theirs = (sum(timing.solved for timing in timings[first::2]) for first in (0, 1))
    mean, worst = np.exp(np.mean(np.log(ratios))), max(ratios)
    return [
        Goal(
            "every problem solved", f"{ours} of {len(ratios)}; SLSQP {theirs}", ours == len(ratios)
        ),
        Goal("calls within the best known, in geometric mean", f"{mean:.2f}×", mean <= 1),
        Goal("nowhere over 3× the best known", f"{worst:.2f}×", worst <= 3),
    ]


def _own_work(own_costs):
    seconds, calls = np.array([rest for n, *rest in own_costs.values() if n <= 50]).T
    small = np.average(seconds, weights=calls)
    goals = [Goal("own work under 50 µs a call, n ≤ 50", f"{1e6 * small:.0f} µs", small < 50e-6)]
    if "scpd1" in own_costs:
        large = own_costs["scpd1"][1]
        goals.append(Goal("under 1.5 ms on scpd1", f"{1e3 * large:.2f} ms", large < 1.5e-3))
    return goals


def _step_cost(n):
    """Seconds a step and peak bytes, for 60 steps on an l1 distance in a box with 20 cuts."""
    target = np.random.default_rng(0).normal(size=n)
    x = sg.Variable(n, -1, 1)
    problem = sg.Problem(sg.oracle(lambda z: (np.abs(z - target).sum(), np.sign(z - target)), x))
    seconds, result, _ = timed(lambda: problem.solve(max_iter=60, max_cuts=20))
    tracemalloc.start()
    problem.solve(max_iter=60, max_cuts=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds / result.nfev, peak


def _scaling(n):
    (small_time, small_peak), (time, peak) = _step_cost(n // 10), _step_cost(n)
    growth = f"from n = {n // 10:,} to {n:,}"
    return [
        Goal(
            f"time a step about linear (under 15×) {growth}",
            f"{time / small_time:.1f}× ({1e3 * small_time:.1f} ms to {1e3 * time:.1f} ms)",
            time < 15 * small_time,
        ),
        Goal(
            f"memory linear {growth}",
            f"{peak / small_peak:.1f}× ({small_peak / 1e6:.0f} MB to {peak / 1e6:.0f} MB)",
            peak < 11 * small_peak,
        ),
    ]
