"""Checking the numbers, vectors and matrices that users put in a model."""

import math
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.memory import require_memory

Matrix: TypeAlias = Array | sparse.csr_array

# Smaller data is copied, so that a buffer reused in a loop cannot change the model.
# A larger factor of a product is shared with the caller, to spare memory: see `shared`.
LARGEST_COPY = 2**20


def real_array(data: Any, name: str) -> Array:
    """`data` as a C-ordered float64 array, NaN and inf allowed."""
    if np.ma.is_masked(data):
        raise ModelError(f"{name} has masked entries; fill or drop them")
    if type(data).__module__.startswith("cvxpy."):
        raise ModelError(
            f"{name} is CVXPY's expression {data}, not subgrad's; in a CVXPY model use oracle and "
            "solve from subgrad.interfaces.cvxpy, and read the expression's own value"
        )
    if hasattr(data, "curvature"):
        raise ModelError(f"{name} must hold real numbers, not the expression {data}")
    try:
        array = np.asarray(data)
        if array.dtype.kind not in "biufO" or data is None:
            raise TypeError(f"it has type {type(data).__name__} and dtype {array.dtype}")
        copy = True if array.size <= LARGEST_COPY else None
        return np.array(array, dtype=np.float64, order="C", copy=copy)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must hold real numbers: {error}") from None


def finite_array(data: Any, name: str) -> Array:
    """`data` as a C-ordered float64 array without NaN or inf."""
    array = real_array(data, name)
    if not _all_finite(array):
        position = tuple(int(index) for index in np.argwhere(~np.isfinite(array))[0])
        raise _not_finite(name, float(array[position]), position)
    return array


def finite_number(data: Any, name: str) -> float:
    """`data` as one finite number."""
    array = finite_array(data, name)
    if array.ndim:
        raise ModelError(f"{name} must be one number, not an array of shape {array.shape}")
    return float(array)


def finite_vector(data: Any, name: str) -> Array:
    """`data` as a finite array of zero or one dimensions."""
    array = finite_array(data, name)
    if array.ndim > 1:
        raise ModelError(
            f"{name} has shape {array.shape}, where a number or a vector is needed; use .ravel() "
            "on a column, or @ for a matrix product"
        )
    return array


def finite_constant(data: Any, name: str) -> Array:
    """`data`, dense or sparse, as a new finite array of at most two dimensions."""
    if sparse.issparse(data):
        require_memory(8.0 * math.prod(data.shape), f"{name}, of shape {data.shape}, made dense")
        data = data.toarray()
    array = finite_array(data, name)
    if array.ndim > 2:
        raise ModelError(f"{name} has shape {array.shape}; expressions have at most two dimensions")
    return array if array.size <= LARGEST_COPY else array.copy()


def finite_matrix(data: Any, name: str) -> Matrix:
    """Dense `data` as a finite array, and sparse `data` as a finite CSR array."""
    if not sparse.issparse(data):
        return finite_array(data, name)
    if data.dtype.kind not in "biuf":
        raise ModelError(f"{name} must hold real numbers, not {data.dtype}")
    if data.ndim != 2:
        return finite_array(data.toarray(), name)
    matrix = sparse.csr_array(data, dtype=np.float64, copy=data.nnz <= LARGEST_COPY)
    if not matrix.has_canonical_format:
        # SciPy sorts and sums in place, which would change arrays shared with the caller.
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not _all_finite(matrix.data):
        entries = matrix.tocoo()
        bad = np.flatnonzero(~np.isfinite(entries.data))[0]
        raise _not_finite(name, entries.data[bad], (int(entries.row[bad]), int(entries.col[bad])))
    return matrix


def whole_number(data: Any, name: str, least: int) -> int:
    """`data` as an integer of at least `least`; 1e5 counts as one."""
    number = None if isinstance(data, bool) else finite_number(data, name)
    if number is None or number != int(number) or number < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {data!r}")
    return int(number)


def _all_finite(array: Array) -> bool:
    # The extremes show any NaN or inf without a temporary as large as the data.
    return array.size == 0 or bool(-np.inf < array.min() and array.max() < np.inf)


def _not_finite(name: str, value: float, position: tuple[int, ...]) -> ModelError:
    where = f" at index {list(position)}" if position else ""
    return ModelError(f"{name} contains {'NaN' if np.isnan(value) else value}{where}")
