"""The Newton matrix of a batch of blocks, formed from the entries of their sparse matrices.

Its entry (i, j) is the sum over blocks of <Q' B_i Q, Omega * (Q' B_j Q)>, for eigenvectors Q and
divided differences Omega. So it is T T', where row j of T packs sqrt(Omega) * (Q' B_j Q).
"""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.compiled import kernel
from subgrad.methods.alm.semidefinite.packing import Batch, packed_size

# T is formed in slabs of about this many numbers.
_SLAB = 2**21
# How much slower than BLAS, for each operation, the loops that form T are.
_LOOP_COST = 6


class GramPlan:
    """A batch's coefficients, sorted by block and then by variable."""

    def __init__(self, batch: Batch, rows: sparse.csr_array) -> None:
        self._batch, self._variables = batch, rows.shape[1]
        entries = rows[batch.places.ravel()].tocoo()
        block, within = np.divmod(entries.row.astype(np.intp), packed_size(batch.order))
        pairs, pair = np.unique(block * self._variables + entries.col, return_inverse=True)
        by_pair = np.argsort(pair, kind="stable")
        within = within[by_pair]
        self._starts = np.searchsorted(pair[by_pair], np.arange(pairs.size + 1))
        self._first, self._second = (index[within] for index in batch.upper)
        self._places = batch.places[block[by_pair], within]
        # Halved on the diagonal, since the kernel adds each product to its transpose.
        self._values = entries.data[by_pair] * batch.weights[within] / 2
        # Each block numbers its own variables from 0; shorter lists are padded with zero rows.
        self._block, variable = np.divmod(pairs, self._variables)
        self._slot = np.arange(pairs.size) - np.searchsorted(self._block, self._block)
        self._width = int(self._slot.max(initial=0)) + 1
        self._columns = np.zeros((batch.count, self._width), dtype=np.intp)
        self._columns[self._block, self._slot] = variable

    @property
    def cost(self) -> float:
        """The operations in one `add_to`."""
        batch = self._batch
        outer_products = np.count_nonzero(np.diff(self._first)) + self._block.size
        products = batch.count * self._width**2
        return float(packed_size(batch.order)) * (products + 4 * _LOOP_COST * outer_products)

    def add_to(self, gram: Array, root_sigma: Array, vectors: Array, slopes: Array) -> None:
        """Add the batch's part, for rows scaled by `root_sigma`."""
        batch, order = self._batch, self._batch.order
        values = self._values * root_sigma[self._places]
        roots = np.sqrt(batch.triangles(slopes)) * batch.weights
        local = np.zeros((batch.count, self._width, self._width))
        height = max(1, _SLAB // (batch.count * self._width * order))
        for top in range(0, order, height):
            bottom = min(order, top + height)
            left, right = (packed_size(order) - packed_size(order - row) for row in (top, bottom))
            slab = np.zeros((batch.count, self._width, right - left))
            pairs = (self._block, self._slot, self._starts, self._first, self._second, values)
            _rotate(*pairs, vectors, top, bottom, slab)
            slab *= roots[:, None, left:right]
            local += slab @ slab.transpose(0, 2, 1)
        if batch.count == 1 and self._width == self._variables:
            gram += local[0]
        else:
            cells = self._columns[:, :, None] * self._variables + self._columns[:, None, :]
            np.add.at(gram.reshape(-1), cells.ravel(), local.ravel())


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
