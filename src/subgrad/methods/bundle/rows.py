"""The model as rows that can be cut one by one.

The objective is a sum of terms, and each term the largest of its rows. After those come the
nonlinear constraint rows, then the affine ones, which can be evaluated with no oracle call.
"""

import operator
from concurrent.futures import Executor

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.bundle.tables import EQUALITY, INEQUALITY
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model

# More terms need fewer evaluations, and make each subproblem dearer.
_MOST_TERMS = 8

# For each oracle that returns a third item: its weight in a cut, and that item.
Extras = dict[Atom, tuple[float, Array]]


class Rows:
    """Values and slopes of the rows. With `with_bounds` the bounds are affine rows too."""

    def __init__(self, model: Model, executor: Executor | None, with_bounds: bool) -> None:
        terms = _terms_of(model.objective)
        curved = [c for c in model.constraints if c.expression.curvature is not Curvature.AFFINE]
        affine = [c for c in model.constraints if c.expression.curvature is Curvature.AFFINE]
        constraints = curved + affine + (_bound_constraints(model) if with_bounds else [])
        expressions = [each.expression for each in constraints]
        self._expressions = terms + expressions[: len(curved)]
        self.nonlinear = Evaluator(model.variable, self._expressions, executor)
        self.linear = Evaluator(model.variable, expressions[len(curved) :])
        self.constant = float(model.objective.offset[0])
        self.first_linear = len(self.nonlinear.rows)

        sizes = [each.size for each in terms + expressions]
        starts = np.cumsum([0, *sizes])
        self.size, self.first_constraint = int(starts[-1]), int(starts[len(terms)])
        self.term_starts = starts[: len(terms)]
        kinds = [EQUALITY if each.is_equality else INEQUALITY for each in constraints]
        self.groups = np.repeat([*range(len(terms)), *kinds], sizes)
        self.is_equality = self.groups == EQUALITY
        scales = (each.row_scale() for each in constraints)
        self.scales = np.concatenate([np.ones(self.first_constraint), *scales])
        start_of = dict(zip(constraints, starts[len(terms) : -1], strict=True))
        places = (start_of[each] + np.arange(each.size) for each in model.constraints)
        # Where each of the model's constraint rows is among these.
        self.model_order = np.concatenate([np.empty(0, dtype=int), *places])
        self._oracles = [atom for atom in model.atoms if isinstance(atom, Oracle)]
        self._extra_shapes: dict[Atom, tuple[int, ...]] = {}

    def evaluate_linear(self, x: Array, values: Array) -> None:
        self.linear.x[:] = x
        self.linear.forward()
        values[self.first_linear :] = self.linear.rows

    def evaluate_nonlinear(self, x: Array, values: Array) -> None:
        """This calls every oracle once."""
        self.nonlinear.x[:] = x
        self.nonlinear.forward()
        values[: self.first_linear] = self.nonlinear.rows

    def slope(self, row: int) -> Array:
        """A subgradient of a row where it was last evaluated, in a buffer that is reused."""
        is_linear = row >= self.first_linear
        evaluator = self.linear if is_linear else self.nonlinear
        position = row - self.first_linear if is_linear else row
        evaluator.weights[position] = 1.0
        evaluator.backward()
        evaluator.weights[position] = 0.0
        return evaluator.gradient

    def extras(self) -> Extras:
        """The oracles' third items, with their weights in the latest nonlinear `slope`."""
        evaluator = self.nonlinear
        found: Extras = {}
        for atom in self._oracles:
            answer = evaluator.answers.get(atom)
            if answer is not None and answer.extra is not None:
                self._check_shape(atom, answer.extra)
                weights = evaluator.adjoint[evaluator.program.places[atom].outputs]
                found[atom] = (float(weights.sum()), answer.extra)
        return found

    def violations(self, values: Array) -> Array:
        """By how much each row fails; 0 for the rows of the objective."""
        failures = np.maximum(values, -values * self.is_equality)
        failures[: self.first_constraint] = 0.0
        return failures

    def describe(self, row: int) -> str:
        """The oracles that a nonlinear row uses, for a message."""
        ends = np.cumsum([each.size for each in self._expressions])
        atoms = atoms_of([self._expressions[np.searchsorted(ends, row, side="right")]])
        named = [atom for atom in atoms if isinstance(atom, Oracle)] or atoms
        return " or ".join(dict.fromkeys(map(str, named)))

    def _check_shape(self, atom: Atom, extra: Array) -> None:
        shape = self._extra_shapes.setdefault(atom, extra.shape)
        if extra.shape != shape:
            raise OracleError(
                f"{atom} returned a third item of shape {extra.shape} after one of shape {shape}, "
                "and they cannot be averaged"
            )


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


def _bound_constraints(model: Model) -> list[Constraint]:
    x = model.variable
    is_fixed = x.lower == x.upper
    kinds = (
        (operator.eq, x.lower, is_fixed),
        (operator.ge, x.lower, np.isfinite(x.lower) & ~is_fixed),
        (operator.le, x.upper, np.isfinite(x.upper) & ~is_fixed),
    )
    return [compare(x[rows], limit[rows]) for compare, limit, rows in kinds if rows.any()]
