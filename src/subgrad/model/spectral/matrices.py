"""Checking the matrices that users give to `lambda_max`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.model.data import finite_array, real_array
from subgrad.model.spectral.pencil import Pencil

# Products such as Q @ D @ Q.T are symmetric only up to rounding.
_ASYMMETRY = 1e-10

# For each entry: its matrix (0 for C, j + 1 for B[j]), row, column and value.
Entries = tuple[Indices, Indices, Indices, Array]


def checked_pencil(constant: Any, coefficients: Any, count: int) -> Pencil:
    """The pencil of C and `count` matrices B[j], or a ModelError that names the faulty one."""
    if not sparse.issparse(constant):
        constant = real_array(constant, "lambda_max's C")
    order = constant.shape[0] if constant.ndim else 0
    if constant.shape != (order, order) or not order:
        raise ModelError(f"lambda_max's C must be a square matrix, not of shape {constant.shape}")
    if getattr(coefficients, "shape", None) == (order, order) and count == 1:
        coefficients = [coefficients]
    first = _entries_of(constant, 0, order)
    if sparse.issparse(coefficients):
        parts = [first, _stacked_entries(coefficients, count, order)]
    else:
        listed = _listed(coefficients, count)
        parts = [first, *(_entries_of(each, j + 1, order) for j, each in enumerate(listed))]
    matrix, row, column, value = (np.concatenate(part) for part in zip(*parts, strict=True))
    _check_finite(matrix, row, column, value)
    _check_symmetric(order, count, matrix, row, column, value)
    halves = np.where(row == column, value, value / 2)
    return Pencil.from_entries(order, count, matrix, row, column, halves)


def _name(matrix: int) -> str:
    return f"lambda_max's B[{matrix - 1}]" if matrix else "lambda_max's C"


def _listed(coefficients: Any, count: int) -> list[Any]:
    is_flat = getattr(coefficients, "ndim", 3) < 3 and coefficients.dtype != object
    if not isinstance(coefficients, Iterable) or is_flat:
        raise ModelError(
            f"lambda_max's B must be a list of {count} matrices, an array of shape (m, n, n) or a "
            "sparse matrix with one flattened matrix in each row"
        )
    listed = list(coefficients)
    if len(listed) != count:
        raise ModelError(
            f"lambda_max got {len(listed)} matrices in B for an expression of length {count}"
        )
    return listed


def _entries_of(given: Any, matrix: int, order: int) -> Entries:
    if not sparse.issparse(given):
        given = finite_array(given, _name(matrix))
    if given.shape != (order, order):
        raise ModelError(f"{_name(matrix)} has shape {given.shape}, not {(order, order)} like C")
    if sparse.issparse(given):
        given = given.tocoo()
        (row, column), value = given.coords, real_array(given.data, _name(matrix))
    else:
        row, column = np.nonzero(given)
        value = given[row, column]
    return np.full(value.size, matrix), row.astype(np.intp), column.astype(np.intp), value


def _stacked_entries(stack: Any, count: int, order: int) -> Entries:
    if stack.shape not in ((count, order * order), (count, order, order)):
        raise ModelError(
            f"lambda_max's B has shape {stack.shape}; as one sparse array it must have shape "
            f"{(count, order * order)}, with a flattened matrix in each row"
        )
    stack = stack.tocoo()
    matrix, *place = (index.astype(np.intp) for index in stack.coords)
    row, column = place if len(place) == 2 else np.divmod(place[0], order)
    return matrix + 1, row, column, real_array(stack.data, "lambda_max's B")


def _check_finite(matrix: Indices, row: Indices, column: Indices, value: Array) -> None:
    for k in np.flatnonzero(~np.isfinite(value))[:1]:
        fault = "NaN" if np.isnan(value[k]) else value[k]
        raise ModelError(f"{_name(matrix[k])} contains {fault} at index [{row[k]}, {column[k]}]")


def asymmetries(
    order: int, count: int, matrix: Indices, row: Indices, column: Indices, value: Array
) -> tuple[Indices, Indices, Array]:
    """Each matrix and place i * order + j, i < j, where the mirror entry differs, and by what."""
    sizes = np.zeros(count + 1)
    np.maximum.at(sizes, matrix, np.abs(value))
    place = np.minimum(row, column) * order + np.maximum(row, column)
    signed = (np.sign(column - row) * value, (matrix, place))
    skew = sparse.csr_array(signed, shape=(count + 1, order * order)).tocoo()
    is_real = np.abs(skew.data) > _ASYMMETRY * sizes[skew.row]
    return skew.row[is_real], skew.col[is_real], skew.data[is_real]


def _check_symmetric(order: int, count: int, *entries: Any) -> None:
    for matrix, place, gap in zip(*asymmetries(order, count, *entries), strict=True):
        i, j = divmod(int(place), order)
        raise ModelError(
            f"{_name(matrix)} is not symmetric: its entries [{i}, {j}] and [{j}, {i}] differ "
            f"by {abs(gap):.3g}; give both triangles, or (M + M.T) / 2 if that is meant"
        )
