"""A whole model as a master problem and a linear second stage."""

from collections.abc import Iterator
from copy import copy
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.decompose.blocks import SecondStage
from subgrad.errors import ModelError
from subgrad.methods.bundle.outputs import linear_part
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model
from subgrad.model.variable import Variable


class Master(NamedTuple):
    """A master problem without its second stage. `twins` has its atom for each of the model's."""

    x: Variable
    objective: Expression
    constraints: list[Constraint]
    twins: dict[Any, Any]


class Split:
    """The model's entries `first` are the master problem's, and `second` those of the `stage`.

    `rows` and `stage_rows` are their places among the model's constraint rows. A row of the second
    stage with one entry becomes a bound there.
    """

    def __init__(self, model: Model, master: Any) -> None:
        self._model, whole = model, model.variable
        self._is_first = is_first = _master_mask(model, master)
        self.first, self.second = np.flatnonzero(is_first), np.flatnonzero(~is_first)
        self._is_whole = is_whole = np.isin(np.arange(whole.size), model.integers)
        self._places = np.cumsum(is_first) - 1
        for atom in model.atoms:
            for argument in atom.args:
                self._require_first(argument, f"is in {atom}")
        matrix = _linear_part([each.expression for each in model.constraints], whole.size)
        self._W = matrix[:, self.second]
        is_master = np.diff(self._W.indptr) == 0
        self.rows, self._own_rows = np.flatnonzero(is_master), model.per_constraint(is_master)
        for k, each in enumerate(model.constraints if model.atoms else ()):
            if atoms := atoms_of([each.expression]):
                self._require_first(each.expression, f"is beside {atoms[-1]} in constraint {k}")

        self._cost = _linear_part([model.objective], whole.size).toarray()[0, self.second]
        offsets = (each.expression.offset for each in model.constraints)
        self._limits, self._is_equality = -np.concatenate([[], *offsets]), model.equality_mask()
        is_single = (np.diff(matrix.indptr) == 1) & ~is_master
        lower, upper, is_bound = self._bounds(np.flatnonzero(is_single))
        self.stage_rows = rows = np.flatnonzero(~is_master & ~is_bound)
        self.stage = SecondStage(
            self._cost,
            self._W[rows],
            matrix[rows][:, self.first],
            np.where(self._is_equality[rows], self._limits[rows], -np.inf),
            self._limits[rows],
            lower,
            upper,
            is_whole[self.second],
        )

    def master(self, fixed_at: Array | None = None) -> Master:
        """In a new variable. With `fixed_at` it is continuous, and the integers are held there."""
        model, is_whole = self._model, self._is_whole[self.first]
        bounds = [each[self.first] for each in (model.variable.lower, model.variable.upper)]
        if fixed_at is not None:
            bounds = [np.where(is_whole, fixed_at, each) for each in bounds]
        x = Variable(len(is_whole), *bounds, name="master", integer=is_whole & (fixed_at is None))
        twins, constraints = dict[Any, Any](), []
        for atom in model.atoms:
            twins[atom] = twin = copy(atom)
            twin.args, twin.implied = tuple(self._moved(e, x, twins) for e in atom.args), ()
        for each, own in zip(model.constraints, self._own_rows, strict=True):
            if len(kept := np.flatnonzero(own)):
                e = each.expression if own.all() else each.expression.taken(kept, kept.shape)
                constraints.append(Constraint(self._moved(e, x, twins), each.is_equality))
        return Master(x, self._moved(model.objective, x, twins), constraints, twins)

    def multipliers(self, of_master: Array, of_stage: Array, has_cost: bool = True) -> Array:
        """Those of the model's rows. The rows that became bounds take up the reduced costs."""
        multipliers = np.zeros(len(self._limits))
        multipliers[self.rows], multipliers[self.stage_rows] = of_master, of_stage
        reduced = has_cost * self._cost + multipliers @ self._W
        for sign, (rows, columns, entries) in zip((1.0, -1.0), self._holders, strict=True):
            is_held = sign * reduced[columns] > 0
            multipliers[rows[is_held]] = -(reduced[columns] / entries)[is_held]
        return multipliers

    def name(self, column: int) -> str:
        """Of a column of the second stage."""
        return _entry_name(self._model, self.second[column])

    def _bounds(self, rows: Indices) -> tuple[Array, Array, Array]:
        """Tighten the second stage's bounds by these rows, and say which rows that replaces."""
        whole, single = self._model.variable, self._W[rows]
        columns, entries = single.indices, single.data
        levels, is_equality = self._limits[rows] / entries, self._is_equality[rows]
        sides = is_equality | (entries < 0), is_equality | (entries > 0)
        stated = whole.lower[self.second], whole.upper[self.second]
        lower, upper = stated[0].copy(), stated[1].copy()
        np.maximum.at(lower, columns[sides[0]], levels[sides[0]])
        np.minimum.at(upper, columns[sides[1]], levels[sides[1]])
        is_crossed = lower > upper  # such rows stay, to prove that the model is infeasible
        is_used, self._holders = ~is_crossed[columns], []
        for bound, original, side in zip((lower, upper), stated, sides, strict=True):
            bound[is_crossed] = original[is_crossed]
            tight = np.flatnonzero(side & is_used & (levels == bound[columns]))
            tight = tight[np.unique(columns[tight], return_index=True)[1]]
            self._holders.append((rows[tight], columns[tight], entries[tight]))
        return lower, upper, np.isin(np.arange(len(self._limits)), rows[is_used])

    def _require_first(self, e: Expression, where: str) -> None:
        for block in e.blocks:
            if block.source is self._model.variable and not self._is_first[block.window].all():
                _, columns, values = block.triplets()
                if len(others := columns[(values != 0) & ~self._is_first[columns]]):
                    raise ModelError(
                        f"what is not in master must be linear, and "
                        f"{_entry_name(self._model, others[0])} {where}; add it to master, or "
                        "write that term with linear constraints"
                    )

    def _moved(self, e: Expression, x: Variable, twins: dict[Any, Any]) -> Expression:
        """The expression in x, without its part in the second stage."""
        blocks, mixed, whole = [], [], self._model.variable
        for block in e.blocks:
            if block.source is not whole:
                blocks.append(block._replace(source=twins[block.source]))
            elif self._is_first[block.window].all():
                blocks.append(block._replace(source=x, start=int(self._places[block.start])))
            elif self._is_first[block.window].any():
                mixed.append(block)
        if mixed:
            part = Expression(tuple(mixed), e.offset, Curvature.AFFINE, e.shape)
            blocks.append(Block(x, 0, x.size, _linear_part([part], whole.size)[:, self.first]))
        return Expression(tuple(blocks), e.offset, e.curvature, e.shape, e.sign, e.text)


def _linear_part(expressions: list[Expression], width: int) -> sparse.csr_array:
    matrix = linear_part(expressions, width)
    matrix.eliminate_zeros()
    return matrix


def _master_mask(model: Model, master: Any) -> Array:
    variables, mask = model.layout.variables, np.zeros(model.variable.size, bool)
    starts = dict(zip(variables, np.cumsum([0, *(v.width for v in variables)]), strict=False))
    for item in master:
        found = [(v, own) for v, own in _entries(item, variables) if v in starts]
        if not found:
            raise ModelError(f"master has {item}, which is not in the problem")
        for variable, own in found:
            mask[starts[variable] + own] = True
    if mask.all() or not mask.any():
        raise ModelError(
            f"master has {'every' if mask.any() else 'no'} variable, so there is nothing to split; "
            "list the ones that link the blocks"
        )
    return mask


def _entries(item: Any, variables: tuple[Variable, ...]) -> Iterator[tuple[Variable, Indices]]:
    """The variables that an item of `master` stands for, each with its positions."""
    if isinstance(item, str):
        named = [v for v in variables if v.name and fnmatchcase(v.name, item.replace("[", "[[]"))]
        yield from ((v, np.arange(v.width)) for v in named if not v.names)
        yield from ((v, v.matching(item)) for v in variables if v.names)
    elif isinstance(item, Expression) and not atoms_of([item]):
        for block in item.blocks:
            _, columns, values = block.triplets()
            yield block.source, columns[values != 0]
    else:
        raise ModelError(f"master lists variables, slices of them and names, not {item!r:.60}")


def _entry_name(model: Model, position: int) -> str:
    for variable in model.layout.variables:
        if position < variable.width:
            break
        position -= variable.width
    if variable.names:
        return repr(variable.names[position])
    index = ", ".join(map(str, np.unravel_index(position, variable.shape)))
    return f"{variable}[{index}]" if index and not variable.symmetric else str(variable)
