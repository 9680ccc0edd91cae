"""Large oracles, against quasi-Newton methods, on families of fresh draws."""

from functools import partial
from time import perf_counter

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

import subgrad as sg
from benchmarks.harness import Report, Table, peak_bytes, peak_memory
from benchmarks.quasi_newton import bfgs, multiplier_loop
from tests.methods.bundle.decomposition.problems import UnitCommitment
from tests.methods.bundle.large import problems
from tests.methods.bundle.large.problems import calls_to
from tests.methods.bundle.reference import covering_dual

METHOD = """\
Each row sums up ten draws of different sizes and conditioning, none of which the method was tuned
on. Every start is 0, and subgrad has its defaults. An error of 1e-6 is relative to the larger of 1
and the least value that any solver found. L-BFGS-B is SciPy's, with its 10 pairs. BFGS keeps a full
matrix, and has a weak Wolfe search. The multiplier loop is an augmented Lagrangian, minimised by
L-BFGS-B. The constraints cap each class's loss halfway from their mean to their largest."""
SEED = 7000
SMOOTH = [
    partial(problems.logistic, n=200, decay=0.8, ridge=0.03),
    partial(problems.logistic, n=500, decay=1.1, bound=0.5),
    partial(problems.logistic, n=1000, decay=0.5, ridge=1.0, rows=1500),
    partial(problems.multinomial, width=80, decay=0.7, bound=0.15),
    partial(problems.multinomial, width=250, classes=8, decay=0.9, ridge=0.3),
    partial(problems.deblurring, side=56, width=1.5),
    partial(problems.deblurring, side=100, weight=0.1, is_boxed=True),
    partial(problems.deblurring, side=140, width=2.5),
    partial(problems.transport, n=300, entropy=1e-3),
    partial(problems.transport, n=600, entropy=5e-4),
]


def run(quick: bool) -> Report:
    for family in (_smooth, _choice):  # loads the kernels and the libraries
        family(0)
    sg.Problem(sg.oracle(lambda z: (z @ z, 2 * z), sg.Variable(2) - 1)).solve(exact_atoms=True)
    count, rows = 1 if quick else 10, []
    for family in (_smooth, _constrained, _hinge, _multiclass, _choice, _beside_norm1, _duals):
        figures = [family(k) for k in range(count)]
        for name in figures[0]:
            values = np.array([each[name] for each in figures], float)
            mean = np.exp(np.log(values).mean())
            rows.append([name, f"{mean:,.3g}".replace("e+03", "e3"), f"{values.max():.3g}"])
            print(name, np.round(values, 2).tolist(), flush=True)
    tables = [
        Table("", ["figure", "geometric mean", "worst"], rows),
        _vast(10**4 if quick else 10**6),
    ]
    return Report("Large oracles", METHOD, tables=tables)


class _Log:
    """A function that notes each value, and when it was found."""

    def __init__(self, fn):
        self._fn, self.values, self.times, self._started = fn, [], [], perf_counter()

    def __call__(self, z):
        answer = self._fn(z)
        self.values.append(answer[0])
        self.times.append(perf_counter() - self._started)
        return answer

    def seconds_to(self, least):
        return self.times[min(calls_to(self.values, least), len(self.times)) - 1]


def _optimal(problem, **settings):
    """The result, and its seconds; inf unless it is optimal."""
    result = problem.solve(**settings)
    return result, result.time if result.success else np.inf


def _smooth(k):
    box = SMOOTH[k](SEED + k)
    ours = _Log(box.fn)
    result, seconds = _optimal(
        sg.Problem(sg.oracle(ours, sg.Variable(box.n, box.lower, box.upper)))
    )
    theirs, bounds = _Log(box.fn), None if box.lower is None else [(box.lower, box.upper)] * box.n

    def stop(intermediate_result):
        if calls_to(theirs.values[-1:], result.fun) == 1:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxiter": 10**5, "maxfun": 10**5}
    minimize(
        theirs, np.zeros(box.n), (), "L-BFGS-B", True, None, None, bounds, (), None, stop, options
    )
    calls = calls_to(ours.values, result.fun) / calls_to(theirs.values, result.fun)
    return {
        "smooth, 200 to 20,000 variables: calls to 1e-6, over L-BFGS-B's": calls,
        "the same: time to `optimal`, over its time to 1e-6": seconds
        / theirs.seconds_to(result.fun),
    }


def _constrained(k):
    width, ridge = 20 + 20 * k, 10.0 ** -(2 + k % 3 / 2)
    fn, x = problems.class_losses(SEED + k, width, decay=0.3 + k % 4 / 5), sg.Variable(10 * width)
    losses = sg.oracle(fn, x, size=10)
    objective = sg.mean(losses) + ridge / 2 * sg.sum_squares(x)
    free = sg.Problem(objective).solve().value(losses)
    cap = (free.mean() + free.max()) / 2
    result, seconds = _optimal(sg.Problem(objective, [losses <= cap]))
    started = perf_counter()
    multiplier_loop(fn, x.size, ridge, cap, result.fun)
    name = "ten smooth constraints: time to `optimal`, over the multiplier loop's to 1e-6"
    return {name: seconds / (perf_counter() - started)}


def _hinge(k):
    box = problems.hinge(
        SEED + k, 130 + 30 * k, decay=[1.0, 0.8, 1.2][k % 3], ridge=[0.01, 0.1][k % 2]
    )
    result, seconds = _optimal(sg.Problem(sg.oracle(box.fn, sg.Variable(box.n))))
    theirs = _Log(box.fn)
    bfgs(theirs, box.n, result.fun + 1e-6 * max(1, abs(result.fun)), most_calls=30_000)
    name = "hinge, 130 to 400 variables: time to `optimal`, over BFGS's to 1e-6"
    return {name: seconds / theirs.seconds_to(result.fun)}


def _multiclass(k):
    def calls(width, x0, seed):
        box = problems.multiclass_hinge(seed, width, decay=0.2 + k % 3 / 10)
        x, log = sg.Variable(box.n), []
        problem = sg.Problem(sg.oracle(box.fn, x) + [0.005, 0.0025][k % 2] * sg.sum_squares(x))
        result = problem.solve(x0=x0, callback=lambda now: log.append((now.nfev, now.fun)))
        reached = log[calls_to([fun for _, fun in log], result.fun) - 1][0]
        return reached if result.success else np.inf

    width = round(50 * 16 ** (k / 9))
    beside = np.random.default_rng(k).normal(0, 0.01, 10 * width)
    ratio = calls(width, None, SEED + k) / calls(width, beside, SEED + k)
    return {
        "multiclass hinge, 500 to 8,000 variables: calls from 0, over those from beside it": ratio,
        "the same with 1,000 variables: calls to 1e-6": calls(100, None, SEED + 50 + k),
    }


def _choice(k):
    rng, n = np.random.default_rng(SEED + k), [60, 150, 300, 100, 200][k // 2]
    x, A = sg.Variable(n), rng.normal(size=(2 * n, n))
    atoms = [
        sg.norm1(x),
        sg.norm1(sg.diff(x)),
        sg.norm2(x - 1),
        sg.norm1(A @ x - 1) / n,
        sg.norm_inf(x),
    ]
    problem = sg.Problem(sg.oracle(problems.sparse_logistic(SEED + k, n)[0], x) + atoms[k % 5])
    result, default = _optimal(problem, time_limit=20)
    limit = {"time_limit": result.time + 0.1}
    quicker = min(
        default, *(_optimal(problem, exact_atoms=each, **limit)[1] for each in (True, False))
    )
    name = "a cheap oracle beside an atom: the default's time, over the quicker master's plus 0.1 s"
    return {name: default / (quicker + 0.1)}


def _beside_norm1(k):
    x = sg.Variable(n := 130 + 60 * k)
    problem = sg.Problem(
        sg.oracle(problems.sparse_logistic(SEED + k, n)[0], x) + (0.3 + k % 3 / 5) * sg.norm1(x)
    )
    result, seconds = _optimal(problem, exact_atoms=True)
    return {"logistic and `norm1`: calls to `optimal`": result.nfev if seconds < np.inf else np.inf}


def _duals(k):
    rng = np.random.default_rng(SEED + k)
    cover = sparse.random_array((1000, 10_000), density=0.02, rng=rng, format="csr") > 0
    fn, spent = covering_dual(1.0 * cover, rng.integers(1, 101, 10_000)), [0.0]

    def clocked(z):
        started, answer = perf_counter(), fn(z)
        spent[0] += perf_counter() - started
        return answer

    _, seconds = _optimal(sg.Problem(sg.oracle(clocked, sg.Variable(1000, lower=0))))
    log = []
    best = (
        UnitCommitment(SEED + k)
        .problem()
        .solve(callback=lambda now: log.append((now.nfev, -now.fun)))
    )
    return {
        "set covering duals, 1,000 rows: own work, over the oracle's": seconds / spent[0] - 1,
        "unit commitment duals, 200 units: rounds to 1e-6": log[
            calls_to([v for _, v in log], -best.fun) - 1
        ][0],
    }


def _vast(n):
    rows = []
    for solver in ("subgrad", "L-BFGS-B"):
        peak, (before, seconds) = peak_memory(_own_work, solver, n)
        rows.append([solver, f"{1e3 * seconds:.0f}", f"{(peak - before) / 8 / n:.0f}"])
    caption = f"A smooth function of {n:,} variables, for 40 calls"
    return Table(caption, ["solver", "own ms a call", "peak memory, in vectors"], rows)


def _own_work(solver, n):
    problems.logistic(0, 130, rows=100).solve(max_iter=30)
    weights, spent = np.random.default_rng(0).uniform(1, 100, n), []

    def fn(z):
        started, jumps = perf_counter(), np.diff(z, prepend=1.0)
        pulls = weights * jumps
        answer = pulls @ jumps / 2 + np.sum(z), 1 - np.diff(pulls, append=0.0)
        spent.append(perf_counter() - started)
        return answer

    fn(np.zeros(n))
    before, started = peak_bytes(), perf_counter() - spent[0]
    if solver == "subgrad":
        sg.Problem(sg.oracle(fn, sg.Variable(n))).solve(max_iter=39)
    else:
        minimize(fn, np.zeros(n), (), "L-BFGS-B", True, options={"maxfun": 39, "ftol": 0})
    return before, (perf_counter() - started - sum(spent)) / (len(spent) - 1)
