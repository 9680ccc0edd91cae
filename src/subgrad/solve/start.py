"""The point and multipliers that a run starts from."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.methods.engine import Settings, Start
from subgrad.methods.registry import CONIC_ENGINES
from subgrad.methods.status import Status
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.curvature import Curvature
from subgrad.model.data import finite_array
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of, values_at
from subgrad.model.model import Model
from subgrad.model.variable import Variable
from subgrad.solve.keyed import is_built_again
from subgrad.solve.result import Result

# Of the search for a point inside the atoms' domains.
_INNER_TOL, _INNER_STEPS = 1e-8, 500


def make_start(model: Model, method: str, x0: Any, warm_start: Result | None) -> Start:
    """`x0` if given, else the warm start's point, else the point of the bounds nearest 0."""
    if warm_start is None:
        if x0 is None:
            return Start(_default_point(model, method not in CONIC_ENGINES), is_default=True)
        return Start(_checked_point(model, x0, "x0"))
    if not isinstance(warm_start, Result):
        raise ModelError(
            f"warm_start must be an earlier Result, not {type(warm_start).__name__}; pass a point "
            "as x0, and open a saved result with load_result"
        )
    x = _carried_point(model, warm_start)
    x = x if x0 is None else _checked_point(model, x0, "x0", rest=x)
    if warm_start.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return Start(x)  # its multipliers are a certificate, of arbitrary size
    multipliers = _carried_multipliers(model, warm_start)
    if warm_start.method != method and not {warm_start.method, method} <= CONIC_ENGINES:
        return Start(x, multipliers)
    found = {atom: warm_start._arrays.of_alike(model.stated(atom)) for atom in model.atoms}
    arrays = {atom: matches[0].copy() for atom, matches in found.items() if len(matches) == 1}
    blocks = [atom for atom in model.atoms if isinstance(atom, LambdaMax)]
    if len(blocks) == len(warm_start._arrays.arrays) and not model.has_oracle:
        # Blocks whose data has changed are matched by position.
        arrays = dict(zip(blocks, map(np.copy, warm_start._arrays.arrays), strict=True)) | arrays
    return Start(x, multipliers, dict(warm_start._memory), arrays)


def _checked_point(model: Model, point: Any, name: str, rest: Array | None = None) -> Array:
    """The methods' vector for a flat x or a dict by variable; one left out is as in `rest`."""
    layout, variable = model.layout, model.variable
    if isinstance(point, Mapping):
        x = layout.unpacked(_default_point(model) if rest is None else rest).copy()
        for key, given in point.items():
            position = layout.position_of_same(key) if isinstance(key, Variable) else None
            if position is None:
                raise ModelError(f"{name} has the key {key!r}, which is no Variable of the problem")
            value = finite_array(given, f"{name} for {key}")
            try:
                x[layout.span(position)] = np.broadcast_to(value, key.shape).reshape(-1)
            except ValueError:
                raise ModelError(
                    f"{name} for {key} has shape {value.shape}, not {key.shape}"
                ) from None
    else:
        x = finite_array(point, name)
        own = [layout.slots[0].shape] if len(layout.slots) == 1 else []
        if x.shape not in ((), (layout.size,), (layout.size, 1), *own):
            expected = (
                f"the Variable has shape {own[0]}"
                if own
                else (f"the variables have {layout.size} entries in all; give a dict by Variable")
            )
            raise ModelError(f"{name} has shape {x.shape}, and {expected}")
        x = np.broadcast_to(x.reshape(-1), layout.size)
    return np.clip(layout.packed(x), variable.lower, variable.upper)


def _carried_point(model: Model, earlier: Result) -> Array:
    """By variable if the problems share any, and otherwise by position."""
    layout = earlier._layout
    positions = {variable: layout.position_of_same(variable) for variable in model.layout.variables}
    shared = {
        variable: earlier.x[layout.span(position)].reshape(variable.shape)
        for variable, position in positions.items()
        if position is not None
    }
    is_rebuilt = is_built_again(layout, model.layout)
    return _checked_point(
        model, earlier.x if is_rebuilt else shared or earlier.x, "the warm start's x"
    )


def _default_point(model: Model, must_be_inside: bool = False) -> Array:
    lower, upper = model.variable.lower, model.variable.upper
    nearest_zero = np.clip(0.0, lower, upper)
    domains = [e for atom in model.atoms if (e := atom.domain()) is not None]
    if model.has_oracle:
        # Choosing a start is not worth a call of the user's function.
        domains = [e for e in domains if not any(isinstance(a, Oracle) for a in atoms_of([e]))]
    if not domains:
        return nearest_zero
    # A logarithm or a root usually has no finite slope at 0 or on a bound, and has a little inside.
    margin = np.minimum(1.0, (upper - lower) / 2)
    inside = (np.clip(level, lower + margin, upper - margin) for level in (1.0, 0.5, 0.0, -1.0))
    candidates = (nearest_zero, *(np.clip(point, lower, upper) for point in inside))
    finite = [x for x in candidates if model.has_oracle or np.isfinite(model.rows_at(x)).all()]
    finite = finite or [nearest_zero]
    points = chain(finite, _inner_points(model, domains) if must_be_inside else ())
    return next((x for x in points if (np.concatenate(values_at(domains, x)) > 0).all()), finite[0])


def _inner_points(model: Model, domains: list[Expression]) -> Iterator[Array]:
    """The solution of: maximise t ≤ 1, with every entry of the domains at least t."""
    from subgrad.methods.chain import solve_structured
    from subgrad.methods.conic.lowering.rewriter import unsupported

    x, depth = model.variable, Variable(upper=1.0)
    rows = [e >= depth for e in domains if e.curvature is not Curvature.CONVEX]
    search = Model(0.0 * x[0] - depth, rows)
    if unsupported(search.atoms) is None:
        yield solve_structured(
            search, Settings(_INNER_TOL, None, None, None, _INNER_STEPS), first="alm"
        )[1].x[: x.size]


def _carried_multipliers(model: Model, earlier: Result) -> Array:
    """Matched by identity, then by position if the shapes all agree, else by structure and data."""
    keyed = earlier._multipliers
    is_aligned = [each.size for each in model.stated_constraints] == [a.size for a in keyed.arrays]
    pieces = [np.empty(0)]
    for position, constraint in enumerate(model.stated_constraints):
        if is_aligned and keyed.of_same(constraint) is None:
            matches = [keyed.arrays[position]]
        else:
            matches = keyed.of_alike(constraint)
        piece = np.zeros(constraint.size) if len(matches) != 1 else matches[0].reshape(-1)
        piece = np.nan_to_num(piece, nan=0.0, posinf=0.0, neginf=0.0)
        pieces.append(piece if constraint.is_equality else np.maximum(piece, 0.0))
    implied = model.constraints[len(model.stated_constraints) :]
    return np.concatenate([*pieces, *(np.zeros(each.size) for each in implied)])
