"""Semidefinite and second-order cones, in the scaling of Nesterov and Todd.

That scaling is a linear map G of the cone onto itself with G s = inverse(G') y, so W = G'G. The
common value is called the centre here. Directions are kept in the scaled space, where they stay
well conditioned however near the boundary s and y are.
"""

from abc import abstractmethod

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.semidefinite.gram import GramPlan
from subgrad.methods.conic.semidefinite.packing import Batch, packed_size
from subgrad.methods.interior_point.cone import Cone, ScaledRows
from subgrad.methods.interior_point.newton import NewtonMatrix


class ScaledCone(Cone):
    """The slack is s = -u once the residual has gone. The pair is the centre, twice."""

    def __init__(self, part: ScaledRows, identity: Array) -> None:
        self.rows, self._y_to_slack = part.indices, part.slack_units / part.y_units
        self._slack, self.y = part.slack_units * identity, part.y_units * identity
        self._rescale()

    def violation(self, u: Array) -> float:
        return max(self._rate(self._scale(-u)), 0.0)

    def begin(self, u: Array, y: Array, depth: float) -> None:
        outside = self.violation(u), self.violation(-y * self._y_to_slack)
        self._slack = (depth + 2 * outside[0]) * self._slack - u
        self.y = (depth + 2 * outside[1]) * self.y + y
        self._rescale()

    def linearise(self, u: Array) -> None:
        self.residual = u + self._slack

    def respond(self, du: Array, wanted: Array | float) -> tuple[Array, Array]:
        scaled = self._scale(du)
        change = np.array([-scaled, scaled + wanted])
        return self._unscale(change[1]), change

    def rates(self, change: Array) -> Array:
        return np.array([self._rate(each) for each in change])

    @abstractmethod
    def _rescale(self) -> None:
        """Compute G and the pair from s and y."""

    @abstractmethod
    def _scale(self, rows: Array) -> Array:
        """Apply G."""

    @abstractmethod
    def _unscale(self, scaled: Array) -> Array:
        """Apply G'."""

    @abstractmethod
    def _rate(self, change: Array) -> float:
        """Return one over the step along `change` from the centre to the boundary."""


class Matrices(ScaledCone):
    """A batch of semidefinite blocks. G takes S to R'SR, and the centre is diagonal."""

    _root: Array

    def __init__(self, part: ScaledRows, order: int) -> None:
        self._batch = batch = Batch(order, np.arange(0, part.indices.size, packed_size(order)))
        self._plan = GramPlan(batch, part.matrix)
        self._identity = np.eye(order)
        self.degree = order * batch.count
        super().__init__(part, np.tile(batch.upper[0] == batch.upper[1], batch.count))

    def add_to(self, matrix: NewtonMatrix) -> None:
        matrix.add_blocks(self._plan.columns, self._plan.congruent(self._root))

    def scaled(self, du: Array) -> Array:
        return self._packed(self._scale(du))

    def wanted(self, target: float, change: Array) -> Array:
        product = change[0] @ change[1]
        sums = self._values[:, :, None] + self._values[:, None, :]
        return (2 * target * self._identity - (product + product.mT)) / sums

    def move(self, du: Array, dy: Array, change: Array) -> None:
        # R is updated, since S and Y themselves lose their small eigenvalues to rounding.
        self._root = self._root @ self._centred(*(self.pair + change))
        self._slack, self.y = self._slack - du, self._unscale(self.pair[1])

    def _rescale(self) -> None:
        self._root = self._centred(self._batch.unpack(self._slack), self._batch.unpack(self.y))

    def _centred(self, slack: Array, y: Array) -> Array:
        """Set the pair to the centre of these two matrices, and return their R."""
        factor = np.linalg.cholesky(y)
        squares, vectors = np.linalg.eigh(factor.mT @ slack @ factor)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError
        self._values = np.sqrt(squares)
        self.pair = np.array([self._values[:, None, :] * self._identity] * 2)
        return factor @ (vectors / np.sqrt(self._values)[:, None, :])

    def _scale(self, rows: Array) -> Array:
        scaled = self._root.mT @ self._batch.unpack(rows) @ self._root
        # `_unscale` would turn the rounding error's skew part into negative eigenvalues.
        return (scaled + scaled.mT) / 2

    def _unscale(self, scaled: Array) -> Array:
        return self._packed(self._root @ scaled @ self._root.mT)

    def _packed(self, matrices: Array) -> Array:
        return (self._batch.triangles(matrices) * self._batch.weights).ravel()

    def _rate(self, change: Array) -> float:
        roots = np.sqrt(self._values)
        return -np.linalg.eigvalsh(change / roots[:, :, None] / roots[:, None, :]).min()


class LorentzCones(ScaledCone):
    """Second-order cones s[0] >= norm2(s[1:]). G is a multiple of a Lorentz boost."""

    def __init__(self, part: ScaledRows, heads: Indices) -> None:
        self._matrix, self._heads, self.degree = part.matrix, heads, heads.size
        self._cone = np.arange(heads.size).repeat(np.diff(heads, append=part.indices.size))
        self._identity = np.zeros(part.indices.size)
        self._identity[heads] = 1.0
        self._signs = 2 * self._identity - 1
        super().__init__(part, self._identity)

    def add_to(self, matrix: NewtonMatrix) -> None:
        # The square of the boost to w is 2 w w' - diag(signs).
        squares = self._gain**2
        sums = sparse.csr_array((self._boost, (self._cone, np.arange(self.rows.size))))
        matrix.add_rows(sums @ self._matrix, 2 * squares[self._heads])
        matrix.add_rows(self._matrix, -squares * self._signs)

    def wanted(self, target: float, change: Array) -> Array:
        ds, dy = change
        right = -(self._head(ds) * dy + self._head(dy) * ds)
        right[self._heads] = target - np.add.reduceat(ds * dy, self._heads)
        head = self._sum(self._signs * self._centre * right) / self._centre_length**2
        return np.where(
            self._signs > 0, head, (right - head * self._centre) / self._head(self._centre)
        )

    def scaled(self, du: Array) -> Array:
        return self._scale(du)

    def move(self, du: Array, dy: Array, change: Array) -> None:
        self._slack, self.y = self._slack - du, self.y + dy
        self._rescale()

    def _rescale(self) -> None:
        of_slack, of_y = self._length(self._slack), self._length(self.y)
        if not min(of_slack.min(), of_y.min()) > 0:
            raise np.linalg.LinAlgError
        s, y = self._slack / of_slack, self.y / of_y
        self._boost = (y + self._signs * s) / np.sqrt(2 + 2 * self._sum(s * y))
        self._gain = np.sqrt(of_y / of_slack)
        self._centre = self._scale(self._slack)
        self.pair = np.array([self._centre] * 2)
        self._centre_length = np.sqrt(of_y * of_slack)

    def _scale(self, rows: Array) -> Array:
        return self._gain * self._boosted(self._boost, rows)

    def _unscale(self, scaled: Array) -> Array:
        return self._scale(scaled)

    def _rate(self, change: Array) -> float:
        length = self._centre_length
        relative = self._boosted(self._signs * self._centre / length, change / length)
        return (self._tail_norm(relative) - self._head(relative)).max()

    def _boosted(self, w: Array, v: Array) -> Array:
        """Apply to v the boost that takes the identity to w, which has length 1."""
        axis = w + self._identity
        return axis * self._sum(axis * v) / self._head(axis) - self._signs * v

    def _length(self, v: Array) -> Array:
        head, tail = self._head(v), self._tail_norm(v)
        return np.sqrt(head - tail) * np.sqrt(head + tail)

    def _tail_norm(self, v: Array) -> Array:
        return np.sqrt(self._sum(v * v * (1 - self._identity)))

    def _head(self, v: Array) -> Array:
        return v[self._heads][self._cone]

    def _sum(self, v: Array) -> Array:
        return np.add.reduceat(v, self._heads)[self._cone]
