"""What a sample of a tall sum says about the rows that may change sides.

If m rows in n columns give the point x, the residual of a row a is off by about a constant times
its leverage sqrt(a' H⁻¹ a), where H is the sample's mean of a a'. A share of about sqrt(v n / m) of
the rows lies within one standard error on each side of the kink, where v is the variance of the
loss's slope (Portnoy and Koenker 1997).
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from subgrad.arrays import Array
from subgrad.methods.screening.rows import Rows, sides

# The band reaches so many standard errors to each side of the kink.
_STANDARD_ERRORS = 4.8
# A start from a neighbouring problem gets a band of this multiple of sqrt(n / N) of the rows.
_WARM_BAND = 3.0
_LEAST_ROWS_PER_COLUMN = 40
# Every row is kept unless a median's sample and band together would hold less than this share.
_WORTHWHILE, _MEDIAN_VARIANCE = 0.5, 0.25
# Leverages are estimated along so many random directions.
_SKETCH_SIZE = 5
# Added to the unit diagonal of H. A row outside the sample's span gets a huge leverage.
_RIDGE, _UNSEEN_COLUMN = 1e-10, 1e-30
# A residual is tied at this share of the large residuals, plus this share of the large offsets.
_TIE, _OFFSET_ROUNDING, _LARGE = 1e-8, 1e-12, 0.99


def sample_share(height: int, width: int) -> float:
    """The share of the rows that makes the sample and the band after it smallest together."""
    rows = (_STANDARD_ERRORS / 2 * height * np.sqrt(width)) ** (2 / 3)
    rows = max(rows, _LEAST_ROWS_PER_COLUMN * width)
    together = rows / height + _band_share(_MEDIAN_VARIANCE, width / rows)
    return rows / height if together < _WORTHWHILE else 1.0


def _band_share(variance: float, columns_per_row: float) -> float:
    return float(2 * _STANDARD_ERRORS * (np.sqrt(variance * columns_per_row) + columns_per_row))


def warm_share(height: int, width: int) -> float:
    return _WARM_BAND * float(np.sqrt(width / height))


class Sample:
    """A weighted sample of the `rows` of a sum of pinball losses, in `size` variables."""

    def __init__(self, rows: Rows, size: int) -> None:
        self.rows = rows._replace(memory={})
        self._shares = rows.weights / rows.weights.sum()
        self.sketch, self._width = _sketch(rows, self._shares, size)
        leverages = rows.leverages(self.sketch)
        # The sketch may make a leverage too small, and a band too narrow for that row.
        self.least_leverage = max(float(np.median(leverages)), np.finfo(float).tiny)
        self._leverages = np.maximum(leverages, self.least_leverage)
        self._rounding = _OFFSET_ROUNDING * _large(rows.offset)

    def tie(self, x: Array) -> float:
        return _TIE * _large(self._residuals(x)) + self._rounding

    def band_share(self, x: Array, quantile: float) -> float:
        """The share of the rows whose side is in doubt, if x solves the sample."""
        slopes = quantile - (self._residuals(x) < 0)
        return _band_share(self._shares @ slopes**2, self._width / self.rows.size)

    def band_width(self, x: Array, share: float, tie: float) -> float:
        """The width of the band at x that holds this share of the rows, not counting ties."""
        sizes = np.abs(self._residuals(x))
        is_apart = sizes > tie
        distances = (sizes / self._leverages)[is_apart]
        order = distances.argsort()
        position = np.cumsum(self._shares[is_apart][order]).searchsorted(share)
        return float(distances[order[position]]) if position < len(order) else np.inf

    def moved_share(self, centre: Array, width: float, tie: float, x: Array) -> float:
        """The share of the rows that are outside the band at `centre`, and change sides at x."""
        before, after = self._residuals(centre), self._residuals(x)
        is_outside = np.abs(before) >= width * self._leverages
        return float(self._shares @ (is_outside & (sides(before, tie) * sides(after, tie) < 0)))

    def _residuals(self, x: Array) -> Array:
        return self.rows.residuals_once(x)


def _large(values: Array) -> float:
    rank = int(_LARGE * (len(values) - 1))
    return float(np.partition(np.abs(values), rank)[rank])


def _sketch(rows: Rows, shares: Array, size: int) -> tuple[Array, int]:
    """Random directions S such that |S a|² is about a' H⁻¹ a; and the number of columns in use."""
    is_used = np.zeros(size, bool)
    for block in rows.blocks:
        is_used[block.window] = True
    places, width = np.cumsum(is_used) - 1, int(is_used.sum())
    parts = [(places[b.window], b.scaled(np.sqrt(shares)).explicit()) for b in rows.blocks]
    gram = np.zeros((width, width))
    for left_places, left in parts:
        for right_places, right in parts:
            product: Any = left.T @ right
            product = product.toarray() if sparse.issparse(product) else product
            gram[np.ix_(left_places, right_places)] += product
    norms = np.maximum(np.sqrt(np.abs(gram.diagonal())), _UNSEEN_COLUMN)
    values, vectors = linalg.eigh(gram / norms / norms[:, None], check_finite=False)
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(width, _SKETCH_SIZE)))[0].T
    # The symmetric root of H⁻¹ does not depend on how the eigenvectors are chosen.
    root = (vectors / np.sqrt(np.abs(values) + _RIDGE)) @ vectors.T
    sketch = np.zeros((len(directions), size))
    sketch[:, is_used] = directions @ root / norms
    return sketch, width
