"""Bounds on the variables that linear rows imply."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array

_PROPAGATIONS = 4
_LOOSENING = 1e-9  # of the terms in an implied bound, for their rounding


def implied_bounds(
    matrix: sparse.coo_array, offset: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Bounds that matrix @ x + offset ≤ 0 implies, a row at a time."""
    is_entry = matrix.data != 0.0
    row, column, entry = matrix.row[is_entry], matrix.col[is_entry], matrix.data[is_entry]
    lower, upper = lower.copy(), upper.copy()
    for _ in range(_PROPAGATIONS):
        least = entry * np.where(entry > 0.0, lower[column], upper[column])
        is_open = np.isinf(least)
        least[is_open] = 0.0
        total = offset + np.bincount(row, least, len(offset))
        size = np.abs(offset) + np.bincount(row, np.abs(least), len(offset))
        limit = (least - total[row] + _LOOSENING * size[row]) / entry
        is_known = np.bincount(row, is_open, len(offset))[row] == is_open
        np.minimum.at(upper, column[is_known & (entry > 0.0)], limit[is_known & (entry > 0.0)])
        np.maximum.at(lower, column[is_known & (entry < 0.0)], limit[is_known & (entry < 0.0)])
    return lower, upper
