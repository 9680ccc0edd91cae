"""A cone program as a subgrad Problem, and a Result as its primal and dual solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from subgrad.arrays import Array, Indices
from subgrad.interfaces.cvxpy.atoms import tolerant_quad_form
from subgrad.interfaces.cvxpy.cones import ConeConstraints, DualReader, optional, triangle, unpacked
from subgrad.interfaces.cvxpy.variables import bounded
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.smooth import square
from subgrad.model.constraint import MatrixInequality
from subgrad.model.expression import Expression
from subgrad.model.spectral.pencil import Pencil
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result

# A variable is moved by at most this, to a slack that only an edge at 0 can hold.
_NEAR_EDGE, _JUST_INSIDE = 1e-6, 1e-150
_ROUNDING, _OVERSHOOT, _MOST_MOVES = 1e-15, 1e-2, 6


@dataclass(frozen=True)
class ConeProgram:
    """Minimise ½xᵀPx + cᵀx + offset within the bounds, with b − Ax in a product of cones.

    The rows are `zero` equalities, `nonnegative` inequalities, second-order cones of the given
    sizes, semidefinite cones of the given orders, so many exponential cones, then power cones of
    the given exponents. A matrix is its lower triangle, row by row, with the entries off the
    diagonal multiplied by √2.
    """

    c: Array
    offset: float
    A: sparse.csr_array
    b: Array
    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]
    lower: Array | None = None
    upper: Array | None = None
    P: sparse.csr_array | None = None
    integer: Sequence[int] = ()
    boolean: Sequence[int] = ()


class ProgramTranslation:
    """The `problem` of a cone program. All the cones of one kind and size are one constraint."""

    def __init__(self, program: ConeProgram, method: str) -> None:
        self._program, self._next_row = program, 0
        self._cones = cones = ConeConstraints(
            "bundle" if program.integer or program.boolean else method
        )
        # Where no unknown is left, a fixed one lets a method judge the constant constraints.
        bounds = (program.lower, program.upper) if len(program.c) else (0.0, 0.0)
        create = partial(Variable, integer=program.integer, boolean=program.boolean)
        self._x, conflicts = bounded(create, (max(len(program.c), 1),), *bounds)
        cones.constraints += conflicts
        self._readers: list[tuple[Indices, DualReader]] = []

        if len(rows := self._take(program.zero)):
            self._readers.append((rows, cones.add(-self._slack(rows) == 0.0)))
        rows = self._take(program.nonnegative)
        if len(rows := rows[program.b[rows] != np.inf]):
            self._readers.append((rows, cones.add(self._slack(rows) >= 0.0)))
        sizes = np.array(program.second_order, dtype=np.intp)
        heads = self._take(sizes.sum())[sizes.cumsum() - sizes]
        for size in np.unique(sizes):
            rows = heads[sizes == size, None] + np.arange(size)
            reader = cones.second_order(self._slack(rows[:, 0]), self._slack(rows[:, 1:].T), True)
            self._readers.append((rows, reader))
        for order in program.semidefinite:
            rows = self._take(order * (order + 1) // 2)
            self._readers.append((rows, self._semidefinite(rows, order)))
        if len(rows := self._take(3 * program.exponential).reshape(-1, 3)):
            self._readers.append((rows, cones.exponential(list(map(self._slack, rows.T)), True)))
        if len(rows := self._take(3 * len(program.power)).reshape(-1, 3)):
            entries, exponents = list(map(self._slack, rows.T)), np.array(program.power)
            self._readers.append((rows, cones.power(entries, exponents, True)))
        self.problem = Problem(self._objective(), cones.constraints)

    def primal(self, result: Result) -> Array:
        """The point, moved inside where rounding leaves it just outside an atom's domain.

        CVXPY evaluates the objective there, and a logarithm or root would be NaN. A domain is
        entries of exponential or power cones, or inequalities that come with them.
        """
        program = self._program
        x = result.x[: len(program.c)].copy()
        if not (count := program.exponential + len(program.power)):
            return x
        triples = np.arange(len(program.b) - 3 * count, len(program.b)).reshape(-1, 3)
        rows = np.append(triples[: program.exponential, 1:], triples[program.exponential :, :2])
        rows = np.append(program.zero + np.arange(program.nonnegative), rows)
        limits, is_whole = (self._x.lower, self._x.upper), self._x.integer[: len(x)]
        bounds = [np.where(is_whole, x, each[: len(x)]) for each in limits]
        x = _just_inside(program.A[rows], program.b[rows], x, *bounds)
        # Where the rows leave no room, a single variable still goes to its side of the edge.
        rows = rows[np.diff(program.A.indptr)[rows] == 1]
        columns, slopes = (
            part[program.A.indptr[rows]] for part in (program.A.indices, program.A.data)
        )
        slack = program.b[rows] - slopes * x[columns]
        margin = np.where(rows < triples[0, 0], 0.0, _JUST_INSIDE)
        k = np.flatnonzero((slack < margin) & (slack >= -_NEAR_EDGE) & (slopes != 0))
        x[columns[k]] = (program.b[rows[k]] - margin[k]) / slopes[k]
        return np.clip(x, *bounds)

    def dual(self, result: Result) -> Array | None:
        """z in the dual cones, with Px + c + Aᵀz = 0 off the bounds; None if a part is missing."""
        z = np.zeros(len(self._program.b))
        for rows, read in self._readers:
            if (part := read(result)) is None:
                return None
            z[rows] = part
        return z

    def _take(self, count: int) -> Indices:
        self._next_row += count
        return np.arange(self._next_row - count, self._next_row)

    def _objective(self) -> Expression:
        program, x = self._program, self._x
        linear = x @ (program.c if len(program.c) else np.zeros(1)) + program.offset
        if program.P is None or not program.P.count_nonzero():
            return linear
        used = np.unique(program.P.nonzero()[0])
        matrix = program.P[used][:, used] / 2
        if matrix.count_nonzero() == np.count_nonzero(matrix.diagonal() > 0):
            return linear + matrix.diagonal() @ square(x[used])
        is_dense = 4 * matrix.nnz > len(used) ** 2
        return linear + tolerant_quad_form(x[used], matrix.toarray() if is_dense else matrix)

    def _slack(self, rows: Indices) -> Expression:
        """These rows of b − Ax, in the shape of `rows`."""
        flat = rows.reshape(-1)
        matrix = self._program.A[flat] if len(self._program.c) else np.zeros((len(flat), 1))
        return (-self._x.__rmatmul__(matrix) + self._program.b[flat]).shaped(rows.shape)

    def _semidefinite(self, rows: Indices, order: int) -> DualReader:
        row, column, weight = triangle(order)
        if self._cones.copies_matrix(order, True) or not len(self._program.c):
            reader = self._cones.semidefinite(unpacked(self._slack(rows), order), True)
        else:
            largest = self._largest_eigenvalue(rows, order)
            reader = optional(self._cones.add(MatrixInequality(largest, order, "")))

        def read(result: Result) -> Array | None:
            matrix = reader(result)
            return None if matrix is None else weight * matrix[row, column]

        return read

    def _largest_eigenvalue(self, rows: Indices, order: int) -> Expression:
        """That of Ax − b as a matrix, which stays sparse."""
        block = self._program.A[rows]
        # A constant block keeps one variable, so that it stays a constraint with a dual matrix.
        used = np.unique(block.indices) if block.nnz else np.zeros(1, dtype=np.intp)
        constant = sparse.csr_array(-self._program.b[rows, None])
        entries = sparse.hstack([constant, block[:, used]], format="coo")
        row, column, weight = (part[entries.row] for part in triangle(order))
        matrix = entries.col.astype(np.intp)
        pencil = Pencil.from_entries(order, len(used), matrix, row, column, entries.data / weight)
        argument = self._x if len(used) == self._x.size else self._x[used]
        return LambdaMax(pencil, argument).expression()


def _just_inside(A: sparse.csr_array, b: Array, x: Array, lower: Array, upper: Array) -> Array:
    """x after a least move that makes Ax ≤ b hold beyond rounding; x itself if none is tiny."""
    moved, is_held = x, np.zeros(len(b), bool)
    rounding = _ROUNDING * (abs(A) @ np.abs(x))
    slack = b - A @ x
    # Aiming past the edge leaves room for the error of the least-squares solve.
    margin = 2 * rounding - _OVERSHOOT * slack.min(initial=0.0)
    for _ in range(_MOST_MOVES):
        if not (is_outside := slack < rounding).any():
            return moved
        is_held |= is_outside
        rows = A[is_held] * ((lower < moved) & (moved < upper))
        step = lsqr(rows, (slack - margin)[is_held], atol=1e-10, btol=1e-10, iter_lim=100)[0]
        moved = np.clip(moved + step, lower, upper)
        if not np.abs(moved - x).max() <= _NEAR_EDGE:
            break
        slack = b - A @ moved
    return x
