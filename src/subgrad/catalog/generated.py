"""The paper's random problems. Each starts from a point uniform in [0, 1]ⁿ."""

import math

import numpy as np
from numpy.random import Generator

from subgrad.arrays import Array
from subgrad.catalog.entry import Entry
from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.model.atoms.piecewise import maximum, pos
from subgrad.model.atoms.smooth import Log
from subgrad.model.atoms.sums import mean, norm1, sum_squares
from subgrad.model.constraint import Constraint
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem

# Feasible points of Case 2 have x₁ + 1 ≥ 1/e; a step may leave the logarithm's domain altogether.
_LOG_KNOT = 0.1


def l1_ball(n: int, generator: Generator) -> Entry:
    """Case 1: a linear objective over the unit l1 ball and ⌈n/7⌉ equalities."""
    x = Variable(n)
    point = generator.uniform(-1, 1, n)
    point *= generator.uniform() / np.abs(point).sum()
    return _linear_over(x, [norm1(x) <= 1], point, generator)


def box_log(n: int, generator: Generator) -> Entry:
    """Case 2: a linear objective over a box, max(−log(x₁ + 1), x₂) ≤ 1 and ⌈n/7⌉ equalities."""
    if n < 2:
        raise ModelError("box-log needs a size of at least 2")
    x = Variable(n)
    point = generator.uniform(-1, 1, n)
    point[0] = generator.uniform(math.exp(-1) - 1, 1)
    logarithm = Log(x[0] + 1, parameters=(_LOG_KNOT,)).expression()
    return _linear_over(x, [x <= 1, x >= -1, maximum(-logarithm, x[1]) <= 1], point, generator)


def lad(columns: int, generator: Generator) -> Entry:
    """Least absolute deviations on 2n rows and n columns, in slack form."""
    rows = 2 * columns
    design, response = _uniform_matrix(rows, columns, generator), generator.uniform(-1, 1, rows)
    x = Variable(columns + rows)
    coefficients, residuals = x[:columns], x[columns:]
    problem = Problem(norm1(residuals), [residuals == design @ coefficients - response])
    point = np.concatenate([np.zeros(columns), -response])
    return Entry(problem, generator.uniform(0, 1, x.size), feasible_point=point)


def svm(features: int, generator: Generator) -> Entry:
    """A support vector machine on 200n points with n features, in slack form."""
    samples = 200 * features
    labels = np.where(np.arange(samples) < samples // 2, 1.0, -1.0)
    points = labels[:, None] * np.abs(_uniform_matrix(samples, features, generator))
    x = Variable(features + 1 + samples)
    weights, threshold, scores = x[:features], x[features], x[features + 1 :]
    loss = mean(pos(1 - labels * scores)) + 0.5 * sum_squares(weights)
    problem = Problem(loss, [scores == points @ weights - threshold])
    return Entry(problem, generator.uniform(0, 1, x.size), feasible_point=np.zeros(x.size))


def _linear_over(x: Variable, domain: list[Constraint], point: Array, rng: Generator) -> Entry:
    costs, matrix = rng.uniform(-1, 1, x.size), _uniform_matrix(-(-x.size // 7), x.size, rng)
    problem = Problem(x @ costs, [*domain, matrix @ x == matrix @ point])
    return Entry(problem, rng.uniform(0, 1, x.size), feasible_point=point)


def _uniform_matrix(rows: int, columns: int, generator: Generator) -> Array:
    require_memory(16.0 * rows * columns, f"a random {rows:,} × {columns:,} matrix")
    return generator.uniform(-1, 1, (rows, columns))
