"""Least squares with nonnegative unknowns, by Lawson and Hanson's method from a good guess."""

import numpy as np

from subgrad.arrays import Array

_MOST_WORK = 2e9  # multiplications, about a second
_WORK_PER_ENTRY = 10.0  # of one fit, over rows × columns²
_MOST_FITS = 100
_EXACT, _SETTLED = 1e-15, 1e-14  # of the weights: a residual, and a change, that end the search


def nonnegative_fit(matrix: Array, target: Array, guess: Array) -> Array:
    """Improve w ≥ 0 in ``matrix @ w ≈ target``. The columns have unit length."""
    weights, is_used = guess.copy(), guess > 0.0
    work = _WORK_PER_ENTRY * len(matrix) * max(is_used.sum(), 1) ** 2
    for _ in range(int(np.clip(_MOST_WORK / work, 2, _MOST_FITS))):
        # Fitting the residual refines the last fit, which takes it down to rounding.
        change = np.zeros(len(weights))
        change[is_used] = np.linalg.lstsq(matrix[:, is_used], target - matrix @ weights)[0]
        blocking = np.flatnonzero(weights + change < 0.0)
        if len(blocking):
            shares = -weights[blocking] / change[blocking]
            weights = np.maximum(weights + shares.min() * change, 0.0)
            first = blocking[shares.argmin()]
            weights[first], is_used[first] = 0.0, False
            continue
        weights += change
        residual = target - matrix @ weights
        gains = np.where(is_used, 0.0, residual @ matrix)
        if np.abs(residual).max() <= _EXACT * weights.max():
            break
        if gains.max() > 0.0:
            is_used[gains.argmax()] = True
        elif np.abs(change).max() <= _SETTLED * weights.max():
            break
    return weights
