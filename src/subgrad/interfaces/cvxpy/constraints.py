"""CVXPY's constraints. Each reader gives the duals as CVXPY's `save_dual_value` takes them."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from subgrad.interfaces.cvxpy import internals
from subgrad.interfaces.cvxpy.cones import ConeConstraints, DualReader, unpacked
from subgrad.interfaces.cvxpy.likeness import with_kinks_merged
from subgrad.interfaces.cvxpy.linear import Operand, flat, positions, spread, taken
from subgrad.interfaces.cvxpy.variables import dense
from subgrad.model.expression import Expression
from subgrad.solve.result import Result

# A rule takes the constraint, its arguments, where to put it, and whether its dual will be read.
Rule = Callable[[Any, list[Operand], ConeConstraints, bool], DualReader]


def _comparison(given: Any, sides: list[Operand], cones: ConeConstraints, _: bool) -> DualReader:
    shapes, sides = [each.shape for each in given.args], list(sides)
    if len(sides) == 1:
        shapes, sides = [*shapes, ()], [*sides, 0.0]
    if isinstance(given, cp.NonNeg):
        shapes, sides = shapes[::-1], sides[::-1]
    is_equality = isinstance(given, cp.Zero | internals.Equality)
    is_bounded = np.ones(given.shape, bool)
    for k, no_bound in enumerate(() if is_equality else (-np.inf, np.inf)):
        if not isinstance(sides[k], Expression) and (is_free := dense(sides[k]) == no_bound).any():
            is_bounded &= ~is_free
            sides[k] = np.where(is_free, 0.0, dense(sides[k]))
    left, right = (spread(*side, given.shape) for side in zip(sides, shapes, strict=True))
    excess = left - right
    if not is_bounded.all():
        excess = taken(excess, np.flatnonzero(is_bounded))
    reader = cones.add(excess == 0.0 if is_equality else with_kinks_merged(excess) <= 0.0)

    def read(result: Result) -> Any:
        dual = np.zeros(given.shape)
        dual[is_bounded] = reader(result)
        return dual if dual.ndim else float(dual)

    return read


def _as_columns(matrix: Any, axis: int) -> Any:
    """One column for each cone."""
    return matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix.T if axis else matrix


def _second_order(
    given: Any, parts: list[Operand], cones: ConeConstraints, dual: bool
) -> DualReader:
    heads, tails = map(flat, parts)
    places = _as_columns(positions(given.args[1].shape), given.axis)
    return cones.second_order(heads, taken(tails, places), dual)


def _triples(given: Any, parts: list[Operand]) -> list[Expression]:
    return [taken(flat(part), positions(given.args[0].shape).ravel("F")) for part in parts]


def _exponential(
    given: Any, parts: list[Operand], cones: ConeConstraints, dual: bool
) -> DualReader:
    return cones.exponential(_triples(given, parts), dual)


def _power(given: Any, parts: list[Operand], cones: ConeConstraints, dual: bool) -> DualReader:
    reader = cones.power(_triples(given, parts), dense(given.alpha.value).ravel("F"), dual)

    def read(result: Result) -> Any:
        rows = reader(result)
        return None if rows is None else rows.T.reshape(given.shape, order="F")

    return read


def _product(given: Any, parts: list[Operand], cones: ConeConstraints, dual: bool) -> DualReader:
    W = taken(flat(parts[0]), _as_columns(positions(given.args[0].shape), given.axis))
    return cones.product(W, flat(parts[1]), _as_columns(dense(given.alpha.value), given.axis), dual)


def _semidefinite(
    given: Any, parts: list[Operand], cones: ConeConstraints, dual: bool
) -> DualReader:
    return semidefinite(flat(parts[0]), given.shape, cones, dual)


def _packed(given: Any, parts: list[Operand], cones: ConeConstraints, dual: bool) -> DualReader:
    order = given.get_data()[0]
    for places in positions((given.size,)).reshape(-1, order * (order + 1) // 2):
        cones.semidefinite(unpacked(taken(flat(parts[0]), places), order), False)
    return lambda result: None


def semidefinite(e: Expression, shape: Any, cones: ConeConstraints, dual: bool) -> DualReader:
    """A matrix or a stack of them."""
    stack = positions(shape).reshape(-1, *shape[-2:])
    readers = [cones.semidefinite(taken(e, places), dual) for places in stack]

    def read(result: Result) -> Any:
        duals = [reader(result) for reader in readers]
        return None if any(each is None for each in duals) else np.reshape(duals, shape)

    return read


COMPARISONS = (internals.Equality, internals.Inequality, cp.Zero, cp.NonNeg, cp.NonPos)
RULES: dict[type, Rule] = {
    **dict.fromkeys(COMPARISONS, _comparison),
    cp.SOC: _second_order,
    cp.ExpCone: _exponential,
    cp.PowCone3D: _power,
    internals.PowCone3DApprox: _power,
    cp.PowConeND: _product,
    cp.PSD: _semidefinite,
    internals.SvecPSD: _packed,
}
