"""The point and multipliers that a run starts from."""

from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.methods.engine import Start
from subgrad.methods.status import Status
from subgrad.model.data import finite_array
from subgrad.model.model import Model
from subgrad.solve.result import Result


def make_start(model: Model, method: str, x0: Any, warm_start: Result | None) -> Start:
    """`x0` if given, else the warm start's point, else the point of the bounds nearest 0."""
    if warm_start is None:
        if x0 is None:
            return Start(_default_point(model), is_default=True)
        return Start(_checked_point(model, x0, "x0"))
    if not isinstance(warm_start, Result):
        raise ModelError(
            f"warm_start must be an earlier Result, not {type(warm_start).__name__}; pass a point "
            "as x0, and open a saved result with load_result"
        )
    x = _checked_point(model, warm_start.x, "the warm start's x")
    x = x if x0 is None else _checked_point(model, x0, "x0")
    if warm_start.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return Start(x)  # its multipliers are a certificate, of arbitrary size
    multipliers = _carried_multipliers(model, warm_start)
    if warm_start.method != method:
        return Start(x, multipliers)
    found = {atom: warm_start._arrays.of_alike(atom) for atom in model.atoms}
    arrays = {atom: matches[0].copy() for atom, matches in found.items() if len(matches) == 1}
    blocks = [atom for atom in model.atoms if atom.name == "lambda_max"]
    if len(blocks) == len(warm_start._arrays.arrays) and not model.has_oracle:
        # Blocks whose data has changed are matched by position.
        arrays = dict(zip(blocks, map(np.copy, warm_start._arrays.arrays), strict=True)) | arrays
    return Start(x, multipliers, dict(warm_start._memory), arrays)


def _checked_point(model: Model, point: Any, name: str) -> Array:
    variable = model.variable
    x = finite_array(point, name)
    if x.ndim and x.shape not in (variable.shape, (variable.size, 1)):
        raise ModelError(f"{name} has shape {x.shape}, and the Variable has shape {variable.shape}")
    return np.clip(x.reshape(-1), variable.lower, variable.upper)


def _default_point(model: Model) -> Array:
    lower, upper = model.variable.lower, model.variable.upper
    nearest_zero = np.clip(0.0, lower, upper)
    if model.has_oracle or not any(atom.name == "log" for atom in model.atoms):
        return nearest_zero
    # A logarithm is usually -inf at 0 or on a bound, and finite a little inside.
    margin = np.minimum(1.0, (upper - lower) / 2)
    inside = (np.clip(level, lower + margin, upper - margin) for level in (1.0, 0.5, 0.0, -1.0))
    candidates = (nearest_zero, *(np.clip(point, lower, upper) for point in inside))
    return next((x for x in candidates if np.isfinite(model.rows_at(x)).all()), nearest_zero)


def _carried_multipliers(model: Model, earlier: Result) -> Array:
    """Matched by identity, then by position if the shapes all agree, else by structure and data."""
    keyed = earlier._multipliers
    is_aligned = [each.size for each in model.constraints] == [a.size for a in keyed.arrays]
    pieces = [np.empty(0)]
    for position, constraint in enumerate(model.constraints):
        if is_aligned and keyed.of_same(constraint) is None:
            matches = [keyed.arrays[position]]
        else:
            matches = keyed.of_alike(constraint)
        piece = np.zeros(constraint.size) if len(matches) != 1 else matches[0].reshape(-1)
        piece = np.nan_to_num(piece, nan=0.0, posinf=0.0, neginf=0.0)
        pieces.append(piece if constraint.is_equality else np.maximum(piece, 0.0))
    return np.concatenate(pieces)
