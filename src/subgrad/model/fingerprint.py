"""Recognising a constraint or an atom of a saved result in a model built again."""

from hashlib import blake2b
from typing import Any

import numpy as np

from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.constraint import Constraint
from subgrad.model.graph import atoms_of, variables_of, with_arguments
from subgrad.model.layout import Layout


def fingerprint(item: Constraint | Atom, layout: Layout | None = None) -> str:
    """A digest of the item's structure and data. Saved results hold it, so it must not change.

    Variables count by their position in `layout`. If it lacks one, the digest is empty.
    """
    roots = [item.expression] if isinstance(item, Constraint) else list(item.args)
    atoms = atoms_of(roots)
    numbers = {id(atom): number for number, atom in enumerate(atoms)}
    for variable in variables_of(roots, atoms):
        position = 0 if layout is None else layout.position_of_alike(variable)
        if position is None:
            return ""
        numbers[id(variable)] = -1 - position
    digest = blake2b(digest_size=12)

    def add(*parts: Any) -> None:
        for part in parts:
            # Adding zero makes -0.0 and 0.0 alike.
            digest.update((np.ravel(part).astype("<f8") + 0.0).data)

    for atom in atoms if isinstance(item, Constraint) else [*atoms, item]:
        digest.update((atom.identity if isinstance(atom, Oracle) else str(atom)).encode())
        add(*atom.data())
    add(isinstance(item, Constraint) and item.is_equality)
    for expression in with_arguments(roots, atoms):
        add(expression.offset)
        for block in expression.blocks:
            add(numbers[id(block.source)], block.start, block.width, block.scale)
            if isinstance(block.matrix, np.ndarray):
                add(*np.array_split(block.matrix, 1 + block.entries // 2**20))
            elif block.matrix is not None and block.counts_as_dense:
                height = max(1, 2**20 // block.width)
                for row in range(0, block.rows, height):
                    add(block.matrix[row : row + height].toarray())
            elif block.matrix is not None:
                add(*block.triplets())
    return digest.hexdigest()
