"""The two searches, for an optimum and for any feasible point, and when each is over."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm.multipliers import MultiplierMethod
from subgrad.methods.conic.certifier.certifier import Certifier
from subgrad.methods.conic.certifier.criteria import required_error
from subgrad.methods.conic.certifier.points import Point
from subgrad.methods.conic.stagnation import Stagnation

# Subproblems without progress after which a search has stalled, or feasibility is in doubt.
_PATIENCE, _SUSPICION = 40, 3
# Subproblems spent on further digits once the user's tolerance is met, and how many of them pass
# between proposals.
_MOST_EXTRA, _PROPOSAL_PERIOD = 12, 4
# They are counted afresh whenever the value falls by this relative amount.
_SETTLED = 1e-8
# The penalty stops growing at this share of the error that is aimed at.
_NEARLY_THERE = 0.3
# Feasibility is in doubt only at a penalty this high, and a violation above this share of `tol`.
_HIGH_PENALTY, _NOTICEABLE = 1e4, 1e-3
# The search for a feasible point ends at this violation, in the rows' units.
_FEASIBLE = 1e-9
# The square of a relative change this small is rounding error.
_FIRST_ORDER = 1e-7


class Finding(Enum):
    OPTIMUM = auto()
    RAY = auto()
    DOUBT = auto()  # the rows have stopped improving, so there may be no feasible point
    FEASIBLE_POINT = auto()
    FARKAS_PROOF = auto()
    STALL = auto()


class Optimising:
    """Proposes each subproblem's solution to the certifier, and starts the next subproblem.

    `error` is the distance from the end, as a multiple of what is aimed at.
    """

    def __init__(self, method: MultiplierMethod, certifier: Certifier) -> None:
        self.method, self._certifier = method, certifier
        self.error = np.inf
        self._progress, self._feasibility = Stagnation(), Stagnation()
        self._is_constraint = (method.form.weights == 0).astype(float)
        self._extra = 0
        self._level = np.inf  # the value at which the extra subproblems began

    def judge(self, point: Point) -> Finding | None:
        method, certifier, tol = self.method, self._certifier, self._certifier.tol
        form, inner = method.form, method.inner
        allowed = required_error(tol, point.fun if np.isfinite(point.fun) else 0.0)
        wanted = certifier.wanted_error(point.fun)
        unmet = float(np.abs(inner.y * inner.residuals()) @ self._is_constraint)
        error = abs(point.fun - inner.lagrangian()) + unmet
        infeasibility = method.infeasibility()
        worst = np.max([error / wanted, infeasibility / tol, point.excess])

        if point.excess <= 1 and error <= allowed:
            if point.fun < self._level - _SETTLED * (1 + abs(point.fun)):
                # However slowly the value falls, x may be sliding down a long, flat valley.
                self._level, self._extra = point.fun, 0
            is_last = self._extra >= _MOST_EXTRA
            if worst <= 1 or is_last or self._is_due():
                may_try = method.is_polished or not inner.is_direct
                is_certified = may_try and self._propose(point)
                if is_certified and (is_last or (worst <= 1 and certifier.is_accurate)):
                    return Finding.OPTIMUM
                if not method.is_polished:
                    method.polish()
                    return None
            self._extra += 1
        if method.is_running_away() and certifier.check_ray(inner.shift, inner.y):
            return Finding.RAY
        drift = np.abs(form.cost + inner.pull) @ (np.abs(inner.x) + method.units.x)
        self.error = np.max([worst, drift / wanted])
        self._progress.record(self.error)
        self._feasibility.record(infeasibility)
        if self._progress.idle >= _SUSPICION and (error > allowed or point.excess > 1):
            inner.lean()
        method.next_subproblem(needs_penalty=not worst <= _NEARLY_THERE)
        if self._progress.idle >= _PATIENCE:
            return Finding.STALL
        is_stuck = self._feasibility.idle >= _SUSPICION and infeasibility > _NOTICEABLE * tol
        return Finding.DOUBT if is_stuck and method.penalty >= _HIGH_PENALTY else None

    def _propose(self, point: Point) -> bool:
        inner = self.method.inner
        inner.refresh()
        may_be_inexact = not inner.is_direct or self._extra >= _MOST_EXTRA
        return self._certifier.check_optimum(point, self._repairs(point), may_be_inexact, inner.u)

    def _repairs(self, point: Point) -> Iterator[Array]:
        """Yield y plus the valid entries of its first-order correction, then costlier repairs."""
        form, inner = self.method.form, self.method.inner
        if inner.is_direct:
            change = inner.correction()
            is_kept = np.abs(change) <= _FIRST_ORDER * form.magnitude(inner.y)
            is_kept[: form.piecewise.size] = True
            yield inner.y + np.where(is_kept, change, 0.0)
            if self._is_due() and not (form.matrix.panels or self._certifier.model.has_matrices):
                yield from self._certifier.repairs(point)

    def _is_due(self) -> bool:
        return self._extra % _PROPOSAL_PERIOD == _PROPOSAL_PERIOD - 1


class SeekingFeasibility:
    """The same for a form without an objective, where diverging multipliers prove infeasibility."""

    def __init__(self, method: MultiplierMethod, certifier: Certifier) -> None:
        self.method, self._certifier = method, certifier
        self._progress = Stagnation()

    def judge(self, point: Point) -> Finding | None:
        method, inner, certifier = self.method, self.method.inner, self._certifier
        infeasibility = method.infeasibility()
        if point.excess <= 1 and infeasibility <= min(certifier.tol, _FEASIBLE):
            certifier.check_feasible(point)
            return Finding.FEASIBLE_POINT
        inner.refresh()
        if certifier.check_infeasible(point, inner.y):
            return Finding.FARKAS_PROOF
        if self._progress.idle and not method.is_polished:
            method.polish()
            return None
        self._progress.record(infeasibility)
        method.next_subproblem(needs_penalty=True)
        return Finding.STALL if self._progress.idle >= _PATIENCE / 2 else None
