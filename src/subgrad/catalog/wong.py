"""Wong2 and Wong3: minimax problems with linear rows (Lukšan and Vlček, report V-798, 2000)."""

import numpy as np

from subgrad.catalog.entry import Entry
from subgrad.model.atoms.piecewise import maximum
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem

_START = (2, 3, 5, 5, 1, 2, 7, 3, 6, 10, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3)


def wong2() -> Entry:
    """The largest of 6 quadratics in 10 variables, under 3 linear rows."""
    x = Variable(10)
    base, pieces, rows = _first_ten(x)
    return _minimax(x, base + 45, pieces, rows, optimum=24.3062091)


def wong3() -> Entry:
    """The largest of 14 polynomials in 20 variables, under 4 linear rows."""
    x = Variable(20)
    base, pieces, rows = _first_ten(x)
    x1, x2, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20 = x[0], x[1], *x[10:]
    base += (x11 - 9) ** 2 + 10 * (x12 - 1) ** 2 + 5 * (x13 - 7) ** 2 + 4 * (x14 - 14) ** 2
    base += 27 * (x15 - 1) ** 2 + x16**4 + (x17 - 2) ** 2 + 13 * (x18 - 2) ** 2
    base += (x19 - 3) ** 2 + x20**2 + 95
    pieces += [
        x1**2 + 15 * x11 - 8 * x12 - 28,
        4 * x1 + 9 * x2 + 5 * x13**2 - 9 * x14 - 87,
        3 * x1 + 4 * x2 + 3 * (x13 - 6) ** 2 - 14 * x14 - 10,
        14 * x1**2 + 35 * x15 - 79 * x16 - 92,
        15 * x2**2 + 11 * x15 - 61 * x16 - 54,
        5 * x1**2 + 2 * x2 + 9 * x17**4 - x18 - 68,
        x1**2 - x2 + 19 * x19 - 20 * x20 + 19,
        7 * x1**2 + 5 * x2**2 + x19**2 - 30 * x20,
    ]
    return _minimax(x, base, pieces, [*rows, x1 + x2 + 4 * x11 - 21 * x12], optimum=133.728276)


def _first_ten(x: Variable) -> tuple[Expression, list[Expression], list[Expression]]:
    """The terms that both problems share. Cross products are written as completed squares."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x[:10]
    base = (x1 + x2 / 2) ** 2 + 0.75 * x2**2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2
    base += 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2 + 2 * (x6 - 1) ** 2 + 5 * x7**2
    base += 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2
    pieces = [
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        (x1 - x2) ** 2 + (x2 - 4) ** 2 - 8 + 14 * x5 - 6 * x6,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    rows = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
    ]
    return base, pieces, rows


def _minimax(
    x: Variable, base: Expression, pieces: list[Expression], rows: list[Expression], optimum: float
) -> Entry:
    problem = Problem(base + 10 * maximum(0, *pieces), [row <= 0 for row in rows])
    start = np.array(_START[: x.size], dtype=np.float64)
    return Entry(problem, start, optimum, feasible_point=start.copy())
