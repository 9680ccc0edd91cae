"""The kernels of the dense metric. `cuts` holds the slopes in the coordinates of `basis`."""

import math

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel

# isort: off
from subgrad.methods.bundle.tables import (
    BULK, CHANGE, COUNTS, CUTS, NORM, SCRATCH, STALE, TABLES,
)  # fmt: skip


@inlined
def _transform(vectors: Array, row: int, basis: Array, out: Array, target: int) -> float:
    square = 0.0
    for j in range(len(basis)):
        out[target, j] = 0.0
    for i in range(len(basis)):
        entry = vectors[row, i]
        for j in range(len(basis)):
            out[target, j] += entry * basis[i, j]
    for j in range(len(basis)):
        square += out[target, j] ** 2
    return square


@kernel("f8(f8[:, ::1], i8, f8[:, ::1], f8[:, ::1])")
def transform(slopes: Array, slot: int, basis: Array, cuts: Array) -> float:
    """Write a cut in the coordinates of `basis`, and return its squared length there."""
    return _transform(slopes, slot, basis, cuts, slot)


@inlined
def _contract(vectors: Array, row: int, space: Array, share: float) -> float:
    along = square = 0.0
    for j in range(space.shape[1]):
        along += vectors[row, j] * space[SCRATCH, j]
    for j in range(space.shape[1]):
        vectors[row, j] -= share * along * space[SCRATCH, j]
        square += vectors[row, j] ** 2
    return square


@kernel(f"b1({TABLES}, f8[:, ::1], f8)")
def dilate(
    cuts: Array,
    points: Array,
    book: Array,
    index: Indices,
    space: Array,
    basis: Array,
    ratio: float,
) -> bool:
    """Shorten steps along CHANGE by `ratio`, unless that is only rounding."""
    is_real = False
    for i in range(len(basis)):
        is_real |= abs(points[CHANGE, i]) > 1e-12 * points[BULK, i]
    square = _transform(points, CHANGE, basis, space, SCRATCH)
    if not (is_real and 0.0 < square < math.inf):
        return False
    share = (1.0 - ratio) / square
    for i in range(len(basis)):
        _contract(basis, i, space, share)
    for cut in range(index[COUNTS, CUTS]):
        book[NORM, cut] = _contract(cuts, cut, space, share)
    index[COUNTS, STALE] = 1
    return True
