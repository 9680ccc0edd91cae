"""The work of a step on the cuts, other than the subproblem.

`slopes` are in the model's coordinates, so no error in the metric can reach a certificate.
"""

import math

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel

# isort: off
from subgrad.methods.bundle.tables import (
    ACTIVE, ACTIVES, AGGREGATE, AT_CENTRE, AT_TRIAL, BULK, CEILING, CENTRE, CHANGE, COUNTS, CUTS,
    EXCUSED, FIRST_LINEAR, FLOOR, GROUP, LARGEST_SIZE, LEVEL, MOVE, MULTIPLIER, NOISE, POSITION,
    PRECISION, RELATIVE_NOISE, SCALE, SIZE, SLACK, SOURCE, STEEPEST, STEP, TABLES, TERMS, TRIAL,
    USED, VALUE, WEIGHT,
)  # fmt: skip

ROUNDING, SINGLE_ROUNDING = 2.0**-52, 2.0**-23
_CANCELLED = 16 * ROUNDING  # a sum this small beside its terms is zero
_FAR = 1e9  # the wider of the two boxes in which a gap is measured, over the narrower


@inlined
def _note_excess(sheet: Array, row: int, excess: float, size: float) -> bool:
    """Record that a cut exceeds a value of its row. True if that is a lot for noise."""
    if not excess > 1e-13 * size:
        return False
    sheet[NOISE, row] = max(sheet[NOISE, row], excess)
    sheet[RELATIVE_NOISE, row] = max(sheet[RELATIVE_NOISE, row], excess / size)
    return excess > max(1e-3 * size, sheet[EXCUSED, row])


@kernel("i8(f8[:, ::1], i8[:, ::1], f8)")
def free_slot(book: Array, index: Indices, now: float) -> int:
    """An empty slot, or the inactive cut unused for longest before `now`, or -1."""
    if index[COUNTS, CUTS] < book.shape[1] - 1:
        return index[COUNTS, CUTS]
    slot = -1
    for cut in range(index[COUNTS, CUTS]):
        if index[POSITION, cut] < 0 and book[USED, cut] < now:
            slot, now = cut, book[USED, cut]
    return slot


@kernel(f"i8({TABLES}, f8[::1], i8, i8, i8, f8, f8)")
def store(
    slopes: Array,
    points: Array,
    book: Array,
    index: Indices,
    sheet: Array,
    slope: Array,
    slot: int,
    row: int,
    group: int,
    base: float,
    now: float,
) -> int:
    """Keep the cut of `row` at TRIAL. Returns -1 if it is not finite, 1 if it is suspect."""
    rise, travel, size, largest = 0.0, 0.0, abs(sheet[AT_TRIAL, row]), 0.0
    fits_single, is_short, extent = True, True, 0.0
    for i in range(len(slope)):
        rise += slope[i] * points[MOVE, i]
        travel += abs(slope[i] * points[MOVE, i])
        size += abs(slope[i] * points[TRIAL, i])
        largest += abs(slope[i])
        extent += abs(points[TRIAL, i]) + abs(points[MOVE, i])
        fits_single &= np.float32(slope[i]) == slope[i]
        is_short &= np.floor(256.0 * slope[i]) == 256.0 * slope[i]
    size += travel
    if not size + largest < 1e140:
        return -1
    for i in range(len(slope)):
        slopes[slot, i] = slope[i]
    for a in range(index[COUNTS, ACTIVES]):
        cut = index[ACTIVE, a]
        if index[SOURCE, cut] == row:
            weight = book[MULTIPLIER, cut]
            for i in range(len(slope)):
                points[CHANGE, i] += weight * (slope[i] - slopes[cut, i])
    # Variables that are 0 but for rounding do not make their row a tiny one.
    least_size = 1e-4 * largest * extent / len(slope)
    sheet[LARGEST_SIZE, row] = max(sheet[LARGEST_SIZE, row], size, least_size)
    level = sheet[AT_CENTRE, row]
    if row < index[COUNTS, FIRST_LINEAR]:
        if fits_single and not is_short:  # whole numbers and halves are exact in any type
            sheet[PRECISION, row] = SINGLE_ROUNDING
        # Lowered by its rounding error, so that a cut made nearby replaces one made far away.
        level = sheet[AT_TRIAL, row] - rise - 2.0 * ROUNDING * size - sheet[PRECISION, row] * travel
    book[LEVEL, slot], book[VALUE, slot] = level - base, sheet[AT_TRIAL, row] - base
    book[SIZE, slot], book[USED, slot], book[MULTIPLIER, slot] = size, now, 0.0
    book[SLACK, slot] = min(sheet[SCALE, row], sheet[LARGEST_SIZE, row])
    index[GROUP, slot], index[SOURCE, slot] = group, row
    index[COUNTS, CUTS] = max(index[COUNTS, CUTS], slot + 1)
    return _note_excess(sheet, row, level - sheet[AT_CENTRE, row], size)


@kernel(f"i8({TABLES}, f8[:, ::1], b1)")
def compare(
    slopes: Array,
    points: Array,
    book: Array,
    index: Indices,
    sheet: Array,
    terms: Array,
    recentre: bool,
) -> int:
    """Test every cut against its row at TRIAL, and with `recentre` make that the centre.

    `terms` holds the terms' values, as `sheet` does the rows'. Returns a row that is suspected
    of not being convex, or -1.
    """
    suspect = -1
    for cut in range(index[COUNTS, CUTS]):
        rise, travel, size = 0.0, 0.0, 0.0
        for i in range(slopes.shape[1]):
            rise += slopes[cut, i] * points[MOVE, i]
            travel += abs(slopes[cut, i] * points[MOVE, i])
            size += abs(slopes[cut, i] * points[TRIAL, i])
        row, group = index[SOURCE, cut], index[GROUP, cut]
        actual = sheet[AT_TRIAL, row]
        size += abs(actual)
        value = actual
        if row < index[COUNTS, FIRST_LINEAR]:
            value = book[LEVEL, cut] + rise
            value -= sheet[PRECISION, row] * travel + ROUNDING * abs(book[LEVEL, cut])
            if group >= 0:
                value += terms[AT_CENTRE, group] - terms[AT_TRIAL, group]
                actual -= terms[AT_TRIAL, group]
            size = max(size, book[SIZE, cut])
            if _note_excess(sheet, row, value - actual, size + travel):
                suspect = row
        if recentre:
            book[LEVEL, cut], book[SIZE, cut] = value, size
    for row in range(sheet.shape[1] if recentre else 0):
        sheet[AT_CENTRE, row] = sheet[AT_TRIAL, row]
    for term in range(terms.shape[1] if recentre else 0):
        terms[AT_CENTRE, term] = terms[AT_TRIAL, term]
    for i in range(points.shape[1] if recentre else 0):
        points[CENTRE, i] = points[TRIAL, i]
    return suspect


@inlined
def _aggregate(slopes: Array, points: Array, book: Array, index: Indices, now: float) -> None:
    """Mark the active cuts as used, make each term's multipliers sum to 1, and add the cuts up."""
    k = index[COUNTS, ACTIVES]
    for term in range(index[COUNTS, TERMS]):
        total = 0.0
        for a in range(k):
            total += book[MULTIPLIER, index[ACTIVE, a]] * (index[GROUP, index[ACTIVE, a]] == term)
        for a in range(k):
            if index[GROUP, index[ACTIVE, a]] == term:
                book[MULTIPLIER, index[ACTIVE, a]] /= total
    for i in range(points.shape[1]):
        points[AGGREGATE, i] = points[BULK, i] = points[STEEPEST, i] = points[CHANGE, i] = 0.0
    for a in range(k):
        cut = index[ACTIVE, a]
        book[USED, cut], weight = now, book[MULTIPLIER, cut]
        for i in range(points.shape[1]):
            points[AGGREGATE, i] += weight * slopes[cut, i]
            points[BULK, i] += abs(weight * slopes[cut, i])
            points[STEEPEST, i] = max(points[STEEPEST, i], abs(slopes[cut, i]))


@kernel(f"UniTuple(f8, 6)({TABLES}, f8)")
def certify(
    slopes: Array, points: Array, book: Array, index: Indices, sheet: Array, now: float
) -> tuple[float, float, float, float, float, float]:
    """What the aggregate cut proves: the fields of a `Certificate`."""
    _aggregate(slopes, points, book, index, now)
    error = noise = size = precision = origins = 0.0
    for a in range(index[COUNTS, ACTIVES]):
        cut = index[ACTIVE, a]
        weight, row = book[MULTIPLIER, cut], index[SOURCE, cut]
        error -= weight * book[LEVEL, cut]
        noise += abs(weight) * min(sheet[NOISE, row], sheet[RELATIVE_NOISE, row] * book[SIZE, cut])
        size += abs(weight * sheet[AT_CENTRE, row])
        origins += abs(weight) * book[SIZE, cut]
        precision = max(precision, sheet[PRECISION, row])
    square = 0.0
    for i in range(points.shape[1]):
        square += points[CENTRE, i] ** 2
    least_radius = max(1.0, math.sqrt(square / points.shape[1]))
    near = far = anywhere = spread = 0.0
    for i in range(points.shape[1]):
        x, slope = points[CENTRE, i], points[AGGREGATE, i]
        radius = max(least_radius, abs(x))
        size += points[BULK, i] * abs(x)
        spread += points[BULK, i] * radius
        if abs(slope) > _CANCELLED * points[BULK, i]:
            room = x - points[FLOOR, i] if slope > 0.0 else points[CEILING, i] - x
            near += abs(slope) * min(room, radius)
            # A slope that nothing opposes may go on for any distance, however slight it is.
            is_opposed = abs(slope) < 0.5 * max(points[BULK, i], 1e-3 * points[STEEPEST, i])
            far += abs(slope) * (min(room, _FAR * radius) if is_opposed else room)
            anywhere += abs(slope) * room
    # A cut that noise has lifted above the centre must not cancel the allowance for that noise.
    near, far = max(error + near, 0.0) + noise, max(error + far, 0.0) + noise
    # A slope taken as cancelled may act over the whole way back from a distant centre.
    anywhere += error + noise + precision * size + 4.0 * _CANCELLED * (size + origins)
    return near, far, anywhere, noise, ROUNDING * size, spread


@kernel("f8(f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def place_trial(points: Array, space: Array, basis: Array) -> float:
    """Turn the step into TRIAL and MOVE, and return its squared length in the metric.

    An empty `basis` stands for the identity.
    """
    square = 0.0
    for i in range(points.shape[1]):
        square += space[STEP, i] ** 2 / space[WEIGHT, i]
        move = 0.0 if len(basis) else space[STEP, i]
        for j in range(len(basis)):
            move += basis[i, j] * space[STEP, j]
        points[MOVE, i] = move
        points[TRIAL, i] = points[CENTRE, i] + move
    return square


@kernel("b1(f8[:, ::1], f8)")
def settle_trial(points: Array, share: float) -> bool:
    """Take a share of MOVE, onto any bound that it passes or nearly meets. True if TRIAL moved."""
    has_changed = False
    for i in range(points.shape[1]):
        x = points[TRIAL, i] if share == 1.0 else points[CENTRE, i] + share * points[MOVE, i]
        nearly = 1e-13 * share * abs(points[MOVE, i])
        x = points[FLOOR, i] if x < points[FLOOR, i] + nearly else x
        x = points[CEILING, i] if x > points[CEILING, i] - nearly else x
        has_changed |= x != points[TRIAL, i]
        points[TRIAL, i], points[MOVE, i] = x, x - points[CENTRE, i]
    return has_changed
