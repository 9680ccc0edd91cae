"""Repairing a point whose linear rows hold only beside the size of the whole vector."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.conic.certifier.least_norm import LeastNorm
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import Units

_MOST_PROJECTIONS = 5


def nearer_points(form: Form, x: Array, units: Units) -> Iterator[Array]:
    """Yield points near x that meet the linear constraints ever better, each by a factorisation.

    Each takes the least change of x and of the slacks that removes the violations. A change costs
    more the less room its variable or slack has, so that bounds and other rows keep holding.
    """
    term = form.piecewise
    is_linear = np.zeros(form.offset.size, bool)
    is_linear[: term.size] = np.isinf(term.high) & (term.softness == 0)
    single = form.matrix.singletons
    single = single.where(is_linear[single.rows])
    ends, is_fixed = -form.offset[single.rows] / single.values, np.isinf(term.low[single.rows])
    lower, upper = np.full(x.size, -np.inf), np.full(x.size, np.inf)
    below, above = (single.values < 0) | is_fixed, (single.values > 0) | is_fixed
    np.maximum.at(lower, single.columns[below], ends[below])
    np.minimum.at(upper, single.columns[above], ends[above])
    is_linear[single.rows] = False
    rows = np.flatnonzero(is_linear)
    matrix, is_equality = form.matrix.to_csr()[rows], np.isinf(term.low[rows])
    x = np.clip(x, lower, upper)
    if not rows.size:
        yield x
        return
    for _ in range(_MOST_PROJECTIONS):
        u = form.rows_at(x)[rows]
        slack = np.where(is_equality, 0.0, np.maximum(-u, 0.0))
        room = np.minimum(np.minimum(x - lower, upper - x), np.abs(x) + units.x)
        weights = np.sqrt(np.maximum(room, 0.0) * units.x)
        of_slacks = sparse.diags_array(np.sqrt(slack * units.u[rows]))
        try:
            system = LeastNorm(sparse.hstack([matrix * weights, of_slacks], format="csr"))
        except np.linalg.LinAlgError:
            return
        x = np.clip(x - weights * system.solve(u + slack)[: x.size], lower, upper)
        yield x
