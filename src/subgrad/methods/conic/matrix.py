"""The matrix A of the standard form: one CSR part, dense panels and linear operators."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic import matrix_kernels as kernels
from subgrad.methods.conic.affine import Entries, Panel

# Random probes behind each estimate of an operator's squared entries.
_PROBES = 8


class Matrix:
    """A sum of a CSR matrix and panels, in each of which a row appears at most once.

    With ``squared=True`` a product uses the squares of the entries. For a linear operator
    that is an estimate.
    """

    def __init__(self, csr: sparse.csr_array, panels: Sequence[Panel]) -> None:
        self.shape = csr.shape
        self.sparse = csr
        is_narrow = csr.indices.dtype == np.int32
        indices = csr.indices.view(np.uint32) if is_narrow else csr.indices.astype(np.uint32)
        self.csr = csr.indptr.astype(np.int64), indices, csr.data
        self.panels = [p for p in panels if isinstance(p.matrix, np.ndarray)]
        self.operators = [p for p in panels if not isinstance(p.matrix, np.ndarray)]

    def gram_product(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map from x to A' diag(weights) A x. It reads no row whose weight is zero."""
        rows = (weights != 0).nonzero()[0]
        # A compact copy stays in the cache from one product to the next.
        active, kept = self._taken(rows), weights[rows]
        if self.panels or self.operators:
            return lambda x: active.transposed(kept * active.times(x))

        def product(x: Array) -> Array:
            out = np.zeros(len(x))
            kernels.csr_gram_times(*active.csr, kept, x, out)
            return out

        return product

    def _taken(self, rows: Indices) -> "Matrix":
        selection = Entries.selection(rows)
        panels = [
            replace(p, mixing=selection.times(p.mixing, self.shape[0]))
            for p in self.panels + self.operators
        ]
        return Matrix(self.sparse[rows], panels)

    def times(self, x: Array, squared: bool = False) -> Array:
        out = np.zeros(self.shape[0])
        kernels.csr_times(*self.csr, x, out, squared)
        for panel in self.panels:
            kernels.panel_times(*panel.mixing, panel.matrix, x[panel.span], out, squared)
        for panel in self.operators:
            out += _product(_operator_times, panel, x[panel.span], len(out), squared)
        return out

    def transposed(self, y: Array, squared: bool = False) -> Array:
        out = np.zeros(self.shape[1])
        kernels.csr_transposed(*self.csr, y, out, squared)
        for panel in self.panels:
            kernels.panel_transposed(*panel.mixing, panel.matrix, y, out[panel.span], squared)
        for panel in self.operators:
            out[panel.span] += _product(_operator_transposed, panel, y, len(y), squared)
        return out

    def gather(self, rows: Indices, factors: Array, places: Indices | None = None) -> Array:
        """Return a dense matrix whose row places[k] sums factors[k] times row rows[k].

        `places` is ascending; by default each row gets its own.
        """
        if places is None:
            places = np.arange(len(rows))
        out = np.zeros((places[-1] + 1 if len(rows) else 0, self.shape[1]))
        kernels.csr_gather(*self.csr, rows, places, factors, out)
        for panel, positions in zip(self.panels, self._positions, strict=True):
            found = positions[rows]
            inside = (found >= 0).nonzero()[0]
            found = found[inside]
            scales = factors[inside] * panel.mixing.values[found]
            sources = panel.mixing.columns[found]
            kernels.panel_gather(sources, scales, panel.matrix, places[inside], out, panel.start)
        return out

    @cached_property
    def _positions(self) -> list[Indices]:
        """For each panel, where each row stands in its `mixing`, or -1."""
        tables = []
        for panel in self.panels:
            table = np.full(self.shape[0], -1, np.int32)
            table[panel.mixing.rows] = np.arange(len(panel.mixing.rows))
            tables.append(table)
        return tables

    @cached_property
    def counts(self) -> Indices:
        """The number of stored entries in each row."""
        counts = np.diff(self.csr[0])
        for panel in self.panels + self.operators:
            counts[panel.mixing.rows] += panel.matrix.shape[1]
        return counts

    @cached_property
    def column_counts(self) -> Indices:
        """The number of stored entries in each column."""
        counts = np.bincount(self.sparse.indices, minlength=self.shape[1])
        for panel in self.panels + self.operators:
            counts[panel.span] += len(panel.mixing.rows)
        return counts

    @cached_property
    def singletons(self) -> Entries:
        """The entries that are alone in their row."""
        indptr, indices, data = self.csr
        rows = ((self.counts == 1) & (indptr[1:] > indptr[:-1])).nonzero()[0]
        entries = Entries(rows, indices[indptr[rows]].astype(np.intp), data[indptr[rows]])
        return entries.where(entries.values != 0)

    def to_csr(self) -> sparse.csr_array:
        """Return all of the matrix as CSR. It must hold no operator."""
        total = self.sparse
        for panel in self.panels:
            entries = panel.mixing.times(Entries.of(panel.matrix), len(panel.matrix))
            total = total + entries.shifted(columns=panel.start).to_csr(self.shape)
        return total


def _operator_times(panel: Panel, x: Array, size: int) -> Array:
    return panel.mixing.dot(np.ravel(panel.matrix.matvec(x.copy())), size)


def _operator_transposed(panel: Panel, y: Array, size: int) -> Array:
    mixed = panel.mixing.transposed().dot(y, panel.matrix.shape[0])
    return np.ravel(panel.matrix.rmatvec(mixed))


def _product(
    multiply: Callable[..., Array], panel: Panel, vector: Array, size: int, squared: bool
) -> Array:
    if not squared:
        return multiply(panel, vector, size)
    # For independent z with variances w, the mean of (Az)**2 is (A**2) w.
    rng = np.random.default_rng(0)
    probes = (np.sqrt(vector) * rng.standard_normal(len(vector)) for _ in range(_PROBES))
    return np.mean([multiply(panel, probe, size) ** 2 for probe in probes], axis=0)
