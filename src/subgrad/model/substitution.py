"""A model with some of its atoms replaced, for the length of one run."""

from collections.abc import Mapping
from copy import copy

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom
from subgrad.model.block import Block
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model


def substituted(
    model: Model, twins: Mapping[Atom, Atom], parts: Mapping[Atom, Array] | None = None
) -> Model:
    """The same variable and rows, with each atom's twin in its place.

    A twin with `parts` has the atom's outputs once for each, and the atom is their sum with these
    weights. Atoms that neither are replaced nor lie above one that is stay the same objects.
    """
    moved, weights = dict(twins), parts or {}

    def block_of(block: Block) -> Block:
        source = moved.get(block.source, block.source)
        if block.source not in weights:
            return block._replace(source=source)
        total = sparse.kron(weights[block.source][None], sparse.eye_array(block.source.size))
        matrix = sparse.csr_array(block.explicit()) @ sparse.csr_array(total)[block.window]
        return Block(source, 0, source.size, matrix)

    def rewritten(e: Expression) -> Expression:
        if not any(block.source in moved for block in e.blocks):
            return e
        blocks = tuple(map(block_of, e.blocks))
        return Expression(blocks, np.array(e.offset), e.curvature, e.shape, e.sign, e.text)

    twin = copy(model)
    twin._originals = dict(model._originals)
    for atom in model.atoms:
        if atom not in moved and any(b.source in moved for e in atom.args for b in e.blocks):
            moved[atom] = above = copy(atom)
            above.args, twin._originals[above] = (
                tuple(map(rewritten, atom.args)),
                model.stated(atom),
            )
    twin.objective, twin.constraints = (
        rewritten(model.objective),
        tuple(map(copy, model.constraints)),
    )
    for constraint, original in zip(twin.constraints, model.constraints, strict=True):
        constraint.expression = rewritten(original.expression)
        twin._originals[constraint] = model.stated(original)
    twin.expressions = (twin.objective, *(each.expression for each in twin.constraints))
    twin.atoms = atoms_of(twin.expressions)
    return twin
