"""The coordinates Py in which the proximal term is measured, and that term's matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.bundle.metrics.base import Metric, metric_norm
from subgrad.methods.bundle.metrics.curvature import SecantCurvature
from subgrad.methods.bundle.proximal import Proximal

_DENSE_LIMIT = 64  # coordinates, up to which B is full; it is a dense block of the master problem
_CURVATURE_SHARE = 0.7  # of M in the proximal term, since the cuts show some of it too
_MOST_CONDITION = 1e2  # of the metric: the structured engines square it


class Coordinates:
    """The oracles' arguments if they are few beside the variables that they see; else those."""

    def __init__(self, arguments: sparse.csr_array) -> None:
        self.seen = np.unique(arguments.indices)
        self.matrix = sparse.eye_array(arguments.shape[1], format="csr")[self.seen]
        self._inverse: Any = self.matrix
        if arguments.shape[0] <= min(_DENSE_LIMIT, len(self.seen) / 2):
            self.matrix, self._inverse = arguments, np.linalg.pinv(arguments.toarray().T)
        size = self.matrix.shape[0]
        self.metric = Metric(np.zeros(size), is_dense=size <= _DENSE_LIMIT)
        self.metric.reset(_MOST_CONDITION)
        self._curvature, self._curved = SecantCurvature(size), sparse.csr_array((0, size))
        self._last: tuple[Array, Array, sparse.csr_array] | None = None

    def slope(self, slope: Array) -> Array:
        """A slope in x, in these coordinates."""
        return self._inverse @ slope

    def squared_norm(self, slope: Array) -> float:
        """Of a slope in x, in the metric."""
        self.metric.vector[:] = self.slope(slope)
        return metric_norm(self.metric) ** 2

    def root(self, proximal: Proximal) -> sparse.csr_array:
        """B⁻¹P / √t."""
        if len(self.metric.basis):
            inverse = sparse.csr_array(np.linalg.inv(self.metric.basis))
        else:
            inverse = sparse.diags_array(1.0 / self.metric.scale, format="csr")
        share = _CURVATURE_SHARE * (proximal.floor == proximal.least)
        parts = [inverse / np.sqrt(proximal.t), self._curved * np.sqrt(share)]
        return sparse.vstack(parts, format="csr") @ self.matrix

    def learn(self, x: Array, values: Array, slopes: sparse.csr_array, weights: Array) -> None:
        """Compare the outputs' cuts at x with the last ones. A full metric learns by dilation."""
        if self._last is not None and not len(self.metric.basis):
            move, old_slope = x - self._last[0], weights @ self._last[2]
            error = weights @ (values - self._last[1]) - old_slope @ move
            change = self.slope(weights @ slopes - old_slope)
            self._curvature.learn(self.matrix @ move, change, error)
            self._curved = sparse.csr_array(self._curvature.root())
        self._last = x.copy(), values, slopes
