"""A run on the flat, minimised model, told in the user's own variables and sense."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from subgrad.model.constraint import MatrixInequality
from subgrad.model.model import Model
from subgrad.solve.history import History, Progress
from subgrad.solve.keyed import Keyed
from subgrad.solve.result import Result

Valued = TypeVar("Valued", Result, History, Progress)

# Engines minimise, so their messages say of an objective without a bound that it falls.
_RISING = {"fall": "rise", "falls": "rises", "falling": "rising"}
_FALLING = re.compile(r"\bfalls?(?= without)|(?<=objective kept )falling")


def presented(result: Result, model: Model) -> Result:
    layout, constraints = model.layout, model.stated_constraints
    atoms = [model.stated(atom) for atom in result._arrays.owners]
    places = {atom: position for position, atom in enumerate(atoms)}
    matrices = {
        position: places.get(blocks[0].source) if (blocks := each.expression.blocks) else None
        for position, each in enumerate(constraints)
        if isinstance(each, MatrixInequality)
    }
    result = replace(
        result,
        x=layout.unpacked(result.x),
        last=layout.unpacked(result.last),
        _multipliers=Keyed(constraints, result._multipliers.arrays[: len(constraints)], layout),
        _arrays=Keyed(atoms, result._arrays.arrays, layout),
        _layout=layout,
        _matrices=matrices,
        _recourses=tuple(model.stated(atom) for atom in model.atoms if hasattr(atom, "solutions")),
    )
    if model.sense > 0:
        return result
    message = _FALLING.sub(lambda match: _RISING[match[0]], result.message)
    return replace(_negated(result), history=_negated(result.history), message=message)


def presenting(callback: Callable[[Progress], Any], model: Model) -> Callable[[Progress], Any]:
    """The user's callback as one that takes the model's progress."""

    def call(progress: Progress) -> Any:
        progress = replace(progress, x=model.layout.unpacked(progress.x))
        return callback(progress if model.sense > 0 else _negated(progress))

    return call


def _negated(item: Valued) -> Valued:
    bounds: Any = {"lower_bound": 0.0 - item.upper_bound, "upper_bound": 0.0 - item.lower_bound}
    return replace(item, fun=0.0 - item.fun, **bounds)
