"""The metric that steps are measured in, learned from how the subgradients change."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import dilation
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.cuts import Cuts

# Up to this many variables the metric is a full matrix.
DENSE_LIMIT = 64

_NO_BASIS = np.empty((0, 0))
_SLOPE_SHARE = 0.01  # slopes count too, since those of linear rows never change


class DiagonalMetric:
    """Each variable is scaled by how much its slope changes, set against how far it moves.

    Every vector counts by its direction alone, or one wild trial would decide for ever.
    """

    basis = _NO_BASIS

    def __init__(self, cuts: Cuts) -> None:
        self._cuts = cuts
        self._weights = cuts.space[at.WEIGHT]
        self._changes, self._moves = np.zeros((2, len(self._weights)))  # sums of squares
        self._updates, self._next_look = 0, 1.0

    def start(self, slope: Array) -> None:
        """Take the first scales from a slope at the start."""
        self._changes[:] = 0.0
        self._adopt(_scales(slope) ** -2)
        self._changes += _SLOPE_SHARE * _shares(slope, self._weights)

    def admit(self, slot: int) -> None:
        """Bring a new cut into the subproblem's coordinates."""
        squares = np.square(self._cuts.slopes[slot])
        self._cuts.book[at.NORM, slot] = norm = self._weights @ squares
        if norm > 1e-290:
            self._changes += _SLOPE_SHARE / norm * squares

    def recentre(self) -> None:
        points, space = self._cuts.points, self._cuts.space
        np.subtract(points[at.FLOOR], points[at.CENTRE], out=space[at.LOWER])
        np.subtract(points[at.CEILING], points[at.CENTRE], out=space[at.UPPER])

    def learn(self) -> None:
        """Take in the latest evaluation."""
        points, weights = self._cuts.points, self._weights
        self._changes += _shares(points[at.CHANGE], weights)
        self._moves += _shares(points[at.MOVE], 1.0 / weights)
        self._updates += 1
        # A new metric costs a factorisation, so it comes ever more rarely.
        if self._updates < self._next_look:
            return
        self._next_look = 1.15 * self._updates
        # A variable that a bound has held still counts as having moved a little.
        moves = self._moves + 0.3 * (np.mean(self._moves / weights) or 1.0) * weights
        # Equal powers would give the secant equation, which is too bold at a kink.
        learned = _scales(self._changes ** (1 / 3) / moves ** (1 / 6)) ** -2
        if np.abs(np.log(learned / weights)).max() > 0.5:
            self._adopt(learned)

    def _adopt(self, weights: Array) -> None:
        cuts, held = self._cuts, slice(0, self._cuts.counts[at.CUTS])
        self._weights[:], slopes = weights, cuts.slopes[held]
        cuts.book[at.NORM, held] = np.einsum("ij,ij,j->i", slopes, slopes, weights)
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
        scales = _scales(slope)
        x = np.abs(self._cuts.points[at.CENTRE])
        products = scales * x
        if products.min() > 1e-8 * products.max():
            scales = _scales(np.sqrt(scales / x))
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


def _shares(vector: Array, weights: Array) -> Array:
    """The squares of the entries, scaled to a weighted sum of 1; zeros if that cannot be done."""
    largest = np.abs(vector).max()
    if not 0.0 < largest < np.inf:
        return np.zeros(len(vector))
    squares = np.square(vector / largest)
    return squares / (weights @ squares)


def _scales(slope: Array) -> Array:
    """The sizes of the entries, with a geometric mean of 1, which also stands in for zeros."""
    sizes = np.abs(slope)
    is_known = sizes > 1e-14 * sizes.max()
    if not is_known.any():
        return np.ones(len(sizes))
    return np.where(is_known, sizes / np.exp(np.log(sizes[is_known]).mean()), 1.0)
