"""Extreme eigenvalues of an affine matrix function, and matrix inequalities."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.model.atoms.base import HostAtom, Linearisation, printed, require_composable
from subgrad.model.atoms.stacking import concatenated, entries_by_source
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint, MatrixInequality
from subgrad.model.curvature import Curvature, Monotonicity
from subgrad.model.expression import Expression, as_expression
from subgrad.model.spectral.matrices import asymmetries, checked_pencil
from subgrad.model.spectral.pencil import Pencil


class LambdaMax(HostAtom):
    """The largest eigenvalue of `pencil` at an affine argument."""

    name = "lambda_max"

    def __init__(self, pencil: Pencil, e: Expression) -> None:
        super().__init__(e)
        self.pencil = pencil

    def data(self) -> Iterable[Any]:
        pencil, matrix = self.pencil, self.pencil.coefficients
        pattern = (pencil.order, pencil.rows, pencil.columns, matrix.indptr, matrix.indices)
        return (*pattern, pencil.constant, matrix.data)

    def value(self, z: Array) -> float:
        from subgrad.model.spectral.top import safe_top_value

        return safe_top_value(self.pencil, self.pencil.entries(z))

    def function(self) -> Callable[[Array], Linearisation]:
        from subgrad.model.spectral.top import TopEigenpair

        pencil, top = self.pencil, TopEigenpair(self.pencil)

        def value_and_subgradient(z: Array) -> Linearisation:
            value, vector = top(pencil.entries(z))
            slope = pencil.adjoint(vector[pencil.rows] * vector[pencil.columns])
            return Linearisation(value, slope, factor=vector[:, None].copy())

        return value_and_subgradient


@printed
def lambda_max(C: Any, B: Any = None, e: Any = None) -> Expression:
    """The largest eigenvalue of a matrix expression `C`, or of ``C + e[0] * B[0] + ...``.

    ``lambda_max(...) <= 0`` says that the matrix is negative semidefinite. The second form keeps
    a large sparse matrix sparse.

    Parameters
    ----------
    C : Expression, array or sparse matrix of shape (n, n)
        Affine, or with `B` constant. Symmetric: if an expression is not so for every value of its
        variables, a problem that uses it requires that it is.
    B : sequence of m matrices, array of shape (m, n, n), or sparse matrix of shape (m, n * n)
        Symmetric matrices, each dense or sparse. In the last form row j is ``B[j]`` flattened,
        which is the cheap way to pass thousands of them.
    e : Expression of shape (m,)
        Affine.

    Returns
    -------
    Expression
        A convex scalar.

    Raises
    ------
    ModelError
        If a matrix is not symmetric, has the wrong shape, or holds NaN or inf.
    """
    if B is not None and e is None:
        raise ModelError("lambda_max takes a matrix expression alone, or all of C, B and e")
    if e is None:
        return _largest(_square(C, "lambda_max"), must_be_symmetric=True)
    e = as_expression(e)
    return LambdaMax(checked_pencil(C, B, e.size), e).expression()


@printed
def lambda_min(M: Any) -> Expression:
    """The smallest eigenvalue.

    Parameters
    ----------
    M : Expression
        An affine square matrix, symmetric as for `lambda_max`.

    Returns
    -------
    Expression
        A concave scalar.
    """
    M = _square(M, "lambda_min")
    return -_largest((-M).written(M.text), must_be_symmetric=True)


def matrix_inequality(smaller: Expression, larger: Expression, written: str) -> MatrixInequality:
    """The constraint that the symmetric part of ``larger - smaller`` is positive semidefinite."""
    for side in (smaller, larger):
        if side.curvature is not Curvature.AFFINE:
            raise ModelError(
                f"{written} is not a convex constraint: {side} is {side.curvature}, and both sides "
                "of a matrix inequality must be affine"
            )
    shapes = {side.shape for side in (smaller, larger)} - {()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2 or shape[0] != shape[1]:
        raise ModelError(
            f"{written} needs square matrices of one order, not the shapes "
            f"{' and '.join(sorted({str(smaller.shape), str(larger.shape)}))}"
        )
    return MatrixInequality(_largest(smaller - larger, must_be_symmetric=False), shape[0], written)


def _square(M: Any, name: str) -> Expression:
    M = as_expression(M)
    if M.ndim != 2 or M.shape[0] != M.shape[1] or not M.size:
        raise ModelError(f"{name} needs a square matrix, and {M} has shape {M.shape}")
    require_composable(name, Curvature.AFFINE, Monotonicity.NONE, M)
    return M


def _largest(M: Expression, must_be_symmetric: bool) -> Expression:
    """The largest eigenvalue of the symmetric part, as a pencil in the entries that `M` uses."""
    fixed = np.flatnonzero(M.offset)
    entries, arguments, count = [(np.zeros_like(fixed), fixed, M.offset[fixed])], [], 0
    for source, (positions, columns, values) in entries_by_source([M]).items():
        if source.curvature is Curvature.AFFINE and len(columns):
            used, renumbered = np.unique(columns, return_inverse=True)
            entries.append((1 + count + renumbered, positions, values))
            arguments.append(_entries_of(source, used))
            count += len(used)
    matrix, position, value = map(np.concatenate, zip(*entries, strict=True))
    order, (row, column) = len(M), np.divmod(position, len(M))
    count = max(count, 1)
    halves = np.where(row == column, value, value / 2)
    pencil = Pencil.from_entries(order, count, matrix, row, column, halves)
    # Variables that cancel stay in the model, through an argument that the pencil ignores.
    atom = LambdaMax(pencil, concatenated(arguments or [M[0, 0] - M.offset[0]]))
    if must_be_symmetric:
        atom.implied = _symmetry(M, *asymmetries(order, count, matrix, row, column, value))
    return atom.expression()


def _entries_of(source: Any, used: Indices) -> Expression:
    whole = Block(source, 0, int(used[-1]) + 1)
    is_run = used[-1] - used[0] == len(used) - 1
    block = whole.taken(slice(int(used[0]), whole.width) if is_run else used)
    return Expression((block,), np.zeros(len(used)), Curvature.AFFINE, used.shape)


def _symmetry(M: Expression, matrix: Indices, place: Indices, gap: Array) -> tuple[Constraint, ...]:
    """The equalities that make `M` symmetric, given where its pencil's matrices are not."""
    varying = np.unique(place[matrix > 0])
    for k in np.flatnonzero(~np.isin(place, varying))[:1]:
        i, j = divmod(int(place[k]), len(M))
        raise ModelError(
            f"{M} is not symmetric: its entries [{i}, {j}] and [{j}, {i}] differ by "
            f"{abs(gap[k]):.3g}; use (M + M.T) / 2 if that is meant"
        )
    rows, columns = np.divmod(varying, len(M))
    return (M[rows, columns] == M[columns, rows],) if len(varying) else ()
