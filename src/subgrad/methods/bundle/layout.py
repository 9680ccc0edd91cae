"""Which expression of the model each of the method's rows is."""

import operator

import numpy as np

from subgrad.methods.bundle.rows import EQUALITY, INEQUALITY
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model

# More terms need fewer evaluations, and each costs a backward pass.
_MOST_TERMS = 8


class Layout:
    """With `with_bounds` the bounds are linear rows too."""

    def __init__(self, model: Model, with_bounds: bool) -> None:
        terms = _terms_of(model.objective)
        kinds: tuple[list[Constraint], ...] = ([], [], [])  # curved, with an operator, linear
        for each in model.constraints:
            is_affine = each.expression.curvature is Curvature.AFFINE
            kinds[is_affine + (is_affine and not atoms_of([each.expression]))].append(each)
        constraints = [*kinds[0], *kinds[1], *kinds[2], *(_bounds(model) if with_bounds else ())]
        expressions = terms + [each.expression for each in constraints]
        sizes = [each.size for each in expressions]
        self.starts = starts = np.cumsum([0, *sizes])
        affine = len(terms) + len(kinds[0])
        linear = affine + len(kinds[1])
        self.terms, self.curved, self.linear = (
            len(terms),
            expressions[:linear],
            expressions[linear:],
        )
        self.firsts = starts[[len(terms), affine, linear]].tolist()
        groups = [EQUALITY if each.is_equality else INEQUALITY for each in constraints]
        self.group = np.repeat([*range(len(terms)), *groups, INEQUALITY], [*sizes, 1])
        scales = (each.row_scale() for each in constraints)
        self.scale = np.concatenate([np.ones(self.firsts[0]), *scales, np.ones(1)])
        start_of = dict(zip(constraints, starts[len(terms) : -1], strict=True))
        places = (start_of[each] + np.arange(each.size) for each in model.constraints)
        # Where each of the model's constraint rows is among these.
        self.model_order = np.concatenate([np.empty(0, dtype=int), *places])

    def describe(self, row: int) -> str:
        """The oracles that a curved row uses, for a message."""
        position = int(np.searchsorted(self.starts, row, side="right")) - 1
        atoms = atoms_of(self.curved[position : position + 1] or self.curved)
        named = [atom for atom in atoms if isinstance(atom, Oracle)] or atoms
        return " or ".join(dict.fromkeys(map(str, named)))


def _terms_of(objective: Expression) -> list[Expression]:
    """The objective without its constant, as terms whose largest rows add up to it."""
    by_atom: dict[Atom, list[Block]] = {}
    affine: list[Block] = []
    for block in objective.blocks:
        is_curved = isinstance(block.source, Atom) and block.source.curvature != Curvature.AFFINE
        (by_atom.setdefault(block.source, []) if is_curved else affine).append(block)
    maxima, sums = [], []
    for blocks in by_atom.values():
        pieces = _pieces_of(blocks) if len(by_atom) <= _MOST_TERMS else None
        if pieces is None:
            sums.append(blocks)
        else:
            maxima.append(pieces)
    shares = [sums[i::_MOST_TERMS] for i in range(min(len(sums), _MOST_TERMS))]
    merged = [[block for blocks in share for block in blocks] for share in shares]
    if affine or not by_atom:
        merged = [affine + (merged[0] if merged else []), *merged[1:]]
    scalars = [Expression(tuple(each), np.zeros(1), Curvature.CONVEX, True) for each in merged]
    return scalars + maxima


def _pieces_of(blocks: list[Block]) -> Expression | None:
    """If the blocks are a positive multiple of the `max` of a vector, that multiple of it."""
    atom = blocks[0].source
    if atom.name != "max":
        return None
    weight = sum(float(block.matvec(np.ones(1))[0]) for block in blocks)
    return weight * atom.args[0] if weight > 0 else None


def _bounds(model: Model) -> list[Constraint]:
    x = model.variable
    is_fixed = x.lower == x.upper
    kinds = (
        (operator.eq, x.lower, is_fixed),
        (operator.ge, x.lower, np.isfinite(x.lower) & ~is_fixed),
        (operator.le, x.upper, np.isfinite(x.upper) & ~is_fixed),
    )
    return [compare(x[rows], limit[rows]) for compare, limit, rows in kinds if rows.any()]
