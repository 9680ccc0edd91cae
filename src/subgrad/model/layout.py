"""Where each variable lies in the flat x of a result, also once the variables themselves are gone.

x holds the variables in the order of their creation, each row by row. Methods work on the *packed*
vector, which has only the upper triangle of a symmetric matrix.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.model.indexing import Shape
from subgrad.model.variable import Variable, triangle_places


class Slot(NamedTuple):
    """What a saved result keeps of a variable."""

    name: str | None
    shape: Shape
    symmetric: bool = False

    @staticmethod
    def of(variable: Variable) -> "Slot":
        return Slot(variable.name, variable.shape, variable.symmetric)


class Layout:
    """The `slots` of x, and the `variables` in them unless the layout was saved or pickled."""

    def __init__(self, slots: Sequence[Slot], variables: Sequence[Variable] = ()) -> None:
        self.slots, self.variables = tuple(slots), tuple(variables)
        self._starts = [0, *accumulate(math.prod(slot.shape) for slot in self.slots)]
        self.size = self._starts[-1]
        self._positions = {variable: position for position, variable in enumerate(variables)}
        self._signature = hash(tuple(slot[1:] for slot in self.slots))
        for position, variable in enumerate(variables if len(variables) > 1 else ()):
            variable.positions.setdefault(self._signature, set()).add(position)

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.slots,)

    def span(self, position: int) -> slice:
        return slice(self._starts[position], self._starts[position + 1])

    def position_of_same(self, variable: Variable) -> int | None:
        """The slot of this very variable, or the only one with its name and shape."""
        if variable in self._positions:
            return self._positions[variable]
        return _only(self._alike.get(Slot.of(variable), ())) if variable.name else None

    def position_of_alike(self, variable: Variable) -> int | None:
        """The slot that a variable stands for, also in a model that was built again."""
        if (position := self.position_of_same(variable)) is not None:
            return position
        if len(self.slots) == 1:
            (slot,) = self.slots
            is_other = slot.name and variable.name and slot.name != variable.name
            # A lone vector stands for any of its length, which programs for 0.1.0 rely on.
            may_differ = variable.ndim == 1 or not self.variables
            return 0 if may_differ and slot[1:] == Slot.of(variable)[1:] and not is_other else None
        if self.variables:
            return None
        candidates = self._alike.get(Slot.of(variable), set())
        if len(candidates) > 1:
            # Variables that look alike are told apart by their order in a problem like this one.
            candidates = candidates & variable.positions.get(self._signature, set())
        return _only(candidates)

    def packed(self, x: Array) -> Array:
        """The methods' vector for x. The variables must be known."""
        parts = (v.packed(x[self.span(position)]) for position, v in enumerate(self.variables))
        return x if self._unpacking is None else np.concatenate(list(parts))

    def unpacked(self, packed: Array) -> Array:
        """x for the methods' vector."""
        return packed if self._unpacking is None else packed[self._unpacking]

    @cached_property
    def _alike(self) -> dict[Slot, set[int]]:
        positions: dict[Slot, set[int]] = {}
        for position, slot in enumerate(self.slots):
            positions.setdefault(slot, set()).add(position)
        return positions

    @cached_property
    def _unpacking(self) -> Indices | None:
        if not any(slot.symmetric for slot in self.slots):
            return None
        parts, start = [], 0
        for _, shape, symmetric in self.slots:
            parts.append(
                start + (triangle_places(shape[0]) if symmetric else np.arange(math.prod(shape)))
            )
            start = parts[-1][-1] + 1
        return np.concatenate(parts)


def _only(positions: Any) -> int | None:
    return next(iter(positions)) if len(positions) == 1 else None
