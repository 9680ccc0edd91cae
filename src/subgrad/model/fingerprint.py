"""Recognising a constraint or an atom of a saved result in a model built again."""

from hashlib import blake2b
from typing import Any

import numpy as np

from subgrad.model.atoms.base import Atom
from subgrad.model.constraint import Constraint
from subgrad.model.graph import atoms_of


def fingerprint(item: Constraint | Atom) -> str:
    """A digest of the item's structure and data. Saved results hold it, so it must not change."""
    roots = [item.expression] if isinstance(item, Constraint) else list(item.args)
    atoms = atoms_of(roots)
    numbers = {id(atom): number for number, atom in enumerate(atoms)}
    digest = blake2b(digest_size=12)

    def add(*parts: Any) -> None:
        for part in parts:
            # Adding zero makes -0.0 and 0.0 alike.
            digest.update((np.ravel(part).astype("<f8") + 0.0).data)

    for atom in atoms if isinstance(item, Constraint) else [*atoms, item]:
        digest.update(str(atom).encode())
        add(*atom.data())
    add(isinstance(item, Constraint) and item.is_equality)
    for expression in [*roots, *(argument for atom in atoms for argument in atom.args)]:
        add(expression.offset)
        for block in expression.blocks:
            add(numbers.get(id(block.source), -1), block.start, block.width, block.scale)
            if isinstance(block.matrix, np.ndarray):
                add(*np.array_split(block.matrix, 1 + block.entries // 2**20))
            elif block.matrix is not None:
                add(*block.triplets())
    return digest.hexdigest()
