"""Linear rows and columns, split into independent blocks, and the blocks sorted into families.

Blocks that have one matrix and proportional costs are one family, and so share their bases and dual
solutions. Others of one shape at least share a solver.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from subgrad.arrays import Array, Indices
from subgrad.decompose.rounds import GROUPS
from subgrad.decompose.scenarios import Scenarios
from subgrad.decompose.varying import Varying, VaryingMatrix

_LEAST_SHARING = 8  # blocks with one matrix, that are worth a solver of their own
_MOST_SPREAD = 4  # the places of a family's entries, over those of one block
_SAME = 1e-13  # the relative difference of numbers that are equal but for rounding


@dataclass(frozen=True)
class SecondStage:
    """Minimise cost·y under row_lower ≤ Wy + Tx ≤ row_upper and lower ≤ y ≤ upper."""

    cost: Array
    W: sparse.csr_array
    T: sparse.csr_array
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    integer: Array


class Family(NamedTuple):
    """Some blocks, with the rows and the columns of each. A block's number is its first column."""

    data: Scenarios
    rows: Indices
    columns: Indices


def families_of(stage: SecondStage) -> list[Family]:
    blocks = _Blocks(stage, _labels(stage))
    kinds = blocks.kinds()
    lone = np.flatnonzero(np.bincount(kinds)[kinds] == 1)
    if len(lone) > GROUPS:  # a solver for each would cost more than it saves
        merged = np.arange(blocks.count)
        merged[lone] = blocks.count + np.arange(len(lone)) * GROUPS // len(lone)
        blocks = _Blocks(stage, merged[blocks.labels])
        kinds = blocks.kinds()
    return [blocks.family(members) for members in _split(kinds)]


def _labels(stage: SecondStage) -> Indices:
    """The block of each column, then of each row. All that x does not reach is one block."""
    (m, n), entries = stage.W.shape, stage.W.tocoo()
    links = sparse.coo_array((np.ones(entries.nnz), (entries.col, n + entries.row)), (n + m, n + m))
    count, labels = connected_components(links, directed=False)
    is_reached = np.bincount(labels[n:], np.diff(stage.T.indptr), count) > 0
    return np.where(is_reached[labels], labels, count)


class _Blocks:
    def __init__(self, stage: SecondStage, labels: Indices) -> None:
        self._stage, n = stage, len(stage.cost)
        self.labels = np.unique(labels, return_inverse=True)[1]
        self.count = self.labels.max() + 1
        self._columns = _Members(self.labels[:n], self.count)
        self._rows = _Members(self.labels[n:], self.count)
        self._weights = np.zeros(self.count)
        np.maximum.at(self._weights, self._columns.block, np.abs(stage.cost))
        self._weights[self._weights == 0] = 1.0
        self._cost = stage.cost / self._weights[self._columns.block]

    def kinds(self) -> Indices:
        """A number for each block, the same for those of a family.

        Blocks are compared by random sums. A false match costs speed only.
        """
        stage, rows, columns = self._stage, self._rows, self._columns
        W, T = stage.W.tocoo(), stage.T.tocoo()
        size = max(*stage.W.shape, stage.T.shape[1])
        by_row, by_column = np.random.default_rng(0).uniform(1.0, 2.0, (2, size))
        row_marks, column_marks = by_row[rows.place], by_column[columns.place]
        W_marks = row_marks[W.row] * column_marks[W.col]

        def ranks(block: Indices, terms: Array) -> Indices:
            sums, sizes = (np.bincount(block, each, self.count) for each in (terms, np.abs(terms)))
            order = np.argsort(sums)
            is_new = np.diff(sums[order], prepend=-np.inf) > _SAME * sizes[order]
            return np.cumsum(is_new.astype(np.intp))[np.argsort(order)]

        integers = ranks(columns.block, column_marks * stage.integer)
        shapes = _combined(rows.sizes, columns.sizes, integers)
        matrices = _combined(
            shapes,
            ranks(rows.block[W.row], W_marks * W.data),
            ranks(columns.block, column_marks * self._cost),
        )
        is_shared = np.bincount(matrices)[matrices] >= _LEAST_SHARING
        kinds = _combined(shapes, np.where(is_shared, matrices, -1))
        # Where the entries of a kind lie in many different places, it is split by those.
        width = stage.W.shape[1] + stage.T.shape[1]
        at = np.append(W.row, T.row)
        owners = kinds[rows.block[at]]
        places = rows.place[at] * width + np.append(columns.place[W.col], len(self._cost) + T.col)
        firsts = np.unique(_combined(owners, places), return_index=True)[1]
        spread, entries = (np.bincount(each, None, self.count) for each in (owners[firsts], owners))
        is_spread = spread * np.bincount(kinds, None, self.count) > _MOST_SPREAD * entries
        patterns = ranks(
            rows.block[at], np.append(W_marks, row_marks[T.row] * by_column[T.col] ** 2)
        )
        return _combined(kinds, np.where(is_spread[kinds], patterns, -1))

    def family(self, members: Indices) -> Family:
        stage, rows, columns = self._stage, self._rows.of(members), self._columns.of(members)
        (count, m), n = rows.shape, columns.shape[1]
        W, T = stage.W[rows.ravel()].tocoo(), stage.T[rows.ravel()].tocoo()
        seen, seen_places = np.unique(T.col, return_inverse=True)

        def matrix(entries: sparse.coo_array, places: Indices, width: int) -> VaryingMatrix:
            scenarios, own = np.divmod(entries.row, max(m, 1))
            return VaryingMatrix.of_triplets(
                (count, m, width), scenarios, own, places, entries.data
            )

        cost = self._cost[columns]
        cost = np.where(np.abs(cost - cost[0]) <= _SAME * np.abs(cost[0]), cost[0], cost)
        data = Scenarios(
            self._weights[members],
            Varying.of_rows(cost),
            matrix(W, self._columns.place[W.col], n),
            matrix(T, seen_places, len(seen)),
            Varying.of_rows(np.hstack([stage.lower[columns], stage.row_lower[rows]])),
            Varying.of_rows(np.hstack([stage.upper[columns], stage.row_upper[rows]])),
            stage.integer[columns[0]],
            seen,
            columns[:, 0],
        )
        return Family(data, rows, columns)


class _Members:
    """Rows or columns: the `block` of each, and its `place` in that."""

    def __init__(self, block: Indices, count: int) -> None:
        self.block, self.sizes = block, np.bincount(block, minlength=count)
        self._order, self._starts = np.argsort(block, kind="stable"), np.cumsum(self.sizes)
        self._starts -= self.sizes
        self.place = np.argsort(self._order) - self._starts[block]

    def of(self, blocks: Indices) -> Indices:
        """A row for each of some blocks of one size."""
        return self._order[self._starts[blocks, None] + np.arange(self.sizes[blocks[0]])]


def _combined(*keys: Indices) -> Indices:
    """Numbers from 0 that are equal where all the keys are."""
    combined = np.zeros(len(keys[0]), np.intp)
    for key in keys:
        values, ranks = np.unique(key, return_inverse=True)
        combined = np.unique(combined * len(values) + ranks, return_inverse=True)[1]
    return combined


def _split(kinds: Indices) -> Iterator[Indices]:
    yield from np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
