"""Refits of a quantile regression with exponential weights, one for each row or cluster.

No row is left out, so no refit loses a rare category. Each refit starts from the fit and moves only
the rows nearest their kink; the others keep their slopes (Chernozhukov, Fernández-Val and Melly
2022). It counts only if those keep their signs too, and its multipliers prove it optimal.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.fitting.design import Chunk, Design
from subgrad.fitting.linear import Setup
from subgrad.fitting.observations import observations
from subgrad.fitting.quantiles import fit_quantiles
from subgrad.fitting.residuals import Residuals
from subgrad.fitting.simplex import descend
from subgrad.io.progress import progress_bar

# The simplex method takes dense rows up to this size; beyond it each refit is an ordinary one.
_MOST_COLUMNS, _MOST_ENTRIES = 128, 5e7
_STEPS_PER_COLUMN = 100
# The rows that move reach so many standard errors to each side of the kink, at first.
_STANDARD_ERRORS, _WIDENING = 4.0, 1.5
# Shares of a large residual: the noise that parts tied rows, and the gap allowed for each row.
_JITTER, _GAP = 1e-9, 1e-10
_DUAL_ERROR = 1e-9


def bootstrap_variances(
    design: Design,
    basis: Array,
    point: Array,
    residuals: Residuals,
    setup: Setup,
    replicates: int,
    seed: int | None,
) -> Array:
    """The variance of each of the user's coefficients. `setup` has only equalities for limits."""
    chunks = list(design.each(lambda chunk: chunk))
    stack = sparse.vstack if sparse.issparse(chunks[0].A) else np.vstack
    A = stack([chunk.A for chunk in chunks])
    y, weights = (np.concatenate([chunk[k] for chunk in chunks]) for k in (2, 3))
    units = np.arange(len(y))
    if chunks[0].labels is not None:
        units = np.unique(np.concatenate([c.labels for c in chunks]), return_inverse=True)[1]
    rows, count = Chunk(0, A, y, weights, units), int(units.max()) + 1
    del chunks
    general, band = _general_refit(rows, point, residuals.level, setup), None
    if basis.shape[1] <= _MOST_COLUMNS and len(y) * basis.shape[1] <= _MOST_ENTRIES:
        band = Band(A @ basis, (y - A @ point) / residuals.size, residuals.level)
        sorted_weights, sorted_units = weights[band.order], units[band.order]
    rng, moves = np.random.default_rng(seed), np.empty((replicates, len(point)))
    with progress_bar(f"Quantile {residuals.level:g}", replicates, " refits") as report:
        for number in range(replicates):
            draws = rng.standard_exponential(count)
            x = band.refit(sorted_weights * draws[sorted_units]) if band else None
            moves[number] = (
                general(weights * draws[units]) if x is None else basis @ x * residuals.size
            )
            report(number + 1)
    return (moves @ design.to_user.T).var(axis=0, ddof=1)


class Band:
    """Rows `A` with residuals `r` of size about 1, sorted by their distance from the kink."""

    def __init__(self, A: Array, r: Array, level: float) -> None:
        height, width = A.shape
        r = r + _JITTER * np.random.default_rng(0).normal(size=height)
        lengths = np.maximum(np.linalg.norm(A, axis=1), np.finfo(float).eps)
        self.order = (np.abs(r) / lengths).argsort()
        self._columns, self._r = np.ascontiguousarray(A[self.order].T), r[self.order]
        self._level, self._slopes = level, level - (self._r < 0)
        deviation = np.sqrt(level * (1 - level) * height * width) + width
        self._keep(2 * _STANDARD_ERRORS * deviation)

    def _keep(self, count: float) -> None:
        self._near = np.ascontiguousarray(self._columns[:, : int(count) + 1])

    def refit(self, weights: Array) -> Array | None:
        """The step to the minimum under these weights, or None if none was proven."""
        slopes = weights * self._slopes
        pull, (width, height) = self._columns @ slopes, self._columns.shape
        while True:
            count = self._near.shape[1]
            w, y, x = weights[:count], slopes[:count].copy(), np.zeros(width)
            most = _STEPS_PER_COLUMN * width
            descend(self._near, self._r[:count].copy(), w, self._level, pull.copy(), x, y, most)
            y = np.clip(y, w * (self._level - 1), w * self._level)
            r = self._r - x @ self._columns
            gap = (w * (self._level - (r[:count] < 0)) - y) @ r[:count]
            error = np.abs(pull + self._near @ (y - slopes[:count])).max()
            is_optimal = gap <= _GAP * w.sum() and error <= _DUAL_ERROR * w.max()
            if is_optimal and (r[count:] * self._slopes[count:]).min(initial=0.0) >= 0:
                return x
            if count == height:
                return None
            self._keep(_WIDENING * count)


def _general_refit(
    rows: Chunk, point: Array, level: float, setup: Setup
) -> Callable[[Array], Array]:
    first = int(setup.fit_intercept)
    X = rows.A[:, first:]
    setup = replace(setup, solve_options={**setup.solve_options, "x0": np.roll(point, -first)})

    def refit(weights: Array) -> Array:
        (result,) = fit_quantiles(observations(X, rows.y, weights, None), [level], 0, setup).results
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status != "optimal":
            raise ModelError(
                f"A refit of the bootstrap ended as {result.status}. {result.message} "
                "The robust standard errors need no refit."
            )
        return np.roll(result.x, first) - point

    return refit
