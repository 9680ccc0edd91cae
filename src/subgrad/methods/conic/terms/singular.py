"""The cones of the nuclear norm and of the largest singular value, by one SVD.

The two norms are dual. Projecting (h, Z) on {(θ, Y): σ₁(Y) <= θ} clips Z's singular values s at
θ = max(0, (h + Σ s over the clipped) / (1 + their number)), and Moreau's decomposition gives the
projection on the other cone. The Jacobian is that of a spectral operator (Ding, Sun and Toh 2014,
"An introduction to a class of matrix cone programming").

Interior-point methods need a matrix inequality instead: [[A, Z], [Zᵀ, B]] is positive semidefinite,
with A and B equal to θ I for σ₁, and (tr A + tr B) / 2 <= θ for the nuclear norm (Fazel 2002).
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.terms.base import Jacobian, Mask, OpaqueTerm

if TYPE_CHECKING:
    from subgrad.methods.conic.expansion import Expansion

# What the interpreter adds to one `apply`, in floating-point operations.
_OVERHEAD = 2e5
_TINY = 1e-300
# `gram` takes so many entries at a time, which stay in the processor's cache.
_BATCH_ENTRIES = 2**16


class _Clipping(NamedTuple):
    """The SVD of a wide Z, and the derivative of its clipping in that basis."""

    left: Array
    right: Array
    clipped: int  # how many singular values
    is_zero: bool
    same: Array  # multiplies a change H of the diagonal form
    mirrored: Array  # multiplies Hᵀ
    outside: Array  # multiplies each row of a change outside Z's row space


class SingularValueCone(OpaqueTerm):
    """The constraint u[0] + norm(U) <= 0, where the other rows are the matrix U, row by row."""

    def __init__(self, shape: tuple[int, ...], is_nuclear: bool) -> None:
        self.shape, self.is_nuclear = shape, is_nuclear
        self.size = 1 + shape[0] * shape[1]
        self._sigma = 1.0
        self._clipping: _Clipping | None = None

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        self._sigma = float(sigma[0])
        scaled = self._sigma * v
        if not np.isfinite(scaled).all():
            return np.full(self.size, np.nan)
        left, values, right = np.linalg.svd(self._wide(scaled), full_matrices=False)
        head = scaled[0] if self.is_nuclear else -scaled[0]
        means = np.append(head, head + values.cumsum()) / np.arange(1, len(values) + 2)
        level = max(float(means.max()), 0.0)
        self._last, self._clipping = (left, values, right, level), None
        kept = np.minimum(values, level) if self.is_nuclear else np.maximum(values - level, 0.0)
        first = np.array([level if self.is_nuclear else level - head])
        return self._joined(first, (left * kept) @ right)

    def jacobian(self) -> Jacobian:
        clipping = self._derivative()
        excess = max(self.shape) - min(self.shape)
        share = float(clipping.same.sum() + clipping.outside.sum() * excess)
        diagonal = np.full(self.size, share / (self.size - 1))
        diagonal[0] = 0.0 if clipping.is_zero else 1.0 / (1 + clipping.clipped)
        return Jacobian(self._sigma * (diagonal if self.is_nuclear else 1.0 - diagonal))

    def apply(self, du: Array) -> Array:
        """Return W du, also for each row of a matrix `du`."""
        left, right, clipped, is_zero, same, mirrored, outside = self._derivative()
        turned = left.T @ self._wide(du)
        change, top = turned @ right.T, np.arange(clipped)
        head = du[..., :1] if self.is_nuclear else -du[..., :1]
        rise = (head + change[..., top, top].sum(-1, keepdims=True)) * (not is_zero) / (1 + clipped)
        inner = same * change + mirrored * change.swapaxes(-1, -2)
        inner[..., top, top] = rise
        if right.shape[0] == right.shape[1]:
            image = left @ inner @ right
        else:
            image = left @ ((inner - outside * change) @ right + outside * turned)
        if self.is_nuclear:
            return self._sigma * self._joined(rise, image)
        return self._sigma * (du - self._joined(-rise, image))

    def gram(self, rows: sparse.csr_array) -> Array:
        columns, gram = rows.T.tocsr(), np.zeros((rows.shape[1],) * 2)
        used = np.flatnonzero(np.diff(columns.indptr))
        for batch in np.array_split(used, 1 + len(used) * self.size // _BATCH_ENTRIES):
            gram[batch] = self.apply(columns[batch].toarray()) @ rows
        return gram

    def gram_cost(self, rows: sparse.csr_array) -> float:
        return np.unique(rows.indices).size * (self.apply_cost() - _OVERHEAD + 2.0 * rows.nnz)

    def apply_cost(self) -> float:
        return _OVERHEAD + 8.0 * min(self.shape) * (self.size - 1)

    def tie(self, norms: Array) -> Array:
        return np.full(self.size, norms.max())

    def project(self, y: Array) -> None:
        y[0] = max(y[0], self._norm(y, is_nuclear=not self.is_nuclear))

    def drop(self, y: Array, rows: Mask) -> None:
        # Zeroing some entries of a matrix can raise its norm.
        if y[rows].any():
            y[:] = 0.0

    def magnitude(self, y: Array) -> Array:
        return np.full(self.size, np.abs(y).max())

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        allowed = slack[0] + np.linalg.norm(slack[1:])
        return 0.0, np.full(self.size, not du[0] + self._norm(du, self.is_nuclear) <= allowed)

    def outward(self) -> Array:
        return np.eye(1, self.size)[0]

    def cone_form(self, expansion: "Expansion", u: Affine) -> None:
        from subgrad.methods.conic.semidefinite import Semidefinite

        height, order = self.shape[0], sum(self.shape)
        rows, columns = np.triu_indices(order)
        is_corner = (rows < height) & (columns >= height)
        corner, rest = np.flatnonzero(is_corner), np.flatnonzero(~is_corner)
        diagonal = np.flatnonzero(rows == columns)
        placed = Entries(corner, np.arange(1, self.size), np.full(len(corner), np.sqrt(2.0)))
        block, head = u.mixed(placed, len(rows)), u.take(np.zeros(1, np.intp))
        identity = Entries(diagonal, np.zeros(order, np.intp), np.ones(order))
        if self.is_nuclear:
            free = expansion.variables(len(rest))
            block += free.mixed(Entries.selection(rest).transposed(), len(rows))
            expansion.require_at_most_zero(head - block.mixed(identity.transposed(), 1).scaled(0.5))
        else:
            block += head.mixed(identity, len(rows))
        expansion.require_cones(Semidefinite([order]), block)

    def _norm(self, u: Array, is_nuclear: bool) -> float:
        if not np.isfinite(u).all():
            return np.nan
        values = np.linalg.svd(self._wide(u), compute_uv=False)
        return float(values.sum() if is_nuclear else values[0])

    def _wide(self, u: Array) -> Array:
        matrix = u[..., 1:].reshape(*u.shape[:-1], *self.shape)
        return matrix if self.shape[0] <= self.shape[1] else matrix.swapaxes(-1, -2)

    def _joined(self, head: Array, wide: Array) -> Array:
        matrix = wide if self.shape[0] <= self.shape[1] else wide.swapaxes(-1, -2)
        return np.concatenate([head, matrix.reshape(*head.shape[:-1], self.size - 1)], axis=-1)

    def _derivative(self) -> _Clipping:
        if self._clipping is None:
            left, values, right, level = self._last
            is_clipped = values > level if level else np.ones(len(values), bool)
            kept = np.minimum(values, level)
            # Divided differences of the kept values, for the symmetric and the skew part.
            are_apart = is_clipped[:, None] != is_clipped
            gaps = np.where(are_apart, values[:, None] - values, 1.0)
            symmetric = np.where(are_apart, (kept[:, None] - kept) / gaps, ~is_clipped)
            ratio = (kept[:, None] + kept) / np.maximum(values[:, None] + values, _TINY)
            skew = np.where(is_clipped[:, None] | is_clipped, ratio, 1.0)
            outside = np.where(is_clipped, kept / np.maximum(values, _TINY), 1.0)[:, None]
            same, mirrored = (symmetric + skew) / 2, (symmetric - skew) / 2
            self._clipping = _Clipping(
                left, right, int(is_clipped.sum()), not level, same, mirrored, outside
            )
        return self._clipping
