"""Second-order cones."""

from typing import TYPE_CHECKING

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.terms.base import Jacobian, Mask, Term

if TYPE_CHECKING:
    from subgrad.methods.conic.expansion import Expansion


class SecondOrderCones(Term):
    """The constraints u[0] + norm2(u[1:]) <= 0, one for each group of rows."""

    def __init__(self, sizes: Indices) -> None:
        self.sizes, self.size = sizes, int(sizes.sum())
        self._starts = np.concatenate([[0], sizes.cumsum()])
        self.heads = self._starts[:-1]
        self._cone = np.arange(len(sizes)).repeat(sizes)

    def _split(self, u: Array) -> tuple[Array, Array, Array]:
        """Return each cone's first entry, `u` with those zeroed, and the norms of the rest."""
        tail = u.copy()
        tail[self.heads] = 0.0
        return u[self.heads], tail, np.sqrt(np.add.reduceat(tail * tail, self.heads))

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        head, tail, norm = self._split(sigma * v)
        radius = np.maximum(np.maximum((head + norm) / 2, head), 0.0)
        inverse = 1.0 / np.maximum(norm, 1e-150)
        shrink = np.minimum(radius * inverse, 1.0)
        self._last = sigma, head, tail, norm, inverse, shrink
        y = tail * shrink[self._cone]
        y[self.heads] = radius
        return y

    def jacobian(self) -> Jacobian:
        sigma, head, tail, norm, inverse, shrink = self._last
        inside = head > norm
        on_side = np.abs(head) < norm
        diagonal = sigma * np.where(inside, 1.0, shrink)[self._cone]
        diagonal[self.heads] *= inside
        direction = tail * (inverse * on_side)[self._cone]
        minus = direction / np.sqrt(np.maximum(diagonal, 1e-300))
        direction[self.heads] = on_side
        return Jacobian(diagonal, self._starts, direction * np.sqrt(sigma / 2), minus)

    def project(self, y: Array) -> None:
        y[self.heads] = np.maximum(y[self.heads], self._split(y)[2])

    def drop(self, y: Array, rows: Mask) -> None:
        y[rows | rows[self.heads][self._cone]] = 0.0

    def moves(self, y: Array) -> Entries:
        # An entry of the tail takes the head along. The head alone has only its margin.
        head, tail, norm = self._split(y)
        rows, own = np.arange(self.size), head[self._cone]
        own[self.heads] = np.maximum(head - norm, 0.0)
        following = own * tail / np.maximum(norm, 1e-300)[self._cone]
        return Entries.join(
            [Entries(rows, rows, own), Entries(self.heads[self._cone], rows, following)]
        )

    def cone_form(self, expansion: "Expansion", u: Affine) -> None:
        expansion.require_cones(self, u)

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        head, _, norm = self._split(du)
        allowed, _, spread = self._split(slack)
        return 0.0, (head + norm > allowed + spread)[self._cone]

    def outward(self) -> Array:
        return np.bincount(self.heads, minlength=self.size).astype(float)

    def tie(self, norms: Array) -> Array:
        return np.maximum.reduceat(norms, self.heads)[self._cone]
