"""Rewriting expressions as rows of the few kinds that the terms take.

An atom gets an epigraph variable only where it is nested, or couples its rows and is not alone
in its constraint. Sums of elementwise atoms never need one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.lowering import functions, linear
from subgrad.methods.conic.lowering.functions import Summands
from subgrad.methods.conic.lowering.quadratic import square_root
from subgrad.model.atoms.base import Atom
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression

# Atoms that `_bound` holds below an affine expression.
_BOUNDED = frozenset({"max", "maximum", "norm_inf", "norm2", "lambda_max"})
KNOWN_ATOMS = functions.ELEMENTWISE | _BOUNDED | {"log_sum_exp", "sum_largest", "quad_form"}


@dataclass
class Convex:
    """An affine map plus weighted elementwise functions."""

    affine: Affine
    summands: list[Summands] = field(default_factory=list)


class Auxiliary(NamedTuple):
    """New variables from `start` on, whose best value is `of` the value of `expression`."""

    start: int
    expression: Expression
    of: Callable[[Array], Array | float]


class Rewriter:
    """Collects constraints of each kind, over `width` variables of which the user's come first."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.equalities: list[Affine] = []
        self.inequalities: list[Affine] = []
        self.bounded_sums: list[Convex] = []
        self.cones: list[Affine] = []
        self.matrix_inequalities: list[tuple[Atom, Affine, Affine]] = []  # atom, argument, rest
        self.auxiliaries: list[Auxiliary] = []
        self._known: dict[Expression | Atom, Affine] = {}
        self._spelled_out: set[Atom] = set()
        # Work is queued, since a maximum built in a loop nests deeper than Python recurses.
        self._queue: list[Callable[[], None]] = []

    def finish(self) -> None:
        """Write the constraints that define the auxiliary variables."""
        while self._queue:
            self._queue.pop()()

    def require_zero(self, expression: Expression, extra: Affine) -> None:
        """Add the constraint expression + extra == 0."""
        self.equalities.append(self.convex(expression, may_hold_slacks=True).affine + extra)

    def require_at_most_zero(self, expression: Expression, extra: Affine) -> None:
        """Add the constraint expression + extra <= 0."""
        curved = [block for block in expression.blocks if _is_curved(block)]
        # Spelling out a shared maximum at each use would double the rows at each level of nesting.
        is_sole = len(curved) == 1 and curved[0].source not in self._spelled_out
        if is_sole and (weights := _sole_weights(curved[0])) is not None:
            rest = self._flatten([b for b in expression.blocks if b is not curved[0]], expression)
            self._bound(curved[0].source, (rest.affine + extra).scaled(1 / weights))
            return
        convex = self.convex(expression)
        convex.affine += extra
        if not convex.summands:
            self.inequalities.append(convex.affine)
        elif _is_two_pieces(convex):
            function, _, weights, argument = convex.summands[0]
            for slope in (function.low, function.high):
                piece = convex.affine + argument.scaled(slope * weights) if slope else convex.affine
                self.inequalities.append(piece)
        else:
            self.bounded_sums.append(convex)

    def convex(self, expression: Expression, may_hold_slacks: bool = False) -> Convex:
        return self._flatten(list(expression.blocks), expression, may_hold_slacks)

    def _flatten(self, blocks: list[Block], whole: Expression, slacks: bool = False) -> Convex:
        result = Convex(Affine(whole.offset))
        for block in blocks:
            if not isinstance(block.source, Atom):
                result.affine += linear.variable_block(block, slacks)
                continue
            uses = Entries(*block.triplets())
            uses = uses.where(uses.values != 0)
            if len(uses.rows):
                self._add_atom(block.source, uses, result)
        return result

    def _add_atom(self, atom: Atom, uses: Entries, result: Convex) -> None:
        """Add ``uses @ atom`` to `result`."""
        if atom.curvature is Curvature.AFFINE:
            outputs = self._operator(atom)
        elif len(uses.rows) > 2 * atom.size:
            # Copying the argument for every use would cost more than naming the atom.
            sign = -1.0 if atom.curvature is Curvature.CONCAVE else 1.0
            if atom not in self._known:
                self._known[atom] = self._above(sign * atom.expression()).scaled(sign)
            outputs = self._known[atom]
        elif atom.name in functions.ELEMENTWISE:
            argument = self._above(atom.args[0]).take(uses.columns)
            function = functions.function_of(atom)
            result.summands.append(Summands(function, uses.rows, np.abs(uses.values), argument))
            return
        else:
            expansion = self._expand(atom)
            for function, targets, weights, argument in expansion.summands:
                shares = uses.times(Entries(targets, np.arange(len(targets)), weights), atom.size)
                argument = argument.take(shares.columns)
                result.summands.append(Summands(function, shares.rows, shares.values, argument))
            outputs = expansion.affine
        result.affine += linear.compacted(outputs.mixed(uses, result.affine.size))

    def _expand(self, atom: Atom) -> Convex:
        """Return a convex expression whose least value over its new variables is the atom."""
        if atom.name == "maximum" and len(atom.args) == 2:
            light, heavy = sorted(map(self._above, atom.args), key=_weight)
            rows = np.arange(atom.size)
            return Convex(light, [Summands(functions.POS, rows, np.ones(atom.size), heavy - light)])
        if atom.name in _BOUNDED:
            if atom not in self._known:
                self._known[atom] = level = self._new(atom.size, atom.expression())
                self._queue.append(lambda: self._bound(atom, level.scaled(-1.0)))
            return Convex(self._known[atom])
        argument = self._above(atom.args[0])
        if atom.name == "quad_form":
            root = square_root(atom.matrix)  # type: ignore[attr-defined]
            return _total(Affine(np.zeros(1)), functions.SQUARE, linear.times(root, argument))
        if atom.name == "log_sum_exp":
            level = self._new(1, atom.expression())
            return _total(level + Affine(np.full(1, -1.0)), functions.EXP, argument - level)
        count = atom.parameters[0]
        level = self._new(1, atom.args[0], lambda z: np.sort(z)[-int(np.ceil(count))])
        return _total(level.scaled(count), functions.POS, argument - level)

    def _bound(self, atom: Atom, rest: Affine) -> None:
        """Add the constraint atom + rest <= 0."""
        if atom.name in ("max", "maximum"):
            self._spelled_out.add(atom)
            self._queue += [partial(self.require_at_most_zero, piece, rest) for piece in atom.args]
            return
        argument = self._above(atom.args[0])
        if atom.name == "norm_inf":
            self.inequalities += [argument + rest, argument.scaled(-1.0) + rest]
        elif atom.name == "norm2":
            self.cones.append(Affine.stack([rest, argument]))
        else:
            self.matrix_inequalities.append((atom, argument, rest))

    def _above(self, expression: Expression) -> Affine:
        """Return the expression if it is affine, and otherwise variables held above it."""
        if expression not in self._known:
            if expression.curvature is Curvature.AFFINE:
                self._known[expression] = self.convex(expression).affine
            else:
                self._known[expression] = level = self._new(expression.size, expression)
                self._queue.append(
                    lambda: self.require_at_most_zero(expression, level.scaled(-1.0))
                )
        return self._known[expression]

    def _operator(self, atom: Atom) -> Affine:
        if atom not in self._known:
            argument = self._above(atom.args[0])
            start = linear.plain_start(argument)
            if start is None or argument.offset.any():
                start = self.width
                self.equalities.append(argument - self._new(argument.size, atom.args[0]))
            self._known[atom] = linear.operator_block(atom.operator, start)  # type: ignore[attr-defined]
        return self._known[atom]

    def _new(
        self, size: int, expression: Expression, of: Callable[[Array], Array | float] = np.asarray
    ) -> Affine:
        self.auxiliaries.append(Auxiliary(self.width, expression, of))
        self.width += size
        return Affine.variables(self.width - size, size)


def tagged(first_row: int, size: int) -> Affine:
    """Return zero rows that mark the user's constraint rows from `first_row` on."""
    return replace(Affine(np.zeros(size)), tags=Entries.diagonal(np.ones(size), first_row))


def _is_curved(block: Block) -> bool:
    return isinstance(block.source, Atom) and block.source.curvature is not Curvature.AFFINE


def _sole_weights(block: Block) -> Array | None:
    """Return w if the block is w > 0 times the whole of an atom that `_bound` takes."""
    if block.source.name not in _BOUNDED or not block.rows == block.width == block.source.size:
        return None
    if block.matrix is not None and block.rows > 1:
        return None
    weights = block.matvec(np.ones(block.width))
    return weights if (weights > 0).all() else None


def _is_two_pieces(convex: Convex) -> bool:
    """Whether each row is the larger of two affine functions."""
    function, targets, _, _ = convex.summands[0]
    is_one_each = np.array_equal(targets, np.arange(convex.affine.size))
    return len(convex.summands) == 1 and function.is_polyhedral and is_one_each


def _total(affine: Affine, function: functions.Function, argument: Affine) -> Convex:
    targets = np.zeros(argument.size, np.intp)
    return Convex(affine, [Summands(function, targets, np.ones(argument.size), argument)])


def _weight(rows: Affine) -> int:
    return len(rows.entries.rows) + sum(np.prod(panel.matrix.shape) for panel in rows.panels)
