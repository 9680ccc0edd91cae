"""A cone program as a subgrad Problem, and a Result as its primal and dual solution."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.norms import norm2
from subgrad.model.atoms.quadratic import quad_form
from subgrad.model.atoms.smooth import square
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression
from subgrad.model.spectral.pencil import Pencil
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result


@dataclass(frozen=True)
class ConeProgram:
    """Minimise ½xᵀPx + cᵀx + offset, with b − Ax in a product of cones.

    The rows are `zero` equalities, `nonnegative` inequalities, second-order cones of the given
    sizes, then semidefinite cones of the given orders. A matrix is its lower triangle, row by
    row, with the entries off the diagonal multiplied by √2.
    """

    c: Array
    offset: float
    A: sparse.csr_array
    b: Array
    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    P: sparse.csr_array | None = None

    @property
    def cone_starts(self) -> Indices:
        """The first row of each second-order cone, and the row after the last."""
        return np.cumsum([self.zero + self.nonnegative, *self.second_order])

    @property
    def matrix_rows(self) -> list[slice]:
        """The rows of each semidefinite cone."""
        sizes = (order * (order + 1) // 2 for order in self.semidefinite)
        return [slice(*ends) for ends in pairwise(np.cumsum([self.cone_starts[-1], *sizes]))]


class Translation:
    """The `problem` of a cone program.

    The tail of each second-order cone is a slack variable, which `alm` substitutes away. The
    multipliers of its definition are the cone's dual vector, which at the apex the one multiplier
    of ``norm2(tail) <= head`` would not determine.
    """

    def __init__(self, program: ConeProgram) -> None:
        self._program = program
        starts = program.cone_starts
        heads = starts[:-1]
        tails = np.setdiff1d(np.arange(starts[0], starts[-1]), heads)
        variable = Variable(len(program.c) + len(tails))
        self._x, slacks = variable[: len(program.c)], variable[len(program.c) :]

        equalities = np.arange(program.zero)
        inequalities = np.arange(program.zero, starts[0])
        inequalities = inequalities[program.b[inequalities] != np.inf]
        self._vectors: list[tuple[Any, Constraint]] = [
            (equalities, self._excess(equalities) == 0),
            (inequalities, self._excess(inequalities) <= 0),
            (tails, self._excess(tails) + slacks == 0),
        ]
        self._vectors = [(rows, each) for rows, each in self._vectors if len(rows)]
        head_excess = self._excess(heads)
        for cone, (first, stop) in enumerate(pairwise(starts - starts[0])):
            tail = slacks[first - cone : stop - cone - 1]
            length = norm2(tail) if tail.size else 0.0
            self._vectors.append((heads[cone], length + head_excess[cone] <= 0))
        self._matrices = [
            (rows, self._semidefinite(rows, order))
            for rows, order in zip(program.matrix_rows, program.semidefinite, strict=True)
        ]
        constraints = [constraint for _, constraint in (*self._vectors, *self._matrices)]
        self.problem = Problem(self._objective(), constraints)

    def primal(self, result: Result) -> Array:
        return result.x[: self._x.size]

    def dual(self, result: Result) -> Array | None:
        """z in the dual cones with Px + c + Aᵀz = 0; None if the method gives no dual matrices."""
        z = np.zeros(len(self._program.b))
        for rows, constraint in self._vectors:
            z[rows] = result.dual(constraint)
        for rows, constraint in self._matrices:
            if result.method not in ("alm", "interior_point", "clarabel", "low_rank"):
                return None
            matrix = result.dual_matrix(constraint)
            row, column, weight = triangle(len(matrix))
            z[rows] = weight * matrix[row, column]
        return z

    def _objective(self) -> Expression:
        program, x = self._program, self._x
        linear = x @ program.c + program.offset
        if program.P is None or not program.P.count_nonzero():
            return linear
        used = np.unique(program.P.nonzero()[0])
        matrix = program.P[used][:, used] / 2
        if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal() > 0):
            return linear + matrix.diagonal() @ square(x[used])
        is_dense = 4 * matrix.nnz > len(used) ** 2
        return linear + quad_form(x[used], matrix.toarray() if is_dense else matrix)

    def _excess(self, rows: Indices) -> Expression:
        return self._program.A[rows] @ self._x - self._program.b[rows]

    def _semidefinite(self, rows: slice, order: int) -> Constraint:
        """The largest eigenvalue of Ax − b, as a matrix, is at most 0."""
        block = self._program.A[rows]
        # A constant block keeps one variable, so that it stays a constraint with a dual matrix.
        used = np.unique(block.indices) if block.nnz else np.zeros(1, dtype=np.intp)
        constant = sparse.csr_array(-self._program.b[rows, None])
        entries = sparse.hstack([constant, block[:, used]], format="coo")
        row, column, weight = (part[entries.row] for part in triangle(order))
        matrix = entries.col.astype(np.intp)
        pencil = Pencil.from_entries(order, len(used), matrix, row, column, entries.data / weight)
        argument = self._x if len(used) == self._x.size else self._x[used]
        return LambdaMax(pencil, argument).expression() <= 0


def triangle(order: int) -> tuple[Any, Any, Any]:
    """The row, column and weight of each entry of a semidefinite cone."""
    row, column = np.tril_indices(order)
    return row, column, np.where(row == column, 1.0, np.sqrt(2.0))
