"""Losses that are written as linear programs, turned back into atoms.

Textbooks state a tall loss with a variable for each row of the data, which hides its structure. If
such a variable v is only ever wanted small, it equals the largest of its lower bounds. With a free
variable s, which the lowering substitutes away, and a residual r:

    v ≥ r, v ≥ f              s == r - f,  v = f + pos(s)        hinge loss, CVaR
    v ≥ r, v ≥ c r, c < 0     s == r,      v = max(s, c s)       LAD, quantile loss
    u - v == r, u, v ≥ 0      s == r,      u = pos(s), v = u - r quantile loss

The multipliers of the constraints that go follow from that of s's equality, and from the slope
of the Lagrangian in v being 0.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.interfaces.cvxpy.likeness import larger_multiple, multiple
from subgrad.methods.status import Status
from subgrad.model.atoms.piecewise import pos
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression, as_expression
from subgrad.model.graph import Values, atoms_of, sources
from subgrad.model.variable import Variable
from subgrad.solve.result import Result

# It pays from this many rows, with this many entries of data in each.
_LEAST_ROWS, _LEAST_ENTRIES = 1000, 4


class _Floor(NamedTuple):
    """``v >= level``: the variable's own bound, or a constraint divided by `scale`."""

    level: Expression
    constraint: Constraint | None = None
    scale: Any = 1.0


@dataclass
class _Uses:
    """Where a variable appears. `prices` has None for the objective."""

    floors: list[_Floor] = field(default_factory=list)
    prices: list[tuple[Constraint | None, Block]] = field(default_factory=list)
    equalities: list[tuple[Constraint, Block]] = field(default_factory=list)
    is_pinned: bool = False


class Elimination:
    """The `cost` and `constraints` without such variables, and the way back to them."""

    def __init__(
        self, cost: Expression, constraints: list[Constraint], new: Callable[[int], Variable]
    ) -> None:
        self._new = new
        self._replacements: dict[Variable, Expression] = {}
        self._shown: dict[Variable, Expression] = {}  # the same, exactly within its bounds
        self._added: list[Constraint] = []
        self._dropped: set[Constraint] = set()
        self._duals: dict[Constraint, Callable[[Result], Array]] = {}
        self._uses = uses = _candidates(cost, constraints)
        for variable, use in uses.items():
            if variable in self._replacements:
                continue
            if use.equalities:
                self._as_parts(variable, *use.equalities[0])
            else:
                self._as_largest(variable, use.floors)
        self.cost = self._substituted(cost)
        self._kept = {
            each: self._restated(each) for each in constraints if each not in self._dropped
        }
        self.constraints = [*self._kept.values(), *self._added]

    def dual(self, result: Result, constraint: Constraint) -> Any:
        if constraint in self._kept:
            return result.dual(self._kept[constraint])
        read = self._duals.get(constraint)
        return np.zeros(constraint.shape) if read is None else read(result)

    def values(self, known: dict[Any, Array]) -> dict[Any, Array]:
        """The entries of the variables that went, given those of the others."""
        values = Values(np.empty(0))
        values.known |= known
        return {
            variable: values.of(e) for variable, e in (self._replacements | self._shown).items()
        }

    def _as_largest(self, v: Variable, floors: list[_Floor]) -> None:
        varying = [each for each in floors if not each.level.is_constant]
        fixed = [each for each in floors if each.level.is_constant]
        if not varying or not self._is_tall(varying[0].level):
            return
        first, c = varying[0], 0.0
        if len(varying) == len(fixed) == 1:
            second = fixed[0]
            s, tie = self._slack(first.level - second.level)
            self._replacements[v] = second.level + pos(s)
        elif len(varying) == 2 and all(each.level.sign.is_nonpositive for each in fixed):
            second = varying[1]
            if (c := multiple(second.level, first.level) or 0.0) >= 0:
                return
            s, tie = self._slack(first.level)
            self._replacements[v] = larger_multiple(s, c)
        else:
            return

        # The floors' multipliers y and z have y + z = price, and y + c z = that of the tie.
        def of_first(result: Result) -> Array:
            price = self._price(result, v)
            return np.clip((result.dual(tie) - c * price) / (1 - c), 0.0, price)

        self._drop(floors)
        self._recover(first, of_first)
        self._recover(second, lambda result: self._price(result, v) - of_first(result))

    def _as_parts(self, u: Variable, equality: Constraint, of_u: Block) -> None:
        blocks = equality.expression.blocks
        others = [b for b in blocks if b is not of_u and b.source in self._uses]
        if len(others) != 1 or not np.all(others[0].scale == -of_u.scale):
            return
        parts = (of_u, of_v := others[0])
        floors = [self._uses[block.source].floors for block in parts]
        levels = [each.level for own in floors for each in own]
        rest = _without(equality.expression, *parts)
        is_plain = all(level.is_constant and not level.offset.any() for level in levels)
        if not (all(floors) and is_plain and self._is_tall(rest)):
            return
        v, residual = of_v.source, rest / -of_u.scale
        s, tie = self._slack(residual)
        # The linear part goes to the residual, since s is substituted only where it stands alone.
        self._replacements |= {u: (positive := pos(s)), v: positive - residual}
        self._shown[v] = pos(-s)

        def of_equality(result: Result) -> Array:
            return result.dual(tie) - self._price(result, v)

        self._drop([*floors[0], *floors[1], _Floor(residual, equality)])
        self._duals[equality] = lambda result: of_equality(result) / -of_u.scale
        self._recover(floors[0][0], lambda r: np.maximum(self._price(r, u) - of_equality(r), 0.0))
        self._recover(floors[1][0], lambda r: np.maximum(r.dual(tie), 0.0))

    def _is_tall(self, r: Expression) -> bool:
        entries = sum(block.entries for block in r.blocks)
        return entries >= _LEAST_ENTRIES * r.size and not any(
            each in self._uses for each in sources([r])
        )

    def _slack(self, residual: Expression) -> tuple[Variable, Constraint]:
        s = self._new(residual.size)
        self._added.append(residual - s == 0.0)
        return s, self._added[-1]

    def _drop(self, floors: list[_Floor]) -> None:
        self._dropped.update(each.constraint for each in floors if each.constraint is not None)

    def _recover(self, floor: _Floor, read: Callable[[Result], Array]) -> None:
        if floor.constraint is not None:
            self._duals[floor.constraint] = lambda result: read(result) / floor.scale

    def _price(self, result: Result, v: Variable) -> Array:
        """The slope in v of the objective, plus those of the kept constraints times their duals."""
        price = np.zeros(v.size)
        for holder, block in self._uses[v].prices:
            has_objective = float(result.status is not Status.INFEASIBLE)
            weights = has_objective if holder is None else self.dual(result, holder)
            price[block.window] += block.rmatvec(np.reshape(weights, -1))
        return price

    def _restated(self, constraint: Constraint) -> Constraint:
        e = self._substituted(constraint.expression)
        return constraint if e is constraint.expression else Constraint(e, False)

    def _substituted(self, e: Expression) -> Expression:
        blocks = [block for block in e.blocks if block.source in self._replacements]
        total = _without(e, *blocks) if blocks else e
        for block in blocks:
            part = self._replacements[block.source][block.window]
            total = total + part.mapped(block.explicit(), e.shape)
        return total


def _candidates(cost: Expression, constraints: list[Constraint]) -> dict[Variable, _Uses]:
    """The long variables that have only floors, positive prices, and at most one equality."""
    uses: dict[Variable, _Uses] = defaultdict(_Uses)
    holders = [(None, cost), *((each, each.expression) for each in constraints)]
    for holder, e in holders:
        is_equality = holder is not None and holder.is_equality
        for block in e.blocks:
            if not (isinstance(v := block.source, Variable) and v.size >= _LEAST_ROWS):
                continue
            is_alone = sum(other.source is v for other in e.blocks) == 1
            is_whole = block.matrix is None and block.width == v.size and is_alone
            is_plain = is_whole and e.curvature is Curvature.AFFINE and np.all(block.scale)
            if holder is not None and is_equality and is_plain:
                uses[v].equalities.append((holder, block))
            elif not is_equality and is_plain and np.all(block.scale < 0):
                uses[v].floors.append(
                    _Floor(_without(e, block) / -block.scale, holder, -block.scale)
                )
            elif not is_equality and e.size == 1 and block.rmatvec(np.ones(1)).min() >= 0:
                uses[v].prices.append((holder, block))
            else:
                uses[v].is_pinned = True
    if not uses:
        return {}
    arguments = (each for atom in atoms_of(e for _, e in holders) for each in atom.args)
    in_atoms, candidates = set(sources(arguments)), {}
    for v, use in uses.items():
        is_bounded = np.isfinite(v.lower)
        is_odd = v.symmetric or np.isfinite(v.upper).any() or is_bounded.any() != is_bounded.all()
        if not (use.is_pinned or is_odd or v in in_atoms or len(use.equalities) > 1):
            candidates[v] = use
            use.floors += [_Floor(as_expression(v.lower.reshape(-1)))] if is_bounded.all() else []
    return candidates


def _without(e: Expression, *blocks: Block) -> Expression:
    kept = tuple(each for each in e.blocks if not any(each is block for block in blocks))
    return Expression(kept, e.offset, e.curvature, e.shape)
