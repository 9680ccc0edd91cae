"""Penalties and preconditioners that make the method independent of the data's units."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.factored.form import PencilForm

# No estimate is taken as less than this share of their mean.
_FLOOR = 0.02


def row_curvature(form: PencilForm, x: Array) -> Array:
    """Estimate the Lagrangian's curvature along each row of the factor, by the rows of S(x)."""
    pencil = form.pencil
    sums = pencil.to_sparse(np.abs(pencil.entries(x))) @ np.ones(pencil.order)
    return _floored(sums)


def unit_penalties(form: PencilForm, factor: Array, curvature: Array) -> Array:
    """Return for each variable the penalty whose own curvature equals the Lagrangian's."""
    pencil = form.pencil
    i, j = pencil.rows, pencil.columns
    lengths = _floored(np.einsum("ij,ij->i", factor, factor))
    reach = 2 * pencil.multiplicity * (lengths[i] / curvature[j] + lengths[j] / curvature[i])
    norms = pencil.coefficients.power(2).T @ reach
    sigma = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    # Variables outside the matrices, such as slacks, take their units from the rows they share.
    squares = form.rows.power(2)
    row_norms = squares @ sigma
    norms = squares.T @ np.divide(1.0, row_norms, out=np.zeros_like(row_norms), where=row_norms > 0)
    np.divide(1.0, norms, out=sigma, where=(sigma == 0) & (norms > 0))
    return np.where(sigma > 0, sigma, np.median(sigma[sigma > 0]) if sigma.any() else 1.0)


def _floored(values: Array) -> Array:
    return np.maximum(values, _FLOOR * values.mean()) if values.any() else np.ones_like(values)
