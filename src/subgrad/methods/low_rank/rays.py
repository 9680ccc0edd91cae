"""Certificates that a form has no feasible point, or no finite optimum."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.low_rank.dual import Dual
from subgrad.methods.low_rank.form import ConicForm
from subgrad.model.spectral.top import safe_top_value

# A ray must rule out solutions of up to this many times the size that the data suggests.
_REACH = 1e9


def proves_infeasible(form: ConicForm, dual: Dual, x: Array) -> bool:
    """Whether the dual point combines the constraints into one that no x of any sane size meets."""
    slope = dual.residual - form.cost
    worst = np.where(slope > 0, form.lower, form.upper)
    finite = np.isfinite(worst)
    least = dual.offset - form.constant + slope[finite] @ worst[finite]
    pencil = form.pencil
    constants = np.abs(np.concatenate([pencil.constant, form.offsets])).max(initial=0.0)
    sizes = np.maximum(np.abs(x), constants * _inverse_column_sizes(form))
    terms = np.linalg.norm(dual.factor) ** 2 * np.abs(pencil.constant).max(initial=0.0)
    terms += np.abs(form.offsets) @ np.abs(dual.multipliers)
    terms += dual.magnitude[finite] @ np.abs(worst[finite])
    return bool(least > _REACH * (np.abs(slope) @ np.where(finite, 0.0, sizes)) + terms / _REACH)


def proves_unbounded(form: ConicForm, dual: Dual, change: Array) -> bool:
    """Whether the objective falls for ever along `change`, from any feasible point."""
    ray = np.where(np.isinf(np.where(change > 0, form.upper, form.lower)), change, 0.0)
    fall = -float(form.cost @ ray)
    if fall <= np.abs(form.cost) @ np.abs(ray) / _REACH:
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


def _inverse_column_sizes(form: ConicForm) -> Array:
    """One over each variable's smallest coefficient; 0 if it has none."""
    inverses = np.zeros(form.cost.size)
    for matrix in (form.pencil.coefficients, form.rows):
        used = matrix.data != 0
        np.maximum.at(inverses, matrix.indices[used], 1 / np.abs(matrix.data[used]))
    return inverses
