"""The two iterations. Each keeps v, b and multipliers y, and improves them for a while."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from subgrad.arrays import Array
from subgrad.methods.coordinate import kernels
from subgrad.methods.coordinate.penalised import Penalised

# ρ gives the intercept's column this share of a row's mean squared length.
_INTERCEPT_SHARE = 0.1
# A step aims to shrink the gap, or the worst violation, by this factor.
_DUAL_GAIN, _PRIMAL_GAIN = 1e-3, 0.1
# It stops at this share of the error that is wanted in the end.
_MARGIN = 0.5
# The primal working set gains at most its own size in a step, or so many columns.
_LEAST_ADDED = 200
# A Newton step follows every so many primal sweeps. Its diagonal is raised by this share.
_SWEEPS_BETWEEN_NEWTON_STEPS, _DAMPING = 10, 1e-4
_CG_GAIN, _MOST_CG_STEPS, _MOST_HALVINGS = 0.03, 50, 10


def _parts(matrix: Any) -> tuple[Array, Array, Array]:
    indices = np.ascontiguousarray(matrix.indices)
    narrow = indices.view(np.uint32) if indices.itemsize == 4 else indices.astype(np.uint32)
    return matrix.indptr.astype(np.int64), narrow, np.ascontiguousarray(matrix.data)


class DualDescent:
    """For a ridge penalty."""

    def __init__(self, form: Penalised, y: Array | None, b: float) -> None:
        self._form, self._matrix = form, _parts(sparse.csr_array(form.matrix))
        self._squares = squares = np.empty(len(form.offset))
        kernels.row_squares(*self._matrix, squares)
        squares *= form.scale**2
        column = form.column @ form.column
        self._rho = _INTERCEPT_SHARE * (squares.sum() or 1.0) / column if column else 0.0
        self.y = np.zeros(len(squares)) if y is None else np.clip(y, form.low, form.high)
        self.v = np.zeros(form.matrix.shape[1]) if y is None else -form.transposed(self.y)
        self.b = b

    def improve(self, r: Array, gap: float, wanted: float, most_work: int, seed: int) -> int:
        """Sweep, given the residuals and the gap. Return the entries read."""
        form, y = self._form, self.y
        slope = r - form.softness * y
        is_held = ((y <= form.low) & (slope < 0)) | ((y >= form.high) & (slope > 0))
        largest = np.abs(slope[~is_held]).max(initial=0.0)
        is_out = is_held & (np.abs(slope) > largest) if largest else False
        order = np.flatnonzero(~np.logical_or(is_out, form.low == form.high))
        intercept = np.array([self.b, self._rho])
        work = kernels.dual_sweeps(
            *self._matrix, form.scale, form.column, form.offset, form.low, form.high,
            form.softness, self._squares, order, y, self.v, intercept,
            max(_DUAL_GAIN * gap, _MARGIN * min(wanted, gap)), most_work, seed,
        )  # fmt: skip
        self.b = float(intercept[0])
        return work

    def multipliers(self, r: Array) -> Array:
        return self.y


class PrimalDescent:
    """For a 1-norm penalty and a smooth loss. The intercept is one more column, with no penalty."""

    def __init__(self, form: Penalised, v: Array, b: float) -> None:
        self._form, self.v, self.b = form, v, b
        self._columns = sparse.csc_array(form.matrix)
        # With each row times this, the loss is Σ max(r, floor)² / 2.
        self._roots = np.where(form.softness > 0, form.softness, np.inf) ** -0.5
        self._floor = -np.inf if (form.low < 0).any() else 0.0

    def improve(self, r: Array, gap: float, wanted: float, most_work: int, seed: int) -> int:
        form, y = self._form, self._form.slopes(r)
        slopes, support = form.transposed(y), np.flatnonzero(self.v)
        violations = np.abs(slopes) - 1
        violations[support] = np.abs(slopes[support] + np.sign(self.v[support]))
        added = np.flatnonzero((violations > 0) & (self.v == 0))
        if len(added) > (most := max(len(support), _LEAST_ADDED)):
            added = added[violations[added].argpartition(-most)[-most:]]
        working = np.union1d(support, added)
        columns = self._columns[:, working]
        columns.data *= (self._roots * form.scale)[columns.indices]
        intercept = sparse.csc_array((self._roots * form.column)[:, None])
        columns = sparse.hstack([columns, intercept], format="csc")
        own, penalty = np.append(self.v[working], self.b), np.append(np.ones(len(working)), 0.0)
        parts, squares, r = _parts(columns), np.empty(len(own)), self._roots * r
        kernels.row_squares(*parts, squares)
        target = _PRIMAL_GAIN * float(max(violations.max(), abs(form.column @ y)))
        work, stretch = 0, _SWEEPS_BETWEEN_NEWTON_STEPS * columns.nnz + 1
        while work < most_work:
            done = kernels.primal_sweeps(
                *parts, self._floor, penalty, squares, np.arange(len(own)), own, r, target,
                stretch, seed + work,
            )  # fmt: skip
            work += done
            if done < stretch:
                break
            work += _newton_step(columns, self._floor, penalty, own, r)
        self.v = np.zeros(len(self.v))
        self.v[working], self.b = own[:-1], float(own[-1])
        return work

    def multipliers(self, r: Array) -> Array:
        return self._form.slopes(r)


def _newton_step(columns: Any, floor: float, penalty: Array, v: Array, r: Array) -> int:
    """Move the nonzero entries of v together, keeping their signs. Return the entries read.

    Sweeps alone crawl where these columns are nearly dependent.
    """
    free = np.flatnonzero((v != 0) | (penalty == 0))
    matrix, is_active, start = columns[:, free], r > floor, v[free]
    rows, weights = matrix.tocsr()[is_active], penalty[free]
    gradient = r[is_active] @ rows + weights * np.sign(start)
    diagonal = np.bincount(rows.indices, rows.data**2, len(free))
    # A column with no active row has no curvature, and is left to the sweeps.
    gradient, diagonal = gradient * (diagonal > 0), np.where(diagonal > 0, diagonal, 1.0)
    damping, transposed, shape = _DAMPING * diagonal, rows.T, (len(free),) * 2
    hessian = LinearOperator(shape, lambda d: transposed @ (rows @ d) + damping * d, dtype=float)
    scaling = LinearOperator(shape, lambda d: d / diagonal, dtype=float)
    step = cg(hessian, -gradient, rtol=_CG_GAIN, maxiter=_MOST_CG_STEPS, M=scaling)[0]
    before = np.maximum(r, floor)
    for _ in range(_MOST_HALVINGS if np.isfinite(step).all() else 0):
        moved = start + step
        moved[(moved * start < 0) & (weights > 0)] = 0.0
        after = np.maximum(trial := r + matrix @ (moved - start), floor)
        if (after - before) @ (after + before) / 2 + weights @ (np.abs(moved) - np.abs(start)) < 0:
            v[free], r[:] = moved, trial
            break
        step /= 2
    return _MOST_CG_STEPS * rows.nnz // 2
