"""What an unfinished run has learned beside its cuts: the metric, t, and how far it has probed.

On a smooth function these are worth more than the cuts. They steer the run; only cuts prove.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.loop import State
from subgrad.methods.bundle.rows import EvaluatedPoint

# Workspace, and what belongs to one run's own arrays and counts.
_LEFT_OUT = {
    "move", "change", "secant_change", "vector", "image", "square", "work", "small", "every",
    "version", "before", "max_condition", "is_plain",
}  # fmt: skip
# Near a smooth minimum, `spread` is all that remembers how much the function varies.
_GOAL = ("spread", "is_probing", "is_walled", "probed_from", "halfway_far", "least_far")
_DEADLINES = ("halfway", "probed_until")  # in calls
_PAIRS = "Secant.pairs"
_SAME_VALUE = 1e-9


def learned_by(state: State, point: EvaluatedPoint) -> dict[str, Array]:
    """For a run that is to go on from `point`. The arrays are the run's own."""
    if state.proximal.metric.is_plain:
        return {}
    learned = {key: np.asarray(getattr(owner, name)) for key, owner, name in _fields(state)}
    learned[_PAIRS] = learned[_PAIRS][: 2 * state.proximal.metric.secant.count]  # the rest is unset
    learned |= {name: np.asarray(getattr(state.goal, name)) for name in (*_GOAL, *_DEADLINES)}
    return learned | {"point": _summary(point), "calls": np.asarray(state.cuts.now)}


def resume(state: State, learned: dict[str, Array]) -> None:
    """Take it over, if this run starts where that one stopped."""
    here, goal = _summary(state.rows.centre), state.goal
    if "point" not in learned or not np.allclose(learned["point"], here, _SAME_VALUE, 0.0):
        return
    for name in (*_GOAL, *_DEADLINES):
        elapsed = (name in _DEADLINES) * (learned["calls"] - 1)
        setattr(goal, name, type(getattr(goal, name))(learned[name] - elapsed))
    if _has_same_metric(state, learned):
        for key, owner, name in _fields(state):
            if isinstance(own := getattr(owner, name), np.ndarray):
                own[: len(learned[key])] = learned[key]
            else:
                setattr(owner, name, type(own)(learned[key]))
        state.proximal.metric.version += 1


def _has_same_metric(state: State, learned: dict[str, Array]) -> bool:
    """Another master problem, or another version of subgrad, has other fields or shapes."""
    shapes = {key: np.shape(getattr(owner, name)) for key, owner, name in _fields(state)}
    count, newest = (int(learned.get(f"Secant.{name}", -1)) for name in ("count", "newest"))
    rows, n = shapes[_PAIRS]
    shapes[_PAIRS] = 2 * count, n
    is_in_range = -1 <= newest < count <= rows // 2  # compiled code indexes by these
    return is_in_range and all(k in learned and learned[k].shape == v for k, v in shapes.items())


def _summary(point: EvaluatedPoint) -> Array:
    return np.array([point.objective, point.excess, len(point.values)])


def _fields(state: State) -> Iterator[tuple[str, Any, str]]:
    proximal = state.proximal
    for owner in (proximal, proximal.metric, proximal.metric.secant):
        for name in type(owner).__annotations__:
            value = getattr(owner, name, None)
            is_array = isinstance(value, np.ndarray) and value.dtype == float
            if name not in _LEFT_OUT and (is_array or isinstance(value, int | float)):
                yield f"{type(owner).__name__}.{name}", owner, name
