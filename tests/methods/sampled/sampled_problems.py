"""Small random problems with sampled oracles, each with its optimum from Clarabel."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np

import subgrad as sg

# Of residuals: the loss and its slope, and the loss in CVXPY.
LOSSES = {
    "absolute": (np.abs, np.sign, cp.abs),
    "hinge": (lambda r: np.maximum(r, 0), lambda r: 1.0 * (r > 0), cp.pos),
    "square": (np.square, lambda r: 2 * r, cp.square),
}


def mean_loss(kind, A, b, z, index):
    loss, slope, _ = LOSSES[kind]
    residuals = A[index] @ z - b[index]
    return loss(residuals).mean(), slope(residuals) @ A[index] / len(index)


def data(rng, samples, inside):
    A = rng.normal(size=(samples, len(inside))) * 10 ** rng.uniform(-0.5, 1, len(inside))
    return A, A @ (inside + 0.3 * rng.normal(size=len(inside))) + rng.normal(size=samples)


def random_sampled(seed, most_samples=1500):
    """A problem and its optimum. It has bounds, so that every method can prove one."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 12)
    inside = rng.normal(size=n)
    bounds = inside - rng.uniform(0.05, 2, n), inside + rng.uniform(0.05, 2, n)
    x, y = sg.Variable(n, *bounds), cp.Variable(n, bounds=list(bounds))

    def function():
        """In subgrad, in CVXPY, and its value at the point inside."""
        kind, samples = rng.choice(list(LOSSES)), int(rng.integers(20, most_samples))
        A, b = data(rng, samples, inside)
        fn, twin = partial(mean_loss, kind, A, b), cp.mean(LOSSES[kind][2](A @ y - b))
        return sg.oracle(fn, x, samples=samples), twin, fn(inside, np.arange(samples))[0]

    objective, twin, _ = function()
    if rng.random() < 0.25:
        other, other_twin, _ = function()
        objective, twin = sg.maximum(objective, other), cp.maximum(twin, other_twin)
    weight = rng.choice([0, 0.05])
    objective, twin = objective + weight * sg.norm1(x), twin + weight * cp.norm1(y)
    rows, twin_rows = [], []
    for _ in range(rng.choice([0, 1, 2])):
        row, twin_row, level = function()
        level += rng.uniform(0.01, 0.2)
        rows, twin_rows = [*rows, row <= level], [*twin_rows, twin_row <= level]
    if rng.random() < 0.4:
        rows, twin_rows = (
            [*rows, sg.sum(x) == inside.sum()],
            [*twin_rows, cp.sum(y) == inside.sum()],
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it often stops just short of these tolerances
        reference = cp.Problem(cp.Minimize(twin), twin_rows)
        optimum = reference.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    return sg.Problem(objective, rows), optimum


def faults(result, optimum, tol):
    """Whether the bounds are false, and whether `optimal` is wrong."""
    size = max(1.0, abs(optimum))
    blur = 3e-8 * size  # Clarabel's own error
    is_false = not result.lower_bound - blur <= optimum <= result.upper_bound + blur
    return is_false, result.status == "optimal" and abs(
        result.fun - optimum
    ) > 2 * tol * size + blur
