"""Which expression of the model each of the method's rows is."""

import operator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba.extending import is_jitted
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.bundle.metrics.base import DENSE_LIMIT
from subgrad.methods.bundle.outputs import is_explicit, linear_part
from subgrad.methods.bundle.region import implied_bounds
from subgrad.methods.bundle.rows import EQUALITY, INEQUALITY
from subgrad.methods.bundle.separable import Separable
from subgrad.methods.bundle.separate import SeparateTerms, weights_of
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.atoms.piecewise import Abs
from subgrad.model.atoms.smooth import Square
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model

# The evaluator cuts so many terms, with a backward pass each. More oracles are `SeparateTerms`.
_MOST_TERMS = 8
_MANY_TERMS = 30


class Holdings(NamedTuple):
    """What a master problem holds exactly, and for how many variables its metric is full."""

    atoms: bool = False
    separable: bool = False  # a ridge or lasso penalty, unless the metric is full
    dense_limit: int = DENSE_LIMIT


class RowLayout:
    """With a full metric, `is_dense`, the bounds are linear rows too.

    With `is_exact` the first terms are the oracles' outputs, and only they are cut.
    """

    def __init__(self, model: Model, max_cuts: int | None, holds: Holdings) -> None:
        n, is_exact = model.variable.size, holds.atoms
        self.is_exact = is_exact
        by_atom: dict[Atom, list[Block]] = {}
        affine: list[Block] = []
        for block in model.objective.blocks:
            is_curved = block.source.curvature is not Curvature.AFFINE
            (by_atom.setdefault(block.source, []) if is_curved else affine).append(block)
        # With few variables the metric is full, and its dilations serve these as any other term.
        is_held = holds.separable and n > holds.dense_limit and model.has_oracle
        self.separable, absorbed = separable_part(model) if is_held else (Separable(), [])
        by_atom = {atom: blocks for atom, blocks in by_atom.items() if atom not in absorbed}
        if is_exact:
            oracles: list[Atom] = [atom for atom in model.atoms if isinstance(atom, Oracle)]
            weights = {atom: np.ones(atom.size) for atom in oracles}
            apart, terms = dict[Atom, list[Block]](), [_scalar(list(model.objective.blocks))]
        else:
            apart = {atom: by_atom.pop(atom) for atom in _apart(by_atom)}
            weights = {atom: weights_of(atom, own) for atom, own in apart.items()}
            terms = _terms_of(by_atom, affine)
        self.separate = SeparateTerms(weights, n, max_cuts, is_exact) if weights else None
        first = self.separate.count if self.separate else 0
        # With a term for each variable the cuts show the curvature, and dilation only slows them.
        self.is_dense = n <= holds.dense_limit and first < max(n, _MANY_TERMS) and not is_exact
        kinds: tuple[list[Constraint], ...] = ([], [], [])  # curved, with an operator, linear
        for each in model.constraints:
            is_affine = each.expression.curvature is Curvature.AFFINE
            kinds[is_affine + (is_affine and not atoms_of([each.expression]))].append(each)
        bounds = _bounds(model) if self.is_dense else []
        self._limits = model.variable.lower, model.variable.upper
        self._bounds, self._n = [each.expression for each in bounds], n
        constraints = [*kinds[0], *kinds[1], *kinds[2], *bounds]
        expressions = terms + [each.expression for each in constraints]
        sizes = [each.size for each in expressions]
        self.starts = starts = np.cumsum([first, *sizes])
        self.terms, self.first_affine_expression = first + len(terms), len(terms) + len(kinds[0])
        linear = self.first_affine_expression + len(kinds[1])
        self.curved, self.linear = expressions[:linear], expressions[linear:]
        if apart:  # one more row, which is there to have them called
            self.curved.append(_scalar([block for own in apart.values() for block in own]))
        self.firsts = starts[[0, len(terms), self.first_affine_expression, linear]].tolist()
        groups = [EQUALITY if each.is_equality else INEQUALITY for each in constraints]
        self.group = np.repeat([*range(self.terms), *groups, INEQUALITY], [1] * first + [*sizes, 1])
        scales = (each.row_scale() for each in constraints)
        self.scale = np.concatenate([np.ones(self.firsts[1]), *scales, np.ones(1)])
        start_of = dict(zip(constraints, starts[len(terms) : -1], strict=True))
        places = (start_of[each] + np.arange(each.size) for each in model.constraints)
        # Where each of the model's constraint rows is among these.
        self.model_order = np.concatenate([np.empty(0, dtype=int), *places])

    @property
    def linear_rows_count(self) -> int:
        return sum(e.size for e in self.linear[: len(self.linear) - len(self._bounds)])

    @cached_property
    def linear_rows(self) -> tuple[sparse.csr_array, Array]:
        """The matrix and the offset of the linear rows, without the bounds."""
        own = self.linear[: len(self.linear) - len(self._bounds)]
        return linear_part(own, self._n), np.concatenate([np.zeros(0), *(e.offset for e in own)])

    @cached_property
    def region(self) -> tuple[Array, Array]:
        """Bounds on every point that meets the Variable's own and the linear rows."""
        matrix, offset = self.linear_rows
        is_equality = self.group[self.firsts[3] :][: len(offset)] == EQUALITY
        both = sparse.vstack([matrix, -matrix[is_equality]], format="coo")
        return implied_bounds(both, np.append(offset, -offset[is_equality]), *self._limits)

    def bounds_slope(self, multipliers: Array) -> Array | float:
        """The part of an aggregate slope that is due to bounds, where those are the last rows."""
        count = sum(e.size for e in self._bounds)
        own = multipliers[len(multipliers) - 1 - count : -1]
        return own @ linear_part(self._bounds, self._n) if own.any() else 0.0

    def describe(self, row: int) -> str:
        """The oracles that a curved row uses, for a message."""
        if self.separate and row < self.separate.count:
            atoms = self.separate.atoms_of(row)
        else:
            position = int(np.searchsorted(self.starts, row, side="right")) - 1
            is_domain = row == len(self.group) - 1
            atoms = atoms_of(self.curved if is_domain else self.curved[position : position + 1])
        named = [atom for atom in atoms if isinstance(atom, Oracle)] or atoms
        return " or ".join(list(dict.fromkeys(map(str, named)))[:_MOST_TERMS])


def separable_part(model: Model) -> tuple[Separable, list[Atom]]:
    """The ridge and lasso terms of the objective, and their atoms."""
    by_atom: dict[Atom, list[Block]] = {}
    for block in model.objective.blocks:
        if isinstance(block.source, Abs | Square):
            by_atom.setdefault(block.source, []).append(block)
    part, n = Separable(), model.variable.size
    return part, [a for a, own in by_atom.items() if part.absorb(a, weights_of(a, own), n)]


def _apart(by_atom: dict[Atom, list[Block]]) -> list[Atom]:
    """The user's oracles, if they are many or one has several outputs. Numba's stay compiled."""
    oracles: list[Atom] = [
        atom
        for atom in by_atom
        if isinstance(atom, Oracle)
        and atom.travels
        and is_explicit(atom)
        and not is_jitted(atom.fn)
    ]
    if len(by_atom) <= _MOST_TERMS and all(atom.size == 1 for atom in oracles):
        return []
    return [atom for atom in oracles if weights_of(atom, by_atom[atom]).any()]


def _terms_of(by_atom: dict[Atom, list[Block]], affine: list[Block]) -> list[Expression]:
    """Terms whose largest rows add up to the blocks."""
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
    return [*map(_scalar, merged), *maxima]


def _scalar(blocks: list[Block]) -> Expression:
    return Expression(tuple(blocks), np.zeros(1), Curvature.CONVEX, ())


def _pieces_of(blocks: list[Block]) -> Expression | None:
    """If the blocks are a positive multiple of the `max` of a vector, that multiple of it."""
    atom = blocks[0].source
    if atom.name != "max" or atom.size > 1:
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
