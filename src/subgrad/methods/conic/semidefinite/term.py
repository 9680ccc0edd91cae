"""The indicator of negative semidefinite blocks, smoothed by a logarithmic barrier.

The plain multiplier update keeps max(l, 0) of each eigenvalue l. Newton's method crawls on that
kink when eigenvalues sit near zero, so the term keeps (l + sqrt(l**2 + 4 mu)) / 2 instead. The
multiplier Y and the slack S then satisfy Y S = mu I, which leaves a duality gap of mu for each row
of each matrix, and `tighten` drives mu to zero.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.semidefinite.packing import Batch, packed_size
from subgrad.methods.conic.terms.base import Jacobian, Mask, OpaqueTerm

if TYPE_CHECKING:
    from subgrad.methods.conic.expansion import Expansion
    from subgrad.methods.conic.semidefinite.gram import GramPlan

# The factor by which `tighten` reduces mu.
_SHRINK = 0.2
_TINY = 1e-150
_RUIZ_ROUNDS = 8
# An eigenvalue this small beside the largest is rounding.
_NEGLIGIBLE = 1e-15
# The most entries in the matrix of a batch's `moves`.
_MOST_MOVE_ENTRIES = 4_000_000


class _Spectrum(NamedTuple):
    """A batch's eigenvectors, with (l + root) / 2 and root = sqrt(l**2 + 4 mu) for each."""

    vectors: Array
    kept: Array
    roots: Array


class Semidefinite(OpaqueTerm):
    """Each block of rows, of the given orders, packs a negative semidefinite matrix."""

    def __init__(self, orders: Sequence[int]) -> None:
        self.orders = np.array(orders, dtype=np.intp)
        sizes = [packed_size(order) for order in orders]
        self.heads = np.cumsum([0, *sizes[:-1]], dtype=np.intp)
        self.size = sum(sizes)
        self.batches = [
            Batch(order, self.heads[self.orders == order]) for order in sorted(set(orders))
        ]
        self._mu = 0.0
        self._spectra: list[_Spectrum] = []
        self._slopes: list[Array] = []
        self._plans: list[GramPlan] = []
        self._root_sigma = np.ones(self.size)

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        # `tie` makes this scaling a congruence, which maps the cone to itself.
        self._root_sigma = np.sqrt(sigma)
        scaled = self._root_sigma * v
        if not np.isfinite(scaled).all():
            return np.full(self.size, np.nan)
        self._mu = self._mu or float(scaled @ scaled) / self.orders.sum()
        self._spectra = [self._decompose(batch.unpack(scaled)) for batch in self.batches]
        self._slopes = []
        y = np.empty(self.size)
        for batch, (vectors, kept, _) in zip(self.batches, self._spectra, strict=True):
            batch.pack((vectors * kept[:, None, :]) @ vectors.mT, y)
        return self._root_sigma * y

    def tighten(self, solved: bool) -> None:
        if solved:
            self._mu = max(_SHRINK * self._mu, _TINY)

    def jacobian(self) -> Jacobian:
        diagonal = np.empty(self.size)
        for batch, vectors, slopes in self._jacobians():
            squares = vectors * vectors
            diagonal[batch.places] = batch.triangles(squares @ slopes @ squares.mT)
        return Jacobian(diagonal * self._root_sigma**2)

    def apply(self, du: Array) -> Array:
        scaled, image = self._root_sigma * du, np.empty(self.size)
        for batch, vectors, slopes in self._jacobians():
            rotated = vectors.mT @ batch.unpack(scaled) @ vectors
            batch.pack(vectors @ (slopes * rotated) @ vectors.mT, image)
        return self._root_sigma * image

    def apply_cost(self) -> float:
        return float((8.0 * self.orders**3 + 400.0 * self.orders**2).sum())

    def gram(self, rows: sparse.csr_array) -> Array:
        gram = np.zeros((rows.shape[1], rows.shape[1]))
        for plan, (_, vectors, slopes) in zip(self._planned(rows), self._jacobians(), strict=True):
            plan.add_to(gram, self._root_sigma, vectors, slopes)
        return gram

    def gram_cost(self, rows: sparse.csr_array) -> float:
        return sum(plan.cost for plan in self._planned(rows))

    def tie(self, norms: Array) -> Array:
        tied = np.empty(self.size)
        for batch in self.batches:
            tied[batch.places] = batch.triangles(_dominating_product(batch.spread(norms)))
        return tied

    def magnitude(self, y: Array) -> Array:
        return self._on_rows(np.sqrt(np.add.reduceat(y * y, self.heads)))

    def project(self, y: Array) -> None:
        for batch in self.batches:
            matrices = batch.unpack(y)
            try:
                np.linalg.cholesky(matrices)
            except np.linalg.LinAlgError:
                values, vectors = np.linalg.eigh(matrices)
                batch.pack(matrices - (vectors * np.minimum(values, 0)[:, None]) @ vectors.mT, y)

    def drop(self, y: Array, rows: Mask) -> None:
        y[self._on_rows(np.logical_or.reduceat(rows, self.heads))] = 0.0

    def moves(self, y: Array) -> Entries:
        parts = []
        for batch in self.batches:
            places = batch.places
            if places.size * places.shape[1] > _MOST_MOVE_ENTRIES:
                # Such a block can only be scaled.
                parts.append(
                    Entries(places.ravel(), places[:, 0].repeat(places.shape[1]), y[places].ravel())
                )
                continue
            # The move of entry (i, j) in the basis of eigenvectors has the mean of their values.
            values, vectors = np.linalg.eigh(batch.unpack(y))
            i, j = batch.upper
            first, second = vectors[:, i], vectors[:, j]
            block = first[:, :, i] * second[:, :, j] + first[:, :, j] * second[:, :, i]
            sizes = np.maximum(values[:, i] + values[:, j], 0.0) * batch.weights / 4
            block *= batch.weights[:, None] * sizes[:, None, :]
            rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
            parts.append(Entries(rows.ravel(), columns.ravel(), block.ravel()))
        return Entries.join(parts)

    def cone_form(self, expansion: "Expansion", u: Affine) -> None:
        expansion.require_cones(self, u)

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        leaves = np.empty(self.size, dtype=bool)
        for batch in self.batches:
            matrices, allowed = batch.unpack(du), batch.unpack(slack)
            # Each diagonal entry may be wrong only beside its own terms: beside the whole block's,
            # a small entry could rise for ever unnoticed.
            room = allowed.diagonal(axis1=1, axis2=2)
            is_lost = (room == 0) | (matrices.diagonal(axis1=1, axis2=2) > room)
            lost = (is_lost[:, :, None] | is_lost[:, None, :]) & (np.abs(matrices) > allowed)
            roots = np.sqrt(np.where(is_lost, np.inf, room))
            top = np.linalg.eigvalsh(matrices / roots[:, :, None] / roots[:, None, :])[:, -1]
            leaves[batch.places] = batch.triangles(lost | (top > batch.order)[:, None, None])
        return 0.0, leaves

    def outward(self) -> Array:
        identities = np.empty(self.size)
        for batch in self.batches:
            identities[batch.places] = batch.weights == 1
        return identities

    def holds(self, u: Array) -> bool:
        return all(np.linalg.eigvalsh(batch.unpack(u)).max() <= 0 for batch in self.batches)

    def factors(self, y: Array) -> list[Array]:
        """Return for each block, in order, a matrix R such that R @ R.T is its part of `y`."""
        by_start = {}
        for batch in self.batches:
            values, vectors = np.linalg.eigh(batch.unpack(y))
            ranks = np.count_nonzero(values > _NEGLIGIBLE * np.maximum(values[:, -1:], 0.0), axis=1)
            roots = (vectors * np.sqrt(np.maximum(values, 0.0))[:, None, :])[:, :, ::-1]
            for start, root, rank in zip(batch.places[:, 0].tolist(), roots, ranks, strict=True):
                by_start[start] = root[:, :rank].copy()
        return [by_start[start] for start in self.heads.tolist()]

    def packed(self, factors: Sequence[Array | None]) -> Array:
        """The inverse of `factors`. A block without a fitting factor is zero."""
        y = np.zeros(self.size)
        for start, order, factor in zip(self.heads, self.orders, factors, strict=True):
            if factor is not None and factor.ndim == 2 and len(factor) == order:
                Batch(order, np.array([start])).pack(factor @ factor.T, y)
        return y

    def _decompose(self, matrices: Array) -> _Spectrum:
        values, vectors = np.linalg.eigh(matrices)
        roots = np.sqrt(values * values + (4 * self._mu + _TINY))
        large = (roots + np.abs(values)) / 2
        # The two solutions multiply to mu, which avoids cancellation in the small one.
        return _Spectrum(vectors, np.where(values >= 0, large, self._mu / large), roots)

    def _jacobians(self) -> list[tuple[Batch, Array, Array]]:
        """Each batch with its eigenvectors and the divided differences of the kept values."""
        self._slopes = self._slopes or [
            (kept[:, :, None] + kept[:, None, :]) / (roots[:, :, None] + roots[:, None, :])
            for _, kept, roots in self._spectra
        ]
        vectors = (spectrum.vectors for spectrum in self._spectra)
        return list(zip(self.batches, vectors, self._slopes, strict=True))

    def _planned(self, rows: sparse.csr_array) -> list["GramPlan"]:
        from subgrad.methods.conic.semidefinite.gram import GramPlan

        self._plans = self._plans or [GramPlan(batch, rows) for batch in self.batches]
        return self._plans

    def _on_rows(self, per_block: np.ndarray) -> np.ndarray:
        return np.repeat(per_block, self.orders * (self.orders + 1) // 2)


def _dominating_product(norms: Array) -> Array:
    """Return matrices d d' >= norms that touch them in every row, by Ruiz's iteration."""
    d = np.ones(norms.shape[:2])
    for _ in range(_RUIZ_ROUNDS):
        largest = (norms / d[:, None, :]).max(axis=2) / d
        d *= np.sqrt(np.where(largest > 0, largest, 1.0))
    # A row that no variable reaches takes the scale of its block.
    reached = norms.any(axis=2)
    typical = np.where(reached, d, 0.0).max(axis=1, keepdims=True)
    d = np.where(reached | (typical == 0), d, typical)
    return d[:, :, None] * d[:, None, :]
