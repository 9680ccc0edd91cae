"""A model as its tall terms and the rest, and the reduced models that their pieces give."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple
from weakref import finalize

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.engine import Outcome
from subgrad.methods.screening.losses import as_pinball, columns_used, is_lazy, is_tall
from subgrad.methods.screening.rows import Rows
from subgrad.methods.screening.terms import Origin, TallMax, TallSum, TallTerm, affine
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.largest import Max, SumLargest
from subgrad.model.atoms.piecewise import Maximum
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import Values, atoms_of
from subgrad.model.model import Model
from subgrad.model.variable import Variable

# An atom whose entries go into more sums than this is left as it is.
_MOST_SUMS = 8
_HINTS: dict[int, dict[str, Any]] = {}

#: The blocks and the constant that replace a block, or None to keep it.
Rule = Callable[[Block], tuple[list[Block], Any] | None]


class Reduced(NamedTuple):
    """A reduced model, with what leads from its outcome back to the whole model's."""

    model: Model
    originals: dict[Atom, Atom]
    kept: dict[int, Indices]  # the rows of each tall constraint, by its position


class Split:
    """The model, with a `TallTerm` in the place of each tall sum or maximum.

    Its `variable` has one more entry t for each tall sum of the k largest, which becomes
    k t + Σ max(r - t, 0) (Rockafellar and Uryasev 2000).
    """

    def __init__(self, model: Model) -> None:
        self._model, size = model, model.variable.size
        tails = [a for a in model.atoms if type(a) is SumLargest and is_tall(a.args[0])]
        self._levels: dict[Atom, int] = {atom: size + k for k, atom in enumerate(tails)}
        free = np.full(len(tails), np.inf)
        lower, upper = np.r_[model.variable.lower, -free], np.r_[model.variable.upper, free]
        self.variable = Variable(len(lower), lower, upper) if tails else model.variable
        self._lazy_terms: dict[Atom, list[TallTerm] | None] = {}

        # A tall constraint says that its largest row, in units of what it may fail by, is ≤ 0.
        self._limits: dict[int, TallMax] = {}
        expressions = list(model.expressions)
        for position, constraint in enumerate(model.constraints):
            if not constraint.is_equality and is_tall(e := constraint.expression):
                self._limits[position] = term = TallMax(_source(e / constraint.row_scale(), 1.0))
                expressions[1 + position] = _scalar(term)
        self._expressions, self._originals = _rewritten(expressions, self._split_block)
        atoms = atoms_of(self._expressions)
        self.terms = [atom for atom in atoms if isinstance(atom, TallTerm)]
        self.others = [atom for atom in atoms if not isinstance(atom, TallTerm)]
        self.has_levels = bool(tails)
        self.is_lazy = bool(self._lazy_terms)

    @property
    def other_rows(self) -> int:
        """The most rows of anything that is not screened."""
        arguments = (e for atom in self.others for e in atom.args)
        return max(e.size for e in (*self._expressions, *arguments))

    def extended(self, x: Array) -> Array:
        """The model's point with the best level for each sum of the k largest."""
        levels = []
        for atom in self._levels:
            rank = -int(np.ceil(atom.parameters[0]))
            levels.append(np.partition(Values(x).of(atom.args[0]), rank)[rank])
        return np.append(x, levels)

    def rows_at(self, x: Array) -> Array:
        """The model's rows at the point of the last pass."""
        values = Values(x)
        values.known.update({term: np.array([term.total]) for term in self.terms})
        rows = list(map(values.of, self._expressions))
        for position in self._limits:
            rows[1 + position] = values.of(self._model.constraints[position].expression)
        return np.concatenate(rows)

    def reduced(self, is_estimate: bool) -> Reduced:
        """The model with each term's sample in its place, or else its pieces."""

        def substitute(block: Block) -> tuple[list[Block], Any] | None:
            if not isinstance(block.source, TallTerm):
                return None
            vector, weights = block.source.reduced(self.variable, is_estimate)
            sums = block.matvec(np.ones(1))[:, None] * weights
            blocks = [each.multiplied(sums) for each in vector.blocks] if weights.size else []
            return blocks, sums @ vector.offset

        expressions = list(self._expressions)
        for position, term in self._limits.items():
            expressions[1 + position] = affine(term.rows(), self.variable)
        (objective, *sides), copies = _rewritten(expressions, substitute)
        pairs = zip(sides, self._model.constraints, strict=True)
        constraints = [Constraint(e, each.is_equality, str(each)) for e, each in pairs]
        # A term of no weight may have held the only use of the variable.
        unused = Block(self.variable, 0, 1, None, 0.0)
        model = Model(_with_blocks(objective, (*objective.blocks, unused), 0.0), constraints)
        twins = ((atom, copies.get(model.stated(atom))) for atom in model.atoms)
        originals = {atom: self._originals[twin] for atom, twin in twins if twin in self._originals}
        kept = {position: term.pieces[0].kept for position, term in self._limits.items()}
        return Reduced(model, originals, kept)

    def spread(self, reduced: Reduced, values: Array, power: int) -> Array:
        """A number for each constraint row, from those of the reduced model; 0 for rows left out.

        Tall rows are scaled there: `power` is 1 for their values and -1 for their multipliers.
        """
        parts = reduced.model.per_constraint(values)
        for position, kept in reduced.kept.items():
            constraint = self._model.constraints[position]
            whole = np.zeros(constraint.size)
            whole[kept] = parts[position] * constraint.row_scale()[kept] ** power
            parts[position] = whole
        return np.concatenate([np.zeros(0), *parts])

    def arrays(self, reduced: Reduced, outcome: Outcome) -> dict[Atom, Array]:
        known = reduced.originals
        return {known[atom]: array for atom, array in outcome.arrays.items() if atom in known}

    def _split_block(self, block: Block) -> tuple[list[Block], Any] | None:
        atom = block.source
        if isinstance(atom, Variable):
            return [block._replace(source=self.variable)], 0.0
        if is_lazy(atom):
            if atom not in self._lazy_terms:
                from subgrad.methods.screening.lazy import terms_of

                self._lazy_terms[atom] = terms_of(atom)
            terms = self._lazy_terms[atom]
            return None if terms is None else ([block._replace(source=t) for t in terms], 0.0)
        if not (atom.args and all(map(is_tall, (e for e in atom.args if e.blocks)))):
            return None
        if type(atom) is Max:
            return [block._replace(source=TallMax(_source(atom.args[0], 1.0)))], 0.0
        if atom in self._levels:
            (e,), (k,), level = atom.args, atom.parameters, self._levels[atom]
            lowered = Block(self.variable, level, 1, np.ones((e.size, 1)), -1.0)
            term = TallSum(_source(_with_blocks(e, (*e.blocks, lowered), 0.0), 1.0), 1.0)
            cost = block.scaled(k)._replace(source=self.variable, start=level)
            return [block._replace(source=term), cost], 0.0
        return self._split_sums(block) if block.rows <= _MOST_SUMS else None

    def _split_sums(self, block: Block) -> tuple[list[Block], Any] | None:
        """Replace a few weighted sums of an elementwise atom."""
        atom, linear = block.source, None
        if type(atom) is Maximum and len(atom.args) == 2:
            linear, other = sorted(atom.args, key=lambda e: len(e.blocks))
            e, quantile, factor = other - linear, 1.0, 1.0
        elif (loss := as_pinball(type(atom), atom.parameters)) is not None:
            e, (quantile, factor) = atom.args[0], loss
        else:
            return None
        sums: Any = block.explicit()
        sums = sums if isinstance(sums, np.ndarray) else sums.toarray()
        if block.width < e.size:
            sums = np.pad(sums, ((0, 0), (block.start, e.size - block.window.stop)))
        blocks = []
        for row in np.flatnonzero(sums.any(axis=1)):
            sign = -1.0 if sums[row].min() < 0 else 1.0
            term = TallSum(_source(e, sign * factor * sums[row]), quantile)
            blocks.append(Block(term, 0, 1, sign * np.eye(block.rows)[:, [row]]))
        if linear is None:
            return blocks, 0.0
        blocks += [each.multiplied(sums)._replace(source=self.variable) for each in linear.blocks]
        return blocks, sums @ linear.offset


def _source(e: Expression, weights: Array | float) -> Origin:
    blocks = tuple(block._replace(source=None) for block in e.blocks)
    weights = weights if isinstance(weights, np.ndarray) else np.full(e.size, weights)
    return Origin([Rows(blocks, e.offset, weights, {}, _hints(e))], [e.size], columns_used(blocks))


def _hints(e: Expression) -> dict[str, Any]:
    """A dict that lives as long as `e`. Expressions overload ==, so they cannot be weak keys."""
    if id(e) not in _HINTS:
        _HINTS[id(e)] = {}
        finalize(e, _HINTS.pop, id(e), None)
    return _HINTS[id(e)]


def _scalar(term: TallTerm) -> Expression:
    return Expression((Block(term, 0, 1),), np.zeros(1), Curvature.CONVEX, ())


def _with_blocks(e: Expression, blocks: tuple[Block, ...], constant: Any) -> Expression:
    offset = e.offset + constant if np.any(constant) else e.offset
    return Expression(blocks, offset, e.curvature, e.shape, e.sign, e.text)


def _rewritten(
    expressions: Sequence[Expression], rule: Rule
) -> tuple[list[Expression], dict[Any, Atom]]:
    """The expressions after `rule`, on copies of the atoms that stay; and each copy's original."""
    twins: dict[Atom, Atom] = {}
    waiting: list[Atom] = []

    def replacements(e: Expression) -> Iterator[tuple[list[Block], Any]]:
        for block in e.blocks:
            source = block.source
            if answer := rule(block):
                yield answer
            elif isinstance(source, Variable | TallTerm):
                yield [block], 0.0
            else:
                if source not in twins:
                    twins[source] = copy(source)
                    waiting.append(twins[source])
                yield [block._replace(source=twins[source])], 0.0

    def rewrite(e: Expression) -> Expression:
        answers = list(replacements(e))
        blocks = tuple(block for blocks, _ in answers for block in blocks)
        return _with_blocks(e, blocks, sum(constant for _, constant in answers))

    rewritten = list(map(rewrite, expressions))
    while waiting:
        twin = waiting.pop()
        # The constraints that it implies are among the expressions already.
        twin.args, twin.implied = tuple(map(rewrite, twin.args)), ()
    return rewritten, {twin: atom for atom, twin in twins.items()}
