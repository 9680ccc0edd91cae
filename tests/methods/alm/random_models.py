"""Seeded random models that mix every atom, each with a CVXPY twin.

One recipe is written with both libraries. Bad scaling is applied to ours alone, since it leaves
the answer known and would only make the reference less reliable.
"""

import warnings
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import subgrad as sg

KINDS = ("plain", "plain", "plain", "rank-deficient", "badly scaled", "infeasible", "unbounded")


class RandomModel(NamedTuple):
    problem: sg.Problem
    twin: Any  # a cvxpy.Problem
    kind: str
    cost_scale: float  # the problem's optimum is this times the twin's


def random_problem(seed: int) -> sg.Problem:
    """Build model `seed` without its twin."""
    ours = _Ours(seed, KINDS[seed % len(KINDS)])
    objective, constraints = ours.write()
    return sg.Problem(ours.cost_scale * objective, constraints)


def random_model(seed: int) -> RandomModel:
    """Build model `seed`. Its kind is what was aimed at; `reference` says what it is."""
    import cvxpy as cp

    kind = KINDS[seed % len(KINDS)]
    theirs = _Theirs(seed, kind)
    objective, constraints = theirs.write()
    twin = cp.Problem(cp.Minimize(objective), constraints + theirs.bounds)
    return RandomModel(random_problem(seed), twin, kind, _Ours(seed, kind).cost_scale)


def reference(model: RandomModel) -> tuple[str | None, float]:
    """Return Clarabel's status and value for the twin; the status is None if it is unsure."""
    import cvxpy as cp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model.twin.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return None, np.nan
    is_sure = model.twin.status in ("optimal", "infeasible", "unbounded")
    return (model.twin.status, model.twin.value) if is_sure else (None, np.nan)


class _Recipe:
    """Draws a model around a point `inside`, at which its ordinary constraints hold."""

    lib: Any
    x: Any

    def __init__(self, seed: int, kind: str) -> None:
        self.rng, self.kind = np.random.default_rng(seed), kind
        rng, self.n = self.rng, int(self.rng.integers(2, 16))
        self.inside = rng.normal(size=self.n)
        # Every matrix maps the first `flat` of these directions to zero.
        flat = {"rank-deficient": self.n // 2, "unbounded": 1}.get(kind, 0)
        self.flat = np.linalg.qr(rng.normal(size=(self.n, self.n)))[0][:, :flat]
        share = 0.0 if kind == "unbounded" else rng.choice([0.0, 0.5, 1.0])
        self.lower, self.upper = (
            np.where(
                rng.random(self.n) < share, self.inside + side * rng.uniform(0, 3), side * np.inf
            )
            for side in (-1, 1)
        )

    def write(self) -> tuple[Any, list[Any]]:
        rng = self.rng
        objective = sum(rng.uniform(0.2, 2) * self.scalar()[0] for _ in range(rng.integers(1, 4)))
        # A norm that outweighs the linear part makes the optimum attained.
        cost = self.matrix(1)[0]
        everything = np.eye(self.n) - self.flat @ self.flat.T
        guard = self.lib.norm1 if rng.random() < 0.5 else self.lib.norm2
        objective += (0.1 + np.linalg.norm(cost)) * guard(everything @ self.x) + cost @ self.x
        constraints = [self.constraint() for _ in range(rng.integers(0, 5))]
        if self.kind == "unbounded":
            objective += rng.uniform(0.1, 1) * self.flat[:, 0] @ self.x
        if self.kind == "infeasible":
            constraints += self.contradiction()
        return objective, constraints

    def matrix(self, rows: int) -> np.ndarray:
        matrix = self.rng.normal(size=(rows, self.n)) / np.sqrt(self.n)
        if self.rng.random() < 0.4:
            matrix *= self.rng.random(matrix.shape) < 0.5
        return matrix - matrix @ self.flat @ self.flat.T

    def affine(self, rows: int, positive: bool = False) -> tuple[Any, np.ndarray]:
        """Return an expression and its value inside."""
        matrix, value = self.matrix(rows), self.rng.normal(size=rows)
        value = np.abs(value) + 0.2 if positive else value
        storage = self.rng.choice(["dense", "dense", "sparse", "operator"])
        return self.product(matrix, storage) + (value - matrix @ self.inside), value

    def vector(self, rows: int, depth: int) -> tuple[Any, np.ndarray]:
        """Return a convex expression and its value inside."""
        rng, lib = self.rng, self.lib
        names = ["abs", "pos", "pinball", "square", "power", "exp", "log", "huber", "logistic"]
        name = rng.choice([*names, "maximum", "affine"] if depth else [*names, "affine"])
        if name == "maximum":
            pieces, values = zip(
                *(self.vector(rows, depth - 1) for _ in range(rng.integers(2, 4))), strict=True
            )
            return lib.maximum(*pieces), reduce(np.maximum, values)
        if name == "pos" and depth:
            e, value = self.vector(rows, depth - 1)
            return lib.pos(e - 0.5), np.maximum(value - 0.5, 0)
        e, z = self.affine(rows, positive=name == "log")
        q, p, m = rng.uniform(0.1, 0.9), rng.choice([1.25, 1.5, 3, 4]), rng.uniform(0.3, 2)
        return {
            "affine": lambda: (e, z),
            "abs": lambda: (lib.abs(e), np.abs(z)),
            "pos": lambda: (lib.pos(e), np.maximum(z, 0)),
            "pinball": lambda: (self.pinball(e, q), np.maximum(q * z, (q - 1) * z)),
            "square": lambda: (lib.square(e), z**2),
            "power": lambda: (self.power(e, p), np.abs(z) ** p),
            "exp": lambda: (lib.exp(e), np.exp(z)),
            "log": lambda: (-lib.log(e), -np.log(z)),
            "huber": lambda: (lib.huber(e, m), np.where(abs(z) < m, z**2, 2 * m * abs(z) - m**2)),
            "logistic": lambda: (lib.logistic(e), np.logaddexp(0, z)),
        }[name]()

    def scalar(self) -> tuple[Any, float]:
        """Return a convex scalar and its value inside."""
        rng, lib = self.rng, self.lib
        rows = int(rng.integers(2, 12))
        reductions = ["norm1", "norm2", "norm_inf", "sum_squares", "quad_form", "log_sum_exp"]
        name = rng.choice([*reductions, "sum_largest", "sum", "sum", "mean", "max", "max"])
        if name in ("sum", "mean", "max"):
            e, value = self.vector(rows, depth=2)
            return getattr(lib, name)(e), getattr(np, name)(value)
        e, z = self.affine(rows)
        root = rng.normal(size=(rng.integers(1, rows + 1), rows)) / np.sqrt(rows)
        k = int(rng.integers(1, rows))
        return {
            "norm1": lambda: (lib.norm1(e), np.abs(z).sum()),
            "norm2": lambda: (lib.norm2(e), np.linalg.norm(z)),
            "norm_inf": lambda: (lib.norm_inf(e), np.abs(z).max()),
            "sum_squares": lambda: (lib.sum_squares(e), z @ z),
            "quad_form": lambda: (self.quad_form(e, root), np.sum((root @ z) ** 2)),
            "log_sum_exp": lambda: (lib.log_sum_exp(e), np.logaddexp.reduce(z)),
            "sum_largest": lambda: (lib.sum_largest(e, k), np.sort(z)[-k:].sum()),
        }[name]()

    def constraint(self) -> Any:
        rng = self.rng
        shape = rng.choice(["equality", "rows", "scalar", "scalar", "two"])
        if shape == "equality":
            e, value = self.affine(int(rng.integers(1, max(2, self.n // 2))))
            return self.scaled(e - value) == 0
        if shape == "rows":
            e, value = self.vector(int(rng.integers(1, 8)), depth=1)
        else:
            e, value = self.scalar()
        if shape == "two":
            other, more = self.scalar()
            e, value = e + other, value + more
        return self.scaled(e - value - rng.uniform(0.05, 0.5)) <= 0

    def contradiction(self) -> list[Any]:
        """Return constraints that exclude each other."""
        rng, lib = self.rng, self.lib
        e, _ = self.affine(4)
        gap = rng.choice([1.0, 0.1, 0.01])
        return [
            lambda: [e <= 0, lib.sum(e) >= gap],
            lambda: [e[:2] == 1, e[0] + e[1] == 2 + gap],
            lambda: [lib.norm2(e) <= 1, e[0] >= 1 + gap],
            lambda: [lib.norm1(e) <= 1, lib.sum(e) == 1 + gap],
            lambda: [lib.sum_squares(e) <= 1, e[1] <= -1 - gap],
            lambda: [lib.sum(lib.exp(e)) <= 4, lib.sum(e) >= gap],
            lambda: [lib.sum(lib.log(e)) >= gap, lib.sum(e) <= 4],
        ][rng.integers(7)]()

    def product(self, matrix: np.ndarray, storage: str) -> Any:
        return matrix @ self.x

    def scaled(self, rows: Any) -> Any:
        return rows


class _Ours(_Recipe):
    lib = sg
    pinball, power = staticmethod(sg.pinball), staticmethod(sg.power)

    def __init__(self, seed: int, kind: str) -> None:
        super().__init__(seed, kind)
        self._scales = np.random.default_rng([seed, 1])
        self.cost_scale, units = float(self._factors(None)), self._factors(self.n)
        self.x = units * sg.Variable(self.n, self.lower / units, self.upper / units)

    def _factors(self, size: int | None) -> Any:
        # Some of the infeasible and unbounded models are badly scaled too.
        is_bad = self.kind == "badly scaled" or (self.kind in KINDS[-2:] and self.n % 3 == 0)
        return 10.0 ** (self._scales.uniform(-4, 4, size) * is_bad)

    def product(self, matrix: np.ndarray, storage: str) -> Any:
        convert = {"dense": np.asarray, "sparse": sparse.csr_array, "operator": aslinearoperator}
        return sg.affine(convert[storage](matrix), self.x)

    def scaled(self, rows: Any) -> Any:
        return rows * self._factors(rows.size if rows.shape else None)

    def quad_form(self, e: Any, root: np.ndarray) -> Any:
        return sg.quad_form(e, root.T @ root)


class _Theirs(_Recipe):
    def __init__(self, seed: int, kind: str) -> None:
        import cvxpy

        super().__init__(seed, kind)
        self.lib, self.x = cvxpy, cvxpy.Variable(self.n)
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        self.bounds = [self.x[low] >= self.lower[low]] if low.any() else []
        self.bounds += [self.x[high] <= self.upper[high]] if high.any() else []

    def pinball(self, e: Any, q: float) -> Any:
        return self.lib.maximum(q * e, (q - 1) * e)

    def power(self, e: Any, p: float) -> Any:
        return self.lib.power(self.lib.abs(e), p)

    def quad_form(self, e: Any, root: np.ndarray) -> Any:
        return self.lib.sum_squares(root @ e)
