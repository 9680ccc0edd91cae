"""Classical unconstrained nonsmooth problems, with their standard starts."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.catalog.entry import Entry
from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.model.atoms import largest, sums
from subgrad.model.atoms.norms import norm_inf
from subgrad.model.atoms.piecewise import maximum, pos
from subgrad.model.atoms.quadratic import quad_form
from subgrad.model.atoms.smooth import exp
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem


def maxquad() -> Entry:
    """MAXQUAD: the largest of 5 quadratics in 10 variables."""
    x = Variable(10)
    i = np.arange(1.0, 11.0)
    pieces = []
    for k in range(1, 6):
        upper = np.triu(np.exp(i[:, None] / i) * np.cos(np.outer(i, i)) * math.sin(k), 1)
        matrix = upper + upper.T
        matrix += np.diag(i / 10 * abs(math.sin(k)) + np.abs(matrix).sum(axis=1))
        pieces.append(quad_form(x, matrix) - (np.exp(i / k) * np.sin(i * k)) @ x)
    return Entry(Problem(maximum(*pieces)), np.ones(10), -0.8414083)


def goffin(n: int) -> Entry:
    """Goffin: n·max(x) − sum(x)."""
    x = Variable(n)
    return Entry(Problem(n * largest.max(x) - sums.sum(x)), np.arange(n) - (n - 1) / 2, 0.0)


def mxhilb(n: int) -> Entry:
    """MXHILB: the maximum norm of a Hilbert matrix times x."""
    return Entry(Problem(norm_inf(_hilbert(n) @ Variable(n))), np.ones(n), 0.0)


def l1hilb(n: int) -> Entry:
    """L1HILB: the l1 norm of a Hilbert matrix times x."""
    return Entry(Problem(sums.norm1(_hilbert(n) @ Variable(n))), np.ones(n), 0.0)


def maxq(n: int) -> Entry:
    """MAXQ: the largest square of an entry."""
    objective = largest.max(Variable(n) ** 2)
    i = np.arange(1.0, n + 1)
    return Entry(Problem(objective), np.where(i <= n // 2, i, -i), 0.0)


def chained_lq(n: int) -> Entry:
    """Chained LQ: a sum of maxima of a linear and a quadratic piece."""
    a, b = _neighbours(n)
    objective = sums.sum(pos(a**2 + b**2 - 1) - a - b)
    return Entry(Problem(objective), np.full(n, -0.5), -(n - 1) * math.sqrt(2))


def chained_cb3(n: int) -> Entry:
    """Chained CB3 I: a sum of maxima of a quartic, a quadratic and an exponential piece."""
    a, b = _neighbours(n)
    objective = sums.sum(maximum(a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * exp(b - a)))
    return Entry(Problem(objective), np.full(n, 2.0), 2.0 * (n - 1))


def _hilbert(n: int) -> Array:
    require_memory(16.0 * n * n, f"a Hilbert matrix of order {n:,}")
    return 1.0 / (np.arange(n)[:, None] + np.arange(1.0, n + 1))


def _neighbours(n: int) -> tuple[Expression, Expression]:
    if n < 2:
        raise ModelError("a chained problem needs a size of at least 2")
    x = Variable(n)
    return x[:-1], x[1:]
