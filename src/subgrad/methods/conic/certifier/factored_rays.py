"""Proofs that a sparse semidefinite form has no feasible point, or no finite optimum."""

from collections.abc import Generator

import numpy as np
from scipy.sparse.linalg import lsqr

from subgrad.arrays import Array
from subgrad.methods.conic.certifier.criteria import is_decisive
from subgrad.methods.conic.factored.dual import Dual, DualBounds
from subgrad.methods.conic.factored.form import PencilForm
from subgrad.model.spectral.top import safe_top_value

# A ray must rule out solutions of up to this many times the size that the data suggests.
_REACH = 1e9
_MOST_PRODUCTS = 100
# The relative accuracy with which a ray is made to keep the equalities.
_LEVEL = 1e-14
# Rows of the factor this short beside the longest are taken as noise, which never balances.
_NOISE_LEVELS = (1e-6, 1e-2)


def typical_sizes(form: PencilForm) -> Array:
    """The sizes of the variables that the data suggests."""
    constants = np.abs(np.concatenate([form.pencil.constant, form.offsets])).max(initial=0.0)
    return (constants or 1.0) * _inverse_column_sizes(form)


def farkas_proof(form: PencilForm, dual: Dual) -> Generator[None, None, Dual | None]:
    """A dual point near this one that combines the constraints into one that no x meets."""
    bounds, size = DualBounds(form.with_cost(0.0)), dual.size
    factor, multipliers = dual.factor / np.sqrt(size), dual.multipliers / size
    lengths = np.linalg.norm(factor, axis=1, keepdims=True)
    for noise in _NOISE_LEVELS:
        is_used = lengths**2 > noise**2 * max(
            lengths.max() ** 2, np.abs(multipliers).max(initial=0)
        )
        cleaned = bounds.evaluate(is_used * factor, (np.abs(multipliers) > noise**2) * multipliers)
        _, corrected = yield from bounds.proven(cleaned, _MOST_PRODUCTS)
        if _is_conflict(form, corrected):
            return corrected
    return None


def _is_conflict(form: PencilForm, dual: Dual) -> bool:
    worst = np.where(dual.residual > 0, form.lower, form.upper)
    finite = np.isfinite(worst)
    least = dual.offset + dual.residual[finite] @ worst[finite]
    terms = np.linalg.norm(dual.factor) ** 2 * np.abs(form.pencil.constant).max(initial=0.0)
    terms += np.abs(form.offsets) @ np.abs(dual.multipliers)
    terms += dual.magnitude[finite] @ np.abs(worst[finite])
    doubt = np.abs(dual.residual) @ np.where(finite, 0.0, typical_sizes(form))
    return is_decisive(least, terms, _REACH * doubt)


def is_descent_ray(form: PencilForm, dual: Dual, change: Array) -> bool:
    """Whether the objective falls for ever along `change`, from any feasible point."""
    if form.offsets.size:
        limits = {"atol": _LEVEL, "btol": _LEVEL, "iter_lim": _MOST_PRODUCTS}
        change = change - lsqr(form.rows, form.rows @ change, **limits)[0]
    ray = np.where(np.isinf(np.where(change > 0, form.upper, form.lower)), change, 0.0)
    fall = -float(form.cost @ ray)
    if not is_decisive(fall, np.abs(form.cost) @ np.abs(ray)):
        return False
    dual_size = max(
        np.linalg.norm(dual.factor) ** 2,
        np.abs(dual.multipliers).max(initial=0.0),
        np.abs(form.cost) @ _inverse_column_sizes(form),
    )
    allowed = fall / (_REACH * dual_size) if dual_size else np.inf
    entries = form.pencil.coefficients @ ray
    diagonal = entries[form.pencil.rows == form.pencil.columns]
    if max(np.abs(form.rows @ ray).sum(), diagonal.max(initial=0.0)) > allowed:
        return False
    return safe_top_value(form.pencil, entries) <= allowed


def _inverse_column_sizes(form: PencilForm) -> Array:
    """One over each variable's smallest coefficient; 0 if it has none."""
    inverses = np.zeros(form.cost.size)
    for matrix in (form.pencil.coefficients, form.rows):
        used = matrix.data != 0
        np.maximum.at(inverses, matrix.indices[used], 1 / np.abs(matrix.data[used]))
    return inverses
