"""The vector of unknowns."""

from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature
from subgrad.model.data import real_array, whole_number
from subgrad.model.expression import Expression

# The vectors of length n that even the leanest method holds.
_VECTORS_PER_SOLVE = 12


class Variable(Expression):
    """The unknowns of a problem: one vector, which may be sliced for its parts.

    Parameters
    ----------
    n : int
        The length.
    lower, upper : float or array of shape (n,), optional
        Bounds. None or an infinite entry means no bound. Every point at which an oracle is
        called, and every point returned, lies within them.
    """

    def __init__(self, n: int, lower: Any = None, upper: Any = None) -> None:
        n = whole_number(n, "the length of a Variable", least=1)
        require_memory(8.0 * n * _VECTORS_PER_SOLVE, f"a problem with {n:,} variables")
        super().__init__((Block(self, 0, n),), np.zeros(n), Curvature.AFFINE, is_scalar=False)
        self.lower = _bound(lower, "lower", n, -np.inf)
        self.upper = _bound(upper, "upper", n, np.inf)
        crossed = np.flatnonzero(self.lower > self.upper)
        if crossed.size:
            index = crossed[0]
            raise ModelError(
                f"lower > upper at index {index}: {self.lower[index]:g} > {self.upper[index]:g}"
            )

    def __repr__(self) -> str:
        return f"Variable({self.size})"


def _bound(given: Any, side: str, n: int, absent: float) -> Array:
    if isinstance(given, list | tuple):
        given = [absent if entry is None else entry for entry in given]
    bound = real_array(absent if given is None else given, f"the {side} bound")
    if bound.shape not in ((), (1,), (n,)):
        raise ModelError(f"the {side} bound has shape {bound.shape}, not ({n},)")
    if np.isnan(bound).any():
        raise ModelError(f"the {side} bound contains NaN; use {absent} for no bound")
    if (bound == -absent).any():
        raise ModelError(f"the {side} bound contains {-absent}, which no point satisfies")
    return np.broadcast_to(bound, n).copy()
