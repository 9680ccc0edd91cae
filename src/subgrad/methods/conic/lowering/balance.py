"""Scaling the two sides of rotated cones.

‖t‖² <= a b is the second-order cone ‖(a/k - k b, 2t)‖ <= a/k + k b for any k > 0. Where a/k and k b
differ by many orders the smaller is lost in their sum, so k should be √(a/b) at the solution.
"""

import numpy as np

from subgrad.arrays import Array
from subgrad.model.atoms.base import Pair
from subgrad.model.graph import Values

# Engines are hardly slowed by factors that are wrong by less than this.
_HARMLESS = 10.0
# An entry near the edge of its cone says little, so it stays this near its neighbours' median.
_SPREAD = 10.0


class Balance:
    """The factors k at the model's point `near`; all 1 without one."""

    def __init__(self, near: Array | None) -> None:
        self.near = near
        self._values = None if near is None else Values(near)
        self._used: list[tuple[Pair, Array]] = []

    def factors(self, like: Pair) -> Array:
        """Return k for each cone, given expressions of the sizes of a and b."""
        ones = np.ones(like[0].size)
        factors = ones if self._values is None else _best(like, self._values, ones)
        self._used.append((like, factors))
        return factors

    def is_lost_at(self, x: Array) -> bool:
        """Whether lowering the model again near `x` would scale its cones much better."""
        values = Values(x)
        errors = (np.median(_best(like, values, used) / used) for like, used in self._used)
        return any(not 1 / _HARMLESS <= error <= _HARMLESS for error in errors)


def _best(like: Pair, values: Values, default: Array) -> Array:
    with np.errstate(all="ignore"):
        factors = np.sqrt(values.of(like[0]) / values.of(like[1]))
    is_known = np.isfinite(factors) & (factors > 0)
    if not is_known.any():
        return default
    middle = np.median(factors[is_known])
    return np.where(is_known, factors, middle).clip(middle / _SPREAD, middle * _SPREAD)
