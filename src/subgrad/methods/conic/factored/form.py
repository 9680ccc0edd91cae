"""A model of affine terms and `lambda_max`, as one matrix inequality with equalities and bounds."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.factored.blocks import equilibrated
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.expression import Expression
from subgrad.model.model import Model
from subgrad.model.spectral.pencil import Pencil

# A constraint lambda_max(M) + g'x <= 0 becomes M + (g'x) I <= 0 if g has this few entries.
_MOST_FOLDED = 4


class MatrixBlock(NamedTuple):
    """One diagonal block: the matrix of `atom` minus ``bound @ x + offset`` times the identity."""

    atom: LambdaMax
    span: slice
    bound: sparse.csr_array
    offset: float
    row: int | None  # the model's row that the block replaces; None if it defines a variable


class PencilForm:
    """Minimise cost @ x with pencil(x) <= 0, rows @ x + offsets == 0 and lower <= x <= upper.

    x holds the model's variables, then a bound on each `lambda_max` that is not a constraint of its
    own, then a slack for each remaining inequality. The pencil holds each cone's matrix divided by
    its entry of `scales`, so that one eigenvalue can stand for all of them.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        atoms = [atom for atom in model.atoms if isinstance(atom, LambdaMax)]
        n = model.variable.size
        linear, offsets = _affine_rows(model.expressions, n, atoms)
        plain, weights = linear[:, :n], linear[:, n:]
        folded = (np.diff(weights.indptr) == 1) & (np.diff(plain.indptr) <= _MOST_FOLDED)
        folded[0] = False
        #: The model's rows that `rows` holds.
        self.kept = np.flatnonzero(~folded)[1:]
        bounded = np.unique(weights[np.flatnonzero(~folded)].indices)
        has_slack = np.flatnonzero(~model.equality_mask()[self.kept - 1])
        slacks = np.arange(has_slack.size) + n + bounded.size
        size = n + bounded.size + slacks.size

        self._linear = _widened(sparse.hstack([plain, weights[:, bounded]]), size)
        self._offsets, self._folded = offsets, folded
        self._weights = weights @ np.ones(len(atoms))
        self.cost, self.constant = self._linear[[0]].toarray()[0], float(offsets[0])
        slack_entries = (np.ones(slacks.size), (has_slack, slacks))
        self.rows = self._linear[self.kept] - sparse.csr_array(
            slack_entries, (self.kept.size, size)
        )
        self.offsets = offsets[self.kept]
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.lower[:n], self.upper[:n] = model.variable.lower, model.variable.upper
        self.upper[slacks] = 0.0
        self._slacks, self._has_slack = slacks, has_slack

        self.cones: list[MatrixBlock] = []
        for row in np.flatnonzero(folded).tolist():
            atom, gain = atoms[weights.indices[weights.indptr[row]]], self._weights[row]
            self._add_cone(atom, _widened(plain[[row]], size) / -gain, offsets[row] / -gain, row)
        for k, index in enumerate(bounded):
            self._add_cone(atoms[index], sparse.eye_array(1, size, k=n + k).tocsr(), 0.0, None)
        pencil = _stacked(self.cones, n, size)
        self.scales, self.pencil = equilibrated(pencil, [cone.span.stop for cone in self.cones])
        #: How much each of the model's rows grows if every eigenvalue grows by one.
        self.gains = weights[:, bounded] @ self.scales[np.count_nonzero(folded) :]
        self.gains[folded] = self._weights[folded] * self.scales[: np.count_nonzero(folded)]

    @cached_property
    def split_pencil(self) -> tuple[tuple[Indices, Indices, Array], Pencil]:
        """The entries of the pencil's constant, and the rest on the positions that it uses."""
        pencil = self.pencil
        fixed = np.flatnonzero(pencil.constant)
        constant = (pencil.rows[fixed], pencil.columns[fixed], pencil.constant[fixed])
        used = np.flatnonzero(np.diff(pencil.coefficients.indptr))
        pattern = (pencil.order, pencil.rows[used], pencil.columns[used])
        return constant, Pencil(*pattern, np.zeros(used.size), pencil.coefficients[used])

    def with_cost(self, cost: Array | float) -> "PencilForm":
        """The same constraints with another objective. `model_rows` keeps the first."""
        form = copy(self)
        form.cost, form.constant = np.full_like(self.cost, cost), 0.0
        return form

    def lift(self, x: Array) -> Array:
        """The form's variables for the model's."""
        lifted = np.concatenate([x, np.zeros(self.cost.size - x.size)])
        for cone in self.cones:
            if cone.row is None:
                matrix, offset = _affine_rows(cone.atom.args, x.size, [])
                lifted[cone.bound.indices] = cone.atom.value(matrix @ x + offset)
        lifted[self._slacks] = np.minimum(self.rows @ lifted + self.offsets, 0)[self._has_slack]
        return lifted

    def model_rows(self, x: Array, top: float) -> Array:
        """Upper bounds on the model's rows, if `top` bounds the pencil's eigenvalues at x."""
        return np.where(self._folded, 0.0, self._linear @ x + self._offsets) + self.gains * top

    def model_multipliers(self, factor: Array, multipliers: Array) -> Array:
        """One multiplier for each of the model's constraint rows."""
        by_row = np.zeros(self._offsets.size)
        by_row[self.kept] = multipliers
        by_row[self.kept[self._has_slack]] = np.maximum(multipliers[self._has_slack], 0.0)
        for cone in self.cones:
            if cone.row is not None:
                by_row[cone.row] = np.linalg.norm(factor[cone.span]) ** 2 / self.gains[cone.row]
        return by_row[1:]

    def atom_factors(self, factor: Array) -> dict[Atom, Array]:
        """Each atom's dual matrix as a factor. An atom in several blocks gets their sum."""
        parts: dict[Atom, list[Array]] = {}
        for cone, scale in zip(self.cones, self.scales, strict=True):
            parts.setdefault(cone.atom, []).append(factor[cone.span] / np.sqrt(scale))
        return {atom: np.hstack(factors) for atom, factors in parts.items()}

    def dual_residual(self, gram: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient in x, for a dual matrix given on the pencil's pattern."""
        return self.cost + self.pencil.adjoint(gram) + multipliers @ self.rows

    def dual_offset(self, gram: Array, multipliers: Array) -> float:
        """The Lagrangian at x = 0, without the objective's constant."""
        weighted = self.pencil.multiplicity * self.pencil.constant
        return float(weighted @ gram + self.offsets @ multipliers)

    def _add_cone(
        self, atom: LambdaMax, bound: sparse.csr_array, offset: float, row: int | None
    ) -> None:
        start = self.cones[-1].span.stop if self.cones else 0
        self.cones.append(
            MatrixBlock(atom, slice(start, start + atom.pencil.order), bound, offset, row)
        )


def _affine_rows(
    expressions: Sequence[Expression], n: int, atoms: Sequence[Atom]
) -> tuple[sparse.csr_array, Array]:
    """The expressions' matrix, in the variables and then in the atoms, and their offsets."""
    first_column = {id(atom): n + k for k, atom in enumerate(atoms)}
    parts, height = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))], 0
    for expression in expressions:
        for block in expression.blocks:
            rows, columns, values = block.triplets()
            parts.append((rows + height, columns + first_column.get(id(block.source), 0), values))
        height += expression.size
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=(height, n + len(atoms)))
    matrix.eliminate_zeros()
    return matrix, np.concatenate([expression.offset for expression in expressions])


def _widened(matrix: sparse.sparray, width: int) -> sparse.csr_array:
    matrix = matrix.tocsr()
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _stacked(cones: Sequence[MatrixBlock], n: int, size: int) -> Pencil:
    """The block-diagonal pencil of the cones, in the form's variables."""
    parts = []
    for atom, span, bound, offset, _ in cones:
        pencil = atom.pencil
        argument, shift = _affine_rows(atom.args, n, [])
        rows, columns = pencil.rows + span.start, pencil.columns + span.start
        parts.append((np.zeros_like(rows), rows, columns, pencil.entries(shift)))
        given = (pencil.coefficients @ argument).tocoo()
        parts.append((given.col + 1, rows[given.row], columns[given.row], given.data))
        diagonal = np.arange(span.start, span.stop)
        for matrix, value in [(0, offset), *zip(bound.indices + 1, bound.data, strict=True)]:
            ones = np.ones_like(diagonal)
            parts.append((matrix * ones, diagonal, diagonal, -float(value) * ones))
    entries = (np.concatenate(part) for part in zip(*parts, strict=True))
    return Pencil.from_entries(cones[-1].span.stop, size, *entries)
