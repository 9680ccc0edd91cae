"""The points of a run that tables and plots show, so that both end on the same one."""

from typing import NamedTuple

from subgrad.arrays import Array
from subgrad.experiments.paper import SETTINGS
from subgrad.solve.result import Result

_PAPER_METHODS = {setting.method for setting in SETTINGS}


class Curves(NamedTuple):
    """The value and the infeasibility at each step of the history."""

    values: Array
    infeasibility: Array


def curves(result: Result) -> Curves:
    """As in the paper, its methods end on their last iterate or average, whatever they return.

    Any other method, and any run that succeeded, ends on its answer.
    """
    values, infeasibility = result.history.fun.copy(), result.history.infeasibility.copy()
    if len(values) and (result.success or result.method not in _PAPER_METHODS):
        values[-1], infeasibility[-1] = result.fun, result.infeasibility
    return Curves(values, infeasibility)


def last_point(result: Result) -> tuple[float, float]:
    """The value and the infeasibility where the curves end."""
    values, infeasibility = curves(result)
    if not len(values):
        return result.fun, result.infeasibility
    return float(values[-1]), float(infeasibility[-1])
