"""The two searches, for an optimum and for any feasible point, and when each is over."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm.multipliers import MultiplierMethod
from subgrad.methods.conic import certificates
from subgrad.methods.conic.points import Point
from subgrad.methods.conic.terms.base import OpaqueTerm

# Subproblems without progress after which a search has stalled, or feasibility is in doubt.
_PATIENCE, _SUSPICION = 40, 3
# Subproblems spent on the problem's own units once the user's tolerance is met.
_MOST_EXTRA = 12
# They are counted afresh whenever the value falls by this relative amount.
_SETTLED = 1e-8
# A dual residual this small beside its terms is rounding error. A looser `tol` never allows more
# than the second number: any residual hides a better point along a direction flatter than that.
_ROUNDING, _NEARLY_ROUNDING = 1e-12, 1e-9
_FAR = 1e7


class Finding(Enum):
    OPTIMUM = auto()
    RAY = auto()
    DOUBT = auto()  # the rows have stopped improving, so there may be no feasible point
    FEASIBLE_POINT = auto()
    FARKAS_PROOF = auto()
    STALL = auto()


class Progress:
    """`idle` counts the records since an error last fell by a good part."""

    def __init__(self) -> None:
        self._least, self.idle = np.inf, 0

    def record(self, error: float) -> None:
        self.idle += 1
        if error < 0.7 * self._least:
            self._least, self.idle = error, 0


class Optimising:
    """Judges each subproblem's solution, and starts the next. `certified` is optimal to `tol`."""

    def __init__(self, method: MultiplierMethod, tol: float) -> None:
        self.method, self._tol = method, tol
        self.certified: Point | None = None
        self._progress, self._feasibility = Progress(), Progress()
        self._is_constraint = (method.form.weights == 0).astype(float)
        self._extra = 0
        self._level = np.inf  # the value at which the extra subproblems began

    def judge(self, point: Point) -> Finding | None:
        method, tol = self.method, self._tol
        form, inner = method.form, method.inner
        # Tiny costs or rows would pass the user's test at once, so it is also made in their units.
        size = abs(point.fun) if np.isfinite(point.fun) else 0.0
        allowed, wanted = (tol * (floor + size) for floor in (1, min(1, method.units.objective)))
        unmet = float(np.abs(inner.y * inner.residuals()) @ self._is_constraint)
        error = abs(point.fun - inner.lagrangian()) + unmet
        infeasibility = method.infeasibility()
        worst = np.max([error / wanted, infeasibility / tol, point.excess])

        if point.excess <= 1 and error <= allowed:
            self._notice_a_fall(point.fun, allowed)
            is_last = self._extra >= _MOST_EXTRA
            if worst <= 1 or is_last or self._extra % 4 == 3:
                may_try = method.is_polished or not inner.is_direct
                certified = self._certify(point, unmet) if may_try else None
                self.certified = certified or self.certified
                if certified and (
                    is_last or (worst <= 1 and certified.gap * allowed <= tol * wanted)
                ):
                    return Finding.OPTIMUM
                if not method.is_polished:
                    method.polish()
                    return None
            self._extra += 1
        if method.is_running_away() and certificates.is_descent_ray(form, inner.shift, inner.y):
            return Finding.RAY
        drift = np.abs(form.cost + inner.pull) @ (np.abs(inner.x) + method.units.x)
        self._progress.record(np.max([worst, drift / wanted]))
        self._feasibility.record(infeasibility)
        if self._progress.idle >= _SUSPICION and (error > allowed or point.excess > 1):
            inner.lean()
        method.next_subproblem(needs_penalty=not worst <= 0.3)
        if self._progress.idle >= _PATIENCE:
            return Finding.STALL
        is_stuck = self._feasibility.idle >= _SUSPICION and infeasibility > 1e-3 * tol
        return Finding.DOUBT if is_stuck and method.penalty >= 1e4 else None

    def _notice_a_fall(self, fun: float, allowed: float) -> None:
        """However slowly the value falls, x may be sliding down a long, flat valley."""
        if fun < self._level - _SETTLED * (1 + abs(fun)):
            self._level, self._extra = fun, 0
        if self.certified and fun < self.certified.fun - 2 * allowed:
            self.certified = None

    def _certify(self, point: Point, unmet: float) -> Point | None:
        """Return the point with its gap, if checked multipliers bring that within `tol`."""
        form, inner, tol = self.method.form, self.method.inner, self._tol
        inner.refresh()
        scale = 1 + abs(point.fun)
        for y, accuracy in self._candidates():
            dual = certificates.balanced(form, inner.x, inner.u, y, accuracy, tol * scale)
            if dual is None:
                continue
            doubt = float(np.abs(dual.residual) @ np.abs(inner.x))
            # Only the piecewise rows' conjugates are computed afresh for a corrected y.
            doubt += float(np.abs((y - inner.y) * inner.u)[form.piecewise.size :].sum())
            gap = (abs(point.fun - dual.value) + unmet + doubt) / scale
            if gap <= tol:
                bound = dual.value - 2 * doubt if accuracy == _ROUNDING else -np.inf
                # Rows that hold only to `tol` can put the value below the optimum.
                return point._replace(y=dual.y, gap=gap, lower_bound=min(bound, point.fun))
        return None

    def _candidates(self) -> Iterator[tuple[Array, float]]:
        """Yield multipliers, each with the relative dual residual that it may have."""
        form, inner = self.method.form, self.method.inner
        yield inner.y, _ROUNDING
        if inner.is_direct:
            yield certificates.corrected(form, inner.y, inner.correction()), _ROUNDING
        if not inner.is_direct or self._extra >= _MOST_EXTRA:
            yield inner.y, min(self._tol, _NEARLY_ROUNDING)


class SeekingFeasibility:
    """The same for a form without an objective, where diverging multipliers prove infeasibility."""

    def __init__(self, method: MultiplierMethod, tol: float) -> None:
        self.method, self._tol = method, tol
        self._progress = Progress()

    def judge(self, point: Point) -> Finding | None:
        method, inner = self.method, self.method.inner
        infeasibility = method.infeasibility()
        if point.excess <= 1 and infeasibility <= min(self._tol, 1e-9):
            # A matrix inequality that no point satisfies may still fail by less and less far out.
            is_far = np.abs(inner.x / method.units.x).max(initial=0.0) > _FAR
            is_doubtful = is_far and isinstance(method.form.terms[-1], OpaqueTerm)
            return Finding.STALL if is_doubtful else Finding.FEASIBLE_POINT
        inner.refresh()
        if certificates.proves_infeasible(method.form, inner.x, inner.u, inner.y, method.units.x):
            return Finding.FARKAS_PROOF
        if self._progress.idle and not method.is_polished:
            method.polish()
            return None
        self._progress.record(infeasibility)
        method.next_subproblem(needs_penalty=True)
        return Finding.STALL if self._progress.idle >= _PATIENCE / 2 else None
