"""Second-order cones."""

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.terms.base import Curvature, Mask, Term


class SecondOrderCones(Term):
    """The constraints u[0] + norm2(u[1:]) <= 0, one for each group of rows."""

    def __init__(self, sizes: Indices) -> None:
        self.size = int(sizes.sum())
        self._starts = np.concatenate([[0], sizes.cumsum()])
        self.heads = self._starts[:-1]
        self._cone = np.arange(len(sizes)).repeat(sizes)

    def _split(self, u: Array) -> tuple[Array, Array, Array]:
        """Return each cone's first entry, `u` with those zeroed, and the norms of the rest."""
        tail = u.copy()
        tail[self.heads] = 0.0
        return u[self.heads], tail, np.sqrt(np.add.reduceat(tail * tail, self.heads))

    def respond(self, v: Array, sigma: Array) -> Array:
        head, tail, norm = self._split(sigma * v)
        radius = np.maximum(np.maximum((head + norm) / 2, head), 0.0)
        inverse = 1.0 / np.maximum(norm, 1e-150)
        shrink = np.minimum(radius * inverse, 1.0)
        self._last = sigma, head, tail, norm, inverse, shrink
        y = tail * shrink[self._cone]
        y[self.heads] = radius
        return y

    def curvature(self) -> Curvature:
        sigma, head, tail, norm, inverse, shrink = self._last
        inside = head > norm
        on_side = np.abs(head) < norm
        diagonal = sigma * np.where(inside, 1.0, shrink)[self._cone]
        diagonal[self.heads] *= inside
        direction = tail * (inverse * on_side)[self._cone]
        minus = direction / np.sqrt(np.maximum(diagonal, 1e-300))
        direction[self.heads] = on_side
        return Curvature(diagonal, self._starts, direction * np.sqrt(sigma / 2), minus)

    def release(self, y: Array, rows: Mask) -> float:
        y[rows | rows[self.heads][self._cone]] = 0.0
        return 0.0

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        head, _, norm = self._split(du)
        allowed, _, spread = self._split(slack)
        return 0.0, (head + norm > allowed + spread)[self._cone]

    def outward(self) -> Array:
        return np.bincount(self.heads, minlength=self.size).astype(float)

    def tie(self, norms: Array) -> Array:
        return np.maximum.reduceat(norms, self.heads)[self._cone]
