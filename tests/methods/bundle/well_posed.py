"""Seeded well-posed problems with exact oracles, each with its twin in CVXPY."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import subgrad as sg

# Each kind of term is a function of the residuals r: its value, its slopes in r, and its twin.
KINDS = {
    "squares": (lambda r: r @ r, lambda r: 2 * r, cp.sum_squares),
    "absolute": (lambda r: np.abs(r).sum(), np.sign, cp.norm1),
    "length": (np.linalg.norm, lambda r: r / (np.linalg.norm(r) or 1), cp.norm2),
    "largest": (np.max, lambda r: 1.0 * (np.arange(len(r)) == r.argmax()), cp.max),
    "hinge": (lambda r: r.clip(0).sum(), lambda r: 1.0 * (r > 0), lambda r: cp.sum(cp.pos(r))),
    "one-sided": (
        lambda r: r.clip(0) @ r.clip(0), lambda r: 2 * r.clip(0),
        lambda r: cp.sum_squares(cp.pos(r)),
    ),
    "softplus": (
        lambda r: np.logaddexp(0, r).sum(), lambda r: np.exp(-np.logaddexp(0, -r)),
        lambda r: cp.sum(cp.logistic(r)),
    ),
    "linear": (np.sum, np.ones_like, cp.sum),
}  # fmt: skip


class Term(NamedTuple):
    kind: str
    matrix: np.ndarray
    offset: np.ndarray


class Sum:
    def __init__(self, terms, constant=0.0):
        self.terms, self.constant = terms, constant

    def __call__(self, x):
        value, slope = self.constant, np.zeros(len(x))
        for kind, matrix, offset in self.terms:
            residuals = matrix @ x + offset
            value += KINDS[kind][0](residuals)
            slope += KINDS[kind][1](residuals) @ matrix
        return value, slope

    def twin(self, y):
        return self.constant + sum(KINDS[kind][2](A @ y + b) for kind, A, b in self.terms)


class WellPosed:
    """The constraints hold strictly at `point`. A draw with no minimum nearby is drawn again."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        is_small = self.rng.random() < 0.5
        self.n = self.rng.integers(1, 6) if is_small else round(6 * (100 / 6) ** self.rng.random())
        self.is_whole = self.rng.random() < 0.5
        self._draw()
        while not self._has_minimum():
            self._draw()
        self.units = 10 ** self.rng.uniform(-3, 3, self.n) if self.rng.random() < 0.3 else 1.0
        self.x0 = self._start(self.rng.choice(["default", "zero", "on a row", "far"]))

    def solve(self, **settings):
        """In the variable y = x / units."""
        y = sg.Variable(self.n, -self.bound / self.units, self.bound / self.units)
        x = self.units * y
        constraints = [sg.oracle(row, x) <= 0 for row in self.rows]
        constraints += [self.equations @ x == self.equations @ self.point] * len(self.equations[:1])
        objective = sum(sg.oracle(part, x) for part in self.parts)
        x0 = None if self.x0 is None else self.x0 / self.units
        return sg.Problem(objective, constraints).solve(x0=x0, **settings)

    def _numbers(self, *shape):
        if self.is_whole:
            return self.rng.integers(-3, 4, shape).astype(float)
        return self.rng.normal(size=shape)

    def _term(self, kinds):
        rows = self.rng.integers(1, 2 * self.n + 1)
        matrix = self._numbers(rows, self.n)
        if self.rng.random() < 0.3:  # each row sees one variable, and some variables are not seen
            matrix *= np.eye(self.n)[self.rng.integers(self.n, size=rows)]
        return Term(self.rng.choice(kinds), matrix, self._numbers(rows))

    def _draw(self):
        rng, n = self.rng, self.n
        self.point = self._numbers(n)
        terms = [self._term(list(KINDS)) for _ in range(rng.integers(1, 5))]
        self.parts = [Sum(terms)] if rng.random() < 0.7 else [Sum([term]) for term in terms]
        self.rows = []
        for _ in range(rng.integers(1, 4) * (rng.random() < 0.5)):
            term = self._term([kind for kind in KINDS if kind != "softplus"])
            room = rng.integers(1, 4) if self.is_whole else rng.uniform(0.1, 3)
            self.rows.append(Sum([term], -Sum([term])(self.point)[0] - room))
        count = rng.integers(1, max(2, n // 2 + 1)) if n > 1 and rng.random() < 0.5 else 0
        self.equations = self._numbers(count, n)
        self.bound = rng.choice([np.inf, np.inf, 100.0, 1e5])

    def _has_minimum(self):
        """Within two boxes the optimum is the same, so by convexity no box matters."""
        y, box = cp.Variable(self.n), cp.Parameter()
        constraints = [row.twin(y) <= 0 for row in self.rows] + [y <= box, -box <= y]
        constraints += [self.equations @ y == self.equations @ self.point] * len(self.equations[:1])
        twin = cp.Problem(cp.Minimize(sum(part.twin(y) for part in self.parts)), constraints)
        values = []
        for box.value in (100.0, 25.0):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # it often stops just short of these tolerances
                try:
                    twin.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
                except cp.SolverError:
                    return False
            values.append(twin.value)
        self.optimum = values[1]
        # A softplus may fall for ever, by ever less. Then only bounds give the problem a minimum.
        tails = [term for part in self.parts for term in part.terms if term.kind == "softplus"]
        if y.value is not None and any((A @ y.value + b).min() < -15 for _, A, b in tails):
            self.bound = min(self.bound, 1e5)
        return abs(values[0] - values[1]) <= 1e-8 * max(1.0, abs(values[1]))

    def _start(self, kind):
        if kind == "far":
            return self.point + 1e4 * self.rng.normal(size=self.n)
        if kind != "on a row":
            return None if kind == "default" else np.zeros(self.n)
        direction = self._numbers(self.n)
        inside, outside = 0.0, 10.0  # bisect for the edge of the first row, if it is that near
        for _ in range(60 * len(self.rows[:1])):
            middle = (inside + outside) / 2
            is_inside = self.rows[0](self.point + middle * direction)[0] <= 0
            inside, outside = (middle, outside) if is_inside else (inside, middle)
        return self.point + inside * direction
