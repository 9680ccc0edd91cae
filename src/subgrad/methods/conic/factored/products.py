"""Entries of products of factors, on the pattern of a sparse matrix."""

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.compiled import kernel
from subgrad.methods.conic.factored.form import PencilForm


def gram_entries(form: PencilForm, factor: Array) -> Array:
    """Return R R' on the pattern of the form's pencil."""
    return line_entries(form.pencil.rows, form.pencil.columns, factor, factor)[1]


@kernel("f8[:, ::1](i8[::1], i8[::1], f8[:, ::1], f8[:, ::1])")
def line_entries(rows: Indices, columns: Indices, factor: Array, direction: Array) -> Array:
    """Return the coefficients of t and t**2 in (R + t D)(R + t D)' at the given positions."""
    entries = np.empty((2, rows.size))
    for k in range(rows.size):
        i, j = rows[k], columns[k]
        linear = square = 0.0
        for c in range(factor.shape[1]):
            linear += factor[i, c] * direction[j, c] + direction[i, c] * factor[j, c]
            square += direction[i, c] * direction[j, c]
        entries[0, k], entries[1, k] = linear, square
    return entries
