"""The record of a run, thinned so that its size grows with the logarithm of the steps."""

from dataclasses import dataclass, fields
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
    """

    nit: int
    nfev: int
    time: float
    x: Array
    fun: float
    infeasibility: float
    gap: float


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
    """

    iteration: NDArray[np.int64]
    nfev: NDArray[np.int64]
    time: Array
    fun: Array
    infeasibility: Array

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def keys(self) -> list[str]:
        """The arrays' names, so that ``dict(history)`` works."""
        return [column.name for column in fields(self)]


class Recorder:
    """Keeps every step at first, and later steps 5% apart."""

    def __init__(self) -> None:
        self._points: list[tuple[int, int, float, float, float]] = []
        self.next_step = 0

    def record(self, progress: Progress) -> None:
        if self._points and self._points[-1][0] == progress.nit:
            self._points.pop()
        self._points.append(
            (progress.nit, progress.nfev, progress.time, progress.fun, progress.infeasibility)
        )
        self.next_step = progress.nit + 1 + progress.nit // 20

    def history(self) -> History:
        iteration, nfev, *measures = np.array(self._points).reshape(-1, 5).T.copy()
        return History(iteration.astype(np.int64), nfev.astype(np.int64), *measures)
