"""Seeded constrained problems, stated twice: as oracles, and for CVXPY with Clarabel."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import subgrad as sg


class Function(NamedTuple):
    fn: Callable
    twin: Callable  # of a CVXPY variable
    size: int | None = None

    def times(self, unit):
        return lambda x: tuple(unit * part for part in self.fn(x))

    def minus(self, level):
        def fn(x):
            value, slope = self.fn(x)
            return value - level, slope

        return Function(fn, lambda y: self.twin(y) - level, self.size)


def affine(matrix, offset):
    return Function(
        lambda x: (matrix @ x + offset, matrix), lambda y: matrix @ y + offset, len(offset)
    )


def largest(matrix, offset):
    def fn(x):
        values = matrix @ x + offset
        return values.max(), matrix[values.argmax()]

    return Function(fn, lambda y: cp.max(matrix @ y + offset))


def taxicab(matrix, offset):
    def fn(x):
        residuals = matrix @ x + offset
        return np.abs(residuals).sum(), np.sign(residuals) @ matrix

    return Function(fn, lambda y: cp.norm1(matrix @ y + offset))


def cone(matrix, offset, tilt):
    def fn(x):
        residuals = matrix @ x + offset
        length = np.linalg.norm(residuals)
        return length + tilt @ x, residuals @ matrix / (length or 1.0) + tilt

    return Function(fn, lambda y: cp.norm2(matrix @ y + offset) + tilt @ y)


def quadratic(matrix, offset, tilt):
    def fn(x):
        residuals = matrix @ x + offset
        return residuals @ residuals + tilt @ x, 2 * residuals @ matrix + tilt

    return Function(fn, lambda y: cp.sum_squares(matrix @ y + offset) + tilt @ y)


class Case:
    """`kind` is "regular", "infeasible", "flat" (no interior) or "touching" (no multipliers)."""

    KINDS = ("regular",) * 6 + ("infeasible", "infeasible", "flat", "flat")

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.n = n = 100 if seed % 23 == 0 else int(np.exp(rng.uniform(np.log(2), np.log(101))))
        self.kind = "touching" if seed % 50 == 49 else self.KINDS[seed % 10]
        self.point = point = rng.normal(size=n) * 10 ** rng.uniform(-1, 1)
        self.x0 = point + rng.normal(size=n) * 10 ** rng.uniform(-1, 1.5) * rng.integers(2)
        self.x0 *= rng.random() < 0.7
        self.objective = self._draw(rng.integers(-1, 4))
        self.rows = [self._slack_row(rng.integers(5)) for _ in range(rng.integers(1, 6))]
        self.lower = self.upper = self.equations = None
        if rng.random() < 0.5:
            self.lower, self.upper = point - rng.uniform(0.1, 3, n), point + rng.uniform(0.1, 3, n)
        else:
            self.rows.append(self._ball(point + rng.normal(size=n) / np.sqrt(n), 4.0))
        if rng.random() < 0.3:
            self.equations = rng.normal(size=(max(1, n // 5), n))
        self.rows += getattr(self, f"_{self.kind}")()

    def problem(self, unit=1.0, row_units=None, factors=1.0, origin=0.0):
        """In a variable y with x = origin + factors · y, and each function times its unit."""
        ends = () if self.lower is None else (self.lower, self.upper)
        y = sg.Variable(self.n, *((end - origin) / factors for end in ends))
        x = factors * y + origin
        row_units = np.ones(len(self.rows)) if row_units is None else row_units
        rows = [
            sg.oracle(row.times(row_unit), x, size=row.size) <= 0
            for row, row_unit in zip(self.rows, row_units, strict=True)
        ]
        if self.equations is not None:
            rows.append(self.equations @ x == self.equations @ self.point)
        return sg.Problem(sg.oracle(self.objective.times(unit), x), rows)

    def truth(self):
        """The optimum (inf if there is no feasible point), and each constraint's multipliers."""
        if self.kind == "touching":
            return self.objective.fn(self.point)[0], None  # the only feasible point
        y = cp.Variable(self.n)
        rows = [row.twin(y) <= 0 for row in self.rows]
        if self.equations is not None:
            rows.append(self.equations @ y == self.equations @ self.point)
        bounds = [] if self.lower is None else [y >= self.lower, y <= self.upper]
        twin = cp.Problem(cp.Minimize(self.objective.twin(y)), rows + bounds)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it often stops just short of these tolerances
            twin.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        return twin.value, [row.dual_value for row in rows]

    def _draw(self, family):
        rng, n = self.rng, self.n
        m = rng.integers(1, 2 * n + 1)
        matrix = rng.normal(size=(m, n)) * 10 ** rng.uniform(-1, 1) / np.sqrt(n)
        offset, tilt = rng.normal(size=m) - matrix @ self.point, rng.normal(size=n) / np.sqrt(n)
        if family < 0:
            return largest(tilt[None], offset[:1])
        if family in (2, 3):
            return (cone, quadratic)[family - 2](matrix, offset, tilt)
        return {0: largest, 1: taxicab, 4: affine}[family](matrix, offset)

    def _slack_row(self, family):
        row = self._draw(family)
        value = row.fn(self.point)[0]
        return row.minus(value + self.rng.uniform(0.05, 1, row.size))

    def _ball(self, centre, radius):
        parts = (np.eye(self.n), -centre, np.zeros(self.n))
        is_squared = self.rng.random() < 0.5
        return quadratic(*parts).minus(radius**2) if is_squared else cone(*parts).minus(radius)

    def _opposed(self, gap):
        """A ball, and a ball or half-space, `gap` apart at `point`."""
        normal = self.rng.normal(size=self.n)
        normal /= np.linalg.norm(normal)
        other = self._ball(self.point + (2 + gap) * normal, 2.0)
        if self.rng.random() < 0.5:
            other = largest(-normal[None], np.array([normal @ self.point + gap]))
        return [self._ball(self.point - normal, 1.0), other]

    def _regular(self):
        return []

    def _touching(self):
        return self._opposed(0.0)

    def _infeasible(self):
        gap = 10 ** self.rng.uniform(-3, 0.5)
        return self._opposed(gap) if self.rng.random() < 0.6 else self._flat(gap)

    def _flat(self, gap=0.0):
        """Rows that force equations."""
        matrix = self.rng.normal(size=(self.rng.integers(1, max(2, self.n // 3)), self.n))
        offset = -matrix @ self.point
        return [
            [largest(matrix, offset + gap), largest(-matrix, -offset)],
            [affine(matrix, offset + gap), affine(-matrix, -offset)],
            [taxicab(matrix, offset).minus(-gap)],
            [cone(matrix, offset, np.zeros(self.n)).minus(-gap)],
        ][self.rng.integers(4)]
