"""A run on the flat, minimised model, told in the user's own variables and sense."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from subgrad.model.constraint import MatrixInequality
from subgrad.model.model import Model
from subgrad.solve.history import Progress
from subgrad.solve.keyed import Keyed
from subgrad.solve.result import Result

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
    )
    if model.sense > 0:
        return result
    return replace(
        result,
        fun=0.0 - result.fun,
        lower_bound=0.0 - result.upper_bound,
        upper_bound=0.0 - result.lower_bound,
        history=replace(result.history, fun=0.0 - result.history.fun),
        message=_FALLING.sub(lambda match: _RISING[match[0]], result.message),
    )


def presenting(callback: Callable[[Progress], Any], model: Model) -> Callable[[Progress], Any]:
    """The user's callback as one that takes the model's progress."""

    def call(progress: Progress) -> Any:
        x, fun = model.layout.unpacked(progress.x), model.sense * progress.fun
        return callback(replace(progress, x=x, fun=fun))

    return call
