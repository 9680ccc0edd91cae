"""The metric that steps are measured in, learned from how the subgradients change."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import dilation
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.cuts import Cuts

# Up to this many variables the metric is a full matrix.
DENSE_LIMIT = 64

_NO_BASIS = np.empty((0, 0))


class DiagonalMetric:
    """Each variable is scaled by the root mean square of the changes in its slope."""

    basis = _NO_BASIS

    def __init__(self, cuts: Cuts) -> None:
        self._cuts = cuts
        self._weights = cuts.space[at.WEIGHT]
        self._squares = np.zeros(len(self._weights))
        self._updates, self._next_look = 0, 1.0

    def start(self, slope: Array) -> None:
        """Take the first scales from a slope at the start."""
        self._weights[:] = _first_scales(slope) ** -2
        self._observe(slope, 0.01)
        self._apply()

    def admit(self, slot: int) -> None:
        """Bring a new cut into the subproblem's coordinates."""
        slope = self._cuts.slopes[slot]
        self._cuts.book[at.NORM, slot] = (self._weights * slope) @ slope

    def recentre(self) -> None:
        points, space = self._cuts.points, self._cuts.space
        np.subtract(points[at.FLOOR], points[at.CENTRE], out=space[at.LOWER])
        np.subtract(points[at.CEILING], points[at.CENTRE], out=space[at.UPPER])

    def learn(self) -> None:
        """Take in the latest evaluation."""
        points = self._cuts.points
        self._observe(points[at.CHANGE], 1.0)
        self._observe(points[at.BULK], 0.01)
        self._updates += 1
        # A new metric costs a factorisation, so it comes ever more rarely.
        if self._updates < self._next_look:
            return
        self._next_look = 1.15 * self._updates
        weights = _first_scales(np.sqrt(self._squares)) ** -2
        if np.abs(np.log(weights / self._weights)).max() > 0.5:
            self._weights[:] = weights
            self._apply()

    def _observe(self, vector: Array, weight: float) -> None:
        # Each vector counts by its direction alone, or one wild trial would decide for ever.
        largest = np.abs(vector).max()
        if 0.0 < largest < np.inf:
            squares = np.square(vector / largest)
            self._squares += weight / (self._weights @ squares) * squares

    def _apply(self) -> None:
        cuts = self._cuts
        for slot in range(cuts.counts[at.CUTS]):
            self.admit(slot)
        cuts.counts[at.STALE] = 1


class DenseMetric:
    """Shor's space dilation: each evaluation halves the steps along the change in slope.

    A step is ``basis @ z`` for a z measured in the plain norm. Bounds are then rows like any other.
    """

    def __init__(self, cuts: Cuts) -> None:
        self._cuts = cuts
        self.basis = np.eye(cuts.space.shape[1])
        self._updates = 0

    def start(self, slope: Array) -> None:
        """Take the first scales from a slope at the start, and from the start itself."""
        scales = _first_scales(slope)
        x = np.abs(self._cuts.points[at.CENTRE])
        products = scales * x
        if products.min() > 1e-8 * products.max():
            scales = _first_scales(np.sqrt(scales / x))
        self._rebase(np.diag(1 / scales))

    def admit(self, slot: int) -> None:
        """Bring a new cut into the subproblem's coordinates."""
        cuts = self._cuts
        cuts.book[at.NORM, slot] = dilation.transform(cuts.slopes, slot, self.basis, cuts.cuts)

    def recentre(self) -> None:
        pass

    def learn(self) -> None:
        """Take in the latest evaluation."""
        cuts = self._cuts
        tables = (cuts.cuts, cuts.points, cuts.book, cuts.index, cuts.space)
        self._updates += dilation.dilate(*tables, self.basis, 0.5)
        if self._updates >= 16:
            self._updates = 0
            # Limit the condition number, apart from the scales of the variables.
            inverse = self.basis @ self.basis.T
            inverse.flat[:: len(inverse) + 1] *= 1 + 1e-13
            self._rebase(np.linalg.cholesky(inverse))

    def _rebase(self, basis: Array) -> None:
        cuts, held = self._cuts, slice(0, self._cuts.counts[at.CUTS])
        self.basis = np.ascontiguousarray(basis)
        np.matmul(cuts.slopes[held], self.basis, out=cuts.cuts[held])
        cuts.book[at.NORM, held] = np.einsum("ij,ij->i", cuts.cuts[held], cuts.cuts[held])
        cuts.counts[at.STALE] = 1


def _first_scales(slope: Array) -> Array:
    """The sizes of the entries, with a geometric mean of 1, which also stands in for zeros."""
    sizes = np.abs(slope)
    is_known = sizes > 1e-14 * sizes.max()
    if not is_known.any():
        return np.ones(len(sizes))
    return np.where(is_known, sizes / np.exp(np.log(sizes[is_known]).mean()), 1.0)
