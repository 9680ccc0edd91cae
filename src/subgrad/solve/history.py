"""The record of a run, thinned so that its size grows with the logarithm of the steps."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from subgrad.arrays import Array


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback sees: the current point of the method's own sequence, and the cost so far.

    Attributes
    ----------
    nit, nfev : int
        Steps, and evaluations of the model.
    time : float
        Seconds since the solve began.
    x : ndarray of shape (n,)
        The point, flat like ``Result.x``.
    fun, infeasibility : float
        The objective, and the largest violation of a constraint.
    gap : float
        The relative gap in the method's stopping test; inf where it has none.
    lower_bound, upper_bound : float
        The best bounds on the optimum so far, whichever the sense; -inf and inf where there is
        none. One is proven by the multipliers. The other is the best value at a point that
        met every constraint to `tol`.
    nodes : int
        The size of the branch-and-bound tree; 0 without integer variables.
    """

    nit: int
    nfev: int
    time: float
    x: Array
    fun: float
    infeasibility: float
    gap: float
    lower_bound: float = -np.inf
    upper_bound: float = np.inf
    nodes: int = 0


@dataclass(frozen=True, eq=False)
class History:
    """Arrays along the method's own sequence, from the start to the last step.

    It has every step at first, and later steps 5% apart. ``dict(history)`` gives the arrays.

    Attributes
    ----------
    iteration, nfev : ndarray of int
        The steps, and the evaluations of the model, so far.
    time : ndarray
        Seconds since the solve began.
    fun, infeasibility : ndarray
        The objective, and the largest violation of a constraint.
    lower_bound, upper_bound : ndarray
        As in `Progress`, and never tighter than those of the result.
    """

    iteration: NDArray[np.int64]
    nfev: NDArray[np.int64]
    time: Array
    fun: Array
    infeasibility: Array
    lower_bound: Array
    upper_bound: Array

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(no_bounds(len(state["fun"])) | state)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def keys(self) -> list[str]:
        """The arrays' names, so that ``dict(history)`` works."""
        return [column.name for column in fields(self)]


def ending_at(history: History, lower: float, upper: float) -> History:
    """With the result's bounds last, which take back any that a run has since disproved."""
    lowers, uppers = np.minimum(history.lower_bound, lower), history.upper_bound.copy()
    lowers[-1:] = lower
    # A point that is feasible only to the tolerance gives no result a bound, but stays here.
    if upper < np.inf or lower == np.inf:
        uppers = np.append(np.maximum(uppers[:-1], upper), upper)
    return replace(history, lower_bound=lowers, upper_bound=uppers)


def no_bounds(length: int) -> dict[str, Array]:
    """For the history of a result from before it had bounds."""
    return {"lower_bound": np.full(length, -np.inf), "upper_bound": np.full(length, np.inf)}


class Recorder:
    """Keeps every step at first, and later steps 5% apart."""

    def __init__(self) -> None:
        self._points: list[tuple[float, ...]] = []
        self.next_step = 0

    def record(self, progress: Progress) -> None:
        if self._points and self._points[-1][0] == progress.nit:
            self._points.pop()
        counts, bounds = (progress.nit, progress.nfev), (progress.lower_bound, progress.upper_bound)
        self._points.append((*counts, progress.time, progress.fun, progress.infeasibility, *bounds))
        self.next_step = progress.nit + 1 + progress.nit // 20

    def history(self) -> History:
        iteration, nfev, *measures = np.array(self._points).reshape(-1, 7).T.copy()
        return History(iteration.astype(np.int64), nfev.astype(np.int64), *measures)
