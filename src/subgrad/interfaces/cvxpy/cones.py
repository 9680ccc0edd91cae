"""Cone constraints in subgrad's language, each with a way to read its dual variables."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.cones import ConeNorm, ExponentialExcess, PowerExcess
from subgrad.model.atoms.norms import Norm2
from subgrad.model.atoms.stacking import concatenated, vstack
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable
from subgrad.solve.result import Result

#: The dual variables of a constraint; None if the method gave none.
DualReader = Callable[[Result], Any]

PAPER_METHODS = ("sg", "single_dsg", "multi_dsg", "pds", "subgradient")
# A copy of a larger matrix would slow a subgradient method down by more than its dual is worth.
_LARGEST_COPIED_ORDER = 20


class ConeConstraints:
    """Collects `constraints`, and the `auxiliaries` that they need.

    A structured method gives the dual vector of a cone itself. One that `uses_subgradients` gives
    only the multiplier of the cone's excess. So there the cone holds a copy of its argument, and
    the multipliers of ``copy == argument`` are the dual vector.
    """

    def __init__(self, method: str, earlier: Iterable[Variable] = ()) -> None:
        self.constraints: list[Constraint] = []
        self.auxiliaries: list[Variable] = []
        self.is_for_paper = method in PAPER_METHODS
        self.uses_subgradients = self.is_for_paper or method == "bundle"
        # Whoever restates the constraints replaces this.
        self.dual: Callable[[Result, Constraint], Any] = Result.dual
        self._earlier = iter(earlier)

    def variable(self, shape: Any, lower: Any = None, upper: Any = None, **kind: Any) -> Variable:
        """A new variable: the last translation's, if it fits, so that a warm start finds it."""
        new, old = Variable(shape, lower, upper, **kind), next(self._earlier, None)
        self.auxiliaries.append(old if old is not None and are_alike(old, new) else new)
        return self.auxiliaries[-1]

    def add(self, constraint: Constraint) -> DualReader:
        self.constraints.append(constraint)
        return lambda result: self.dual(result, constraint)

    def second_order(self, heads: Expression, tails: Expression, has_dual: bool) -> DualReader:
        """‖tails[:, j]‖ ≤ heads[j]. The dual has a row for each cone, head first."""
        if not tails.size:
            of_heads = self.add(heads >= 0.0)
            return lambda result: of_heads(result)[:, None]
        if not has_dual:
            return self.add(Norm2(tails).expression() <= heads)
        if self.uses_subgradients or tails.is_constant:
            copy, of_tails = self._copy(tails)
            of_heads = self.add(Norm2(copy).expression() <= heads)
            return lambda result: np.vstack([of_heads(result), of_tails(result)]).T
        norm = ConeNorm(tails)
        self.add(norm.expression() <= heads)
        return _own_dual(norm)

    def exponential(self, entries: list[Expression], has_dual: bool) -> DualReader:
        """b exp(a / b) ≤ c, for three vectors. The dual has a row for each cone."""
        return self._triples(ExponentialExcess, entries, has_dual)

    def power(self, entries: list[Expression], exponents: Array, has_dual: bool) -> DualReader:
        """a^α b^(1 - α) ≥ |c|, for three vectors. The dual has a row for each cone."""
        return self._triples(lambda a, b, c: PowerExcess(a, b, c, exponents), entries, has_dual)

    def product(self, W: Expression, z: Expression, exponents: Array, has_dual: bool) -> DualReader:
        """Π W[i, j]^α[i, j] ≥ |z[j]|, as a tree of power cones. The dual is W's above z's."""
        count, readers = z.size, list[DualReader]()
        if has_dual:
            (W, of_W), (z, of_z) = self._copy(W), self._copy(z)
            readers += [of_W, of_z]
        level, weights = W.shaped((W.size,)), exponents.reshape(-1)
        while level.size > count:
            half = level.size // count // 2 * count
            first, second, odd = slice(half), slice(half, 2 * half), slice(2 * half, None)
            means = z if level.size == 2 * count else self.variable(half)
            totals = weights[first] + weights[second]
            self._means(level[first], level[second], means, weights[first] / totals)
            level = concatenated([means, level[odd]])
            weights = np.concatenate([totals, weights[odd]])
        if len(W) == 1:
            self.add(concatenated([z - level, -z - level]) <= 0.0)
        return lambda result: np.vstack([read(result) for read in readers])

    def semidefinite(self, M: Expression, has_dual: bool) -> DualReader:
        """The symmetric part of `M` is positive semidefinite. The dual is a matrix."""
        if M.size == 1:
            return self.add(M >= 0.0)
        if not self.copies_matrix(len(M), has_dual) and not (has_dual and M.is_constant):
            return optional(self.add(M >> 0.0))
        copy, upper = self.variable(M.shape, symmetric=True), np.triu_indices(len(M))
        of_triangle = self.add(copy[upper] == ((M + M.T) / 2)[upper])
        self.add(copy >> 0.0)

        def read(result: Result) -> Array:
            dual = np.zeros(M.shape)
            dual[upper] = of_triangle(result)
            return (dual + dual.T) / 2

        return read

    def copies_matrix(self, order: int, has_dual: bool) -> bool:
        is_cheap = order <= _LARGEST_COPIED_ORDER and not self.is_for_paper
        return has_dual and self.uses_subgradients and is_cheap

    def _means(self, a: Expression, b: Expression, c: Expression, exponents: Array) -> None:
        """Power cones; second-order ones, which are easier, where the exponent is a half."""
        is_even = exponents == 0.5
        if len(k := np.flatnonzero(is_even)):
            self.second_order(a[k] + b[k], vstack([a[k] - b[k], 2.0 * c[k]]), False)
        if len(k := np.flatnonzero(~is_even)):
            self.power([a[k], b[k], c[k]], exponents[k], False)

    def _triples(
        self, excess: Callable[..., Atom], entries: list[Expression], has_dual: bool
    ) -> DualReader:
        if has_dual and (self.uses_subgradients or all(e.is_constant for e in entries)):
            copies, readers = zip(*map(self._copy, entries), strict=True)
            self.add(excess(*copies).expression() <= 0.0)
            return lambda result: np.column_stack([read(result) for read in readers])
        atom = excess(*entries)
        self.add(atom.expression() <= 0.0)
        return _own_dual(atom)

    def _copy(self, e: Expression) -> tuple[Expression, DualReader]:
        copy = self.variable(e.shape)
        return copy, self.add(copy == e)


def triangle(order: int) -> tuple[Indices, Indices, Array]:
    """The row, column and weight of each entry of a packed matrix."""
    row, column = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, np.sqrt(2.0))


def unpacked(entries: Expression, order: int) -> Expression:
    row, column, weight = triangle(order)
    places = np.empty((order, order), dtype=np.intp)
    places[row, column] = places[column, row] = np.arange(len(row))
    return (entries / weight)[places]


def optional(reader: DualReader) -> DualReader:
    """The reader of a matrix inequality, for which some methods give no dual matrix."""

    def read(result: Result) -> Any:
        with suppress(ModelError):
            return reader(result)
        return None

    return read


def are_alike(old: Variable, new: Variable) -> bool:
    has_same_bounds = np.array_equal(old.lower, new.lower) and np.array_equal(old.upper, new.upper)
    has_same_kind = old.symmetric == new.symmetric and np.array_equal(old.integer, new.integer)
    return has_same_bounds and has_same_kind


def _own_dual(atom: Atom) -> DualReader:
    def read(result: Result) -> Array | None:
        dual = result._arrays.of_same(atom)
        return None if dual is None else dual.reshape(atom.size, -1)

    return read
