"""CVXPY's variables, with their attributes, as subgrad's."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.interfaces.cvxpy.cones import are_alike
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression, as_expression
from subgrad.model.variable import Variable, triangle_places

# By the identity of a living CVXPY variable. Two problems that share one share subgrad's too,
# so that a warm start and an oracle's cuts carry over.
_COUNTERPARTS: dict[int, Variable] = {}


def dense(value: Any) -> Array:
    return value.toarray() if sparse.issparse(value) else np.asarray(value)


def lasting(source: Any, shape: Any, lower: Any, upper: Any, **kind: Any) -> Variable:
    """The counterpart of a user's variable: the same one, until its bounds change."""
    new = Variable(shape, lower, upper, name=source.name() or None, **kind)
    old = _COUNTERPARTS.get(id(source))
    if old is None:
        weakref.finalize(source, _COUNTERPARTS.pop, id(source), None)
    if old is None or not are_alike(old, new):
        _COUNTERPARTS[id(source)] = new
    return _COUNTERPARTS[id(source)]


def bounded(
    create: Callable[..., Variable], shape: tuple[int, ...], lower: Any, upper: Any
) -> tuple[Variable, list[Constraint]]:
    """A variable. Parameters can make its bounds cross, and those become constraints."""
    lower = np.broadcast_to(-np.inf if lower is None else lower, shape)
    upper = np.broadcast_to(np.inf if upper is None else upper, shape)
    is_crossed = lower > upper
    variable = create(shape, lower, np.where(is_crossed, np.inf, upper))
    if not is_crossed.any():
        return variable, []
    return variable, [variable.shaped((variable.size,))[is_crossed.ravel()] <= upper[is_crossed]]


class Unknown:
    """subgrad's `variable` for the free entries of a `source`, and all its entries as `flat`."""

    def __init__(self, source: Any, create: Callable[..., Variable]) -> None:
        self.source, self.variable = source, None
        self.conflicts: list[Constraint] = []
        self._places = places = _places(source)
        lower, upper = _bounds(source)
        integer = _marked(source, "integer") | _marked(source, "boolean")
        is_symmetric = source.ndim == 2 and _is_symmetric(source)
        if places is not None:
            is_free = places >= 0
            count = places.max(initial=-1) + 1
            least, most = np.full(count, -np.inf), np.full(count, np.inf)
            np.maximum.at(least, places[is_free], lower.reshape(-1)[is_free])
            np.minimum.at(most, places[is_free], upper.reshape(-1)[is_free])
            whole = places[is_free & integer.reshape(-1)]
            lower, upper, integer = least, most, np.isin(np.arange(count), whole)
            if is_symmetric:
                lower, upper, integer = (
                    each[places].reshape(source.shape) for each in (lower, upper, integer)
                )
                self._places = places = None
        elif source.ndim > 2:
            lower, upper, integer = lower.reshape(-1), upper.reshape(-1), integer.reshape(-1)
        if not lower.size:
            self.flat: Expression = as_expression(np.zeros(source.size))
            return
        variable, self.conflicts = bounded(
            partial(create, symmetric=is_symmetric, integer=integer), lower.shape, lower, upper
        )
        self.variable, self.flat = variable, variable.shaped((variable.size,))
        if places is not None:
            rows = np.flatnonzero(places >= 0)
            entries = (np.ones(len(rows)), (rows, places[rows]))
            spread = sparse.csr_array(entries, shape=(source.size, variable.size))
            self.flat = self.flat.mapped(spread, (source.size,))

    def value(self, entries: Array | None) -> Any:
        """The source's value, given those of `variable`; None if the problem does not use it."""
        if self.variable is None:
            return np.zeros(self.source.shape)
        if entries is None:
            entries = np.clip(0.0, self.variable.lower, self.variable.upper)
        if self.source.attributes["diag"]:
            return sparse.diags_array(entries)
        if self._places is not None:
            entries = np.append(entries, 0.0)[self._places]
        return np.array(entries).reshape(self.source.shape)

    def entries(self, value: Any) -> Array:
        """The value of `variable`, given the source's."""
        assert self.variable is not None
        full = np.broadcast_to(dense(value), self.source.shape).reshape(-1)
        if self._places is None:
            return full.reshape(self.variable.shape)
        entries = np.zeros(self.variable.size + 1)
        entries[self._places] = full
        return entries[:-1]


def _is_symmetric(source: Any) -> bool:
    return any(source.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _places(source: Any) -> Indices | None:
    """For each entry, row by row, its place among the free ones, or -1 where it is always 0."""
    if _is_symmetric(source) and source.size:
        triangle = triangle_places(source.shape[-1])
        count = source.size // len(triangle)
        return ((triangle[-1] + 1) * np.arange(count)[:, None] + triangle).reshape(-1)
    if source.attributes["diag"]:
        free = np.diag_indices(source.shape[0])
    elif (free := source.sparse_idx) is None:
        return None
    places = np.full(source.shape, -1)
    places[tuple(free)] = np.arange(len(free[0]))
    return places.reshape(-1)


def _marked(source: Any, kind: str) -> Any:
    """Which entries are "integer", or which "boolean"."""
    mask = np.zeros(source.shape or (1,), bool)
    if source.attributes[kind] is True:
        mask[...] = True
    elif source.attributes[kind]:
        mask.reshape(-1)[np.ravel_multi_index(source.attributes[kind], mask.shape)] = True
    return mask.reshape(source.shape)


def _bounds(source: Any) -> tuple[Array, Array]:
    given = [b.value if isinstance(b, cp.Expression) else b for b in source.bounds or ()]
    lower, upper = (np.broadcast_to(dense(b), source.shape) for b in given or (-np.inf, np.inf))
    if source.attributes["nonneg"] or source.attributes["pos"]:
        lower = np.maximum(lower, 0.0)
    if source.attributes["nonpos"] or source.attributes["neg"]:
        upper = np.minimum(upper, 0.0)
    if (is_boolean := _marked(source, "boolean")).any():
        lower = np.where(is_boolean, np.maximum(lower, 0.0), lower)
        upper = np.where(is_boolean, np.minimum(upper, 1.0), upper)
    return np.asarray(lower), np.asarray(upper)
