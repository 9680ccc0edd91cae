"""Vectors and matrices that differ between scenarios, with only the differing entries stored."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Varying:
    """In scenario s it is `base`, with ``values[s]`` at the distinct `places`.

    One that is the same in every scenario may have a single row of no values.
    """

    base: Array
    places: Indices
    values: Array

    @staticmethod
    def of_rows(rows: Array) -> "Varying":
        places = np.flatnonzero((rows != rows[0]).any(axis=0))
        return Varying(rows[0].copy(), places, rows.take(places, axis=1))

    def at(self, scenarios: Any) -> Array:
        """A new vector for one scenario, or a row for each of an array of them."""
        is_one = not isinstance(scenarios, np.ndarray)
        whole = self.base.copy() if is_one else np.tile(self.base, (len(scenarios), 1))
        if len(self.places):
            whole.T[self.places] = self.values[scenarios].T
        return whole

    def taken(self, scenarios: slice | Indices) -> "Varying":
        return Varying(self.base, self.places, self.values[scenarios]) if len(self.places) else self

    def followed_by(self, other: "Varying") -> "Varying":
        tables = [each.values for each in (self, other) if len(each.places)] or [self.values]
        places = np.append(self.places, len(self.base) + other.places).astype(np.intp)
        values = np.hstack(tables) if len(tables) > 1 else tables[0]
        return Varying(np.append(self.base, other.base), places, values)


@dataclass(frozen=True, eq=False)
class VaryingMatrix:
    """In scenario s it is `fixed`, plus ``values[s]`` at `rows` and `columns`, where that is 0."""

    fixed: sparse.csr_array
    rows: Indices
    columns: Indices
    values: Array

    @staticmethod
    def of_entries(base: Any, rows: Any, columns: Any, values: Array) -> "VaryingMatrix":
        """The values replace those of `base`."""
        entries, width = sparse.coo_array(base), base.shape[1]
        rows, columns = np.asarray(rows, np.intp), np.asarray(columns, np.intp)
        keys = entries.row.astype(np.intp) * width + entries.col
        kept = ~np.isin(keys, rows * width + columns) & (entries.data != 0)
        parts = entries.data[kept], (entries.row[kept], entries.col[kept])
        return VaryingMatrix(sparse.csr_array(parts, base.shape, float), rows, columns, values)

    @staticmethod
    def of_triplets(
        shape: tuple[int, int, int],
        scenarios: Indices,
        rows: Indices,
        columns: Indices,
        data: Array,
    ) -> "VaryingMatrix":
        """From the distinct entries of a stack of matrices of this shape."""
        count, _, width = shape
        keys, place = np.unique(rows.astype(np.intp) * width + columns, return_inverse=True)
        some = np.zeros(len(keys))
        some[place] = data
        is_fixed = np.bincount(place, data == some[place], len(keys)) == count
        own = ~is_fixed[place]
        values = np.zeros((count, np.count_nonzero(~is_fixed)))
        values[scenarios[own], (np.cumsum(~is_fixed) - 1)[place[own]]] = data[own]
        rows, columns = np.divmod(keys, max(width, 1))
        base = sparse.coo_array((some, (rows, columns)), shape=shape[1:])
        return VaryingMatrix.of_entries(base, rows[~is_fixed], columns[~is_fixed], values)

    @property
    def shape(self) -> tuple[int, int]:
        return self.fixed.shape

    @property
    def varies(self) -> bool:
        return bool(len(self.rows))

    def at(self, scenario: Any) -> sparse.csr_array:
        if not self.varies:
            return self.fixed
        own = self.values[scenario], (self.rows, self.columns)
        return self.fixed + sparse.csr_array(own, shape=self.shape)

    def taken(self, scenarios: slice | Indices) -> "VaryingMatrix":
        values = self.values[scenarios] if self.varies else self.values
        return VaryingMatrix(self.fixed, self.rows, self.columns, values)

    def product(self, scenario: int, x: Array) -> Array:
        product = self.fixed @ x
        return product + self.varying_rows(scenario, x) if self.varies else product

    def varying_rows(self, scenario: int, x: Array) -> Array:
        """The part of `product` that the varying entries make."""
        return np.bincount(self.rows, self.values[scenario] * x[self.columns], self.shape[0])

    def left_product(self, scenarios: Indices, weights: Array) -> Array:
        """Row k is ``weights[k]`` times the matrix of ``scenarios[k]``."""
        product = (self._transposed @ weights.T).T
        return product + self.varying_product(scenarios, weights) if self.varies else product

    def varying_product(self, scenarios: Indices, weights: Array) -> Array:
        """The part of `left_product` that the varying entries make."""
        return (self._by_column @ (weights[:, self.rows] * self.values[scenarios]).T).T

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.fixed.T.tocsr()

    @cached_property
    def _by_column(self) -> sparse.csr_array:
        count = len(self.columns)
        parts = np.ones(count), (self.columns, np.arange(count))
        return sparse.csr_array(parts, shape=(self.shape[1], count))


def constant(vector: Array) -> Varying:
    return Varying(vector, np.empty(0, np.intp), np.empty((1, 0)))
