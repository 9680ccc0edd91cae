"""Random problems within finite bounds, each with its optimum from CVXPY and Clarabel."""

import cvxpy as cp
import numpy as np

import subgrad as sg


def _model(lib, x, seed, n):
    """The objective and rows in `lib`, which is subgrad or CVXPY; and the bounds."""
    rng = np.random.default_rng(seed)
    lower = rng.normal(size=n) * rng.choice([1, 10])
    upper = lower + rng.uniform(0.1, 2, n) * rng.choice([1, 10])
    inside = rng.uniform(lower, upper)

    def affine():
        A = rng.normal(size=(rng.integers(1, 2 * n), n)) * 10 ** rng.uniform(-1, 1)
        offset = rng.normal(size=len(A)) * np.abs(A).mean()
        return A @ x - (A @ inside + offset), offset

    kinds = [
        (lib.norm1, lambda z: np.abs(z).sum()),
        (lib.norm2, np.linalg.norm),
        (lib.max, np.max),
        (lib.sum_squares, lambda z: z @ z),
        (lambda e: lib.sum(lib.pos(e)), lambda z: np.maximum(z, 0).sum()),
    ]
    objective = rng.normal(size=n) @ x
    for kind in rng.integers(len(kinds), size=rng.integers(3)):
        objective = objective + kinds[kind][0](affine()[0])
    rows = []
    for kind in rng.integers(len(kinds) + 1, size=rng.integers(4)):
        e, offset = affine()
        atom, value = kinds[kind] if kind < len(kinds) else (lambda e: e, lambda z: z)
        limit = value(-offset) + rng.uniform(0.1, 1) * np.abs(offset).mean()
        # Clarabel is more accurate on the norm than on its square.
        rows.append(cp.norm2(e) <= np.sqrt(limit) if atom is cp.sum_squares else atom(e) <= limit)
    if count := rng.integers(min(n, 4)):
        A = rng.normal(size=(count, n))
        rows.append(A @ x == A @ inside)
    return objective, rows, lower, upper


def random_bounded(seed):
    n = int(np.random.default_rng([seed, 1]).integers(2, 30))
    y = cp.Variable(n)
    objective, rows, lower, upper = _model(cp, y, seed, n)
    twin = cp.Problem(cp.Minimize(objective), [*rows, y >= lower, y <= upper])
    optimum = twin.solve(solver="CLARABEL")
    assert twin.status == "optimal"
    return sg.Problem(*_model(sg, sg.Variable(n, lower, upper), seed, n)[:2]), optimum
