"""Adding up the blocks of expressions, in time linear in their number.

Blocks of one kind on one window are merged, so that a recurrence does not double their count.
Merging at every `+` would make a loop of additions quadratic. So a sum only links to its longer
side, and the chain is merged when its blocks are first needed, with the order and the rounding
that merging at every step would give: fingerprints depend on both.
"""

from collections import OrderedDict
from collections.abc import Iterable
from functools import reduce
from threading import Lock
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.model.block import Block

# A term with this many dense entries for each block before it is merged at once, to free them.
_DENSE_ENTRIES_PER_BLOCK = 256
# From this many sparse blocks on, one pass over all their entries beats adding them in turn.
_MANY = 8
# Threads may share an expression, and one must not see a chain half merged by another.
_MERGING = Lock()


class BlockSum:
    """Blocks, some of which may still wait to be merged. `count` is at least their number."""

    __slots__ = ("_blocks", "_comes_first", "_earlier", "count")

    def __init__(
        self,
        blocks: tuple[Block, ...],
        earlier: "BlockSum | None" = None,
        comes_first: bool = False,
    ) -> None:
        self._blocks, self._earlier, self._comes_first = blocks, earlier, comes_first
        self.count: int = len(blocks) + (0 if earlier is None else earlier.count)

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickling the chain would recurse along it.
        return BlockSum, (self.blocks(),)

    def plus(self, other: "BlockSum") -> "BlockSum":
        if not (self.count and other.count):
            return self if self.count else other
        comes_first = self.count < other.count
        longer, blocks = (other, self.blocks()) if comes_first else (self, other.blocks())
        total = BlockSum(blocks, longer, comes_first)
        dense = sum([block.entries for block in blocks if isinstance(block.matrix, np.ndarray)])
        return BlockSum(total.blocks()) if dense > _DENSE_ENTRIES_PER_BLOCK * total.count else total

    def blocks(self) -> tuple[Block, ...]:
        if self._earlier is not None:
            with _MERGING:
                self._blocks, self._earlier = self._merged_chain(), None
                self.count = len(self._blocks)
        return self._blocks

    def _merged_chain(self) -> tuple[Block, ...]:
        links, first = [], self
        while first._earlier is not None:
            links.append(first)
            first = first._earlier
        if not links:
            return self._blocks
        oldest = links.pop()
        pair = (oldest._blocks, first._blocks)
        groups = _grouped(pair[0] + pair[1] if oldest._comes_first else pair[1] + pair[0])
        for link in reversed(links):
            for block in reversed(merged(link._blocks)) if link._comes_first else link._blocks:
                groups.setdefault(place := _place(block), []).append(block)
                if link._comes_first:
                    groups.move_to_end(place, last=False)
        return tuple(map(_total, groups.values()))


def merged(blocks: Iterable[Block]) -> tuple[Block, ...]:
    """The same sum, with one block of each kind on each window."""
    return tuple(map(_total, _grouped(blocks).values()))


def _grouped(blocks: Iterable[Block]) -> OrderedDict[tuple[Any, ...], list[Block]]:
    groups: OrderedDict[tuple[Any, ...], list[Block]] = OrderedDict()
    for block in blocks:
        groups.setdefault(_place(block), []).append(block)
    return groups


def _place(block: Block) -> tuple[int, int, int, bool, bool]:
    is_dense = block.counts_as_dense or isinstance(block.matrix, np.ndarray)
    return id(block.source), block.start, block.width, block.matrix is None, is_dense


def _total(blocks: list[Block]) -> Block:
    first = blocks[0]
    if len(blocks) == 1:
        return first
    # The fingerprint of a sparse block of a vector depends on the order in which SciPy stores it.
    is_order_free = first.counts_as_dense or len(first.source.shape) != 1
    is_batch = len(blocks) >= _MANY and is_order_free and first.matrix is not blocks[1].matrix
    if not (is_batch and all(sparse.issparse(block.matrix) for block in blocks)):
        return reduce(_sum, blocks)
    rows, columns, values = map(np.concatenate, zip(*(b.triplets() for b in blocks), strict=True))
    keys, places = np.unique(rows * first.width + (columns - first.start), return_inverse=True)
    entries = (np.bincount(places, values).astype(float), np.divmod(keys, first.width))
    return first._replace(matrix=sparse.csr_array(entries, (first.rows, first.width)), scale=1.0)


def _sum(first: Block, second: Block) -> Block:
    if first.matrix is second.matrix:
        return first._replace(scale=first.scale + second.scale)
    matrix = first.explicit() + second.explicit()
    counts_as_dense = first.counts_as_dense and second.counts_as_dense
    return Block(first.source, first.start, first.width, matrix, 1.0, counts_as_dense)
