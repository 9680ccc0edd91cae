"""Loops over vectors, for compiled code."""

from subgrad.arrays import Array, Indices
from subgrad.structs import Table, subroutine


@subroutine
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@subroutine
def add_multiple(out: Array, times: float, a: Array) -> None:
    for i in range(len(a)):
        out[i] += times * a[i]


@subroutine
def multiply(out: Array, table: Table, rows: Indices, vector: Array) -> None:
    """out = table[rows] @ vector. Four rows at a time share each load of the vector."""
    for first in range(0, len(rows) - 3, 4):
        a, b = table[rows[first]], table[rows[first + 1]]
        c, d = table[rows[first + 2]], table[rows[first + 3]]
        sum_a = sum_b = sum_c = sum_d = 0.0
        for i in range(len(vector)):
            sum_a, sum_b = sum_a + a[i] * vector[i], sum_b + b[i] * vector[i]
            sum_c, sum_d = sum_c + c[i] * vector[i], sum_d + d[i] * vector[i]
        out[first], out[first + 1], out[first + 2], out[first + 3] = sum_a, sum_b, sum_c, sum_d
    for last in range(len(rows) - len(rows) % 4, len(rows)):
        out[last] = dot(vector, table[rows[last]])


@subroutine
def combine(out: Array, weights: Array, table: Table, rows: Indices) -> None:
    """out = weights @ table[rows]."""
    clear(out)
    for first in range(0, len(rows) - 3, 4):
        a, b = table[rows[first]], table[rows[first + 1]]
        c, d = table[rows[first + 2]], table[rows[first + 3]]
        wa, wb, wc, wd = weights[first], weights[first + 1], weights[first + 2], weights[first + 3]
        for i in range(len(out)):
            out[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
    for last in range(len(rows) - len(rows) % 4, len(rows)):
        add_multiple(out, weights[last], table[rows[last]])


@subroutine
def copy(out: Array, a: Array) -> None:
    for i in range(len(a)):
        out[i] = a[i]


@subroutine
def clear(out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0
