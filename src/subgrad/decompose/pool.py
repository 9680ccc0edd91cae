"""Dual solutions met so far. Each bounds every scenario from below (Higle and Sen 1991)."""

from typing import Any

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.decompose.scenarios import Features

MOST_ENTRIES, _MOST_ROWS = 4_000_000, 2048
_PRODUCT_ENTRIES = 2**18  # of a product of the pool with some scenarios; it then stays in cache


class Pool:
    """When it is full, the rows that have gone longest unused make way."""

    def __init__(self, features: Features, share: float) -> None:
        """`share` is its part of the memory that all the pools of one recourse may have."""
        self._features, length = features, features.width + features.data.W.shape[0]
        self._capacity = int(np.clip(share * MOST_ENTRIES / length, 1, _MOST_ROWS))
        self.table = np.empty((0, length))
        self._probe = np.random.default_rng(0).uniform(1.0, 2.0, features.width)
        self._keys, self._used = np.empty(0), np.empty(0, int)
        self.bases: list[Any] = []
        self._now = 0
        self._latest: tuple[Any, ...] = None, None  # z and the table, then what they give

    def add(self, rows: Array, bases: list[Any]) -> None:
        """Each with a basis that gives it, or one nearby, or None."""
        self._now += 1
        # Equal rows agree in a random combination. Rounding that to 40 bits hides their noise.
        fractions, exponents = np.frexp(rows[:, : len(self._probe)] @ self._probe)
        keys, first = np.unique(np.ldexp(np.round(fractions * 2.0**40), exponents), True)
        self._used[np.isin(self._keys, keys)] = self._now
        new = np.flatnonzero(~np.isin(keys, self._keys))[: self._capacity]
        if not len(new):
            return
        kept = np.argsort(-self._used, kind="stable")[: self._capacity - len(new)]
        self.table = np.vstack([self.table[kept], rows[first[new]]])
        self.bases = [self.bases[k] for k in kept] + [bases[k] for k in first[new]]
        self._keys = np.append(self._keys[kept], keys[new])
        self._used = np.append(self._used[kept], np.full(len(new), self._now))

    def best(self, phi: Array, z: Array) -> Indices:
        """For each scenario, the row with the highest value."""
        table, features = self.table, self._features
        if self._latest[0] is not z or self._latest[1] is not table:
            levels = table[:, 0] + table[:, features.z] @ z
            self._latest = z, table, levels, table[:, features.phi].T.copy()
        levels, slopes = self._latest[2:]
        which, step = np.empty(len(phi), np.intp), max(1, _PRODUCT_ENTRIES // len(table))
        for first in range(0, len(phi), step):
            values = phi[first : first + step] @ slopes
            values += levels
            which[first : first + step] = values.argmax(axis=1)
        self._used[which] = self._now + 1
        return which
