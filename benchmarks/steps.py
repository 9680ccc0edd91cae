"""The cost of one PDS step, against NumPy and BLAS."""

import math
import tracemalloc

import numpy as np
from scipy import sparse

import subgrad as sg
from benchmarks.harness import Report, Table, peak_bytes, peak_memory, timed
from subgrad.model.graph import values_at

METHOD = """\
Times are per PDS step, of a whole call of `solve`. The NumPy twin of Wong2 evaluates all six
quadratics in one product and must end where subgrad does, to 1e-9 after 100 steps. A dense
block takes one pass at s = 2 and two at s = 1, and is compared with `A @ x` and `A.T @ y` alone,
in alternating rounds. Memory is the peak resident size of a new process, data and interpreter
included."""


def run(quick: bool) -> Report:
    shrink = 20 if quick else 1
    rows = [*_wong2(200_000 // shrink), _oracle(50_000 // shrink), *_memory(10**6 // shrink)]
    blocks = [_dense_block(height, 3 * 10**5 // (height * shrink)) for height in (2000, 8000)]
    header = ["block", "one pass, µs", "two passes, µs", "BLAS, µs"]
    tables = [
        Table("The cost of a step", ["case", "measured"], rows),
        Table("A step on a dense block of equalities", header, blocks),
    ]
    return Report("The paper's methods", METHOD, tables=tables)


def _seconds_per_step(problem, steps, **arguments):
    problem.solve("pds", max_iter=2, **arguments)
    return timed(lambda: problem.solve("pds", max_iter=steps, **arguments)).seconds / steps


def _coefficients(expressions, weights):
    """H, g and c of a weighted sum that equals ½xᵀHx + gᵀx + c, from its values."""

    def at(x):
        return np.concatenate(values_at(expressions, x)) @ weights

    unit, c = np.eye(10), at(np.zeros(10))
    hessian = np.array([[at(u + v) - at(u) - at(v) + c for v in unit] for u in unit])
    return hessian, np.array([(at(u) - at(-u)) / 2 for u in unit]), c


def _wong2_twin(entry):
    (largest,) = (atom for atom in entry.problem._model.atoms if atom.name == "maximum")
    parts = [entry.problem.objective, largest.expression()]
    pieces = [_coefficients([*parts, piece], [1, -10, 10]) for piece in largest.args]
    H, G, c = map(np.array, zip(*pieces, strict=True))
    rows = [_coefficients([row.expression], [1]) for row in entry.problem.constraints]
    _, C, d = map(np.array, zip(*rows, strict=True))
    H = H.reshape(-1, 10)

    def pds(steps):
        x, multipliers = entry.x0.copy(), np.zeros(3)
        for k in range(steps):
            curved = (H @ x).reshape(-1, 10)
            piece = ((0.5 * curved + G) @ x + c).argmax()
            F = np.maximum(C @ x + d, 0)
            g, squares = curved[piece] + G[piece], F @ F
            if squares:
                g += ((multipliers + F / math.sqrt(squares)) * (F > 0)) @ C
            step = (k + 1) ** -0.75 / math.sqrt(g @ g + squares)
            x -= step * g
            multipliers += step * F
        return x

    return pds


def _wong2(steps):
    entry = sg.catalog.load("wong2")
    twin, arguments = _wong2_twin(entry), {"x0": entry.x0, "s": 1}
    last = entry.problem.solve("pds", max_iter=100, **arguments).last
    np.testing.assert_allclose(last, twin(100), rtol=0, atol=1e-9)
    ours = _seconds_per_step(entry.problem, steps, **arguments)
    theirs = timed(lambda: twin(steps // 10)).seconds / (steps // 10)
    measured = f"{theirs / ours:.0f}× ({1e6 * ours:.2f} µs against {1e6 * theirs:.1f} µs)"
    restarted = _seconds_per_step(entry.problem, steps, x0=entry.x0, restart=True)
    return [
        ["Wong2, speed over NumPy's", measured],
        ["Wong2 with restarts", f"{1e6 * restarted:.2f} µs"],
    ]


def _dense_block(height, steps):
    generator = np.random.default_rng(0)
    A, u, y = (generator.uniform(-1, 1, shape) for shape in ((height, 1000), 1000, height))
    x = sg.Variable(1000)
    problem = sg.Problem(sg.norm1(x), [A @ x == A @ u])

    def products():
        for _ in range(steps):
            _ = A @ u, A.T @ y

    def one_round():
        ours = [_seconds_per_step(problem, steps, s=s) for s in (2, 1)]
        return [*ours, timed(products).seconds / steps]

    best = np.min([one_round(), one_round()], axis=0)
    return [f"{height:,} × 1,000", *(f"{1e6 * seconds:.0f}" for seconds in best)]


def _oracle(steps):
    centre = np.linspace(-3, 3, 20)

    def distance(z):
        difference = z - centre
        return np.abs(difference).sum(), np.sign(difference)

    def calls():
        for _ in range(steps):
            distance(centre)

    x = sg.Variable(20)
    problem = sg.Problem(sg.oracle(distance, x), [sg.sum(x) == 1, x <= 2])
    added = _seconds_per_step(problem, steps) - timed(calls).seconds / steps
    return ["added to a Python oracle, n = 20", f"{1e6 * added:.1f} µs"]


def _solve_sparse(n):
    """The peak after a short run, after one ten times as long, and after a restarted one."""
    generator = np.random.default_rng(0)
    columns = np.sort(generator.integers(n // 10, size=(n, 10), dtype=np.int32), axis=1)
    columns += np.arange(10, dtype=np.int32) * (n // 10)
    starts = np.arange(0, 10 * n + 1, 10, dtype=np.int32)
    A = sparse.csr_array((generator.normal(size=10 * n), columns.ravel(), starts), shape=(n, n))
    x = sg.Variable(n)
    problem = sg.Problem(sg.norm1(x), [A @ x == generator.normal(size=n)])
    peaks = []
    for steps, restart in ((10, False), (100, False), (70, True)):
        problem.solve("pds", max_iter=steps, restart=restart)
        peaks.append(peak_bytes())
    return peaks


def _traced_peak(problem, steps):
    tracemalloc.start()
    problem.solve("pds", max_iter=steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _memory(n):
    _, (early, late, restarted) = peak_memory(_solve_sparse, n)
    problem = sg.catalog.load("wong2").problem
    short, long = (_traced_peak(problem, steps) for steps in (n // 100, 10 * n))
    return [
        [
            f"memory for {n:,} variables and {10 * n:,} nonzeros",
            f"{early / 1e9:.2f} GB after 10 steps, {late / 1e9:.2f} GB after 100, "
            f"{restarted / 1e9:.2f} GB with restarts",
        ],
        [
            "memory allocated on Wong2",
            f"{short / 1e3:.0f} kB for {n // 100:,} steps, {long / 1e3:.0f} kB for {10 * n:,}",
        ],
    ]
