"""The Newton matrix of a batch of blocks, formed from the entries of their sparse matrices.

Its entry (i, j) is the sum over blocks of <Q' B_i Q, Omega * (Q' B_j Q)>, for eigenvectors Q and
divided differences Omega. So it is T T', where row j of T packs sqrt(Omega) * (Q' B_j Q).
Where Omega is all ones it is <B_i, W B_j W> for W = Q Q', which is far cheaper if B is sparse.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.compiled import kernel
from subgrad.methods.conic.semidefinite.packing import Batch, packed_size

# T is formed in slabs of about this many numbers.
_SLAB = 2**21
# How much slower than BLAS, for each operation, the loops are: over rows, and over single entries.
_LOOP_COST, _GATHER_COST = 6, 40


class GramPlan:
    """A batch's coefficients, sorted by block and then by variable."""

    def __init__(self, batch: Batch, rows: sparse.csr_array) -> None:
        self._batch, variables = batch, rows.shape[1]
        entries = rows[batch.places.ravel()].tocoo()
        owner, within = np.divmod(entries.row.astype(np.intp), packed_size(batch.order))
        pairs, pair = np.unique(owner * variables + entries.col, return_inverse=True)
        by_pair = np.argsort(pair, kind="stable")
        within = within[by_pair]
        starts = np.searchsorted(pair[by_pair], np.arange(pairs.size + 1))
        first, second = (index[within] for index in batch.upper)
        self._places = batch.places[owner[by_pair], within]
        # Halved on the diagonal, since the kernels add each product to its transpose.
        self._values = entries.data[by_pair] * batch.weights[within] / 2
        # Each block numbers its own variables from 0; shorter lists are padded with zero rows.
        block, variable = np.divmod(pairs, variables)
        slot = np.arange(pairs.size) - np.searchsorted(block, block)
        self._pairs = (block, slot, starts, first, second)
        self._width = int(slot.max(initial=0)) + 1
        self.columns = np.zeros((batch.count, self._width), dtype=np.intp)
        self.columns[block, slot] = variable
        outer_products = np.count_nonzero(np.diff(first)) + block.size
        products = batch.count * self._width**2 + 4 * _LOOP_COST * outer_products
        #: The operations in one `add_to`.
        self.cost = float(packed_size(batch.order)) * products

    def add_to(self, gram: Array, root_sigma: Array, vectors: Array, slopes: Array) -> None:
        """Add the batch's part, for rows scaled by `root_sigma`."""
        batch = self._batch
        roots = np.sqrt(batch.triangles(slopes)) * batch.weights
        blocks = self._by_rotation(self._values * root_sigma[self._places], vectors, roots)
        add_blocks(self.columns, blocks, gram)

    def congruent(self, roots: Array) -> Array:
        """Return each block's <R' B_i R, R' B_j R>, for the variables in its line of `columns`."""
        if self.cost < self._entrywise_cost:
            return self._by_rotation(self._values, roots, self._batch.weights[None])
        blocks = np.zeros((self._batch.count, self._width, self._width))
        _entrywise(*self._pairs, self._values, roots @ roots.mT, blocks)
        return blocks

    def _by_rotation(self, values: Array, vectors: Array, factors: Array) -> Array:
        count, order = self._batch.count, self._batch.order
        blocks = np.zeros((count, self._width, self._width))
        height = max(1, _SLAB // (count * self._width * order))
        for top in range(0, order, height):
            bottom = min(order, top + height)
            left, right = (packed_size(order) - packed_size(order - row) for row in (top, bottom))
            slab = np.zeros((count, self._width, right - left))
            _rotate(*self._pairs, values, vectors, top, bottom, slab)
            slab *= factors[:, None, left:right]
            blocks += slab @ slab.mT
        return blocks

    @cached_property
    def _entrywise_cost(self) -> float:
        block, _, starts, first, _ = self._pairs
        is_new_row = np.diff(first, prepend=-1) != 0
        is_new_row[starts[:-1]] = True
        rows = np.diff(np.concatenate([[0], is_new_row.cumsum()])[starts])
        later = starts[np.searchsorted(block, block, side="right")] - starts[:-1]
        order = self._batch.order
        whole = _LOOP_COST * rows * order**2.0 + _GATHER_COST * later
        products = np.minimum(2.0 * _GATHER_COST * rows * later, whole).sum()
        return float(products + _LOOP_COST * order * first.size)


@kernel("void(i8[:, ::1], f8[:, :, ::1], f8[:, ::1])")
def add_blocks(columns: Indices, blocks: Array, matrix: Array) -> None:
    """Add each square block at the rows and columns that its line of `columns` lists."""
    for k in range(columns.shape[0]):
        for i in range(columns.shape[1]):
            row = np.uint64(columns[k, i])
            for j in range(columns.shape[1]):
                matrix[row, np.uint64(columns[k, j])] += blocks[k, i, j]


@kernel("void(i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], f8[::1], f8[:, :, ::1], f8[:, :, ::1])")
def _entrywise(
    block: Indices,
    slot: Indices,
    starts: Indices,
    first: Indices,
    second: Indices,
    values: Array,
    weights: Array,
    blocks: Array,
) -> None:
    """Fill in <B_i, W B_j W>, computing W B_j W only where later matrices have entries."""
    n = weights.shape[1]
    # With U the triangle of B_j: its nonzero rows, those rows of U W, and W U W.
    rows, right, whole = np.empty(n, np.uint64), np.empty((n, n)), np.empty((n, n))
    end = 0
    for pair in range(block.size):
        k, count = block[pair], 0
        w = weights[k]
        while end < block.size and block[end] == k:
            end += 1
        for entry in range(starts[pair], starts[pair + 1]):
            if entry == starts[pair] or first[entry] != first[entry - 1]:
                rows[count] = first[entry]
                for b in range(n):
                    right[count, b] = 0.0
                count += 1
            value, column, last = values[entry], np.uint64(second[entry]), np.uint64(count - 1)
            for b in range(n):
                right[last, b] += value * w[column, b]
        is_whole = 2 * _GATHER_COST * (starts[end] - starts[pair]) > _LOOP_COST * n * n
        for a in range(n if is_whole else 0):
            for b in range(n):
                whole[a, b] = 0.0
            for r in range(count):
                value = w[rows[r], a]
                for b in range(n):
                    whole[a, b] += value * right[r, b]
        for other in range(pair, end):
            total = 0.0
            for entry in range(np.uint64(starts[other]), np.uint64(starts[other + 1])):
                p, q = np.uint64(first[entry]), np.uint64(second[entry])
                value = whole[p, q] + whole[q, p] if is_whole else 0.0
                for r in range(0 if is_whole else count):
                    value += w[rows[r], p] * right[r, q] + w[rows[r], q] * right[r, p]
                total += values[entry] * value
            blocks[k, slot[pair], slot[other]] = blocks[k, slot[other], slot[pair]] = 2 * total


@kernel(
    "void(i8[::1], i8[::1], i8[::1], i8[::1], i8[::1], f8[::1], f8[:, :, ::1], i8, i8, "
    "f8[:, :, ::1])"
)
def _rotate(
    block: Indices,
    slot: Indices,
    starts: Indices,
    first: Indices,
    second: Indices,
    values: Array,
    vectors: Array,
    top: int,
    bottom: int,
    slab: Array,
) -> None:
    """Add rows `top` to `bottom` of the upper triangle of each Q' B Q to the slab."""
    n = np.uint64(vectors.shape[1])
    combined = np.zeros(vectors.shape[1])
    for pair in range(block.size):
        k, j = block[pair], slot[pair]
        for entry in range(starts[pair], starts[pair + 1]):
            row, column = first[entry], second[entry]
            for b in range(np.uint64(top), n):
                combined[b] += values[entry] * vectors[k, column, b]
            # The entries of one row of B share one outer product.
            if entry + 1 < starts[pair + 1] and first[entry + 1] == row:
                continue
            place = np.uint64(0)
            for a in range(np.uint64(top), np.uint64(bottom)):
                own, other = vectors[k, row, a], combined[a]
                for b in range(n - a):
                    slab[k, j, place + b] += own * combined[a + b] + other * vectors[k, row, a + b]
                place += n - a
            for b in range(n):
                combined[b] = 0.0
