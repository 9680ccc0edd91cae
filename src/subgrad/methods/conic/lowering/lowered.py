"""A model in the standard form, and the way back to the user's point and multipliers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.lowering import functions, linear
from subgrad.methods.conic.lowering.balance import Balance
from subgrad.methods.conic.lowering.edges import Edges
from subgrad.methods.conic.lowering.functions import Function, Summands
from subgrad.methods.conic.lowering.rewriter import ConeRows, Convex, Rewriter, tagged
from subgrad.methods.conic.lowering.slack import substitute_slacks
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.scaling import distant_rows
from subgrad.methods.conic.terms import scalar
from subgrad.methods.conic.terms.base import Term
from subgrad.methods.conic.terms.cones import SecondOrderCones
from subgrad.methods.conic.terms.piecewise import Piecewise
from subgrad.methods.conic.terms.singular import SingularValueCone
from subgrad.methods.conic.terms.sums import BoundedSums, Sum
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.singular import NuclearNorm
from subgrad.model.graph import Values
from subgrad.model.model import Model

_BYTES_PER_ROW, _BYTES_PER_SPARSE_ENTRY = 250, 70
_HUGE_START = 1e8


class Lowered:
    """The `form` of a model, whose rotated cones are in `balance` at the point `near`, if given.

    If it `may_relax` and has distant rows, it leaves them out, and `is_relaxed`.
    """

    def __init__(self, model: Model, near: Array | None = None, may_relax: bool = False) -> None:
        _require_room(model)
        self._variable = model.variable
        self._edges, self.balance = Edges(model), Balance(near)
        self._rewriter = rewriter = Rewriter(model.variable.size, self._edges, self.balance)
        objective = self._rewrite(model)
        piecewise_rows, limits = _piecewise(rewriter, objective.summands)
        others = _other_terms(rewriter, objective.summands)
        rows = Affine.stack([piecewise_rows, *(rows for _, rows, _ in others), objective.affine])

        is_equality = np.zeros(rows.size, bool)
        is_equality[: sum(each.size for each in rewriter.equalities)] = True
        self._slacks = slacks = substitute_slacks(rows, rewriter.width, is_equality, model.integers)
        width = rewriter.width
        if slacks is not None:
            rows, width = linear.compacted(slacks.rows), len(slacks.kept_columns)
            limits = np.ascontiguousarray(
                limits[:, slacks.kept_rows[slacks.kept_rows < limits.shape[1]]]
            )
            self._slack_matrix = _matrix(slacks.values, width)
        terms = [term for term, _, _ in others]
        self.form = _form(rows, width, (Piecewise(*limits), *terms))
        self.is_relaxed = may_relax and bool((is_distant := distant_rows(self.form)).any())
        if self.is_relaxed:
            rows = rows.take(np.flatnonzero(np.append(~is_distant, True)))
            limits = np.ascontiguousarray(limits[:, ~is_distant[: limits.shape[1]]])
            self.form = _form(rows, width, (Piecewise(*limits), *terms))
        self._tags = rows.tags
        self._owned: list[tuple[Atom, slice]] = []
        for (_, span), (_, _, cones) in zip(self.form.parts[1:], others, strict=True):
            stop = span.stop
            for _, part, owner in reversed(cones):
                if owner is not None:
                    self._owned.append((owner, slice(stop - part.size, stop)))
                stop -= part.size

    def _rewrite(self, model: Model) -> Convex:
        """Give the constraints and bounds to the rewriter; return the objective."""
        rewriter, variable = self._rewriter, model.variable
        objective = rewriter.convex(model.objective)
        self._constraint_rows = 0
        for constraint in model.constraints:
            add = rewriter.require_zero if constraint.is_equality else rewriter.require_at_most_zero
            if constraint.size:
                add(constraint.expression, tagged(self._constraint_rows, constraint.size))
            self._constraint_rows += constraint.size
        for sign, bound in ((-1.0, variable.lower), (1.0, variable.upper)):
            finite = np.isfinite(bound).nonzero()[0]
            if len(finite):
                excess = Affine(-bound[finite], Entries.selection(finite))
                rewriter.inequalities.append(excess.scaled(sign))
        rewriter.finish()
        return objective

    def start(self, x: Array) -> Array:
        """Return the form's variables at the user's point `x`."""
        values, parts = Values(x), [x]
        largest = _HUGE_START if self.balance.near is None else np.inf
        for expression, of, variable in self._rewriter.auxiliaries:
            part = np.ravel(of(values.of(expression)))
            # A function that is huge or undefined at the start says nothing about the solution.
            parts.append(np.where(np.abs(part) < largest, part, 0.0))
            if variable is not None:
                values.known[variable] = parts[-1]
        full = np.concatenate(parts)
        return full if self._slacks is None else full[self._slacks.kept_columns]

    def columns_of(self, integers: Indices) -> Indices:
        """Return where the model's integer variables are among the form's."""
        slacks = self._slacks
        return integers if slacks is None else np.searchsorted(slacks.kept_columns, integers)

    def point(self, x: Array) -> Array:
        """Return the user's point, within its bounds, given the form's variables."""
        if self._slacks is not None:
            full = np.empty(self._rewriter.width)
            full[self._slacks.kept_columns] = x
            full[self._slacks.columns] = self._slack_matrix.times(x) + self._slacks.values.offset
            x = full
        x = np.clip(x[: self._variable.size], self._variable.lower, self._variable.upper)
        return self._edges.moved_inside(x)

    def multipliers(self, y: Array) -> Array:
        """Return one multiplier for each row of the user's constraints."""
        return self._tags.transposed().dot(np.append(y, 1.0), self._constraint_rows)

    def spread(self, multipliers: Array | None) -> Array:
        """Return multipliers for the rows that each stand alone for a row of the user's."""
        y = np.zeros(len(self.form.offset) + 1)
        if multipliers is not None:
            is_alone = np.bincount(self._tags.columns)[self._tags.columns] == 1
            rows, columns, values = self._tags.where(is_alone)
            y[rows] = multipliers[columns] / values
        return y[:-1]

    def with_duals(self, y: Array, factors: Mapping[Atom, Array]) -> Array:
        """Return `y` with the dual matrices that `dual_factors` gave."""
        term, rows = self.form.parts[-1]
        given = [factors.get(atom) for atom, _, _ in self._rewriter.matrix_inequalities]
        given += [None] * sum(len(each.parameters) for each in self._rewriter.cones["semidefinite"])
        return np.concatenate([y[: rows.start], term.packed(given)])  # type: ignore[attr-defined]

    def dual_factors(self, y: Array) -> dict[Atom, Array]:
        """Return a factor of each `lambda_max`'s dual matrix, and each cone owner's multipliers."""
        factors: dict[Atom, Array] = {}
        for owner, span in self._owned:
            factors[owner] = factors.get(owner, 0.0) + y[span]
        if atoms := [atom for atom, _, _ in self._rewriter.matrix_inequalities]:
            term, rows = self.form.parts[-1]
            for atom, factor in zip(atoms, term.factors(y[rows]), strict=False):  # type: ignore[attr-defined]
                factors[atom] = np.hstack([factors[atom], factor]) if atom in factors else factor
        return factors


class _Part(NamedTuple):
    """A term with its rows, which end with those of the `cones`."""

    term: Term
    rows: Affine
    cones: Sequence[ConeRows] = ()


def _require_room(model: Model) -> None:
    expressions = [*model.expressions, *(arg for atom in model.atoms for arg in atom.args)]
    rows = model.variable.size + sum(expression.size for expression in expressions)
    blocks = (block for expression in expressions for block in expression.blocks)
    entries = sum(b.entries for b in blocks if not isinstance(b.matrix, np.ndarray))
    needed = _BYTES_PER_ROW * rows + _BYTES_PER_SPARSE_ENTRY * entries
    require_memory(needed, f"method 'alm' on {rows:,} rows", "method='pds' needs less")


def _piecewise(rewriter: Rewriter, objective: list[Summands]) -> tuple[Affine, Array]:
    """Return the rows, equalities first, and their low, high and softness as three lines."""
    parts: list[tuple[Function, Array | float, Affine]] = [
        *((functions.ZERO, 1.0, rows) for rows in rewriter.equalities),
        *((functions.AT_MOST_ZERO, 1.0, rows) for rows in rewriter.inequalities),
        *((s.function, s.weights, s.argument) for s in objective if _is_piecewise(s)),
    ]
    rows = Affine.stack([Affine(np.zeros(0)), *(rows for _, _, rows in parts)])
    limits, first = np.empty((3, rows.size)), 0
    for function, weights, part in parts:
        span = slice(first, first := first + part.size)
        limits[0, span], limits[1, span] = function.low * weights, function.high * weights
        limits[2, span] = function.shape / weights
    return rows, limits


def _is_piecewise(summands: Summands) -> bool:
    return summands.function.kind == scalar.PIECEWISE


def _other_terms(rewriter: Rewriter, objective: list[Summands]) -> list[_Part]:
    parts = []
    if smooth := [each for each in objective if not _is_piecewise(each)]:
        table, weights, rows = _tabulated(smooth)
        parts.append(_Part(Sum(table, weights), rows))
    if rewriter.bounded_sums:
        parts.append(_Part(*_bounded_sums(rewriter.bounded_sums)))
    for kind in ("second_order", "exponential", "power"):
        if cones := rewriter.cones[kind]:
            term = _cone_term(kind, np.concatenate([each.parameters for each in cones]))
            parts.append(_Part(term, Affine.stack([each.rows for each in cones]), cones))
    for atom, rows in rewriter.singular_bounds:
        parts.append(
            _Part(SingularValueCone(atom.args[0].shape, isinstance(atom, NuclearNorm)), rows)
        )
    if rewriter.matrix_inequalities or rewriter.cones["semidefinite"]:
        parts.append(_semidefinite(rewriter.matrix_inequalities, rewriter.cones["semidefinite"]))
    return parts


def _cone_term(kind: str, parameters: Array) -> Term:
    if kind == "second_order":
        return SecondOrderCones(parameters.astype(np.intp))
    from subgrad.methods.conic.terms.nonsymmetric import ExponentialCones, PowerCones

    return PowerCones(parameters) if kind == "power" else ExponentialCones(len(parameters))


def _tabulated(summands: list[Summands]) -> tuple[Array, Array, Affine]:
    sizes = [len(each.weights) for each in summands]
    table = np.array([each.function for each in summands], dtype=float).repeat(sizes, axis=0)
    weights = np.concatenate([each.weights for each in summands])
    return table, weights, Affine.stack([each.argument for each in summands])


def _bounded_sums(constraints: list[Convex]) -> tuple[Term, Affine]:
    """Sort the rows by constraint row, with its affine part first."""
    summands, first = [], 0
    for convex in constraints:
        size = convex.affine.size
        head = Summands(functions.POS, np.arange(size), np.ones(size), convex.affine)
        summands += [s._replace(targets=s.targets + first) for s in (head, *convex.summands)]
        first += size
    groups = np.concatenate([each.targets for each in summands])
    order = groups.argsort(kind="stable")
    table, weights, rows = _tabulated(summands)
    return BoundedSums(table[order], weights[order], np.bincount(groups)), rows.take(order)


def _semidefinite(inequalities: list[tuple[Atom, Affine, Affine]], cones: list[ConeRows]) -> _Part:
    from subgrad.methods.conic.semidefinite import Semidefinite, semidefinite_rows

    pencils = [atom.pencil for atom, _, _ in inequalities if isinstance(atom, LambdaMax)]
    blocks, orders = [], [pencil.order for pencil in pencils]
    if pencils:
        matrix, offset, identities = semidefinite_rows(pencils)
        arguments = Affine.stack([argument for _, argument, _ in inequalities])
        rests = Affine.stack([rest for _, _, rest in inequalities])
        varying = linear.compacted(arguments.mixed(matrix, offset.size))
        blocks.append(varying + Affine(offset) + rests.mixed(identities, offset.size))
    orders += [int(order) for each in cones for order in each.parameters]
    return _Part(Semidefinite(orders), Affine.stack([*blocks, *(c.rows for c in cones)]), cones)


def _matrix(rows: Affine, width: int) -> Matrix:
    return Matrix(rows.entries.to_csr((rows.size, width)), rows.panels)


def _form(rows: Affine, width: int, terms: tuple[Term, ...]) -> Form:
    """Split off the last row, which is the objective's linear part."""
    last = rows.size - 1
    linear_part = rows.entries.where(rows.entries.rows == last)
    cost = np.bincount(linear_part.columns, linear_part.values, width).astype(float)
    panels = []
    for panel in rows.panels:
        is_cost = panel.mixing.rows == last
        if is_cost.any():
            share = panel.mixing.where(is_cost).shifted(rows=-last)
            single = Affine(np.zeros(1), panels=(replace(panel, mixing=share),))
            cost += _matrix(single, width).transposed(np.ones(1))
        if not is_cost.all():
            panels.append(replace(panel, mixing=panel.mixing.where(~is_cost)))
    body = Affine(rows.offset[:last], rows.entries.where(rows.entries.rows < last), tuple(panels))
    return Form(cost, float(rows.offset[last]), _matrix(body, width), body.offset, terms)
