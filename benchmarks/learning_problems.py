"""Seeded learning problems given as sampled oracles, and Adam to compare with."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

import subgrad as sg

RATES = (1e-4, 1e-3, 1e-2, 1e-1, 1.0)


class Task(NamedTuple):
    """Minimise the mean `loss` + ridge·‖w‖²/2, with the mean of each of `limits` at most 0."""

    name: str
    samples: int
    variables: int
    loss: object
    ridge: float
    limits: object = None  # gives `rows` values and their Jacobian
    rows: int = 0

    def problem(self, wrap=lambda fn: fn):
        w = sg.Variable(self.variables)
        objective = sg.oracle(wrap(self.loss), w, samples=self.samples)
        objective += self.ridge / 2 * sg.sum_squares(w)
        if not self.rows:
            return sg.Problem(objective)
        limits = sg.oracle(wrap(self.limits), w, size=self.rows, samples=self.samples)
        return sg.Problem(objective, [limits <= 0])

    def judged(self, w):
        """The objective and the largest violation, with no help from subgrad."""
        pieces = np.array_split(np.arange(self.samples), -(-self.samples // 5000))

        def mean(fn):
            return sum(len(each) * fn(w, each)[0] for each in pieces) / self.samples

        violation = max(0.0, mean(self.limits).max()) if self.rows else 0.0
        return mean(self.loss) + self.ridge / 2 * w @ w, violation


def features(rng, samples, width, scale):
    """Correlated columns, each scaled by up to `scale`; sparse like text if there are many."""
    units = scale ** rng.random(width)
    if width > 2000:
        columns = (width * rng.random((samples, 40)) ** 3).astype(np.int32).ravel()
        entries = rng.normal(size=len(columns)) * units[columns] / 6
        starts = np.arange(0, len(columns) + 1, 40)
        return sparse.csr_array((entries, columns, starts), (samples, width)), units
    X = rng.standard_normal((samples, width))
    X += rng.standard_normal((samples, 5)) @ rng.normal(size=(5, width)) * rng.uniform(0, 0.5)
    X[:, 0] = 1.0
    X *= units
    return X, units


def hinge(X, labels, w, index):
    A, own = X[index], (np.arange(len(index)), labels[index])
    scores = A @ w.reshape(X.shape[1], -1)
    margins = scores + 1 - scores[own][:, None]
    margins[own] = 0.0
    worst = own[0], margins.argmax(axis=1)
    slopes = np.zeros_like(scores)
    slopes[worst] = 1 / len(index)
    slopes[own] -= 1 / len(index)
    return margins[worst].mean(), (A.T @ slopes).ravel()


def multinomial(X, labels, w, index):
    A, own = X[index], (np.arange(len(index)), labels[index])
    scores = A @ w.reshape(X.shape[1], -1)
    scores -= scores.max(axis=1, keepdims=True)
    odds = np.exp(scores)
    total = odds.sum(axis=1, keepdims=True)
    odds /= total * len(index)
    odds[own] -= 1 / len(index)
    return np.log(total).mean() - scores[own].mean(), (A.T @ odds).ravel()


def quantile(X, y, level, w, index):
    A = X[index]
    residuals = y[index] - A @ w
    slopes = (level - (residuals < 0)) / len(index)
    return slopes @ residuals, -(A.T @ slopes)


def cvar(X, y, tail, w, index):
    """The mean of the largest absolute errors, with its threshold as the last variable."""
    A = X[index]
    residuals = A @ w[:-1] - y[index]
    excess = np.abs(residuals) - w[-1]
    shares = (excess > 0) / (tail * len(index))
    return w[-1] + shares @ excess, np.append(A.T @ (shares * np.sign(residuals)), 1 - shares.sum())


def logistic(X, signs, weights, w, index):
    A = X[index]
    margins, shares = signs[index] * (A @ w), weights[index] / len(index)
    slopes = -shares * signs[index] * (1 - np.tanh(margins / 2)) / 2
    return shares @ np.logaddexp(0, -margins), A.T @ slopes


def limits(X, signs, weights, level, centred, bound, w, index):
    """One class's loss less its `level`; with `centred`, also ± the scores' covariance with it."""
    value, slope = logistic(X, signs, weights, w, index)
    if centred is None:
        return np.array([value - level]), slope[None]
    row = X[index].T @ centred[index] / len(index)
    return np.array([value - level, row @ w - bound, -row @ w - bound]), np.array(
        [slope, row, -row]
    )


def draw(kind, samples, width, classes=1, scale=1.0, seed=0):
    rng = np.random.default_rng([seed, samples, width])
    X, units = features(rng, samples, width, scale)
    truth = rng.normal(size=(width, classes)) / units[:, None]
    scores = X @ truth
    scores *= rng.uniform(1.5, 4) / scores.std()
    ridge, n = 10 ** rng.uniform(-5, -3), width * classes
    name = f"{kind}, {samples:,} × {n + (kind == 'CVaR'):,}, scale {scale:g}"
    if kind in ("hinge", "multinomial"):
        labels = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
        loss = partial(hinge if kind == "hinge" else multinomial, X, labels)
        return Task(name, samples, n, loss, ridge)
    y = scores[:, 0] + rng.standard_t(4, samples)
    if kind == "quantile":
        return Task(name, samples, n, partial(quantile, X, y, rng.uniform(0.1, 0.9)), ridge)
    if kind == "CVaR":
        return Task(name, samples, n + 1, partial(cvar, X, y, rng.uniform(0.05, 0.3)), ridge)
    signs = np.where(y + rng.logistic(size=samples) > np.quantile(y, rng.uniform(0.5, 0.9)), 1, -1)
    rare, common = ((signs == each) / np.mean(signs == each) for each in (1, -1))
    if kind == "Neyman–Pearson":
        rows = partial(limits, X, signs, rare, rng.uniform(0.1, 0.3), None, None)
        return Task(name, samples, n, partial(logistic, X, signs, common), ridge, rows, 1)
    group = scores[:, 0] + 4 * rng.normal(size=samples) + X[:, 1] / units[1] > 1
    rows = partial(limits, X, signs, rare, 0.55, group - group.mean(), rng.uniform(0.02, 0.1))
    return Task(name, samples, n, partial(logistic, X, signs, np.ones(samples)), ridge, rows, 3)


def adam(task, passes, rate, batch, dual_rate=0.0, seed=0):
    """Adam with cosine decay; with limits, on the Lagrangian, beside projected dual ascent."""
    rng, count = np.random.default_rng(seed), -(-task.samples // batch)
    (w, first, second), y, step = np.zeros((3, task.variables)), np.zeros(task.rows), 0
    for _ in range(passes):
        for index in np.array_split(rng.permutation(task.samples), count):
            decay, step = (1 + np.cos(np.pi * step / (passes * count))) / 2, step + 1
            slope = task.loss(w, index)[1] + task.ridge * w
            if task.rows:
                values, jacobian = task.limits(w, index)
                y = np.maximum(y + dual_rate * decay * values, 0.0)
                slope += y @ jacobian
            first += 0.1 * (slope - first)
            second += 0.001 * (slope * slope - second)
            size = np.sqrt(second / (1 - 0.999**step)) + 1e-8
            w = w - rate * decay / (1 - 0.9**step) * first / size
    return w
