"""The coordinates Py in which the exact master problem measures its proximal term."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.bundle.metrics.base import Metric, metric_norm

_DENSE_LIMIT = 64  # coordinates, up to which B is full; it is a dense block of the master problem
_MOST_CONDITION = 1e2  # of the metric: the structured engines square it


class Root(NamedTuple):
    """The proximal term of a step d is |plain @ d + outer @ (inner @ d)|² / 2."""

    plain: sparse.csr_array
    outer: Array
    inner: sparse.csr_array

    def times(self, step: Array) -> Array:
        return self.plain @ step + self.outer @ (self.inner @ step)

    def transposed_times(self, vector: Array) -> Array:
        return vector @ self.plain + (vector @ self.outer) @ self.inner


class Coordinates:
    """The oracles' arguments if they are few beside the variables that they see; else those."""

    def __init__(self, arguments: sparse.csr_array) -> None:
        self.seen = np.unique(arguments.indices)
        self.matrix = sparse.eye_array(arguments.shape[1], format="csr")[self.seen]
        self._inverse: Any = self.matrix
        if arguments.shape[0] <= min(_DENSE_LIMIT, len(self.seen) / 2):
            self.matrix, self._inverse = arguments, np.linalg.pinv(arguments.toarray().T)
        size = self.matrix.shape[0]
        self.metric = Metric(np.zeros(size), np.zeros(size), is_dense=size <= _DENSE_LIMIT)
        self.metric.reset(_MOST_CONDITION)
        self.metric.secant.is_bold = True

    def slope(self, slope: Array) -> Array:
        """A slope in x, in these coordinates."""
        return self._inverse @ slope

    def squared_norm(self, slope: Array) -> float:
        """Of a slope in x, in the metric."""
        self.metric.vector[:] = self.slope(slope)
        return metric_norm(self.metric) ** 2

    def root(self, t: float) -> Root:
        """B⁻¹P / √t."""
        metric, secant = self.metric, self.metric.secant
        if len(metric.basis):
            plain = sparse.csr_array(np.linalg.inv(metric.basis) / np.sqrt(t)) @ self.matrix
        else:
            plain = (
                sparse.diags_array(1.0 / (metric.scale * np.sqrt(t)), format="csr") @ self.matrix
            )
        if not secant.is_on:
            return Root(plain, np.zeros((len(metric.scale), 0)), plain[:0])
        pairs = secant.pairs[: 2 * secant.count]
        outer, triangle = np.linalg.qr(pairs[::2].T)
        inner = triangle @ secant.inverse[: secant.count, : len(pairs)] @ pairs
        return Root(plain, outer, sparse.csr_array(inner) @ plain)
