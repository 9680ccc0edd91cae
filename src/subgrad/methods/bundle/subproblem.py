"""The step: minimise the cutting-plane model plus |d|² / 2t within the cuts and the bounds.

A warm-started active-set method solves the dual, which has a multiplier for each cut; those of
one term of the objective sum to 1. The bounds have no multipliers. They clip the step, which
makes the dual piecewise quadratic, and an exact line search passes any number of them at once.

`factor` holds R, upper triangular, with RᵀR = G W Gᵀ + E S Eᵀ + ridge. G are the active cuts, W
the weights of the free variables, E marks each cut's term, and the shifts S make the matrix
definite without changing it where the multipliers sum to 1. Beyond column `edge` it holds R⁻ᵀE,
and beyond row `edge` workspace. Residuals come from the cuts themselves, so an inexact factor
costs iterations and not accuracy.
"""

import math

from numba import uint64

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel
from subgrad.methods.bundle.tables import (
    ACTIVE,
    ACTIVES,
    COLUMN,
    COUNTS,
    CUTS,
    DIRECTION,
    EQUALITY,
    FREE,
    GROUP,
    LEVEL,
    LOWER,
    MODEL,
    MULTIPLIER,
    NORM,
    POSITION,
    SCRATCH,
    SHIFT,
    SIZE,
    SLACK,
    SLOPE,
    STALE,
    STEP,
    TERMS,
    UNCLIPPED,
    UPPER,
    VALUE,
    WEIGHT,
)  # fmt: skip

# With RAY the constraints seem to conflict, and DIRECTION holds the weights that show it.
SOLVED, UNFINISHED, RAY = range(3)

_RIDGE = 1e-14  # lets dependent cuts be active together, until the ratio test drops one
_LONGEST = 1e6  # Newton steps; a dual that rises for so long is taken to rise for ever
_ACCURACY = 0.01  # a cut may exceed the model by this share of the predicted decrease


@inlined
def _dot(a: Array, i: int, b: Array, j: int, start: int, stop: int) -> float:
    total = 0.0
    # Unsigned indices need no check for wrapping, which would prevent SIMD.
    for c in range(uint64(start), uint64(stop)):
        total += a[i, c] * b[j, c]
    return total


@inlined
def _add_multiple(a: Array, i: int, times: float, b: Array, j: int, start: int, stop: int) -> None:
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
        _add_multiple(book, row, -book[row, a], factor, a, a + 1, k)


@inlined
def _append(cuts: Array, space: Array, book: Array, index: Indices, factor: Array, k: int) -> None:
    """Extend the factor to the cut in position k."""
    edge, n = cuts.shape
    cut = index[ACTIVE, k]
    group = index[GROUP, cut]
    shift = book[SHIFT, group] if group >= 0 else 0.0
    for i in range(n):
        space[SCRATCH, i] = space[FREE, i] * cuts[cut, i]
    for a in range(k + 1):
        other = index[ACTIVE, a]
        book[COLUMN, a] = _dot(cuts, other, space, SCRATCH, 0, n)
        book[COLUMN, a] += shift * (index[GROUP, other] == group)
    _solve_transposed(factor, book, COLUMN, k)
    square = max(book[COLUMN, k] - _dot(book, COLUMN, book, COLUMN, 0, k), 0.0)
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
def _remove(index: Indices, factor: Array, position: int, k: int) -> None:
    index[POSITION, index[ACTIVE, position]] = -1
    for a in range(k):
        for c in range(uint64(max(position, a - 1)), uint64(k - 1)):
            factor[a, c] = factor[a, c + uint64(1)]
    for a in range(position, k - 1):
        index[ACTIVE, a] = index[ACTIVE, a + 1]
        index[POSITION, index[ACTIVE, a]] = a
        _rotate(factor, a, a + 1, 1.0, k - 1, index[COUNTS, TERMS])


@inlined
def _clip_step(cuts: Array, space: Array, index: Indices, factor: Array, k: int) -> float:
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
def _newton_direction(book: Array, index: Indices, factor: Array, edge: int, k: int) -> None:
    """Turn the residuals in DIRECTION into a direction that keeps each term's sum."""
    _solve_transposed(factor, book, DIRECTION, k)
    for row in range(edge, len(factor)):
        for a in range(k):
            factor[row, a] = factor[a, row]
        for other in range(edge, row):
            share = _dot(factor, row, factor, other, 0, k) / factor[other, other]
            _add_multiple(factor, row, -share, factor, other, 0, k)
        factor[row, row] = _dot(factor, row, factor, row, 0, k)
        share = _dot(book, DIRECTION, factor, row, 0, k) / factor[row, row]
        _add_multiple(book, DIRECTION, -share, factor, row, 0, k)
    for a in range(k - 1, -1, -1):
        book[DIRECTION, a] -= _dot(factor, a, book, DIRECTION, a + 1, k)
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


@inlined
def _combine(cuts: Array, space: Array, book: Array, index: Indices, k: int) -> None:
    """Add up the active cuts, weighted by DIRECTION, in SLOPE."""
    n = cuts.shape[1]
    for i in range(n):
        space[SLOPE, i] = 0.0
    for a in range(k):
        _add_multiple(space, SLOPE, book[DIRECTION, a], cuts, index[ACTIVE, a], 0, n)


@inlined
def _search_line(space: Array, ascent: float, limit: float) -> float:
    """Maximise the dual along DIRECTION, by Newton's method on its piecewise linear slope."""
    low, high = 0.0, math.inf
    length = min(1.0, limit)
    for _ in range(200):
        slope, curvature = ascent, 0.0
        for i in range(space.shape[1]):
            rate = space[WEIGHT, i] * space[SLOPE, i]
            unclipped = space[UNCLIPPED, i] - length * rate
            step = min(max(unclipped, space[LOWER, i]), space[UPPER, i])
            slope += space[SLOPE, i] * (step - space[STEP, i])
            curvature += rate * space[SLOPE, i] * (step == unclipped)
        if (slope > 0.0 and length == limit) or abs(slope) <= 1e-3 * ascent:
            return length
        low, high = (length, high) if slope > 0.0 else (low, length)
        length += slope / curvature
        length = min(length if low < length < high else 0.5 * (low + high), limit)
    return low


@inlined
def _price_active(cuts: Array, space: Array, book: Array, index: Indices, k: int) -> float:
    """Evaluate the active cuts and the model at the step. Returns the error the model may have."""
    for term in range(index[COUNTS, TERMS]):
        book[MODEL, term] = 0.0
    total = 0.0
    for a in range(k):
        cut = index[ACTIVE, a]
        book[VALUE, cut] = book[LEVEL, cut] + _dot(cuts, cut, space, STEP, 0, cuts.shape[1])
        total += book[MULTIPLIER, cut] * book[VALUE, cut] * (index[GROUP, cut] >= 0)
        if index[GROUP, cut] >= 0:
            book[MODEL, index[GROUP, cut]] += book[MULTIPLIER, cut] * book[VALUE, cut]
    return _ACCURACY * abs(total) / index[COUNTS, TERMS]


@inlined
def _price(
    cuts: Array, space: Array, book: Array, index: Indices, k: int, length: float, slack: float
) -> tuple[int, bool]:
    """Put the residuals in DIRECTION. Returns the cut to add, or -1, and whether they vanish.

    An infinite `slack` leaves the inactive cuts alone.
    """
    model_error = _price_active(cuts, space, book, index, k)
    entering, worst, is_balanced = -1, 0.0, True
    for cut in range(index[COUNTS, CUTS]):
        position, group = index[POSITION, cut], index[GROUP, cut]
        if position < 0:
            if slack == math.inf:
                continue
            book[VALUE, cut] = book[LEVEL, cut] + _dot(cuts, cut, space, STEP, 0, cuts.shape[1])
        residual, norm = book[VALUE, cut], math.sqrt(book[NORM, cut])
        allowed = 1e-15 * (abs(book[LEVEL, cut]) + norm * length)
        if group >= 0:
            residual -= book[MODEL, group]
            allowed += model_error
            norm += math.sqrt(book[SHIFT, group])
        else:
            allowed += 1e-15 * book[SIZE, cut] + (slack * book[SLACK, cut] if position < 0 else 0.0)
        excess = abs(residual) if position >= 0 or group == EQUALITY else residual
        if position >= 0:
            book[DIRECTION, position] = residual
            is_balanced &= excess <= allowed
        elif excess > allowed and excess > worst * norm:
            entering, worst = cut, excess / max(norm, 1e-300)
            book[DIRECTION, k] = residual
    return entering, is_balanced


@inlined
def _refresh_shifts(book: Array, index: Indices, k: int) -> None:
    """Keep each term's shift near the size of its cuts, or it would swamp their differences."""
    for term in range(index[COUNTS, TERMS]):
        norm = 0.0
        for a in range(k):
            cut = index[ACTIVE, a]
            norm += book[MULTIPLIER, cut] * math.sqrt(book[NORM, cut]) * (index[GROUP, cut] == term)
        if norm > 0.0 and not 1e-3 < book[SHIFT, term] / norm**2 < 30.0:
            book[SHIFT, term] = 0.3 * norm**2
            index[COUNTS, STALE] = 1


@inlined
def _ratio_test(book: Array, index: Indices, k: int, t: float) -> tuple[float, int]:
    """How far the multipliers can go, and the position of the one that reaches 0, or -1."""
    limit, leaving = _LONGEST, -1
    for a in range(k):
        cut = index[ACTIVE, a]
        room = t * book[MULTIPLIER, cut]
        if index[GROUP, cut] != EQUALITY and room < -limit * book[DIRECTION, a]:
            limit, leaving = -room / book[DIRECTION, a], a
    return limit, leaving


@inlined
def _move(space: Array, book: Array, index: Indices, k: int, length: float, t: float) -> None:
    # The step is updated, not recomputed: that keeps it accurate when the cuts nearly cancel.
    for i in range(space.shape[1]):
        space[UNCLIPPED, i] -= length * space[WEIGHT, i] * space[SLOPE, i]
    for a in range(k):
        cut = index[ACTIVE, a]
        moved = book[MULTIPLIER, cut] + length / t * book[DIRECTION, a]
        book[MULTIPLIER, cut] = moved if index[GROUP, cut] == EQUALITY else max(moved, 0.0)


@kernel("i8(f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], f8[:, ::1], f8, f8, i8)")
def solve(
    cuts: Array,
    space: Array,
    book: Array,
    index: Indices,
    factor: Array,
    t: float,
    slack: float,
    budget: int,
) -> int:
    """Take up to `budget` iterations. A constraint's cut may be violated by `slack` × SLACK."""
    edge, n = cuts.shape
    k = factored = index[COUNTS, ACTIVES]
    _refresh_shifts(book, index, k)
    for a in range(k):
        book[DIRECTION, a] = book[MULTIPLIER, index[ACTIVE, a]]
    _combine(cuts, space, book, index, k)
    for i in range(n):
        space[UNCLIPPED, i] = -t * space[WEIGHT, i] * space[SLOPE, i]
    was_blocked, refinements = False, 0
    for iteration in range(budget):
        length = _clip_step(cuts, space, index, factor, k)
        leeway = math.inf if was_blocked else slack
        entering, is_balanced = _price(cuts, space, book, index, k, length, leeway)
        factored = 0 if index[COUNTS, STALE] else k
        if entering >= 0 and (is_balanced or iteration > 0):
            index[ACTIVE, k] = entering
            k, refinements = k + 1, 0
        for a in range(factored, k):
            _append(cuts, space, book, index, factor, a)
        index[COUNTS, STALE], index[COUNTS, ACTIVES] = 0, k
        if entering < 0 and not was_blocked:
            refinements += 1
            if is_balanced or refinements > 50:
                return SOLVED
        for a in range(k):
            book[COLUMN, a] = book[DIRECTION, a]
        _newton_direction(book, index, factor, edge, k)
        ascent, was_blocked = _dot(book, COLUMN, book, DIRECTION, 0, k), False
        if not ascent > 0.0:
            refinements += 20
            continue
        limit, leaving = _ratio_test(book, index, k, t)
        _combine(cuts, space, book, index, k)
        length = _search_line(space, ascent, limit)
        if length == limit and leaving < 0:
            return RAY
        _move(space, book, index, k, length, t)
        if length == limit:
            book[MULTIPLIER, index[ACTIVE, leaving]] = 0.0
            _remove(index, factor, leaving, k)
            k, was_blocked = k - 1, True
            index[COUNTS, ACTIVES] = k
    return UNFINISHED
