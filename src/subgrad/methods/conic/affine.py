"""Affine maps that can be scaled, mixed and stacked without copying large matrices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.terms.base import Mask


class Entries(NamedTuple):
    """A sparse matrix as a list of entries; repeated positions add up."""

    rows: Indices
    columns: Indices
    values: Array

    @staticmethod
    def diagonal(values: Array, first_column: int = 0) -> "Entries":
        rows = np.arange(len(values))
        return Entries(rows, rows + first_column, values)

    @staticmethod
    def selection(columns: Indices) -> "Entries":
        return Entries(np.arange(len(columns)), columns, np.ones(len(columns)))

    @staticmethod
    def of(matrix: Any) -> "Entries":
        """List the entries of a dense or CSR matrix."""
        if isinstance(matrix, np.ndarray):
            rows, columns = matrix.nonzero()
            return Entries(rows, columns, matrix[rows, columns])
        counts = matrix.indptr[1:] - matrix.indptr[:-1]
        rows = np.arange(len(counts)).repeat(counts)
        return Entries(rows, matrix.indices.astype(np.intp), matrix.data)

    @staticmethod
    def join(parts: Sequence["Entries"]) -> "Entries":
        parts = [part for part in parts if len(part.rows)] or [NO_ENTRIES]
        if len(parts) == 1:
            return parts[0]
        return Entries(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def where(self, keep: Mask) -> "Entries":
        if keep.all():
            return self
        return Entries(self.rows[keep], self.columns[keep], self.values[keep])

    def scaled(self, factor: Array | float) -> "Entries":
        """Multiply each row by its factor."""
        factors = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Entries(self.rows, self.columns, self.values * factors)

    def shifted(self, rows: int = 0, columns: int = 0) -> "Entries":
        return Entries(
            self.rows + rows if rows else self.rows,
            self.columns + columns if columns else self.columns,
            self.values,
        )

    def times(self, right: "Entries", inner: int) -> "Entries":
        """Multiply by a matrix of `inner` rows."""
        if not len(right.rows):
            return right
        counts = np.bincount(right.rows, minlength=inner)
        repeats = counts[self.columns]
        ends = repeats.cumsum()
        picks = (counts.cumsum()[self.columns] - ends).repeat(repeats)
        picks = right.rows.argsort(kind="stable")[picks + np.arange(len(picks))]
        values = self.values.repeat(repeats) * right.values[picks]
        return Entries(self.rows.repeat(repeats), right.columns[picks], values)

    def dot(self, x: Array, size: int) -> Array:
        return np.bincount(self.rows, self.values * x[self.columns], size).astype(np.float64)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    def to_csr(self, shape: tuple[int, int]) -> sparse.csr_array:
        index = np.int32 if max(shape) < 2**31 else np.int64
        places = self.rows.astype(index), self.columns.astype(index)
        return sparse.csr_array((self.values, places), shape=shape)


NO_ENTRIES = Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))


@dataclass(frozen=True)
class Panel:
    """``mixing @ matrix @ x[start:]`` for a large dense matrix or a LinearOperator."""

    mixing: Entries
    matrix: Any
    start: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.matrix.shape[1])


@dataclass(frozen=True)
class Affine:
    """``offset + entries @ x + panels @ x + tags @ e``, taken at e = 0.

    Entry k of e is a perturbation of row k of the user's constraints. The derivative of the
    Lagrangian in e is the user's multipliers, however the rows have been rewritten.
    """

    offset: Array
    entries: Entries = NO_ENTRIES
    panels: tuple[Panel, ...] = ()
    tags: Entries = NO_ENTRIES

    @staticmethod
    def variables(start: int, size: int) -> "Affine":
        return Affine(np.zeros(size), Entries.diagonal(np.ones(size), start))

    @staticmethod
    def stack(parts: Sequence["Affine"]) -> "Affine":
        entries, panels, tags, first = [], [], [], 0
        for part in parts:
            entries.append(part.entries.shifted(first))
            tags.append(part.tags.shifted(first))
            panels += [replace(p, mixing=p.mixing.shifted(first)) for p in part.panels]
            first += part.size
        offset = np.concatenate([part.offset for part in parts])
        return Affine(offset, Entries.join(entries), tuple(panels), Entries.join(tags))

    @staticmethod
    def total(parts: Sequence["Affine"]) -> "Affine":
        """Add up maps of one size."""
        return Affine(
            reduce(np.add, [part.offset for part in parts]),
            Entries.join([part.entries for part in parts]),
            tuple(panel for part in parts for panel in part.panels),
            Entries.join([part.tags for part in parts]),
        )

    @property
    def size(self) -> int:
        return len(self.offset)

    def __add__(self, other: "Affine") -> "Affine":
        if self.size != other.size:
            small, large = (self, other) if self.size == 1 else (other, self)
            return large + small.take(np.zeros(large.size, np.intp))
        return Affine.total([self, other])

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other.scaled(-1.0)

    def scaled(self, factor: Array | float) -> "Affine":
        """Multiply each row by its factor."""
        panels = tuple(replace(p, mixing=p.mixing.scaled(factor)) for p in self.panels)
        return Affine(
            self.offset * factor, self.entries.scaled(factor), panels, self.tags.scaled(factor)
        )

    def take(self, rows: Indices) -> "Affine":
        if len(rows) == self.size and (rows == np.arange(self.size)).all():
            return self
        return self.mixed(Entries.selection(rows), len(rows))

    def mixed(self, left: Entries, size: int) -> "Affine":
        """Multiply on the left by a matrix of `size` rows."""
        panels = [replace(p, mixing=left.times(p.mixing, self.size)) for p in self.panels]
        return Affine(
            left.dot(self.offset, size),
            left.times(self.entries, self.size),
            tuple(p for p in panels if len(p.mixing.rows)),
            left.times(self.tags, self.size),
        )
