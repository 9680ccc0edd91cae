"""Decomposed problems, each with an optimum found some other way."""

import highspy
import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import expit

import subgrad as sg


class Recourse:
    """min q @ y over y >= 0 with W @ y >= h - T @ x. It keeps its solver between calls."""

    def __init__(self, q, W, h, T):
        self.q, self.W, self.h, self.T = q, W, h, T
        self.solver = None

    def __getstate__(self):
        return vars(self) | {"solver": None}

    def __call__(self, x):
        solver, need = self.solver or self._build(), self.h - self.T @ x
        solver.changeRowsBounds(len(need), self.rows, need, self.no_limit)
        solver.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal:
            return solver.getObjectiveValue(), -(solver.getSolution().row_dual @ self.T)
        ray = np.abs(solver.getDualRay()[2])
        return sg.Infeasible(ray @ need, -(ray @ self.T))

    def _build(self):
        self.solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("presolve", "off")
        (m, k), W = self.W.shape, sparse.csr_array(self.W)
        self.rows, self.no_limit = np.arange(m, dtype=np.int32), np.full(m, np.inf)
        solver.addVars(k, np.zeros(k), np.full(k, np.inf))
        solver.changeColsCost(k, np.arange(k), self.q)
        solver.addRows(m, self.h, self.no_limit, W.nnz, W.indptr, W.indices, W.data)
        return solver


class TwoStage:
    """Some rows of an incomplete recourse cap y, so that too small an x leaves no y."""

    def __init__(self, seed, scenarios=None, n=None, m=None, kind=None):
        rng = np.random.default_rng(seed)
        scenarios, n = scenarios or rng.integers(1, 25), n or rng.integers(1, 12)
        m = m or rng.integers(1, 9)
        self.kind = kind or rng.choice(["complete", "incomplete", "tight"], p=[0.6, 0.25, 0.15])
        self.costs, self.budget = rng.uniform(0.5, 2, n), 3.0 * n
        self.weights = rng.dirichlet(np.full(scenarios, 5.0))
        self.upper = rng.choice([10.0, np.inf])
        W = np.hstack([np.eye(m), rng.normal(size=(m, m)) * (rng.random((m, m)) < min(0.5, 5 / m))])
        T = rng.uniform(0, 1, (m, n)) * (rng.random((m, n)) < 0.6) + 0.05
        cap = {"complete": [], "incomplete": [0.5 * m], "tight": [0.1]}[self.kind]
        self.budget *= rng.uniform(0.05, 1) if self.kind == "tight" else 1.0
        self.scenarios = []
        for _ in range(scenarios):
            q, h = rng.uniform(1, 5, 2 * m), rng.uniform(0, 1, m) * T.sum(axis=1) * 3
            own = T * rng.uniform(0.7, 1.3, T.shape)
            extra = len(cap)
            rows = np.vstack([W, -np.ones((extra, 2 * m))]), np.append(h, -np.array(cap))
            self.scenarios.append(Recourse(q, *rows, np.vstack([own, np.zeros((extra, n))])))

    def problem(self):
        x = sg.Variable(len(self.costs), 0, self.upper)
        recourse = sum(
            p * sg.oracle(q, x) for p, q in zip(self.weights, self.scenarios, strict=True)
        )
        return sg.Problem(self.costs @ x + recourse, [sg.sum(x) <= self.budget])

    def extensive_form(self):
        """The arguments of linprog."""
        each, n = self.scenarios, len(self.costs)
        first = sparse.csr_array(np.vstack([s.T for s in each]))
        second = sparse.block_diag([sparse.csr_array(s.W) for s in each])
        matrix = sparse.block_array([[-first, -second], [np.ones((1, n)), None]], format="csr")
        costs = np.concatenate(
            [self.costs, *(p * s.q for p, s in zip(self.weights, each, strict=True))]
        )
        limits = np.append(-np.concatenate([s.h for s in each]), self.budget)
        bounds = [(0, self.upper)] * n + [(0, np.inf)] * second.shape[1]
        return {"c": costs, "A_ub": matrix, "b_ub": limits, "bounds": bounds}

    def optimum(self):
        answer = linprog(**self.extensive_form())
        assert answer.status in (0, 2)
        return answer.fun if answer.status == 0 else np.inf


class Unit:
    """A generator's best profit at hourly prices, by dynamic programming over off and on."""

    def __init__(self, rng):
        self.most = rng.uniform(50, 400)
        self.least, self.cost = rng.uniform(0.2, 0.5) * self.most, rng.uniform(10, 60)
        self.idle, self.start = self.most * rng.uniform(1, 5), self.most * rng.uniform(5, 60)

    def __call__(self, prices):
        power = np.where(prices > self.cost, self.most, self.least)
        off, on, choices = 0.0, -np.inf, []
        for gain in ((prices - self.cost) * power - self.idle).tolist():
            choices.append((on > off, on > off - self.start))
            off, on = max(off, on), max(on, off - self.start) + gain
        is_on = [on > off]
        for choice in reversed(choices[1:]):
            is_on.append(choice[is_on[-1]])
        output = power * is_on[::-1]
        return max(off, on), output, output


class UnitCommitment:
    def __init__(self, seed=0, units=200, hours=48):
        rng = np.random.default_rng(seed)
        self.units = [Unit(rng) for _ in range(units)]
        shape = 0.55 + 0.25 * np.sin(np.arange(hours) * np.pi / 12) + rng.normal(0, 0.02, hours)
        self.demand = shape * sum(unit.most for unit in self.units)

    def problem(self):
        prices = sg.Variable(len(self.demand))
        self.profits = [sg.oracle(unit, prices) for unit in self.units]
        return sg.Problem(sg.Maximize(self.demand @ prices - sum(self.profits)))

    def optimum(self):
        """Each unit's relaxation, in its power, its state and its starts, has integral vertices."""
        eye = sparse.eye_array(hours := len(self.demand))
        change = eye - sparse.eye_array(hours, k=-1)
        blocks = [
            sparse.block_array(
                [[eye, -u.most * eye, None], [-eye, u.least * eye, None], [None, change, -eye]]
            )
            for u in self.units
        ]
        costs = np.repeat([[u.cost, u.idle, u.start] for u in self.units], hours)
        supply = sparse.hstack([sparse.eye_array(hours, 3 * hours)] * len(self.units))
        upper = np.tile(np.repeat([np.inf, 1, 1], hours), len(self.units))
        matrix = sparse.block_diag(blocks)
        bounds = np.column_stack([0 * costs, upper])
        return linprog(costs, matrix, np.zeros(len(costs)), supply, self.demand, bounds).fun


class Pieces:
    """max(G @ z + h), answered with an error in one of several manners."""

    def __init__(self, G, h, manner="exact", floor=0.0):
        self.G, self.h, self.manner, self.floor = G, h, manner, floor
        self.asked = []

    def __call__(self, z, accuracy=0.0):
        self.asked.append(accuracy)
        values, allowed = self.G @ z + self.h, max(accuracy, self.floor)
        near = np.flatnonzero(values >= values.max() - allowed)
        if self.manner == "lazy":  # the worst piece allowed, lowered further, and no better bound
            i = near[values[near].argmin()]
            return sg.Cut(values.max() - allowed, self.G[i], allowed, np.eye(len(values))[i])
        i = near[0]
        error = allowed if self.manner == "first" else values.max() - values[i]
        return sg.Cut(values[i], self.G[i], error, np.eye(len(values))[i])


def squares(D, w):
    return lambda z: ((r := D @ z - w) @ r, 2 * r @ D)


def lasso(seed=0):
    """Each of the mixed models gives itself, and its twin with an atom for the oracle."""
    rng = np.random.default_rng(seed)
    D = rng.normal(size=(600, 300))
    w, x = D[:, :15] @ rng.normal(size=15) + rng.normal(size=600), sg.Variable(300)
    penalty = 0.1 * np.abs(2 * w @ D).max() * sg.norm1(x)
    return [
        sg.Problem(f + penalty) for f in (sg.oracle(squares(D, w), x), sg.sum_squares(D @ x - w))
    ]


def sparse_logistic(seed=0):
    rng = np.random.default_rng(seed)
    X, x = rng.normal(size=(1000, 400)), sg.Variable(400)
    X *= -np.sign(X[:, :20] @ rng.normal(size=20) + rng.normal(size=1000))[:, None]

    def loss(z):
        return np.logaddexp(0, X @ z).mean(), expit(X @ z) @ X / len(X)

    losses = sg.oracle(loss, x), sg.mean(sg.logistic(X @ x))
    return [sg.Problem(f + 0.02 * sg.norm1(x)) for f in losses]


def deblurring(seed=0):
    rng, n = np.random.default_rng(seed), 600
    blur = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / 3) ** 2)
    blur /= blur.sum(axis=1, keepdims=True)
    seen, x = blur @ np.repeat(rng.normal(size=12), 50) + 0.05 * rng.normal(size=n), sg.Variable(n)
    fits = sg.oracle(squares(blur, seen), x), sg.sum_squares(blur * (blur > 1e-17) @ x - seen)
    return [sg.Problem(f + 0.5 * sg.norm1(sg.diff(x))) for f in fits]


def constrained_fit(seed=0):
    rng = np.random.default_rng(seed)
    A, x, D = rng.normal(size=(3000, 200)), sg.Variable(200), rng.normal(size=(8, 5))
    fit = sg.norm1(A @ x - A @ rng.normal(size=200) - rng.standard_t(3, 3000))
    rows = sg.oracle(squares(D, 0), x[:5]), sg.sum_squares(D @ x[:5])
    return [sg.Problem(fit, [row <= 1]) for row in rows]
