"""Copies of expressions over one flat variable, which is how methods see every model."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Indices
from subgrad.model.atoms.base import Atom
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.domains import has_risky_zeros
from subgrad.model.expression import Expression
from subgrad.model.summation import merged
from subgrad.model.variable import Variable


class Flattening:
    """Moves expressions from `variables` to one `variable`. No data is copied.

    `atoms` are all those below the expressions, each after the atoms in its arguments. With
    `labels`, entries with one label become one entry, and the caller gives the bounds.
    """

    def __init__(
        self, variables: Sequence[Variable], atoms: Sequence[Atom], labels: Indices | None = None
    ) -> None:
        lower = np.concatenate([each.packed(each.lower) for each in variables])
        upper = np.concatenate([each.packed(each.upper) for each in variables])
        size, bounds = (len(lower), (lower, upper)) if labels is None else (labels.max() + 1, ())
        self.variable, self._labels = Variable(int(size), *bounds, name="x"), labels
        # The user's own atom or constraint for each copy.
        self.originals: dict[Any, Any] = {}
        self._moves: dict[Any, tuple[Any, int]] = {}
        self._copies: dict[Expression, Expression] = {}
        start = 0
        for each in variables:
            self._moves[each] = self.variable, start
            start += each.width
        for atom in atoms:
            twin = copy(atom)
            twin.args = tuple(map(self.expression, atom.args))
            self._moves[atom], self.originals[twin] = (twin, 0), atom

    def expression(self, e: Expression) -> Expression:
        if e not in self._copies:
            blocks = []
            for block in e.blocks:
                if not _has_vanished(block, e):
                    block = block.without_zeros() if has_risky_zeros(block) else block
                    source, shift = self._moves[block.source]
                    blocks.append(Block(source, block.start + shift, *block[2:]))
            if self._labels is not None:
                blocks = list(merged(self._relabelled(block, self._labels) for block in blocks))
            self._copies[e] = Expression(
                tuple(blocks), e.offset, e.curvature, e.shape, e.sign, e.text
            )
        return self._copies[e]

    def constraint(self, constraint: Constraint) -> Constraint:
        twin = copy(constraint)
        twin.expression = self.expression(constraint.expression)
        self.originals[twin] = constraint
        return twin

    def _relabelled(self, block: Block, labels: Indices) -> Block:
        if block.source is not self.variable:
            return block
        labels, width = labels[block.window], block.width
        start, stop = int(labels.min()), int(labels.max()) + 1
        if (np.diff(labels) == 1).all():
            return block._replace(start=start)
        parts = np.ones(width), labels - start, np.arange(width + 1)
        matrix: Any = sparse.csr_array(parts, shape=(width, stop - start))
        matrix = matrix if block.matrix is None else block.matrix @ matrix
        return Block(block.source, start, stop - start, matrix, block.scale)


def is_flat(variables: Sequence[Variable], expressions: Sequence[Expression]) -> bool:
    """Whether methods can take these expressions, the atoms' arguments included, as they are."""
    if len(variables) > 1 or variables[0].ndim != 1:
        return False
    return not any(_has_vanished(b, e) or has_risky_zeros(b) for e in expressions for b in e.blocks)


def _has_vanished(block: Block, e: Expression) -> bool:
    """A curved atom is in an affine expression only if it was multiplied by zero."""
    return e.curvature is Curvature.AFFINE and block.source.curvature is not Curvature.AFFINE
