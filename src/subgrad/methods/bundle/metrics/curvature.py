"""A low-rank estimate of a smooth oracle's Hessian, for the proximal term.

From moves s and changes of slope y it builds M = RᵀR by symmetric rank-one updates from 0, the
newest pair first. For a quadratic that is exact on the span of the moves and too small elsewhere.
"""

from collections import deque

import numpy as np

from subgrad.arrays import Array

_MEMORY = 60  # pairs
# Between two points of a quadratic, each one's cut misses the other's value by the same amount.
_MOST_ASYMMETRY = 0.25  # their difference over their sum, for a pair that looks smooth
_LEAST_SMOOTH_SHARE = 0.75  # of the pairs; with fewer the oracle has kinks, and M is 0
_NEW_SHARE = 1e-3  # of yᵀs, that a pair must add
_MOST_GROWTH = 2.0  # no update is steeper than this times the steepest pair


class SecantCurvature:
    def __init__(self, size: int) -> None:
        self._size = size
        self._pairs: deque[tuple[Array, Array] | None] = deque(maxlen=_MEMORY)

    def learn(self, move: Array, change: Array, error: float) -> None:
        """`error` is by how much the cut at the move's start misses the value at its end."""
        total = float(move @ change)
        is_smooth = total > 0.0 and abs(2.0 * error - total) <= _MOST_ASYMMETRY * total
        self._pairs.appendleft((move, change) if is_smooth else None)

    def root(self) -> Array:
        pairs, root = [pair for pair in self._pairs if pair], np.zeros((0, self._size))
        if not pairs or len(pairs) < _LEAST_SMOOTH_SHARE * len(self._pairs):
            return root
        steepest = _MOST_GROWTH * max(y @ y / (y @ s) for s, y in pairs)
        for s, y in pairs:
            rest = y - root @ s @ root
            if rest @ s > max(_NEW_SHARE * (y @ s), rest @ rest / steepest):
                root = np.vstack([root, rest / np.sqrt(rest @ s)])
        return root
