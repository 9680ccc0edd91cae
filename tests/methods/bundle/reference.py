"""Nineteen reference problems, each as one black box in plain NumPy."""

import csv
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import subgrad as sg
from subgrad import catalog
from subgrad.evaluate.evaluator import Evaluator


@dataclass(frozen=True)
class BlackBox:
    fn: Callable
    x0: np.ndarray
    optimum: float
    lower: float | None = None

    def rescaled(self, objective=1.0, variables=1.0):
        """The same problem in other units: `objective` · f(`variables` · y)."""

        def fn(y):
            value, slope = self.fn(variables * y)[:2]
            with np.errstate(over="ignore"):
                return objective * value, objective * variables * slope

        return replace(self, fn=fn, x0=self.x0 / variables, optimum=objective * self.optimum)

    def solve(self, unit=1.0, **options):
        """The result, and the calls until the error was 1e-6 · (`unit` + |optimum|)."""
        values = []

        def counted(x):
            answer = self.fn(x)
            values.append(answer[0])
            return answer

        x = sg.Variable(len(self.x0), lower=self.lower)
        result = sg.Problem(sg.oracle(counted, x)).solve(x0=self.x0, **options)
        return result, self.calls_to_six_digits(values, unit)

    def calls_to_six_digits(self, values, unit=1.0):
        is_close = np.array(values) - self.optimum <= 1e-6 * (unit + abs(self.optimum))
        return int(is_close.argmax()) + 1 if is_close.any() else np.inf

    def error(self, x):
        return abs(self.fn(x)[0] - self.optimum) / (1 + abs(self.optimum))


def as_function(variable, expression):
    """A scalar expression as an oracle, so that a method sees none of its structure."""
    evaluator = Evaluator(variable, [expression])
    evaluator.weights[0] = 1.0

    def fn(x):
        evaluator.x[:] = x
        evaluator.forward()
        evaluator.backward()
        return float(evaluator.rows[0]), evaluator.gradient.copy()

    return fn


def from_catalog(name, folder=None):
    entry = catalog.load(name)
    problem = entry.problem
    return BlackBox(as_function(problem.variable, problem.objective), entry.x0, entry.optimum)


def wong_parts(name):
    """The entry, its smooth objective, and its rows: the nonlinear ones, then the linear."""
    entry = catalog.load(name)
    objective = entry.problem.objective
    largest = next(b.source for b in objective.blocks if getattr(b.source, "name", "") == "maximum")
    smooth = replace_blocks(objective, [b for b in objective.blocks if b.source is not largest])
    return entry, smooth, [*largest.args[1:], *(c.expression for c in entry.problem.constraints)]


def replace_blocks(expression, blocks):
    return type(expression)(tuple(blocks), expression.offset, expression.curvature, True)


def wong_penalty(name, folder=None):
    entry, smooth, rows = wong_parts(name)
    fn = as_function(entry.problem.variable, smooth + 10 * sg.maximum(0, *rows))
    return BlackBox(fn, entry.x0, entry.optimum)


def shor(folder):
    data = json.loads((folder / "nonsmooth" / "shor.json").read_text())
    centres, weights = np.array(data["a"], dtype=float), np.array(data["b"])

    def fn(x):
        values = weights * ((x - centres) ** 2).sum(axis=1)
        i = values.argmax()
        return values[i], 2 * weights[i] * (x - centres[i])

    return BlackBox(fn, np.array(data["x0"], dtype=float), data["optimum_solved"])


def tr48(folder):
    data = json.loads((folder / "nonsmooth" / "tr48.json").read_text())
    costs, supply, demand = (np.array(data[key], dtype=float) for key in "asd")

    def fn(x):
        profits = x[:, None] - costs
        chosen = profits.argmax(axis=0)
        return demand @ profits.max(axis=0) - supply @ x, np.bincount(chosen, demand, 48) - supply

    return BlackBox(fn, np.array(data["x0"], dtype=float), data["optimum_solved"])


def least_deviations(design, response):
    def fn(x):
        residuals = design @ x - response
        return np.abs(residuals).sum(), np.sign(residuals) @ design

    dual = linprog(response, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=(-1, 1))
    return BlackBox(fn, np.zeros(design.shape[1]), -dual.fun)


def wine(folder):
    table = np.loadtxt(folder / "ml" / "winequality-white.csv", delimiter=";", skiprows=1)
    return least_deviations(np.column_stack([table[:, :-1], np.ones(len(table))]), table[:, -1])


def covering_dual(cover, costs):
    """Minus the Lagrangian bound of min costs @ y with cover @ y >= 1, y binary."""
    transposed = cover.T.tocsr()

    def fn(u):
        reduced = costs - transposed @ u
        chosen = (reduced < 0).astype(float)
        return -(u.sum() + reduced @ chosen), cover @ chosen - 1

    return fn


def assignment_dual(costs, needs, capacities):
    """Minus the Lagrangian bound of generalised assignment, with the capacities dualised."""
    jobs = np.arange(costs.shape[1])

    def fn(u):
        priced = costs + u[:, None] * needs
        agents = priced.argmin(axis=0)
        used = np.bincount(agents, needs[agents, jobs], len(u))
        return u @ capacities - priced[agents, jobs].sum(), capacities - used

    return fn


def orlib(name, folder):
    with open(folder / "orlib" / "optima.csv") as table:
        row = next(row for row in csv.DictReader(table) if row["file"].startswith(name))
    return from_orlib(folder / "orlib" / row["file"], row["kind"], float(row["lp_relaxation"]))


def from_orlib(path, kind, relaxation):
    m, n, *numbers = map(int, path.read_text().split())
    numbers = np.array(numbers)
    if kind == "gap":
        fn = assignment_dual(*numbers[: 2 * m * n].reshape(2, m, n), numbers[2 * m * n :])
    else:
        cover, at = np.zeros((m, n)), n
        for i in range(m):
            cover[i, numbers[at + 1 : at + 1 + numbers[at]] - 1] = 1
            at += 1 + numbers[at]
        fn = covering_dual(sparse.csr_array(cover), numbers[:n].astype(float))
    return BlackBox(fn, np.zeros(m), -relaxation, lower=0.0)


@dataclass(frozen=True)
class Reference:
    build: Callable  # takes the folder of public data
    # The fewest calls to six digits among a plain bundle method, the r-algorithm, BFGS and SLSQP.
    best_known: int
    needs_data: bool = False


REFERENCES = {
    "shor": Reference(shor, 25, True),
    "maxquad": Reference(partial(from_catalog, "maxquad"), 48),
    "wong2": Reference(partial(wong_penalty, "wong2"), 116),
    "wong3": Reference(partial(wong_penalty, "wong3"), 250),
    "tr48": Reference(tr48, 167, True),
    "goffin": Reference(partial(from_catalog, "goffin"), 51),
    "mxhilb": Reference(partial(from_catalog, "mxhilb"), 11),
    "l1hilb": Reference(partial(from_catalog, "l1hilb"), 11),
    "wine": Reference(wine, 149, True),
    "chained-lq-100": Reference(partial(from_catalog, "chained-lq-100"), 250),
    "chained-lq-1000": Reference(partial(from_catalog, "chained-lq-1000"), 6426),
    "chained-cb3-100": Reference(partial(from_catalog, "chained-cb3-100"), 256),
    "chained-cb3-1000": Reference(partial(from_catalog, "chained-cb3-1000"), 965),
    "d10200": Reference(partial(orlib, "d10200"), 82, True),
    "e20400": Reference(partial(orlib, "e20400"), 59, True),
    "scp41": Reference(partial(orlib, "scp41"), 155, True),
    "scp61": Reference(partial(orlib, "scp61"), 140, True),
    "scpa1": Reference(partial(orlib, "scpa1"), 289, True),
    "scpd1": Reference(partial(orlib, "scpd1"), 251, True),
}


def multiclass_hinge():
    """The mean hinge loss of 1,000 points in 50 dimensions and 10 classes, with a ridge term."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 50))
    labels = np.argmax(X @ rng.normal(size=(50, 10)) + 6 * rng.normal(size=(1000, 10)), axis=1)
    own = np.eye(10)[labels]

    def loss(w):
        scores = X @ w.reshape(50, 10)
        margins = scores + (1 - own) - (scores * own).sum(axis=1, keepdims=True)
        slope = X.T @ (np.eye(10)[margins.argmax(axis=1)] - own) / len(X)
        return margins.max(axis=1).mean() + 0.005 * w @ w, slope.ravel() + 0.01 * w

    return loss
