"""The step: minimise the cutting-plane model plus |d|² / 2t within the cuts and the bounds.

A warm-started active-set method solves the dual, which has a multiplier for each cut; those of
one term of the objective sum to 1. The bounds have no multipliers. They clip the step, which
makes the dual piecewise quadratic, and an exact line search passes any number of them at once.
"""

import math

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel
from subgrad.methods.bundle.factor import (
    add_multiple,
    append_cut,
    clip_step,
    dot,
    newton_direction,
    remove_cut,
)

# isort: off
from subgrad.methods.bundle.tables import (
    ACTIVE, ACTIVES, COLUMN, COUNTS, CUTS, DIRECTION, EQUALITY, GROUP, LEVEL, LOWER, MODEL,
    MULTIPLIER, NORM, POSITION, SHIFT, SIZE, SLACK, SLOPE, STALE, STEP, TERMS, UNCLIPPED, UPPER,
    VALUE, WEIGHT,
)  # fmt: skip

# With RAY the constraints seem to conflict, and DIRECTION holds the weights that show it.
# ROUGH is as near as rounding allows.
SOLVED, ROUGH, UNFINISHED, RAY = range(4)

_LONGEST = 1e6  # Newton steps; a dual that rises for so long is taken to rise for ever
_ACCURACY = 0.01  # a cut may exceed the model by this share of the predicted decrease


@inlined
def _combine(cuts: Array, space: Array, book: Array, index: Indices, k: int) -> None:
    """Add up the active cuts, weighted by DIRECTION, in SLOPE."""
    n = cuts.shape[1]
    for i in range(n):
        space[SLOPE, i] = 0.0
    for a in range(k):
        add_multiple(space, SLOPE, book[DIRECTION, a], cuts, index[ACTIVE, a], 0, n)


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
        book[VALUE, cut] = book[LEVEL, cut] + dot(cuts, cut, space, STEP, 0, cuts.shape[1])
        total += book[MULTIPLIER, cut] * book[VALUE, cut] * (index[GROUP, cut] >= 0)
        if index[GROUP, cut] >= 0:
            book[MODEL, index[GROUP, cut]] += book[MULTIPLIER, cut] * book[VALUE, cut]
    return _ACCURACY * abs(total)


@inlined
def _price(
    cuts: Array,
    space: Array,
    book: Array,
    index: Indices,
    k: int,
    length: float,
    slack: float,
    accuracy: float,
    may_add: bool,
) -> tuple[int, bool]:
    """Put the residuals in DIRECTION. Returns the cut to add, or -1, and whether they vanish."""
    model_error = max(_price_active(cuts, space, book, index, k), accuracy) / index[COUNTS, TERMS]
    entering, worst, is_balanced = -1, 0.0, True
    for cut in range(index[COUNTS, CUTS]):
        position, group = index[POSITION, cut], index[GROUP, cut]
        if position < 0:
            if not may_add:
                continue
            book[VALUE, cut] = book[LEVEL, cut] + dot(cuts, cut, space, STEP, 0, cuts.shape[1])
        residual, norm = book[VALUE, cut], math.sqrt(book[NORM, cut])
        allowed = 1e-15 * (abs(book[LEVEL, cut]) + norm * length)
        if group >= 0:
            residual -= book[MODEL, group]
            allowed += model_error
            norm += math.sqrt(book[SHIFT, group])
        else:
            allowed += 1e-15 * book[SIZE, cut] + slack * book[SLACK, cut] * (
                1.0 if position < 0 else 0.1
            )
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


@kernel("i8(f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], f8[:, ::1], f8, f8, f8, i8)")
def solve(
    cuts: Array,
    space: Array,
    book: Array,
    index: Indices,
    factor: Array,
    t: float,
    slack: float,
    accuracy: float,
    budget: int,
) -> int:
    """Take up to `budget` iterations.

    A constraint's cut may be off by `slack` × SLACK, and the objective's by `accuracy`. Without
    such leeway, copies of a cut that differ by rounding would take turns for ever.
    """
    edge, n = cuts.shape
    k = factored = index[COUNTS, ACTIVES]
    _refresh_shifts(book, index, k)
    for a in range(k):
        book[DIRECTION, a] = book[MULTIPLIER, index[ACTIVE, a]]
    _combine(cuts, space, book, index, k)
    for i in range(n):
        space[UNCLIPPED, i] = -t * space[WEIGHT, i] * space[SLOPE, i]
    was_blocked, refinements, refusals = False, 0, 0
    for iteration in range(budget):
        length = clip_step(cuts, space, index, factor, k)
        entering, is_balanced = _price(
            cuts, space, book, index, k, length, slack, accuracy, not was_blocked
        )
        factored = 0 if index[COUNTS, STALE] else k
        # Adding a cut before the others balance saves iterations, unless it is thrown straight out.
        is_due = iteration > 0 and refinements >= min(refusals // 2, 3)
        is_added = entering >= 0 and (is_balanced or is_due)
        if is_added:
            index[ACTIVE, k] = entering
            k, refinements = k + 1, 0
        for a in range(factored, k):
            append_cut(cuts, space, book, index, factor, a)
        index[COUNTS, STALE], index[COUNTS, ACTIVES] = 0, k
        if not (is_added or was_blocked):
            refinements += 1
            if is_balanced:
                return SOLVED
            if refinements > 50 or refusals > 100:
                return ROUGH
        for a in range(k):
            book[COLUMN, a] = book[DIRECTION, a]
        newton_direction(book, index, factor, edge, k)
        ascent, was_blocked = dot(book, COLUMN, book, DIRECTION, 0, k), False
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
            refusals += is_added and leaving == k - 1
            remove_cut(index, factor, leaving, k)
            k, was_blocked = k - 1, True
            index[COUNTS, ACTIVES] = k
    return UNFINISHED
