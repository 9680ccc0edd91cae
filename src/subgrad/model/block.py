"""One linear piece of an expression, with its dense, sparse or identity structure kept."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.model.data import Matrix

# Below this many entries a dense matrix is cheaper to build and apply than a sparse one.
_SMALL = 4096
# A product with a few columns of a source at least this wide stays sparse.
_WIDE, _FEW = 256, 1 / 8
# A sparse product with more entries is checked against the memory, which methods need too.
_LARGE, _BYTES_PER_ENTRY = 2**20, 40


class Block(NamedTuple):
    """The map ``diag(scale) @ matrix @ source[start:start + width]``.

    `source` is a Variable or an Atom. `matrix` is dense, CSR, or None for the identity. `scale`
    is a number or one number a row, kept apart so that scaling never copies the data.

    With `counts_as_dense`, a CSR matrix is merged and fingerprinted as a dense one. Saved results
    hold the fingerprint of any dense matrix times entries of a vector in that form.
    """

    source: Any
    start: int
    width: int
    matrix: Matrix | None = None
    scale: float | Array = 1.0
    counts_as_dense: bool = False

    @property
    def rows(self) -> int:
        return self.width if self.matrix is None else self.matrix.shape[0]

    @property
    def window(self) -> slice:
        return slice(self.start, self.start + self.width)

    @property
    def entries(self) -> int:
        """How many numbers one product with the block touches."""
        return self.width if self.matrix is None else self.matrix.size

    @property
    def is_one_entry(self) -> bool:
        """Whether it is a number times ``source[start]``, as loops over entries make in bulk."""
        return self.width == 1 and self.matrix is None and isinstance(self.scale, float)

    def matvec(self, source_value: Array) -> Array:
        """The block's rows, given the value of its whole source."""
        part = source_value[self.window]
        return self.scale * (part if self.matrix is None else self.matrix @ part)

    def rmatvec(self, weights: Array) -> Array:
        """The transposed product, for the source's entries in `window`."""
        scaled = self.scale * weights
        return scaled if self.matrix is None else self.matrix.T @ scaled

    def triplets(self) -> tuple[Indices, Indices, Array]:
        """Rows, columns (counted in the whole source) and values of the entries."""
        if self.matrix is None:
            rows = columns = np.arange(self.width)
            values = np.ones(self.width)
        elif isinstance(self.matrix, np.ndarray):
            rows, columns = np.nonzero(self.matrix)
            values = self.matrix[rows, columns]
        else:
            rows = np.repeat(np.arange(self.rows), np.diff(self.matrix.indptr))
            columns, values = self.matrix.indices.astype(np.intp), self.matrix.data
        return rows, columns + self.start, values * self._scale_of(rows)

    def explicit(self) -> Matrix:
        """The block as one matrix of `width` columns. It may share memory with `matrix`."""
        if self.matrix is None:
            scale = np.broadcast_to(self.scale, self.width)
            if self.width**2 <= _SMALL:
                return np.diag(scale)
            return sparse.diags_array(scale, format="csr")
        if not isinstance(self.scale, np.ndarray):
            return self.matrix if self.scale == 1.0 else self.scale * self.matrix
        if isinstance(self.matrix, np.ndarray):
            return self.scale[:, None] * self.matrix
        return sparse.diags_array(self.scale, format="csr") @ self.matrix

    def without_zeros(self) -> "Block":
        """The same map with no stored zero, which would turn an infinite input into NaN."""
        rows, columns, values = self.triplets()
        kept = values != 0
        entries = (values[kept], (rows[kept], columns[kept] - self.start))
        matrix = sparse.csr_array(entries, shape=(self.rows, self.width))
        return Block(self.source, self.start, self.width, matrix)

    def scaled(self, factor: float | Array) -> "Block":
        """Each row times its factor."""
        source, start, width, matrix, scale, counts_as_dense = self
        return Block(source, start, width, matrix, scale * factor, counts_as_dense)

    def multiplied(self, left: Matrix) -> "Block":
        """``left @ block``."""
        if self.matrix is None and not isinstance(self.scale, np.ndarray):
            return Block(self.source, self.start, self.width, left, self.scale)
        if not isinstance(left, np.ndarray):
            entries = min(left.nnz * self.entries / max(self.rows, 1), left.shape[0] * self.width)
            if entries > _LARGE:
                advice = "give the inner factor a Variable of its own, with an equality"
                require_memory(_BYTES_PER_ENTRY * entries, "multiplying out a product", advice)
            return self._replace(matrix=left @ self.explicit(), scale=1.0)
        product = left * self.scale
        if isinstance(self.matrix, np.ndarray):
            product = product @ self.matrix
        elif self.matrix is not None:
            return self._sparse_multiplied(product, self.matrix)
        return Block(self.source, self.start, self.width, np.ascontiguousarray(product))

    def taken(self, rows: slice | Indices) -> "Block":
        """Some of the rows: a slice with explicit limits and step 1, or any indices."""
        scale = self._scale_of(rows)
        if self.matrix is not None:
            return self._replace(matrix=self.matrix[rows], scale=scale)
        if isinstance(rows, slice):
            return Block(self.source, self.start + rows.start, rows.stop - rows.start, None, scale)
        count = len(rows)
        if self.width == 1:
            return Block(self.source, self.start, 1, np.ones((count, 1)), scale)
        parts = (np.ones(count), rows, np.arange(count + 1))
        selection = sparse.csr_array(parts, shape=(count, self.width))
        return Block(self.source, self.start, self.width, selection, scale)

    def _scale_of(self, rows: slice | Indices) -> float | Array:
        return self.scale[rows] if isinstance(self.scale, np.ndarray) else self.scale

    def _sparse_multiplied(self, left: Array, matrix: sparse.csr_array) -> "Block":
        """``left @ matrix``, in time that does not grow with the width if few columns are used."""
        used, places = np.unique(matrix.indices, return_inverse=True)
        if self.counts_as_dense and self.rows > 1:
            product = (left @ matrix.toarray())[:, used]  # rounded as its fingerprint expects
        elif self.width >= _WIDE and len(used) <= _FEW * self.width:
            shape = (self.rows, len(used))
            product = left @ sparse.csr_array((matrix.data, places, matrix.indptr), shape=shape)
        else:
            return Block(self.source, self.start, self.width, np.ascontiguousarray(left @ matrix))
        height = len(left)
        parts = (product.ravel(), np.tile(used, height), len(used) * np.arange(height + 1))
        thin = sparse.csr_array(parts, shape=(height, self.width))
        return Block(self.source, self.start, self.width, thin, 1.0, len(self.source.shape) == 1)
