"""Arrays that belong to a problem's constraints or atoms, and outlive them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom
from subgrad.model.constraint import Constraint
from subgrad.model.fingerprint import fingerprint
from subgrad.model.layout import Layout


class Keyed:
    """Arrays found by their owner or, once saved or pickled, by the owner's fingerprint."""

    def __init__(
        self, owners: Sequence[Any], arrays: Sequence[Array], layout: Layout | None = None
    ) -> None:
        self.owners, self.arrays, self._layout = list(owners), list(arrays), layout
        self._positions = {owner: position for position, owner in enumerate(owners)}

    def __reduce__(self) -> tuple[Any, ...]:
        # The owners hold the problem's data and functions, which need not pickle.
        return Keyed, (self.fingerprints, self.arrays, self._layout)

    @cached_property
    def fingerprints(self) -> list[str]:
        return [o if isinstance(o, str) else fingerprint(o, self._layout) for o in self.owners]

    def of_same(self, owner: Constraint | Atom) -> Array | None:
        """The array of this very object."""
        return self.arrays[self._positions[owner]] if owner in self._positions else None

    def of_alike(self, owner: Constraint | Atom) -> list[Array]:
        """The array of this very object, or else those of owners with its structure and data."""
        return [self.arrays[position] for position in self.positions_of_alike(owner)]

    def positions_of_alike(self, owner: Constraint | Atom) -> list[int]:
        if owner in self._positions:
            return [self._positions[owner]]
        return self._by_fingerprint.get(fingerprint(owner, self._layout), []) if self.arrays else []

    @cached_property
    def _by_fingerprint(self) -> dict[str, list[int]]:
        grouped: dict[str, list[int]] = {}
        for position, key in enumerate(self.fingerprints):
            grouped.setdefault(key, []).append(position)
        return grouped


def is_built_again(saved: Layout, layout: Layout) -> bool:
    """Whether the variables have a saved layout's shapes, and no name says they have moved."""
    if saved.variables or [s[1:] for s in saved.slots] != [s[1:] for s in layout.slots]:
        return False
    return all(saved.position_of_same(v) in (None, k) for k, v in enumerate(layout.variables))
