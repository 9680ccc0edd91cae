"""Repairing multipliers until they prove a bound: cost + A'y = 0, with y in the domain of g*."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import Units
from subgrad.methods.conic.stagnation import Stagnation
from subgrad.methods.conic.terms.base import Mask

_MOST_REPAIRS = 30
# So many failing columns are mended by a dense solve.
_FEW = 3
# Beyond the first count, projections go on while every few shrink the residual by this factor.
_FIRST_PROJECTIONS, _MOST_PROJECTIONS, _PATIENCE, _PROGRESS = 8, 30, 3, 0.5
# A multiplier that a projection shrinks by this factor was meant to vanish.
_CANCELLED = 1e-5


class DualPoint(NamedTuple):
    """Multipliers that prove objective(z) >= value + residual @ (z - x) for every feasible z."""

    y: Array
    value: float
    residual: Array


def balanced(
    form: Form, x: Array, u: Array, y: Array, accuracy: float, budget: float
) -> DualPoint | None:
    """Repair `y` row by row until its dual residual has the relative `accuracy`.

    Return None if that fails, or lowers the Lagrangian at x by more than `budget`.
    """
    matrix, y = form.matrix, y.copy()
    first = value = form.lagrangian(x, u, y)
    for attempt in range(_MOST_REPAIRS):
        residual, sizes = _residual(form, y)
        failing = ~(np.abs(residual) <= accuracy * sizes)
        if not failing.any():
            return DualPoint(y, value, residual)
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


def projections(form: Form, y: Array, units: Units) -> Iterator[Array]:
    """Yield ever better repairs of multipliers from inside their domain, each by a factorisation.

    With B the moves that the domain allows, each takes the least t with A'(y + B t) = -cost.
    A move costs in proportion to its size, so that small multipliers keep their signs.
    """
    from subgrad.methods.conic.certifier.least_norm import LeastNorm

    matrix, progress = form.matrix.to_csr(), Stagnation(_PROGRESS)
    for count in range(1, _MOST_PROJECTIONS + 1):
        moves = form.moves(y).transposed().to_csr((y.size, y.size))
        effects = moves @ matrix
        owners = np.arange(y.size).repeat(np.diff(effects.indptr))
        sizes = np.bincount(owners, (effects.data * units.x[effects.indices]) ** 2, y.size)
        weights = np.divide(1.0, sizes**0.25, out=np.zeros(y.size), where=sizes > 0)
        effects.data *= weights[owners]
        try:
            system = LeastNorm(sparse.csr_array(effects.T))
        except np.linalg.LinAlgError:
            return
        before = y
        for _ in range(2):
            y = y - (weights * system.solve(form.cost + form.matrix.transposed(y))) @ moves
        form.project(y)
        form.drop(y, (y != 0) & (form.magnitude(y) <= _CANCELLED * form.magnitude(before)))
        yield y
        residual, sizes = _residual(form, y)
        progress.record(float((np.abs(residual[sizes > 0]) / sizes[sizes > 0]).max(initial=0.0)))
        if count >= _FIRST_PROJECTIONS and progress.idle >= _PATIENCE:
            return


def _residual(form: Form, y: Array) -> tuple[Array, Array]:
    """cost + A'y, and the size of the terms in each entry."""
    squares = form.cost**2 + form.matrix.transposed(form.magnitude(y) ** 2, squared=True)
    return form.cost + form.matrix.transposed(y), np.sqrt(squares)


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
