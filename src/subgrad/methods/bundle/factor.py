"""The Cholesky factor of the subproblem's active cuts, updated as they come and go.

`factor` holds R, upper triangular, with RᵀR = G W Gᵀ + E S Eᵀ + ridge. G are the active cuts, W
the weights of the free variables, E marks each cut's term, and the shifts S make the matrix
definite without changing it where the multipliers sum to 1. Beyond column `edge` it holds R⁻ᵀE,
and beyond row `edge` workspace. Residuals come from the cuts themselves, so an inexact factor
costs iterations and not accuracy.

These are compiled into `subproblem.solve`, whose cache does not notice a change to this file.
"""

import math

from numba import uint64

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined

# isort: off
from subgrad.methods.bundle.tables import (
    ACTIVE, COLUMN, COUNTS, DIRECTION, FREE, GROUP, LOWER, MULTIPLIER, NORM, POSITION, SCRATCH,
    SHIFT, STALE, STEP, TERMS, UNCLIPPED, UPPER, WEIGHT,
)  # fmt: skip

_RIDGE = 1e-14  # lets dependent cuts be active together, until the ratio test drops one


@inlined
def dot(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> float:
    total = 0.0
    # Unsigned indices need no check for wrapping, which would prevent SIMD.
    for c in range(uint64(start), uint64(stop)):
        total += a[i, c] * b[j, c]
    return total


@inlined
def add_multiple(a: Array, i: int, times: float, b: Array, j: int, start: int, stop: int) -> None:
    for c in range(uint64(start), uint64(stop)):
        a[i, c] += times * b[j, c]


@inlined
def _rotate(factor: Array, i: int, j: int, sign: float, stop: int, terms: int) -> bool:
    """Zero factor[j, i] against the diagonal; a negative sign subtracts row j's square."""
    square = factor[i, i] ** 2 + sign * factor[j, i] ** 2
    if square <= 1e-8 * factor[i, i] ** 2:
        return False
    cosine, sine = factor[i, i] / math.sqrt(square), factor[j, i] / math.sqrt(square)
    edge = len(factor) - terms
    for start, end in ((i, stop), (edge, edge + terms)):
        for c in range(uint64(start), uint64(end)):
            top, bottom = factor[i, c], factor[j, c]
            factor[i, c] = cosine * top + sign * sine * bottom
            factor[j, c] = cosine * bottom - sine * top
    return True


@inlined
def _solve_transposed(factor: Array, book: Array, row: int, k: int) -> None:
    for a in range(k):
        book[row, a] /= factor[a, a]
        add_multiple(book, row, -book[row, a], factor, a, a + 1, k)


@inlined
def append_cut(
    cuts: Array, space: Array, book: Array, index: Indices, factor: Array, k: int
) -> None:
    """Extend the factor to the cut in position k."""
    edge, n = cuts.shape
    cut = index[ACTIVE, k]
    group = index[GROUP, cut]
    shift = book[SHIFT, group] if group >= 0 else 0.0
    for i in range(n):
        space[SCRATCH, i] = space[FREE, i] * cuts[cut, i]
    for a in range(k + 1):
        other = index[ACTIVE, a]
        book[COLUMN, a] = dot(cuts, other, space, SCRATCH, 0, n)
        book[COLUMN, a] += shift * (index[GROUP, other] == group)
    _solve_transposed(factor, book, COLUMN, k)
    square = max(book[COLUMN, k] - dot(book, COLUMN, book, COLUMN, 0, k), 0.0)
    size = book[NORM, cut] + shift
    book[COLUMN, k] = math.sqrt(square + _RIDGE * (size if size > 0.0 else 1.0))
    for a in range(k + 1):
        factor[a, k] = book[COLUMN, a]
    for term in range(index[COUNTS, TERMS]):
        entry = 1.0 * (term == group)
        for a in range(k):
            entry -= book[COLUMN, a] * factor[a, edge + term]
        factor[k, edge + term] = entry / book[COLUMN, k]
    index[POSITION, cut] = k


@inlined
def remove_cut(index: Indices, factor: Array, position: int, k: int) -> None:
    index[POSITION, index[ACTIVE, position]] = -1
    for a in range(k):
        for c in range(uint64(max(position, a - 1)), uint64(k - 1)):
            factor[a, c] = factor[a, c + uint64(1)]
    for a in range(position, k - 1):
        index[ACTIVE, a] = index[ACTIVE, a + 1]
        index[POSITION, index[ACTIVE, a]] = a
        _rotate(factor, a, a + 1, 1.0, k - 1, index[COUNTS, TERMS])


@inlined
def clip_step(cuts: Array, space: Array, index: Indices, factor: Array, k: int) -> float:
    """Clip the step, bring the factor in line with the free variables, and return the length."""
    edge, n = cuts.shape
    changes, square = 0, 0.0
    for i in range(n):
        step = min(max(space[UNCLIPPED, i], space[LOWER, i]), space[UPPER, i])
        free = space[WEIGHT, i] if step == space[UNCLIPPED, i] else 0.0
        square += step * step / space[WEIGHT, i]
        changes += free != space[FREE, i]
        space[STEP, i], space[SCRATCH, i], space[FREE, i] = step, free - space[FREE, i], free
    if 8 * changes > n:
        index[COUNTS, STALE] = 1
    for i in range(n if changes else 0):
        if space[SCRATCH, i] != 0.0 and not index[COUNTS, STALE]:
            for a in range(k):
                factor[edge, a] = math.sqrt(space[WEIGHT, i]) * cuts[index[ACTIVE, a], i]
            for c in range(edge, len(factor)):
                factor[edge, c] = 0.0
            sign = math.copysign(1.0, space[SCRATCH, i])
            for a in range(k):
                if not _rotate(factor, a, edge, sign, k, index[COUNTS, TERMS]):
                    index[COUNTS, STALE] = 1
    return math.sqrt(square)


@inlined
def newton_direction(book: Array, index: Indices, factor: Array, edge: int, k: int) -> None:
    """Turn the residuals in DIRECTION into a direction that keeps each term's sum."""
    _solve_transposed(factor, book, DIRECTION, k)
    for row in range(edge, len(factor)):
        for a in range(k):
            factor[row, a] = factor[a, row]
        for other in range(edge, row):
            share = dot(factor, row, factor, other, 0, k) / factor[other, other]
            add_multiple(factor, row, -share, factor, other, 0, k)
        factor[row, row] = dot(factor, row, factor, row, 0, k)
        share = dot(book, DIRECTION, factor, row, 0, k) / factor[row, row]
        add_multiple(book, DIRECTION, -share, factor, row, 0, k)
    for a in range(k - 1, -1, -1):
        book[DIRECTION, a] -= dot(factor, a, book, DIRECTION, a + 1, k)
        book[DIRECTION, a] /= factor[a, a]
    for term in range(index[COUNTS, TERMS]):
        total, heaviest, weight = 0.0, 0, -1.0
        for a in range(k):
            cut = index[ACTIVE, a]
            if index[GROUP, cut] == term:
                total += book[DIRECTION, a]
                if book[MULTIPLIER, cut] > weight:
                    heaviest, weight = a, book[MULTIPLIER, cut]
        book[DIRECTION, heaviest] -= total
