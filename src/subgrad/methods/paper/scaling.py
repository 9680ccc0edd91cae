"""Equilibration that needs only values and subgradients, so that it works through oracles.

The scaled problem has the variables x/d and the rows r·f. With J the rows' Jacobian:

- r gives the rows of diag(r)·J·diag(d) equal norms, and the whole a spectral norm of about 1. Both
  are estimated from differences of the rows along a few directions.
- d evens out the columns. A column's size is its norm in the affine rows, together with the size of
  that entry of the last epoch's subgradients. Each restart goes half of the way, as a sweep of
  Ruiz's method (2001) does.
"""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.paper.stepper import Averages, Evaluation, Stepper
from subgrad.model.curvature import Curvature

_PROBES = 4  # random directions for the norms of the rows, and as many for the columns
_POWER_STEPS = 2  # for the spectral norm; each restart goes on from the last one's vector
_POWER_LENGTH = 0.01  # of their differences, relative to those of the probes
# Squared column sizes: how much of the earlier one is kept, the least that counts beside a mean of
# 1, and the factor within which a column is left alone.
_MEMORY = 0.25
_LEAST_SIZE = 0.01
_DEAD_BAND = 2.0
# A maximum of many pieces shows a different few entries at each step. Until each has been seen this
# often, their sizes tell which pieces were active, and not the units.
_LEAST_SIGHTINGS = 16


class Equilibration:
    """The factors d in `columns` and r in `rows`."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        constraints, n = stepper.model.constraints, len(stepper.lower)
        is_affine = np.array(
            [c.expression.curvature is Curvature.AFFINE for c in constraints], bool
        )
        self._is_affine = np.repeat(is_affine, [c.size for c in constraints])[stepper.order[1:] - 1]
        self.columns, self.rows = np.ones(n), np.ones(len(self._is_affine))
        self._generator = np.random.default_rng(0)
        self._row_squares = np.zeros(len(self.rows))
        self._column_squares, self._slope_squares = np.zeros(n), np.zeros(n)
        self._singular_vector = self._generator.standard_normal(len(self.rows))

    def update_columns(self, epoch: Averages, steps: int) -> None:
        """One sweep, from the affine rows and from an epoch of `steps` steps."""
        metric, squares = self.columns**2, epoch.slope_size**2
        remembered = np.maximum(_MEMORY * self._slope_squares, squares)
        self._slope_squares = np.where(squares > 0, remembered, self._slope_squares)
        sizes = _with_mean_of_one(metric * self._affine_column_squares())
        is_sampled = steps * (metric @ squares) >= _LEAST_SIGHTINGS * (metric @ epoch.slope_peak**2)
        if is_sampled:
            sizes += _with_mean_of_one(metric * self._slope_squares)
        if not 0 < sizes.mean() < np.inf:
            return
        sizes = np.where(sizes > 0, np.maximum(sizes / sizes.mean(), _LEAST_SIZE), 1.0)
        sizes /= _geometric_mean(sizes)
        factors = (sizes / np.clip(sizes, 1 / _DEAD_BAND, _DEAD_BAND)) ** -0.25
        if is_sampled:
            # An entry that kept its sign more than chance would has far to go: do not slow it.
            is_drifting = np.abs(epoch.cut.slope) * np.sqrt(steps) > epoch.slope_size
            factors[is_drifting] = np.maximum(factors[is_drifting], 1.0)
        columns = self.columns * factors
        self.columns = columns / _geometric_mean(columns)

    def update_rows(self, point: Evaluation, length: float) -> None:
        """Estimate r from points about `length` away from `point`, in the scaled variables."""
        if not len(self.rows):
            return
        squares = self._squared_slopes(point, length / np.sqrt(len(self.columns)))
        # The mean with the earlier estimate guards against a row that the probes nearly missed.
        earlier = self._row_squares
        is_known = (earlier > 0) & (squares > 0)
        squares = np.where(is_known, (earlier + squares) / 2, np.maximum(earlier, squares))
        self._row_squares = squares
        self.rows = 1 / np.sqrt(np.where(squares > 0, squares, 1.0))
        self.rows /= max(self._spectral_norm(point, _POWER_LENGTH * length), 1.0)

    def _squared_slopes(self, point: Evaluation, length: float) -> Array:
        n, squares = len(self.columns), np.zeros(len(self.rows))
        if self._is_affine.any():  # random signs are exact for a row of one variable
            changes = [self._difference(point, self._signs(n), length) for _ in range(_PROBES)]
            squares = np.mean(np.square(changes), axis=0)
        if not self._is_affine.all():
            # At a kink every direction may lead upwards, by far more than a subgradient's norm. The
            # variance over Gaussian directions leaves that out (Poincaré's inequality).
            directions = (self._generator.standard_normal(n) for _ in range(1 + _PROBES))
            changes = [self._difference(point, direction, length) for direction in directions]
            squares = np.where(self._is_affine, squares, np.var(changes, axis=0, ddof=1))
        return squares

    def _affine_column_squares(self) -> Array:
        if self._is_affine.any():
            scaled = self._is_affine * self.rows
            products = (self._transposed(scaled * self._signs(len(scaled))) for _ in range(_PROBES))
            squares = sum((product**2 for product in products), np.zeros(len(self.columns)))
            if 0 < (total := self.columns**2 @ squares) < np.inf:
                self._column_squares = _MEMORY * self._column_squares + squares / total
        return self._column_squares

    def _spectral_norm(self, point: Evaluation, length: float) -> float:
        estimate = 1.0
        for _ in range(_POWER_STEPS if len(self.rows) > 1 else 0):
            right = self.columns * self._transposed(self.rows * self._singular_vector)
            if not 0 < (size := np.linalg.norm(right)) < np.inf:
                break
            left = self.rows * self._difference(point, right / size, length)
            if not 0 < (size := np.linalg.norm(left)) < np.inf:
                break
            self._singular_vector, estimate = left / size, float(size)
        return estimate

    def _difference(self, point: Evaluation, direction: Array, length: float) -> Array:
        """About J·diag(d)·direction; 0 for a row that is not finite there."""
        moved = self._stepper.evaluate(point.x + length * self.columns * direction)
        with np.errstate(invalid="ignore"):
            change = (moved.rows[1:] - point.rows[1:]) / length
        return np.where(np.isfinite(change), change, 0.0)

    def _transposed(self, weights: Array) -> Array:
        return self._stepper.subgradient(np.append(0.0, weights))

    def _signs(self, count: int) -> Array:
        return 2.0 * self._generator.integers(2, size=count) - 1.0


def _with_mean_of_one(sizes: Array) -> Array:
    """The mean is over the entries that are not zero."""
    total = sizes.sum()
    return sizes * (np.count_nonzero(sizes) / total) if 0 < total < np.inf else np.zeros(len(sizes))


def _geometric_mean(numbers: Array) -> float:
    return float(np.exp(np.log(numbers).mean()))
