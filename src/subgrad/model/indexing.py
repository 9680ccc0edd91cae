"""NumPy's shapes as positions among entries that are stored row by row.

Picking costs time in proportion to what is picked, so that a loop over entries stays linear.
"""

import math
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from subgrad.arrays import Indices
from subgrad.errors import ModelError

Shape: TypeAlias = tuple[int, ...]

# The positions of an expression up to this size are counted once, for all picks from it.
_LONGEST_KEPT = 2**21


def selected(key: Any, shape: Shape) -> tuple[slice | Indices, Shape]:
    """The positions that an index picks, and the shape of the result."""
    if len(shape) == 1:
        if _is_integer(key):
            position = _checked(key, shape[0])
            return slice(position, position + 1), ()
        if isinstance(key, slice):
            start, stop, step = key.indices(shape[0])
            count = len(range(start, stop, step))
            picked = slice(start, start + count) if step == 1 else np.arange(start, stop, step)
            return picked, (count,)
    elif isinstance(key, tuple) and len(key) == len(shape) == 2 and all(map(_is_integer, key)):
        position = _checked(key[0], shape[0]) * shape[1] + _checked(key[1], shape[1])
        return slice(position, position + 1), ()
    positions = _positions(shape)[key]
    if positions.ndim > 2:
        raise ModelError(f"the index gives shape {positions.shape}, of more than two dimensions")
    flat = np.array(positions, order="C").reshape(-1)
    is_run = len(shape) != 1 and len(flat) > 0 and (np.diff(flat) == 1).all()
    return slice(int(flat[0]), int(flat[-1]) + 1) if is_run else flat, positions.shape


def common_shape(shapes: list[Shape]) -> Shape:
    """The shape that they broadcast to."""
    try:
        return np.broadcast_shapes(*set(shapes))
    except ValueError:
        listed = " and ".join(map(str, dict.fromkeys(shapes)))
        raise ModelError(f"the shapes {listed} do not match") from None


def repeated(shape: Shape, wider: Shape) -> Indices:
    """The position behind each entry after broadcasting."""
    return np.broadcast_to(_positions(shape), wider).flatten()


def transposed(shape: Shape) -> Indices:
    """The position behind each entry of the transpose."""
    return _positions(shape).T.flatten()


def checked_axis(axis: Any, shape: Shape) -> int:
    """`axis` counted from 0."""
    if not (_is_integer(axis) and -len(shape) <= axis < len(shape)):
        hint = "" if _is_integer(axis) else "; an axis is one whole number"
        raise ModelError(f"an expression of shape {shape} has no axis {axis!r}{hint}")
    return int(axis) % len(shape)


def _positions(shape: Shape) -> Indices:
    size = math.prod(shape)
    return (_kept_range(size) if size <= _LONGEST_KEPT else np.arange(size)).reshape(shape)


@lru_cache(maxsize=8)
def _kept_range(size: int) -> Indices:
    return np.arange(size)


def _is_integer(key: Any) -> bool:
    return isinstance(key, int | np.integer) and not isinstance(key, bool)


def _checked(index: Any, length: int) -> int:
    if not -length <= index < length:
        raise IndexError(f"index {index} is out of range for an axis of length {length}")
    return int(index) % length
