"""Rewriting expressions as rows of the few kinds that the terms take.

An atom's class decides its rule: a row of the table of elementwise functions, an entry of `BOUNDS`
or of `OUTPUTS`, or else the atom's own `cone_form`. An atom gets an epigraph variable only where it
is nested, or couples its rows and is not alone in its constraint. Sums of elementwise atoms never
need one.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.lowering import functions, linear
from subgrad.methods.conic.lowering.balance import Balance
from subgrad.methods.conic.lowering.edges import Edges
from subgrad.methods.conic.lowering.functions import Summands
from subgrad.methods.conic.lowering.rules import BOUNDS, OUTPUTS, interleaved
from subgrad.model.atoms.base import Atom, Pair
from subgrad.model.atoms.piecewise import Maximum
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable


@dataclass
class Convex:
    """An affine map plus weighted elementwise functions."""

    affine: Affine
    summands: list[Summands] = field(default_factory=list)


class Auxiliary(NamedTuple):
    """New variables, whose best value is `of` the value of `expression`."""

    expression: Expression
    of: Callable[[Array], Any]
    variable: Variable | None = None  # what stands for them in a cone form


class ConeRows(NamedTuple):
    """Rows u with -u in some cones of one kind, which have one of the `parameters` each."""

    parameters: Array
    rows: Affine
    owner: Atom | None


def unsupported(atoms: Iterable[Atom]) -> str | None:
    """The first atom that has no rule, as a noun phrase; None if all have one."""
    for atom in atoms:
        kind = type(atom)
        is_known = kind in functions.ELEMENTWISE or kind in BOUNDS or kind in OUTPUTS
        if not is_known and kind.cone_form is Atom.cone_form:
            return str(atom)
    return None


class Rewriter:
    """Collects constraints of each kind, over `width` variables of which the user's come first.

    It is also the `ConeBuilder` that atoms' cone forms use.
    """

    def __init__(self, width: int, edges: Edges, balance: Balance) -> None:
        self.width, self._edges, self._balance = width, edges, balance
        self.equalities: list[Affine] = []
        self.inequalities: list[Affine] = []
        self.bounded_sums: list[Convex] = []
        self.cones: dict[str, list[ConeRows]] = defaultdict(list)
        self.matrix_inequalities: list[tuple[Atom, Affine, Affine]] = []  # atom, argument, rest
        self.singular_bounds: list[tuple[Atom, Affine]] = []  # atom, rest and argument stacked
        self.auxiliaries: list[Auxiliary] = []
        self._starts: dict[Variable, int] = {}
        self._known: dict[Expression | Atom, Affine] = {}
        self._expansions: dict[Atom, Convex] = {}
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
        curved = [b for b in expression.blocks if b.source.curvature is not Curvature.AFFINE]
        # Spelling out a shared maximum at each use would double the rows at each level of nesting.
        is_sole = len(curved) == 1 and curved[0].source not in self._spelled_out
        if is_sole and (weights := _sole_weights(curved[0])) is not None:
            rest = self._flatten([b for b in expression.blocks if b is not curved[0]], expression)
            atom = curved[0].source
            BOUNDS[type(atom)](self, atom, (rest.affine + extra).scaled(1 / weights))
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

    def require_pieces(self, maximum: Atom, rest: Affine) -> None:
        """Add the constraint piece + rest <= 0 for each argument of a maximum."""
        self._spelled_out.add(maximum)
        self._queue += [partial(self.require_at_most_zero, piece, rest) for piece in maximum.args]

    def add_cones(
        self, kind: str, parameters: Any, rows: Affine, owner: Atom | None = None
    ) -> None:
        """Require -rows to be in cones, one after another. An `owner` is given their multipliers.

        For "second_order" the parameters are their sizes, for "power" their exponents, and for
        "semidefinite" their orders. For "exponential" only their number counts.
        """
        self.cones[kind].append(ConeRows(np.asarray(parameters), rows, owner))

    def convex(self, expression: Expression, may_hold_slacks: bool = False) -> Convex:
        return self._flatten(list(expression.blocks), expression, may_hold_slacks)

    def rows(self, expression: Expression) -> Affine:
        """Return an affine expression, or variables held above a convex or below a concave one."""
        if expression not in self._known:
            if expression.curvature is Curvature.AFFINE:
                self._known[expression] = self.convex(expression).affine
            else:
                self._known[expression] = level = self.new(expression)
                self._hold(expression, level)
        return self._known[expression]

    def new(self, like: Expression) -> Affine:
        """Return new variables, which start at the value of `like`."""
        self.auxiliaries.append(Auxiliary(like, np.asarray))
        self.width += like.size
        return Affine.variables(self.width - like.size, like.size)

    # For cone forms.

    def variable(
        self, like: Expression, of: Callable[[Array], Any] = np.asarray, size: int = 0
    ) -> Expression:
        variable = Variable(size or like.size, name="t")
        self.auxiliaries.append(Auxiliary(like, of, variable))
        self._starts[variable] = self.width
        self.width += variable.size
        return variable

    def affine(self, e: Expression) -> Expression:
        if e.curvature is Curvature.AFFINE:
            return e.shaped((e.size,))
        level = self.variable(e)
        self._hold(e, self.rows(level))
        return level

    def zero(self, e: Expression) -> None:
        self.equalities.append(self.rows(e))

    def rotated(self, a: Expression, b: Expression, tails: Expression, like: Pair) -> None:
        factors = self._balance.factors(like)
        first, second = self.rows(a).scaled(0.5 / factors), self.rows(b).scaled(0.5 * factors)
        rows = interleaved([first + second, first - second, self.rows(tails)], a.size)
        self.add_cones("second_order", np.full(a.size, rows.size // a.size), rows.scaled(-1.0))

    def exponential(self, a: Expression, b: Expression, c: Expression) -> None:
        rows = interleaved([self.rows(each) for each in (a, b, c)], a.size).scaled(-1.0)
        self.add_cones("exponential", np.zeros(a.size), rows)

    def _hold(self, expression: Expression, level: Affine) -> None:
        if expression.curvature is Curvature.CONCAVE:
            expression, level = -expression, level.scaled(-1.0)
        self._queue.append(partial(self.require_at_most_zero, expression, level.scaled(-1.0)))

    def _flatten(self, blocks: list[Block], whole: Expression, slacks: bool = False) -> Convex:
        parts, summands = [Affine(whole.offset)], list[Summands]()
        singles = []
        for block in blocks:
            if block.is_one_entry and not isinstance(block.source, Atom):
                singles.append((0, block.start + self._starts.get(block.source, 0), block.scale))
                continue
            if not isinstance(block.source, Atom):
                if block.source in self._starts:
                    block = block._replace(start=block.start + self._starts[block.source])
                parts.append(linear.variable_block(block, slacks))
                continue
            uses = Entries(*block.triplets())
            uses = uses.where(uses.values != 0)
            outputs = self._outputs(block.source, uses, summands) if len(uses.rows) else None
            if outputs is not None:
                parts.append(linear.compacted(outputs.mixed(uses, whole.size)))
        if singles:
            parts.append(Affine(np.zeros(1), Entries(*map(np.array, zip(*singles, strict=True)))))
        return Convex(Affine.total(parts), summands)

    def _outputs(self, atom: Atom, uses: Entries, summands: list[Summands]) -> Affine | None:
        """Add the curved part of ``uses @ atom`` to `summands`; return the atom's affine part."""
        kind = type(atom)
        if kind in OUTPUTS:
            if atom not in self._known:
                self._known[atom] = OUTPUTS[kind](self, atom)
            return self._known[atom]
        if atom.curvature is not Curvature.AFFINE and len(uses.rows) > 2 * atom.size:
            # Copying the argument for every use would cost more than naming the atom.
            if atom not in self._known:
                self._known[atom] = self.rows(atom.expression())
            return self._known[atom]
        if kind in functions.ELEMENTWISE:
            argument = self.rows(atom.args[0]).take(uses.columns)
            function = functions.ELEMENTWISE[kind](*atom.parameters)
            summands.append(Summands(function, uses.rows, np.abs(uses.values), argument))
            return None
        if atom.is_elementwise and atom.domain() is not None:
            uses = self._off_the_edge(atom, uses)
            used, columns = np.unique(uses.columns, return_inverse=True)
            if not len(used):
                return None
            if len(used) < atom.size:
                # A cone whose value costs nothing would have no bounded set of solutions.
                part = kind(atom.args[0].taken(used, used.shape), parameters=atom.parameters)
                outputs = self._outputs(part, uses._replace(columns=columns), summands)
                return outputs and outputs.mixed(Entries.selection(used).transposed(), atom.size)
        if atom not in self._expansions:
            self._expansions[atom] = self._expanded(atom)
        for function, targets, weights, argument in self._expansions[atom].summands:
            shares = uses.times(Entries(targets, np.arange(len(targets)), weights), atom.size)
            argument = argument.take(shares.columns)
            summands.append(Summands(function, shares.rows, np.abs(shares.values), argument))
        return self._expansions[atom].affine

    def _off_the_edge(self, atom: Atom, uses: Entries) -> Entries:
        """Drop the uses of entries that can only be 0, and keep their domain as linear rows."""
        is_pinned = self._edges.pinned(atom)
        if is_pinned is None or not (is_dropped := is_pinned[uses.columns]).any():
            return uses
        pinned = np.unique(uses.columns[is_dropped])
        self.inequalities.append(self.rows(atom.args[0]).take(pinned).scaled(-1.0))
        return uses.where(~is_dropped)

    def _expanded(self, atom: Atom) -> Convex:
        """Return an expression whose best value over its new variables is the atom."""
        if isinstance(atom, Maximum) and len(atom.args) == 2:
            light, heavy = sorted(map(self.rows, atom.args), key=_weight)
            rows = np.arange(atom.size)
            return Convex(light, [Summands(functions.POS, rows, np.ones(atom.size), heavy - light)])
        if type(atom) not in BOUNDS:
            return self.convex(atom.cone_form(self))
        level = self.new(atom.expression())
        self._queue.append(partial(BOUNDS[type(atom)], self, atom, level.scaled(-1.0)))
        return Convex(level)


def tagged(first_row: int, size: int) -> Affine:
    """Return zero rows that mark the user's constraint rows from `first_row` on."""
    return replace(Affine(np.zeros(size)), tags=Entries.diagonal(np.ones(size), first_row))


def _sole_weights(block: Block) -> Array | None:
    """Return w if the block is w > 0 times the whole of an atom in `BOUNDS`."""
    if type(block.source) not in BOUNDS or not block.rows == block.width == block.source.size:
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


def _weight(rows: Affine) -> int:
    return len(rows.entries.rows) + sum(np.prod(panel.matrix.shape) for panel in rows.panels)
