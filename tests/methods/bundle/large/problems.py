"""Families of large black boxes. Each draw has its own data, size and conditioning."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import fft, sparse, special
from scipy.optimize import linprog

import subgrad as sg


class Box(NamedTuple):
    """Minimise fn from 0, within the bounds."""

    fn: Callable
    n: int
    lower: float | None = None
    upper: float | None = None

    def solve(self, x0=None, **settings):
        """The result, and the value at each call."""
        values = []

        def recorded(z):
            value, slope = self.fn(z)
            values.append(value)
            return value, slope

        x = sg.Variable(self.n, self.lower, self.upper)
        return sg.Problem(sg.oracle(recorded, x)).solve(x0=x0, **settings), values


def calls_to(values, least, accuracy=1e-6):
    is_near = np.array(values) <= least + accuracy * max(1.0, abs(least))
    return int(is_near.argmax()) + 1 if is_near.any() else np.inf


def features(rng, rows, n, decay):
    """Columns of unit variance, whose singular values fall as k to the power -decay."""
    mixing = np.linalg.qr(rng.normal(size=(n, n)))[0] / np.arange(1, n + 1)[:, None] ** decay
    X = rng.normal(size=(rows, n)) @ mixing
    return X / X.std(axis=0)


def signed_rows(rng, rows, n, decay):
    """Features times noisy labels of ±1."""
    X = features(rng, rows, n, decay)
    score = X @ rng.normal(size=n)
    return X * np.sign(2 * score / score.std() + rng.logistic(size=rows))[:, None]


def labelled(rng, rows, width, classes, decay, clarity=2):
    X = features(rng, rows, width, decay)
    scores = X @ rng.normal(size=(width, classes))
    return X, (clarity * scores / scores.std() + rng.gumbel(size=scores.shape)).argmax(axis=1)


def logistic(seed, n, decay=1.0, ridge=0.01, bound=None, rows=1000):
    X = signed_rows(np.random.default_rng(seed), rows, n, decay)

    def fn(w):
        margins = X @ w
        value = np.logaddexp(0, -margins).sum() + ridge * (w @ w) / 2
        return value, ridge * w - special.expit(-margins) @ X

    return Box(fn, n, bound and -bound, bound)


def hinge(seed, n, decay=1.0, ridge=0.01, rows=1000):
    X = signed_rows(np.random.default_rng(seed), rows, n, decay)

    def fn(w):
        slack = np.maximum(1 - X @ w, 0)
        return slack.sum() + ridge * (w @ w) / 2, ridge * w - (slack > 0) @ X

    return Box(fn, n)


def cross_entropy(X, y, w):
    """The summed loss and its gradient."""
    scores = X @ w.reshape(X.shape[1], -1)
    scores -= scores.max(axis=1, keepdims=True)
    odds, own = np.exp(scores), (np.arange(len(y)), y)
    totals = odds.sum(axis=1)
    odds /= totals[:, None]
    odds[own] -= 1
    return np.log(totals).sum() - scores[own].sum(), (X.T @ odds).ravel()


def multinomial(seed, width, classes=10, decay=1.0, ridge=0.1, bound=None, rows=1000):
    X, y = labelled(np.random.default_rng(seed), rows, width, classes, decay)

    def fn(w):
        value, slope = cross_entropy(X, y, w)
        return value + ridge * (w @ w) / 2, slope + ridge * w

    return Box(fn, width * classes, bound and -bound, bound)


def multiclass_hinge(seed, width, classes=10, decay=0.3, rows=1500):
    """Crammer and Singer's mean loss, with no ridge term. At 0 all wrong classes tie."""
    X, y = labelled(np.random.default_rng(seed), rows, width, classes, decay, clarity=8)
    X, truth = (X + 0.5).clip(0) / 2, np.eye(classes)[y]

    def fn(w):
        scores = X @ w.reshape(width, classes)
        chosen = np.eye(classes)[(scores + 1 - truth).argmax(axis=1)] - truth
        return ((chosen * scores).sum() + chosen.clip(0).sum()) / rows, (
            X.T @ chosen
        ).ravel() / rows

    return Box(fn, width * classes)


def deblurring(seed, side, width=2.0, weight=0.05, is_boxed=False):
    """A periodic Gaussian blur of rectangles, with Huber's penalty on the differences."""
    rng, image, knee = np.random.default_rng(seed), np.zeros((side, side)), 0.01
    for top, left, height, length in rng.integers(side, size=(12, 4)):
        image[top : top + height // 2 + 2, left : left + length // 2 + 2] = rng.uniform(0.2, 1)
    squares = np.add.outer(fft.fftfreq(side) ** 2, fft.rfftfreq(side) ** 2)
    response = np.exp(-2 * (np.pi * width) ** 2 * squares)

    def blurred(u):
        return fft.irfft2(response * fft.rfft2(u), u.shape)

    seen = blurred(image) + 0.01 * rng.normal(size=image.shape)

    def fn(x):
        misfit = blurred(u := x.reshape(side, side)) - seen
        value, slope = 50 * np.sum(misfit**2), 100 * blurred(misfit)
        for axis in (0, 1):
            jumps = u - np.roll(u, 1, axis)
            value += weight / knee * special.huber(knee, jumps).sum()
            pulls = weight * np.clip(jumps / knee, -1, 1)
            slope += pulls - np.roll(pulls, -1, axis)
        return value, slope.ravel()

    return Box(fn, side * side, *((0.0, 1.0) if is_boxed else ()))


def transport(seed, n, entropy=1e-3):
    """The semi-dual of entropic transport between two clouds of points, times 100."""
    rng = np.random.default_rng(seed)
    sources, sinks = rng.random((n, 1, 2)), rng.normal(0.5, 0.2, (n, 2))
    costs = np.sum((sources - sinks) ** 2, axis=2)

    def fn(v):
        gains = (v - costs) / entropy
        highest = gains.max(axis=1)
        shares = np.exp((gains - highest[:, None]).clip(-60))
        totals = shares.sum(axis=1)
        value = entropy * np.mean(highest + np.log(totals)) - v.mean()
        return 100 * value, 100 * ((1 / totals) @ shares - 1) / n

    return Box(fn, n)


def class_losses(seed, width, classes=10, decay=0.5, rows=1500):
    """Each class's mean cross-entropy, with the Jacobian."""
    X, y = labelled(np.random.default_rng(seed), rows, width, classes, decay)
    parts = [(X[y == k], y[y == k]) for k in range(classes)]

    def fn(w):
        values, slopes = zip(*(cross_entropy(*part, w) for part in parts), strict=True)
        counts = np.bincount(y)
        return np.array(values) / counts, np.array(slopes) / counts[:, None]

    return fn


def sparse_logistic(seed, n):
    """A loss on 2n rows with eight entries each, to stand beside `norm1`."""
    rng = np.random.default_rng(seed)
    A = sparse.random_array((2 * n, n), density=8 / n, rng=rng, format="csr")
    A.data = rng.normal(size=A.nnz)
    A = sparse.diags_array(np.sign(A @ rng.normal(size=n) + rng.normal(size=2 * n))) @ A
    return lambda w: (np.logaddexp(0, -A @ w).sum(), -special.expit(-A @ w) @ A), A


class Flows:
    """Commodities share the edges of a network. Each one's oracle is minus its best revenue."""

    def __init__(self, seed, edges, commodities):
        rng, nodes = np.random.default_rng(seed), max(edges // 10, 5)
        ring = np.arange(nodes)
        tails = np.append(ring, rng.integers(nodes, size=edges - nodes))
        heads = np.append(ring + 1, tails[nodes:] + rng.integers(1, nodes, edges - nodes)) % nodes
        places = sparse.eye_array(nodes, format="csc")
        self.capacities, self.edges = rng.uniform(0.2, 2, edges), edges
        self.balances, self.prices = [], rng.uniform(0.5, 1.5, commodities)
        for _ in range(commodities):
            source, sink = rng.choice(nodes, 2, replace=False)
            arcs = np.append(tails, sink), np.append(heads, source)
            self.balances.append(places[:, arcs[0]] - places[:, arcs[1]])
        self.oracles = [partial(self._cost, k) for k in range(commodities)]
        self.start = np.full(edges, 1 / commodities)

    def _cost(self, k, share):
        balance, own = self.balances[k], sparse.eye_array(self.edges, self.edges + 1)
        nodes, settings = balance.shape[0], clarabel.DefaultSettings()
        settings.verbose = False
        found = clarabel.DefaultSolver(
            sparse.csc_matrix((self.edges + 1,) * 2),
            np.append(np.zeros(self.edges), -self.prices[k]),
            sparse.csc_matrix(sparse.vstack([own, -own, balance])),
            np.concatenate([self.capacities * share, np.zeros(self.edges + nodes)]),
            [clarabel.NonnegativeConeT(2 * self.edges), clarabel.ZeroConeT(nodes)],
            settings,
        ).solve()
        return found.obj_val, -self.capacities * np.array(found.z[: self.edges])

    def problem(self):
        self.shares = [sg.Variable(self.edges, 0, 1) for _ in self.oracles]
        return sg.Problem(sum(map(sg.oracle, self.oracles, self.shares)), [sum(self.shares) <= 1])

    def optimum(self):
        """Of the whole linear program, by HiGHS."""
        own = sparse.eye_array(self.edges, self.edges + 1)
        costs = np.concatenate([np.append(np.zeros(self.edges), -price) for price in self.prices])
        balance = sparse.block_diag(self.balances)
        shared = sparse.hstack([own] * len(self.prices))
        return linprog(costs, shared, self.capacities, balance, np.zeros(balance.shape[0])).fun
