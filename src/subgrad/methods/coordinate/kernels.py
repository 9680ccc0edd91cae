"""Sweeps of coordinate descent. They compile when a fit first needs them."""

import numpy as np
from numba import types

from subgrad.arrays import Array
from subgrad.compiled import inlined, kernel

_GIVEN = types.Array(types.float64, 1, "C", readonly=True)
_INDICES = types.Array(types.uint32, 1, "C", readonly=True)
_OWN, _PLACES = types.float64[::1], types.int64[::1]
_MATRIX = (_PLACES, _INDICES, _GIVEN)
# A primal step must gain this share of what its linear model promises, within so many halvings.
_ARMIJO, _MOST_HALVINGS = 0.01, 30


@inlined
def _shuffle(order: Array, count: int, state: int) -> int:
    """Fisher and Yates's shuffle, by a linear congruential generator."""
    for k in range(count - 1):
        state = (state * 1664525 + 1013904223) & 0xFFFFFFFF
        other = k + ((state * (count - k)) >> 32)
        order[k], order[other] = order[other], order[k]
    return state


@kernel(
    types.int64(
        *_MATRIX, *[_GIVEN] * 6, _OWN, _PLACES, _OWN, _OWN, _OWN, types.float64, types.int64,
        types.int64,
    )
)  # fmt: skip
def dual_sweeps(
    starts: Array, indices: Array, data: Array, scale: Array, column: Array, offset: Array,
    low: Array, high: Array, softness: Array, squares: Array, order: Array, y: Array, v: Array,
    intercept: Array, target: float, most_work: int, state: int,
) -> int:  # fmt: skip
    """Sweep the rows in `order` until their gaps add up to `target`. Return the entries read.

    `intercept` holds b and ρ. A row whose y presses hard on a limit is left out of later sweeps.
    """
    count, work, pressure = len(order), 0, np.inf
    b, rho, excess = intercept[0], intercept[1], 0.0
    for i in range(len(y)):
        excess += column[i] * y[i]
    while count and work < most_work:
        state = _shuffle(order, count, state)
        gap, largest, kept = 0.0, 0.0, 0
        for k in range(count):
            i = order[k]
            first, last = np.uint64(starts[i]), np.uint64(starts[i + 1])
            product = 0.0
            for p in range(first, last):
                product += data[p] * v[indices[p]]
            work += starts[i + 1] - starts[i] + 1
            r = scale[i] * product + column[i] * (b - rho * excess) + offset[i]
            slope = r - softness[i] * y[i]
            is_held = (y[i] <= low[i] and slope <= 0) or (y[i] >= high[i] and slope >= 0)
            if not (is_held and abs(slope) > pressure):
                order[kept] = i
                kept += 1
            if is_held or slope == 0:
                continue
            largest = max(largest, abs(slope))
            best = min(max(r / softness[i], low[i]), high[i])
            gap += (best - y[i]) * (r - softness[i] * (best + y[i]) / 2)
            curvature = squares[i] + rho * column[i] ** 2 + softness[i]
            moved = min(max(y[i] + slope / curvature, low[i]), high[i])
            change, y[i] = moved - y[i], moved
            excess += change * column[i]
            change *= scale[i]
            for p in range(first, last):
                v[indices[p]] -= change * data[p]
        count, pressure = kept, largest
        b -= rho * excess
        if not gap > target:
            break
    intercept[0] = b
    return work


@kernel(types.void(*_MATRIX, _OWN))
def row_squares(starts: Array, indices: Array, data: Array, squares: Array) -> None:
    for i in range(len(squares)):
        total = 0.0
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += data[p] * data[p]
        squares[i] = total


@kernel(
    types.int64(
        *_MATRIX, types.float64, _GIVEN, _GIVEN, _PLACES, _OWN, _OWN, types.float64, types.int64,
        types.int64,
    )
)  # fmt: skip
def primal_sweeps(
    starts: Array, indices: Array, data: Array, floor: float, penalty: Array, squares: Array,
    order: Array, v: Array, r: Array, target: float, most_work: int, state: int,
) -> int:  # fmt: skip
    """Newton steps in single columns, on Σ penalty |v| + Σ max(r, floor)² / 2.

    `floor` is 0 or -inf. Sweeps go on until no column violates its condition by over `target`.
    """
    count, work, pressure = len(order), 0, np.inf
    while count and work < most_work:
        state = _shuffle(order, count, state)
        largest, kept = 0.0, 0
        for k in range(count):
            j = order[k]
            first, last = np.uint64(starts[j]), np.uint64(starts[j + 1])
            slope, curvature = 0.0, 0.0
            for p in range(first, last):
                own = r[indices[p]]
                entry = data[p] * (own > floor)
                slope += entry * own
                curvature += entry * entry
            work += starts[j + 1] - starts[j] + 1
            spare = penalty[j] - abs(slope)
            if v[j] != 0 or spare <= pressure:
                order[kept] = j
                kept += 1
            if (v[j] == 0 and spare >= 0) or squares[j] == 0:
                continue
            largest = max(largest, -spare if v[j] == 0 else abs(slope + np.sign(v[j]) * penalty[j]))
            curvature = curvature if curvature > 0 else squares[j]
            free = v[j] - slope / curvature
            step = np.sign(free) * max(abs(free) - penalty[j] / curvature, 0.0) - v[j]
            for _ in range(_MOST_HALVINGS):
                # The loss rises by slope · step and a remainder of at most step² squares / 2.
                promise = slope * step + penalty[j] * (abs(v[j] + step) - abs(v[j]))
                allowed, remainder = (_ARMIJO - 1) * promise, 0.0
                if step * step * squares[j] / 2 <= allowed or promise >= 0:
                    break
                for p in range(first, last):
                    own = r[indices[p]]
                    moved = own + step * data[p]
                    before, after = max(own, floor), max(moved, floor)
                    remainder += (after - before) ** 2 / 2 + before * (after - moved)
                if remainder <= allowed:
                    break
                step /= 2
            for p in range(first, last):
                r[indices[p]] += step * data[p]
            v[j] += step
        count, pressure = kept, largest
        if not largest > target:
            break
    return work
