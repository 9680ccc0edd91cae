"""Recognising affine expressions that are multiples of each other, and merging their kinks.

CVXPY has no quantile loss, so its users write one from two kinks of the same residual r. Any sum
of such kinks is (high - low) pos(r) + low r, which takes one pass over the data and not two.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.model.atoms.piecewise import Abs, Pos, pinball, pos
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression

# Two products of the same numbers differ by less than this.
_ROUNDING = 1e-15
# Shorter kinks are not worth comparing, and one is compared with at most so many others.
_LEAST_MERGED, _MOST_COMPARED = 256, 8
_LOWER_SLOPES = {Pos: 0.0, Abs: -1.0}


def multiple(e: Expression, of: Expression) -> float | None:
    """c ≠ 0 if `e` was built as c times `of` would be; else None."""
    ours, theirs = (sorted(each.blocks, key=_place) for each in (e, of))
    if e.size != of.size or list(map(_place, ours)) != list(map(_place, theirs)):
        return None
    factors = [(a.scale, b.scale) for a, b in zip(ours, theirs, strict=True)]
    first, second = map(np.ravel, np.broadcast_arrays(*factors[0])) if factors else ([1], [1])
    largest = np.abs(second).argmax()
    if not (first[largest] and second[largest]):
        return None
    c = float(first[largest] / second[largest])
    for a, b in (*factors, (e.offset, of.offset)):
        if not (np.abs(a - c * b) <= _ROUNDING * np.abs(a)).all():
            return None
    is_same = all(_are_equal(a.matrix, b.matrix) for a, b in zip(ours, theirs, strict=True))
    return c if is_same else None


def larger_multiple(e: Expression, c: float) -> Expression:
    """max(e, c e) as one kink, for c < 0."""
    return (1 - c) * pinball(e, 1 / (1 - c))


@dataclass
class _SharedKink:
    """The slopes on either side of ``argument == 0``, and the blocks that add up to them."""

    argument: Expression
    low: Array
    high: Array
    blocks: list[Block]


def with_kinks_merged(e: Expression) -> Expression:
    """A convex scalar, with each set of kinks of one residual as a single kink."""
    kinks: list[_SharedKink] = []
    for block in filter(_is_long_kink, e.blocks if e.size == 1 else ()):
        (argument,), weights = block.source.args, block.rmatvec(np.ones(1))
        low = _LOWER_SLOPES[type(block.source)] * weights
        for kink in kinks[-_MOST_COMPARED:]:
            if (c := multiple(argument, kink.argument)) is not None:
                kink.low = kink.low + c * (low if c > 0 else weights)
                kink.high = kink.high + c * (weights if c > 0 else low)
                kink.blocks.append(block)
                break
        else:
            kinks.append(_SharedKink(argument, low, weights, [block]))
    kinks = [kink for kink in kinks if len(kink.blocks) > 1]
    replaced = {id(block) for kink in kinks for block in kink.blocks}
    kept = tuple(block for block in e.blocks if id(block) not in replaced)
    total = Expression(kept, e.offset, e.curvature, e.shape) if kinks else e
    for kink in kinks:
        r = kink.argument.shaped((kink.argument.size,))
        total = total + (kink.high - kink.low) @ pos(r) + kink.low @ r
    return total


def _is_long_kink(block: Block) -> bool:
    atom = block.source
    if type(atom) not in _LOWER_SLOPES or not block.width == atom.size >= _LEAST_MERGED:
        return False
    return atom.args[0].curvature is Curvature.AFFINE


def _place(block: Block) -> tuple[int, int, int]:
    return id(block.source), block.start, block.width


def _are_equal(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b) or a.shape != b.shape:
        return a is b
    if sparse.issparse(a):
        return a.nnz == b.nnz and not (a != b).nnz
    return np.array_equal(a[:1], b[:1]) and np.array_equal(a, b)
