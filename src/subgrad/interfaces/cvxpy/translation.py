"""A CVXPY problem as a subgrad Problem, by a walk over its expression trees.

An atom that subgrad has stays an atom. Any other is replaced by CVXPY's own rewriting of it, an
affine expression under cone constraints, which is then translated in the same way.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.interfaces.cvxpy import atoms, constraints, internals, linear
from subgrad.interfaces.cvxpy.cones import ConeConstraints, DualReader
from subgrad.interfaces.cvxpy.epigraphs import Elimination
from subgrad.interfaces.cvxpy.expression import OracleAtom, UserFunction
from subgrad.interfaces.cvxpy.internals import kind
from subgrad.interfaces.cvxpy.likeness import with_kinks_merged
from subgrad.interfaces.cvxpy.linear import Operand, flat
from subgrad.interfaces.cvxpy.variables import Unknown, lasting
from subgrad.model.atoms.base import Atom
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of
from subgrad.model.objective import Maximize, Minimize
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result

# By exact class: a subclass may be another function, as `lambda_sum_largest` is of `lambda_max`.
_ATOM_RULES = linear.RULES | atoms.RULES


class Translation:
    """The `problem` for a real CVXPY problem that follows the DCP rules, at its parameters' values.

    `own` are the user's variables, and `earlier` the auxiliaries of the last translation.
    """

    def __init__(
        self, source: Any, method: str, own: Iterable[Any], earlier: Iterable[Variable] = ()
    ) -> None:
        # A tree works with cuts, as the bundle method does, and no integer may be eliminated.
        self.cones = ConeConstraints("bundle" if source.is_mixed_integer() else method, earlier)
        self.oracles: list[UserFunction] = []
        self.has_rewriting = False
        self._own = {id(each) for each in own}
        # By the identity of a node, which is kept alive beside its translation.
        self._known: dict[int, tuple[Any, Operand]] = {}
        self._parent_counts = _parent_counts([source.objective, *source.constraints])
        self._restricted: list[Atom] = []
        self._by_identifier: dict[int, Unknown] = {}
        self.unknowns = [self._unknown(v) for v in sorted(source.variables(), key=lambda v: v.id)]

        sense = -1.0 if isinstance(source.objective, cp.Maximize) else 1.0
        cost = with_kinks_merged(sense * flat(self._operand(source.objective.expr))).shaped(())
        # Cones come last: how one gives its dual depends on whether there is an oracle.
        stated = {id(each): each for each in source.constraints}.values()
        in_order = sorted(stated, key=lambda each: not isinstance(each, constraints.COMPARISONS))
        self._readers = {each.id: self._require(each, has_dual=True) for each in in_order}
        self.stated_count = len(self._readers)
        self._keep_domains(cost)
        if cost.is_constant and all(c.expression.is_constant for c in self.cones.constraints):
            cost = cost + self.cones.variable((), 0.0, 0.0)  # a Problem needs a variable
        self._elimination, conditions = None, self.cones.constraints
        if not self.cones.uses_subgradients:
            self._elimination = smaller = Elimination(cost, conditions, self.cones.variable)
            cost, conditions, self.cones.dual = smaller.cost, smaller.constraints, smaller.dual
        self.problem = Problem(Minimize(cost) if sense > 0 else Maximize(-cost), conditions)

    def start(self, values: Mapping[int, Any]) -> dict[Variable, Array]:
        """`x0`, given values by the identifiers of CVXPY's variables."""
        used = {id(variable) for variable in self.problem.variables}
        return {
            each.variable: each.entries(values[each.source.id])
            for each in self.unknowns
            if each.variable is not None and id(each.variable) in used and each.source.id in values
        }

    def primal(self, x: Array) -> dict[int, Any]:
        variables = self.problem.variables
        parts = np.split(x, np.cumsum([each.size for each in variables[:-1]], dtype=int))
        entries: dict[Any, Array] = dict(zip(variables, parts, strict=True))
        if self._elimination is not None:
            entries |= self._elimination.values(entries)
        return {each.source.id: each.value(entries.get(each.variable)) for each in self.unknowns}

    def dual(self, result: Result) -> dict[int, Any]:
        duals = {key: read(result) for key, read in self._readers.items()}
        return {key: dual for key, dual in duals.items() if dual is not None}

    def _operand(self, node: Any) -> Operand:
        if id(node) in self._known:
            return self._known[id(node)][1]
        operand = self._translated(node)
        # Keeping every step of a thousand trace(A @ X) would take a thousand times X's memory.
        if self._parent_counts[id(node)] != 1 or not node.is_affine():
            self._known[id(node)] = node, operand
        return operand

    def _translated(self, node: Any) -> Operand:
        if isinstance(node, cp.Variable):
            return self._unknown(node).flat
        if not node.size:
            return np.zeros(node.shape)
        if kind(node) == "PartialProblem":
            return self._under(node.args[0].objective.expr, node.args[0].constraints)
        if kind(node) == "indicator":
            return self._under(cp.Constant(0.0), node.args)
        if node.is_constant():
            return node.value
        if not hasattr(node, "is_atom_affine"):
            raise cp.SolverError(f"subgrad cannot take CVXPY's {type(node).__name__}.")
        operands = [self._operand(each) for each in linear.arguments_of(node)]
        if type(node) is OracleAtom:
            self.cones.uses_subgradients = True
            self.oracles.append(node.function)
            pairs = zip(operands, node.args, strict=True)
            return flat(node.function.of([flat(e).shaped(each.shape) for e, each in pairs]))
        try:
            translated = self._as_own_atom(node, operands)
        except ModelError:
            # CVXPY may know a sign that subgrad does not. Affine arguments need no sign.
            affine = list(map(self._affine, operands))
            if all(new is old for new, old in zip(affine, operands, strict=True)):
                raise
            translated = self._as_own_atom(node, operands := affine)
        return self._rewritten(node, operands) if translated is None else flat(translated)

    def _as_own_atom(self, node: Any, operands: list[Operand]) -> Expression | None:
        if (rule := _ATOM_RULES.get(kind(node))) is None:
            is_linear = node.is_atom_affine() and isinstance(node, internals.AffAtom)
            return linear.by_jacobian(node, operands) if is_linear else None
        if (e := rule(node, operands)) is None or node.is_atom_affine():
            return e
        outermost = [block.source for block in e.blocks if isinstance(block.source, Atom)]
        if restricted := [atom for atom in outermost if atom.domain() is not None]:
            # The paper's methods cannot step back from outside a domain, but cones have no outside.
            if self.cones.is_for_paper and not _is_always_positive(node.args[-1]):
                return None
            self._restricted += restricted
        if kind(node) in ("Power", "PowerApprox") and atoms.is_one_sided_power(node):
            (argument,) = operands
            if argument.curvature is Curvature.AFFINE and not argument.sign.is_nonnegative:
                self.cones.add(argument >= 0.0)
        return e

    def _rewritten(self, node: Any, operands: list[Operand]) -> Expression:
        if kind(node) == "perspective" and OracleAtom in node.f.atoms():
            raise cp.SolverError(
                f"subgrad cannot take the perspective of an oracle, as in {node.f}; write the "
                "perspective itself as an oracle of both arguments."
            )
        arguments = []
        for given, operand in zip(node.args, operands, strict=True):
            if not isinstance(operand, Expression):
                arguments.append(cp.Constant(np.reshape(linear.dense(operand), given.shape)))
            elif given.is_affine():
                arguments.append(given)
            else:
                arguments.append(stand_in := cp.Variable(given.shape))
                self._known[id(stand_in)] = stand_in, self._affine(operand)
        if (rewriting := internals.rewritten(node, arguments)) is None:
            raise cp.SolverError(f"Neither subgrad nor CVXPY can write {node} as cones.")
        self.has_rewriting = True
        return self._under(*rewriting)

    def _under(self, node: Any, conditions: Iterable[Any]) -> Expression:
        for each in conditions:
            self._require(each, has_dual=False)
        return flat(self._operand(node))

    def _affine(self, operand: Operand) -> Operand:
        """Variables held above a convex operand or below a concave one; anything else as it is."""
        if not isinstance(operand, Expression) or operand.curvature is Curvature.AFFINE:
            return operand
        level = self.cones.variable(operand.size)
        is_convex = operand.curvature is Curvature.CONVEX
        self.cones.add(operand <= level if is_convex else operand >= level)
        return level

    def _unknown(self, source: Any) -> Unknown:
        if source.id in self._by_identifier:
            return self._by_identifier[source.id]
        is_own = id(source) in self._own
        unknown = Unknown(source, partial(lasting, source) if is_own else self.cones.variable)
        self._by_identifier[source.id] = unknown
        for conflict in unknown.conflicts:
            self.cones.add(conflict)
        for name, sign in (("PSD", 1.0), ("NSD", -1.0)):
            if source.attributes[name] and source.size:
                constraints.semidefinite(sign * unknown.flat, source.shape, self.cones, False)
        return unknown

    def _require(self, given: Any, has_dual: bool) -> DualReader:
        if not any(each.size for each in given.args) or not given.size:
            return lambda result: np.zeros(given.shape)
        if (rule := constraints.RULES.get(type(given))) is not None:
            return rule(given, [self._operand(each) for each in given.args], self.cones, has_dual)
        if (parts := internals.approximated(given)) is None:
            raise cp.SolverError(
                f"subgrad cannot take a constraint of type {type(given).__name__}."
            )
        for each in parts:
            self._require(each, has_dual=False)
        return lambda result: None

    def _keep_domains(self, cost: Expression) -> None:
        """In CVXPY an atom's domain binds even where its entries go unused or have weight 0."""
        if not self._restricted:
            return
        whole = [cost, *(each.expression for each in self.cones.constraints)]
        is_used = {atom: np.zeros(atom.size, bool) for atom in atoms_of(whole)}

        def mark(expressions: Iterable[Expression]) -> None:
            for block in (b for e in expressions for b in e.blocks if b.source in is_used):
                _, columns, values = block.triplets()
                is_used[block.source][columns[values != 0]] = True

        mark(whole)
        for atom in reversed(is_used):
            if is_used[atom].all():
                mark(atom.args)
        for atom in dict.fromkeys(self._restricted):
            if (atom not in is_used or not is_used[atom].all()) and (
                e := atom.domain()
            ) is not None:
                self.cones.add(e >= 0.0)


def _parent_counts(roots: list[Any]) -> Counter[int]:
    counts, waiting = Counter[int](), list(roots)
    while waiting:
        for node in waiting.pop().args:
            counts[id(node)] += 1
            if counts[id(node)] == 1 and isinstance(node, cp.Expression):
                waiting.append(node)
    return counts


def _is_always_positive(node: Any) -> bool:
    return bool((linear.dense(node.get_bounds()[0]) > 0).all())
