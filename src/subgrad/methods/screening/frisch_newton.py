"""A primal-dual interior-point method for a dense piecewise form with few columns.

The form is min c'x + Σ max{yᵢuᵢ - sᵢyᵢ²/2 : lowᵢ ≤ yᵢ ≤ highᵢ} with u = A x + b. Its path is

    c + A'y = 0,    u - s y + z₋ - z₊ = 0,    z₋ (y - low) = z₊ (high - y) = μ,

and a Newton step solves with A' D A, where 1/D = s + z₋/(y - low) + z₊/(high - y). Steps are
Mehrotra's predictor and corrector. For a quantile regression this is the Frisch-Newton method of
Portnoy and Koenker (1997). As μ falls, the losses far from their kinks are fixed at a limit of y
and leave the iteration, which gets cheaper. It only proposes points: the certifier judges them.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from subgrad.arrays import Array
from subgrad.methods.conic.form import Form

_MOST_STEPS = 60
_TO_BOUNDARY = 0.9995
# Directions with a smaller share of the largest eigenvalue of the first A' D A are left out.
_RANK = 1e-14
# A row's loss counts up to this quantile of them all, so that outliers set no scale.
_TYPICAL = 0.9
# The first fit cuts residuals down to this multiple of a typical one.
_OUTLIER = 10.0
# μ begins at this multiple of the mean loss, with the losses cut down to this quantile.
_FIRST_MU, _NO_OUTLIER = 0.5, 0.99
# The corrector's second-order term fades if the predictor's two step lengths multiply to less.
_SHORT_PREDICTOR = 0.1
# Steps end at this gap, as a share of the typical losses; or after so many more once it is that
# share of all the losses.
_GAP, _MOST_FINAL_STEPS = 1e-11, 4
# Points are proposed from this gap on, as a share of the losses.
_PROPOSED_GAP = 1e-6
# A loss is undecided while it is below this multiple of μ. So many times as many rows stay as are
# undecided, which count as at least so many for each column.
_UNDECIDED, _STAYING, _LEAST_UNDECIDED = 3.0, 3, 8
# Rows leave when this share of them can, and the first residuals have shrunk to this share.
_LEAVING, _NEARLY_FEASIBLE = 0.4, 0.2
# A row stays if so many full steps like the last could take it to its kink.
_STEPS_AWAY = 2.0
# Every so many steps, the rows that left are looked at again.
_REVIEW = 3
# The gram matrix is summed over slabs with so many entries, which stay in the cache.
_SLAB_ENTRIES = 2**16


class FrischNewton:
    """Iterates on a form whose only term is piecewise. `is_close` says that x is a good start."""

    _y: Array
    _z: Array  # for the lower limits, then the upper ones
    _slack: Array

    def __init__(self, form: Form, x: Array, is_close: bool) -> None:
        term, size = form.piecewise, form.piecewise.size
        matrix = form.matrix.gather(np.arange(size), np.ones(size))
        has_low, has_high = np.isfinite(term.low), np.isfinite(term.high)
        is_free, is_fixed = ~has_low & ~has_high, term.low >= term.high
        kinds = [
            has_low & has_high & ~is_fixed,
            has_low != has_high,
            is_free & (term.softness > 0),
        ]
        # The rows with two limits come first, then those with one, turned so that it is the lower.
        self._order = order = np.concatenate(list(map(np.flatnonzero, kinds)))
        self._boxed, self._limited = np.cumsum([np.count_nonzero(kind) for kind in kinds])[:2]
        self._turn = turn = np.where(has_high & ~has_low, -1.0, 1.0)[order]
        self._low = np.where(turn < 0, -term.high[order], term.low[order])[: self._limited]
        self._high = term.high[order[: self._boxed]]
        self._softness = term.softness[order]
        self._fixed_y = np.where(is_fixed, term.low, 0.0)
        self._equalities = np.flatnonzero(is_free & (term.softness == 0))
        self._form, self._equality_rows = form, matrix[self._equalities]

        basis = np.eye(len(x))
        if self._equalities.size:
            miss = form.rows_at(x)[self._equalities]
            x = x - linalg.lstsq(self._equality_rows, miss, check_finite=False)[0]
            basis = linalg.null_space(self._equality_rows)
        cost = form.cost + self._fixed_y @ matrix if is_fixed.any() else form.cost
        self._u = turn * form.rows_at(x)[order]
        if not np.array_equal(order, np.arange(size)) or (turn < 0).any():
            matrix = matrix[order]
            matrix *= turn[:, None]
        self._x, self._basis = x, self._whitened(matrix, basis)
        self._transposed = self._basis.T @ matrix.T
        self._cost = self._basis.T @ cost
        self._lengths = np.sqrt(np.einsum("ij,ij->j", self._transposed, self._transposed))
        self._shed_losses, self._reach, self._staying = 0.0, np.inf, _STAYING
        if not is_close:
            self._move_towards_the_fit()
        self._centre()

    def points(self) -> Iterator[tuple[Array, Array] | None]:
        """After each step x and y if the gap is small, and else None."""
        final_steps = 0
        earlier: list[dict[str, Any]] = []  # the state before each shedding
        for number in range(1, _MOST_STEPS + 1):
            is_over = not self._step()
            gap, losses = self._slack @ self._z, self._losses()
            total = losses.sum() + self._shed_losses + self._softness @ self._y**2
            total += abs(self._form.cost @ self._x)
            left = max(self._primal_left, self._dual_left)
            is_small = max(left, gap / max(total, self._first_gap * _GAP)) <= _PROPOSED_GAP
            if is_small and gap <= _GAP * max(total, self._first_gap * _PROPOSED_GAP):
                final_steps += 1
                is_fine = bool(gap <= _GAP * len(losses) * _quantile(losses))
                is_over = is_over or is_fine or final_steps > _MOST_FINAL_STEPS
            if earlier and (is_over or number % _REVIEW == 0) and self._goes_back(earlier):
                final_steps = 0
                continue
            yield (self._x, self._multipliers()) if is_small else None
            if is_over:
                return
            if left <= _NEARLY_FEASIBLE and not is_small:
                leaves = self._leaving(losses, gap / len(self._z))
                if leaves is not None:
                    earlier.append(dict(vars(self)))
                    self._shed(leaves, losses)

    def _goes_back(self, earlier: list[dict[str, Any]]) -> bool:
        """If a row has crossed its kink since it left, return to a state that has it."""
        term, u = self._form.piecewise, self._form.rows_at(self._x)
        is_wrong = (self._fixed_y != np.where(u > 0, term.high, term.low)) & (u != 0)
        is_wrong[self._order] = is_wrong[self._equalities] = False
        if not is_wrong.any():
            return False
        staying = 2 * self._staying
        while earlier and is_wrong.any():
            vars(self).update(earlier.pop())
            is_wrong[self._order] = False
        self._staying = staying
        return True

    def _leaving(self, losses: Array, mu: float) -> Array | None:
        """Which losses are far from their kinks, if enough are."""
        boxed = self._boxed
        undecided = np.count_nonzero(losses < _UNDECIDED * mu)
        count = self._staying * max(int(undecided), _LEAST_UNDECIDED * len(self._cost))
        if count > (1 - _LEAVING) * boxed:
            return None
        distances = np.abs(self._u[:boxed]) / self._lengths[:boxed]
        nearest = max(np.partition(distances, count)[count], _STEPS_AWAY * self._reach)
        leaves = (distances > nearest) & (losses > _UNDECIDED * mu) & (self._softness[:boxed] == 0)
        return leaves if np.count_nonzero(leaves) >= _LEAVING * boxed else None

    def _shed(self, leaves: Array, losses: Array) -> None:
        boxed, limited, u = self._boxed, self._limited, self._u
        self._fixed_y = self._fixed_y.copy()
        y = np.where(u[:boxed] > 0, self._high, self._low[:boxed]) * leaves
        self._fixed_y[self._order[:boxed]] = y
        self._cost = self._cost + self._transposed[:, :boxed] @ y
        self._shed_losses += float(losses @ leaves)
        own = np.flatnonzero(~leaves)
        stay = np.concatenate([own, np.arange(boxed, len(u))])
        self._boxed, self._limited = len(own), limited - boxed + len(own)
        pairs = np.concatenate([stay[: self._limited], limited + own])
        self._z, self._slack = self._z[pairs], self._slack[pairs]
        self._low, self._high = self._low[stay[: self._limited]], self._high[own]
        self._transposed = self._transposed.take(stay, axis=1)
        self._order, self._turn = self._order[stay], self._turn[stay]
        self._u, self._y = u[stay], self._y[stay]
        self._softness, self._lengths = self._softness[stay], self._lengths[stay]
        self._dual_left = _NEARLY_FEASIBLE

    def _losses(self) -> Array:
        return np.abs(self._u[: self._boxed]) * (self._high - self._low[: self._boxed])

    def _whitened(self, matrix: Array, basis: Array) -> Array:
        """A basis of the same span in which the rows have orthonormal columns."""
        gram = basis.T @ (matrix.T @ matrix) @ basis
        norms = np.sqrt(np.abs(gram.diagonal()))
        norms[norms == 0] = 1.0
        values, vectors = linalg.eigh(gram / norms / norms[:, None], check_finite=False)
        used = values > _RANK * values.max(initial=0.0)
        return basis @ (vectors[:, used] / np.sqrt(values[used]) / norms[:, None])

    def _move_towards_the_fit(self) -> None:
        """Fit the losses' rows by least squares, then search along their steepest descent."""
        rows, u = self._transposed[:, : self._boxed], self._u[: self._boxed]
        limit = _OUTLIER * _quantile(np.abs(u)) or np.inf
        step = -(rows @ np.clip(u, -limit, limit))
        u = u + step @ rows
        descent = -(rows @ np.where(u > 0, self._high, self._low[: self._boxed]))
        du = descent @ rows
        # The slope starts at -|descent|², and rises at each kink that lies ahead.
        ahead = np.flatnonzero(u * du < 0)
        ahead = ahead[(u[ahead] / -du[ahead]).argsort()]
        rises = np.cumsum(np.abs(du[ahead]) * (self._high[ahead] - self._low[ahead]))
        if (position := rises.searchsorted(descent @ descent)) < len(ahead):
            step -= descent * (u[ahead[position]] / du[ahead[position]])
        self._x = self._x + self._basis @ step
        self._u = self._u + step @ self._transposed

    def _centre(self) -> None:
        """Start with equal products z · slack, of the size of a large loss."""
        boxed, limited, u = self._boxed, self._limited, self._u
        widths = self._high - self._low[:boxed]
        losses = self._losses()
        mean = np.minimum(losses, _quantile(losses, _NO_OUTLIER)).mean() if boxed else 0.0
        # If most rows are on one side, a larger μ would pull the path far from the solution.
        above = (np.count_nonzero(u[:boxed] > 0) + 1) / (boxed + 2)
        mu = _FIRST_MU * 2 * np.sqrt(above * (1 - above))
        mu *= mean or losses.sum() / max(boxed, 1) or 1.0
        # A row's two z differ by |u|, and its two slacks μ / z add up to its width.
        half = losses / (2 * mu)
        small = mu / widths * (1 + 1 / (half + np.sqrt(1 + half**2)))
        # A one-sided row gets the slack of a typical row of its length.
        lengths = self._lengths
        reach = (
            mu / max(_quantile(lengths[:boxed] * widths), np.finfo(float).tiny) if boxed else 1.0
        )
        room = np.abs(u[boxed:limited]) + reach * lengths[boxed:limited]
        room[room == 0] = 1.0
        own = u[:boxed]
        self._z = np.concatenate([small + np.maximum(-own, 0), room, small + np.maximum(own, 0)])
        self._slack = mu / self._z
        self._y = np.concatenate(
            [self._low + self._slack[:limited], u[limited:] / self._softness[limited:]]
        )
        self._first_gap = mu * len(self._z)
        self._primal_left = self._dual_left = 1.0  # the shares of the first residuals that remain

    def _step(self) -> bool:
        boxed, limited, slack, z = self._boxed, self._limited, self._slack, self._z
        transposed, y = self._transposed, self._y
        ratio = z / slack
        d = self._softness.copy()
        d[:limited] += ratio[:limited]
        d[:boxed] += ratio[limited:]
        np.reciprocal(d, out=d)
        factor = _cholesky(_gram(transposed, d))
        if factor is None:
            return False
        base = self._u - self._softness * y

        def direction(pull: Array | None) -> tuple[Array, Array, Array, Array, Array]:
            """The Newton step towards z · slack = pull · slack."""
            h = base
            if pull is not None:
                h = base.copy()
                h[:limited] += pull[:limited]
                h[:boxed] -= pull[limited:]
            dx = -lapack.dpotrs(factor, self._cost + transposed @ (y + d * h))[0]
            du = dx @ transposed
            dy = d * (du + h)
            dslack = np.concatenate([dy[:limited], -dy[:boxed]])
            dz = -z - ratio * dslack
            return dx, du, dy, dslack, dz if pull is None else dz + pull

        *_, dslack, dz = direction(None)
        primal, dual = self._step_lengths(dz, dslack)
        gap = slack @ z
        centring = ((slack + dual * dslack) @ (z + primal * dz) / gap) ** 3
        second_order = min(primal * dual / _SHORT_PREDICTOR, 1.0) * dslack * dz
        dx, du, dy, dslack, dz = direction((centring * gap / len(z) - second_order) / slack)
        primal, dual = self._step_lengths(dz, dslack)
        if not (np.isfinite(dx).all() and max(primal, dual) > 0):
            return False
        self._x = self._x + primal * (self._basis @ dx)
        self._reach = float(np.sqrt(dx @ dx / len(dx)))
        self._u += primal * du
        z += primal * dz
        y += dual * dy
        slack += dual * dslack
        self._primal_left *= 1 - primal
        self._dual_left *= 1 - dual
        return True

    def _step_lengths(self, dz: Array, dslack: Array) -> tuple[float, float]:
        primal = _TO_BOUNDARY / max(-(dz / self._z).min(), _TO_BOUNDARY)
        dual = _TO_BOUNDARY / max(-(dslack / self._slack).min(), _TO_BOUNDARY)
        # A quadratic row ties the two steps together.
        return (min(primal, dual),) * 2 if self._softness.any() else (primal, dual)

    def _multipliers(self) -> Array:
        y = self._fixed_y.copy()
        y[self._order] = self._turn * self._y
        if self._equalities.size:
            residual = self._form.cost + self._form.matrix.transposed(y)
            y[self._equalities] = -linalg.lstsq(self._equality_rows.T, residual)[0]
        return y


def _quantile(values: Array, quantile: float = _TYPICAL) -> float:
    rank = int(quantile * (len(values) - 1))
    return float(np.partition(values, rank)[rank]) if len(values) else 0.0


def _gram(transposed: Array, d: Array) -> Array:
    width, roots = len(transposed), np.sqrt(d)
    gram, height = np.zeros((width, width)), max(_SLAB_ENTRIES // width, width)
    for start in range(0, len(d), height):
        slab = transposed[:, start : start + height] * roots[start : start + height]
        gram += slab @ slab.T
    return gram


def _cholesky(gram: Array) -> Array | None:
    """The upper factor, with a little more on the diagonal if rounding made it indefinite."""
    for extra in (0.0, 1e-14, 1e-11):
        factor, failure = lapack.dpotrf(gram + np.diag(extra * gram.diagonal()))
        if not failure:
            return factor
    return None
