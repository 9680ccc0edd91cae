"""Checks of optimality, infeasibility and unboundedness on the unscaled data.

Each asks that a sum which should vanish be small *beside its own terms*, column by column or row
by row. The certificate is then exact for data within that relative distance of the given data,
and no scaling of rows or variables can make a wrong one pass. Entries that are only noise would
fail such a test, so they are set to zero, and the certificate must hold without them.
"""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.terms.base import Mask

_MOST_REPAIRS = 30
_FEW = 3
# The square of a relative change this small is rounding error.
_FIRST_ORDER = 1e-7
# The relative accuracy of a proof of infeasibility or unboundedness, and its least margin.
_ACCURACY = 1e-11
_MARGIN = 1e-10
# Infeasibility must be proven for all points this many times further out than the present one.
_REACH = 1e5


class Dual(NamedTuple):
    """Multipliers that prove objective(z) >= value + residual @ (z - x) for every feasible z."""

    y: Array
    value: float
    residual: Array


def balanced(
    form: Form, x: Array, u: Array, y: Array, accuracy: float, budget: float
) -> Dual | None:
    """Repair the last response `y` until its dual residual has the relative `accuracy`.

    Return None if that fails, or lowers the Lagrangian at x by more than `budget`.
    """
    matrix, y = form.matrix, y.copy()
    first = value = form.lagrangian(x, u, y)
    for attempt in range(_MOST_REPAIRS):
        residual = form.cost + matrix.transposed(y)
        sizes = np.sqrt(form.cost**2 + matrix.transposed(form.magnitude(y) ** 2, squared=True))
        failing = ~(np.abs(residual) <= accuracy * sizes)
        if not failing.any():
            return Dual(y, value, residual)
        left = failing & ~_absorb(form, u, y, residual * failing, budget)
        if attempt < 2 and 0 < np.count_nonzero(left) <= _FEW and _spread(form, y, left):
            left[:] = False
        if (np.abs(form.cost) > sizes / 2)[left].any() and attempt:
            return None
        if left.any():
            form.drop(y, matrix.times(left.astype(float), squared=True) > 0)
        value = form.lagrangian(x, u, y)
        if not value >= first - budget:
            return None
    return None


def corrected(form: Form, y: Array, change: Array) -> Array:
    """Add to the last response the entries of a first-order `change` that keep it valid."""
    term = form.piecewise
    result = y + np.where(np.abs(change) <= _FIRST_ORDER * form.magnitude(y), change, 0.0)
    result[: term.size] = np.clip((y + change)[: term.size], term.low, term.high)
    return result


def _absorb(form: Form, u: Array, y: Array, residual: Array, budget: float) -> Mask:
    """Cancel residuals with the multipliers of one-entry rows, such as bounds; mark those done."""
    term, entries = form.piecewise, form.matrix.singletons
    rows, columns, values = entries.where(
        (entries.rows < term.size) & (residual[entries.columns] != 0)
    )
    change = -residual[columns] / values
    moved = y[rows] + change
    loss = change * (term.softness[rows] * (y[rows] + change / 2) - u[rows])
    usable = ((term.low[rows] <= moved) & (moved <= term.high[rows]) & (loss <= budget)).nonzero()[
        0
    ]
    usable = usable[loss[usable].argsort(kind="stable")]
    done, cheapest = np.unique(columns[usable], return_index=True)
    y[rows[usable[cheapest]]] = moved[usable[cheapest]]
    absorbed = np.zeros(len(residual), bool)
    absorbed[done] = True
    return absorbed


def _spread(form: Form, y: Array, columns: Mask) -> bool:
    """Cancel a few columns' residuals, such as an intercept's, over the rows that have room."""
    term, matrix = form.piecewise, form.matrix
    own = y[: term.size]
    room = np.minimum(np.minimum(own - term.low, term.high - own), np.abs(own))
    units = (np.arange(len(columns)) == j for j in columns.nonzero()[0])
    entries = np.array([matrix.times(unit.astype(float)) for unit in units])
    residual = form.cost[columns] + entries @ y
    entries = entries[:, : term.size]
    try:
        shares = np.linalg.solve((entries * room) @ entries.T, residual) @ entries
    except np.linalg.LinAlgError:
        return False
    if not np.abs(shares * (room > 0)).max() < 0.5:
        return False
    own -= shares * room
    return True


def proves_infeasible(form: Form, x: Array, u: Array, y: Array, reach: Array) -> bool:
    """Whether the last response `y` of a form without an objective is a Farkas certificate.

    `reach` is the typical size of each variable.
    """
    value = form.lagrangian(x, u, y)
    dual = balanced(form, x, u, y, _ACCURACY, value / 2) if value > 0 else None
    if dual is None:
        return False
    terms = np.abs(form.offset) + np.sqrt(form.matrix.times(x * x, squared=True))
    doubt = _MARGIN * np.abs(dual.y) @ terms + _REACH * np.abs(dual.residual) @ (np.abs(x) + reach)
    return bool(dual.value > doubt)


def is_descent_ray(form: Form, dx: Array, y: Array) -> bool:
    """Whether the objective falls without limit along `dx`, once cleaned, from any feasible x.

    The fall must exceed what the rows' rounding is worth at the prices `y`.
    """
    matrix, dx = form.matrix, dx.copy()
    prices = form.weights + np.abs(y)
    for _ in range(_MOST_REPAIRS):
        sizes = np.sqrt(matrix.times(dx * dx, squared=True))
        slope, blocked = form.recession(matrix.times(dx), _ACCURACY * sizes)
        doubt = _MARGIN * (np.abs(form.cost) @ np.abs(dx) + prices @ sizes)
        if not form.cost @ dx + slope < -doubt:
            return False
        if not blocked.any():
            return True
        touching = (matrix.transposed(blocked.astype(float), squared=True) > 0) & (dx != 0)
        if not touching.any():
            return False
        dx[touching] = 0.0
    return False
