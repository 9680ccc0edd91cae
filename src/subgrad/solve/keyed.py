"""Arrays that belong to a problem's constraints or atoms, and outlive them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom
from subgrad.model.constraint import Constraint
from subgrad.model.fingerprint import fingerprint


class Keyed:
    """Arrays found by their owner or, once saved or pickled, by the owner's fingerprint."""

    def __init__(self, owners: Sequence[Constraint | Atom | str], arrays: Sequence[Array]) -> None:
        self._owners = list(owners)
        self._positions = {owner: position for position, owner in enumerate(owners)}
        self.arrays = list(arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        # The owners hold the problem's data and functions, which need not pickle.
        return Keyed, (self.fingerprints, self.arrays)

    @cached_property
    def fingerprints(self) -> list[str]:
        return [owner if isinstance(owner, str) else fingerprint(owner) for owner in self._owners]

    def of_same(self, owner: Constraint | Atom) -> Array | None:
        """The array of this very object."""
        return self.arrays[self._positions[owner]] if owner in self._positions else None

    def of_alike(self, owner: Constraint | Atom) -> list[Array]:
        """The array of this very object, or else those of owners with its structure and data."""
        if (array := self.of_same(owner)) is not None:
            return [array]
        return self._by_fingerprint.get(fingerprint(owner), []) if self.arrays else []

    @cached_property
    def _by_fingerprint(self) -> dict[str, list[Array]]:
        grouped: dict[str, list[Array]] = {}
        for key, array in zip(self.fingerprints, self.arrays, strict=True):
            grouped.setdefault(key, []).append(array)
        return grouped
