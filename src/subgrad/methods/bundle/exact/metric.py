"""The coordinates Py in which the proximal term is measured, and that term's matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.bundle.exact.curvature import SecantCurvature
from subgrad.methods.bundle.proximal import Proximal, lengthen, metric_norm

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
        self.proximal = Proximal(np.zeros(size), is_dense=size <= _DENSE_LIMIT)
        self.proximal.reset(_MOST_CONDITION)
        self._curvature, self._curved = SecantCurvature(size), sparse.csr_array((0, size))
        self._share = _CURVATURE_SHARE

    def slope(self, slope: Array) -> Array:
        """A slope in x, in these coordinates."""
        return self._inverse @ slope

    def squared_norm(self, slope: Array) -> float:
        """Of a slope in x, in the metric."""
        self.proximal.vector[:] = self.slope(slope)
        return metric_norm(self.proximal) ** 2

    def root(self) -> sparse.csr_array:
        """B⁻¹P / √t."""
        proximal = self.proximal
        if len(proximal.basis):
            inverse = sparse.csr_array(np.linalg.inv(proximal.basis))
        else:
            inverse = sparse.diags_array(1.0 / proximal.scale, format="csr")
        parts = [inverse / np.sqrt(proximal.t), self._curved * np.sqrt(self._share)]
        return sparse.vstack(parts, format="csr") @ self.matrix

    def learn(self, move: Array, change: Array, error: float) -> None:
        """Take in two evaluations in a row. A full metric learns by dilation instead."""
        if not len(self.proximal.basis):
            self._curvature.learn(self.matrix @ move, self.slope(change), error)
            self._curved = sparse.csr_array(self._curvature.root())

    def lengthen(self, factor: float) -> None:
        lengthen(self.proximal, factor)
        self._share /= factor

    def trust_curvature(self) -> None:
        self._share = _CURVATURE_SHARE
