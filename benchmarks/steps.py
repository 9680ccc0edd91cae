"""The cost of one PDS step, against NumPy and BLAS."""

import math
import tracemalloc

import numpy as np
from scipy import sparse

import subgrad as sg
from benchmarks.harness import Goal, Report, peak_bytes, peak_memory, timed
from subgrad.model.graph import values_at

METHOD = """\
Times are per PDS step, of a whole call of `solve`. The NumPy twin of Wong2 evaluates all six
quadratics in one product and must end where subgrad does, to 1e-9 after 100 steps. The dense
block is compared with `A @ x` and `A.T @ y` alone, in alternating rounds. Memory is the peak
resident size of a new process, data and interpreter included."""


def run(quick: bool) -> Report:
    shrink = 20 if quick else 1
    goals = [_wong2(200_000 // shrink), _dense_block(300 // shrink), _oracle(50_000 // shrink)]
    return Report("The paper's methods", METHOD, [*goals, *_memory(10**6 // shrink)])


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
    return Goal("Wong2 at least 25× faster than NumPy", measured, theirs >= 25 * ours)


def _dense_block(steps):
    generator = np.random.default_rng(0)
    A, u, y = (generator.uniform(-1, 1, shape) for shape in ((2000, 1000), 1000, 2000))
    x = sg.Variable(1000)
    problem = sg.Problem(sg.norm1(x), [A @ x == A @ u])

    def products():
        for _ in range(steps):
            _ = A @ u, A.T @ y

    rounds = [(_seconds_per_step(problem, steps), timed(products).seconds / steps) for _ in "123"]
    ours, theirs = np.min(rounds, axis=0)
    measured = f"{ours / theirs:.2f}× ({1e6 * ours:.0f} µs against {1e6 * theirs:.0f} µs)"
    return Goal("a 2,000 × 1,000 block within 1.25× of BLAS", measured, ours <= 1.25 * theirs)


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
    aim = "at most 10 µs added to a Python oracle, n = 20"
    return Goal(aim, f"{1e6 * added:.1f} µs", added <= 10e-6)


def _solve_sparse(n):
    """The growth of the peak from a short run to one ten times as long."""
    generator = np.random.default_rng(0)
    columns = np.sort(generator.integers(n // 10, size=(n, 10), dtype=np.int32), axis=1)
    columns += np.arange(10, dtype=np.int32) * (n // 10)
    starts = np.arange(0, 10 * n + 1, 10, dtype=np.int32)
    A = sparse.csr_array((generator.normal(size=10 * n), columns.ravel(), starts), shape=(n, n))
    x = sg.Variable(n)
    problem = sg.Problem(sg.norm1(x), [A @ x == generator.normal(size=n)])
    peaks = []
    for steps in (10, 100):
        problem.solve("pds", max_iter=steps)
        peaks.append(peak_bytes())
    return peaks[1] - peaks[0]


def _traced_peak(problem, steps):
    tracemalloc.start()
    problem.solve("pds", max_iter=steps)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _memory(n):
    peak, growth = peak_memory(_solve_sparse, n)
    problem = sg.catalog.load("wong2").problem
    short, long = (_traced_peak(problem, steps) for steps in (n // 100, 10 * n))
    return [
        Goal(
            f"{n:,} variables and {10 * n:,} nonzeros in 1 GB", f"{peak / 1e9:.2f} GB", peak < 1e9
        ),
        Goal(
            "memory does not grow with the steps",
            f"{growth / 1e6:+.0f} MB there from 10 steps to 100; Wong2 allocates "
            f"{short / 1e3:.0f} kB for {n // 100:,} steps and {long / 1e3:.0f} kB for {10 * n:,}",
            growth < 0.05 * peak and long < 3 * short,
        ),
    ]
