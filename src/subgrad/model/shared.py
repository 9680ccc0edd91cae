"""Noticing that a large matrix, which a model shares with its user, was changed in place.

Signs, constants and cuts were all worked out from the old entries, so the model is then void.
"""

from collections.abc import Iterable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.data import LARGEST_COPY, Matrix

if TYPE_CHECKING:
    from subgrad.model.expression import Expression

_SLAB = 2**14  # words at a time, to stay in the cache


class _Watch:
    """Stands between an array and its views, as their `base`, so that any slice leads here."""

    def __init__(self, array: Array) -> None:
        self.array, self.digest = array, _digest(array)
        self.__array_interface__ = array.__array_interface__
        self.size = array.size  # SciPy asks this of a base


def watched(matrix: Matrix) -> Matrix:
    """The matrix, in the same memory. If it is too large to have been copied, with its digest."""
    if matrix.size <= LARGEST_COPY:
        return matrix
    if isinstance(matrix, np.ndarray):
        return np.asarray(_Watch(matrix))
    parts = tuple(np.asarray(_Watch(part)) for part in _arrays(matrix))
    return type(matrix)(parts, shape=matrix.shape)


def changed_among(expressions: Iterable["Expression"]) -> "Expression | None":
    """An expression whose own matrices are no longer what they were when it was written."""
    seen = set()
    for e in expressions:
        for base in (array for block in e.blocks for array in _arrays(block.matrix)):
            while isinstance(base, np.ndarray):
                base = base.base
            if isinstance(base, _Watch) and base not in seen:
                if _digest(base.array) != base.digest:
                    return e
                seen.add(base)
    return None


def require_unchanged(expressions: Iterable["Expression"]) -> None:
    if (e := changed_among(expressions)) is not None:
        raise ModelError(
            f"the matrix in {e} was changed in place after that was written, and one of over "
            f"{LARGEST_COPY:,} entries is shared, not copied; write the expression again, or give "
            "it a copy"
        )


def _arrays(matrix: Any) -> tuple[Any, ...]:
    if matrix is None or isinstance(matrix, np.ndarray):
        return (matrix,)
    return matrix.data, matrix.indices, matrix.indptr


def _digest(array: Array) -> int:
    """A hash of every bit, in about the time of one product with the array."""
    octets = array.ravel().view(np.uint8)
    whole = len(octets) // 8 * 8
    words, sums = octets[:whole].view(np.uint64), [hash(octets[whole:].tobytes())]
    for start in range(0, len(words), _SLAB):
        slab = words[start : start + _SLAB]
        # Without the fold, two changes of sign would cancel modulo 2⁶⁴.
        folded = slab >> 32
        folded ^= slab
        sums.append(int(np.einsum("i,i", folded, _odd_weights()[: len(slab)])))
    return hash(tuple(sums))


@cache
def _odd_weights() -> Array:
    return 2 * np.random.default_rng(0).integers(2**63, size=_SLAB, dtype=np.uint64) + 1
