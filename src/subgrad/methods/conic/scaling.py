"""Natural units for a form's rows and variables.

The data is never rescaled. The units enter through the penalty on each row and the proximal
weight on each variable, which comes to the same.
"""

from dataclasses import dataclass

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.terms.base import Mask

# Equilibration stops after this many rounds, or once it has read this many entries.
_MOST_ROUNDS = 16
_ENTRY_BUDGET = 400_000
# A penalty this large handles a square exactly, so that its curvature never changes.
_EXACT = 1e40
# A distant row's constant is at least the first, and the second times the others' typical one.
_HUGE, _DISTANT = 1e8, 1e6


@dataclass(frozen=True)
class Units:
    """Typical sizes: of each x, of each row of u, of each multiplier, and of the objective."""

    x: Array
    u: Array
    y: Array
    objective: float
    penalties: Array  # each row's penalty when the overall penalty is 1


def units_of(form: Form, x: Array) -> Units:
    """Estimate the units of `form`, which is to be solved from `x`."""
    columns = _equilibrated_columns(form.matrix)
    squares = form.tie(form.matrix.times(columns**2, squared=True))
    norms = np.sqrt(np.where(squares > 0, squares, 1.0))
    primal = _typical(form.offset * (squares > 0) / norms) or _typical(x / columns) or 1.0

    piecewise = form.piecewise
    squared = np.zeros(len(norms), bool)
    squared[: piecewise.size] = (piecewise.softness > 0) & np.isinf(piecewise.high)
    forces = np.concatenate([form.cost * columns, form.weights * norms])
    if not forces.any():
        forces = primal * norms[squared] ** 2 / piecewise.softness[squared[: piecewise.size]]
    dual = float(np.linalg.norm(forces)) / np.sqrt(max(len(x), 1)) or 1.0

    u = primal * norms
    y = np.where(form.weights > 0, form.weights, dual / norms)
    penalties = y / u
    penalties[squared] *= _EXACT
    return Units(primal * columns, u, y, primal * dual, penalties)


def distant_rows(form: Form) -> Mask:
    """Mark the one-sided rows that are idle at 0 by far more than the other rows' constants.

    Such as a bound of 1e12 that stands for none. No units suit both them and the rest.
    """
    term, offset = form.piecewise, form.offset
    own, is_huge = offset[: term.size], np.zeros(len(offset), bool)
    is_huge[: term.size] = ((term.low == 0) & (own <= -_HUGE)) | ((term.high == 0) & (own >= _HUGE))
    if not is_huge.any():
        return is_huge
    norms = np.sqrt(form.tie(form.matrix.times(np.ones(form.cost.size), squared=True)))
    others = _typical((offset / np.where(norms > 0, norms, np.inf))[~is_huge]) or _HUGE
    return is_huge & (np.abs(offset) >= _DISTANT * others * norms)


def _equilibrated_columns(matrix: Matrix) -> Array:
    """Return column factors that, with row factors, bring the entries' mean squares near 1."""
    counts = matrix.counts
    rounds = min(max(_ENTRY_BUDGET // (counts.sum() + 1), 1), _MOST_ROUNDS)
    column_counts = matrix.column_counts
    rows = np.ones(len(counts))
    for remaining in reversed(range(rounds)):
        columns = _ratio(column_counts, matrix.transposed(rows, squared=True))
        if remaining:
            rows = _ratio(counts, matrix.times(columns, squared=True))
    return np.sqrt(columns)


def _ratio(counts: Array, sums: Array) -> Array:
    return np.divide(counts, sums, out=np.ones(len(sums)), where=sums > 0)


def _typical(values: Array) -> float:
    """Return the median size of the nonzero values, or 0 if there are none."""
    sizes = np.abs(values[values != 0])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 0.0
