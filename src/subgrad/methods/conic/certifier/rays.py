"""Rays: of multipliers, which prove infeasibility, and of points, along which the value falls."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.conic.certifier.criteria import PROOF_ACCURACY, is_decisive
from subgrad.methods.conic.certifier.multipliers import balanced
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import Units

_MOST_REPAIRS = 30
# Infeasibility must be proven for all points this many times further out than the present one.
_REACH = 1e5
# A row that a rough ray changes by less than this, in its units, is meant not to change.
_LEVEL = 1e-6
# On a cone's curved boundary, a relative error e can be worth this multiple of sqrt(e).
_CURVATURE = 4.0
# A ray is clearly inside a cone if it is so by this share of its terms.
_INSIDE = 1e-9
# A row has a part in a proof if its term is at least this share of the sum.
_PART = 1e-3


def farkas_proof(domain: Form, x: Array, y: Array, units: Units) -> Array | None:
    """Return multipliers near `y` that combine the constraints into one that no point meets.

    That is A'y = 0 and b'y - g*(y) > 0, for a `domain` without an objective.
    """
    u = domain.rows_at(x)
    value = domain.lagrangian(x, u, y)
    dual = balanced(domain, x, u, y, PROOF_ACCURACY, value / 2) if value > 0 else None
    if dual is None:
        return None
    terms = np.abs(domain.offset) + np.sqrt(domain.matrix.times(x * x, squared=True))
    doubt = _REACH * np.abs(dual.residual) @ (np.abs(x) + units.x)
    if (y_in_cones := domain.magnitude(dual.y) * domain.is_in_cone).any():
        offsets = np.abs(domain.offset)
        sizes = (offsets / units.u)[np.abs(dual.y) * offsets >= _PART * dual.value]
        forces = np.sqrt(domain.matrix.transposed(y_in_cones**2, squared=True))
        errors = np.abs(dual.residual) + np.finfo(float).eps * forces
        doubt += _CURVATURE * np.sqrt(errors * forces) @ units.x * sizes.max(initial=1.0)
    return dual.y if is_decisive(dual.value, np.abs(dual.y) @ terms, doubt) else None


def is_descent_ray(form: Form, dx: Array, y: Array) -> bool:
    """Whether the objective falls without limit along `dx`, once cleaned, from any feasible x.

    The fall must exceed what the rows' rounding is worth at the prices `y`.
    """
    matrix, dx = form.matrix, dx.copy()
    prices = form.weights + np.abs(y)
    for _ in range(_MOST_REPAIRS):
        sizes = np.sqrt(matrix.times(dx * dx, squared=True))
        du, slack = matrix.times(dx), PROOF_ACCURACY * sizes
        slope, blocked = form.recession(du, slack)
        terms = np.abs(form.cost) @ np.abs(dx) + prices @ sizes
        if not is_decisive(-(form.cost @ dx + slope), terms):
            return False
        if not blocked.any():
            tightened = du + _INSIDE * form.magnitude(sizes) * form.outward()
            is_grazing = form.recession(tightened, slack)[1] & form.is_in_cone
            doubt = _CURVATURE * np.sqrt(PROOF_ACCURACY) * (prices * is_grazing) @ sizes
            return is_decisive(-(form.cost @ dx + slope), terms, doubt)
        touching = (matrix.transposed(blocked.astype(float), squared=True) > 0) & (dx != 0)
        if not touching.any():
            return False
        dx[touching] = 0.0
    return False


def levelled(form: Form, dx: Array, units: Units) -> Array:
    """Return the direction nearest `dx` that leaves alone the rows which `dx` hardly changes."""
    from subgrad.methods.conic.certifier.least_norm import LeastNorm

    size = np.abs(dx / units.x).max()
    rows = form.matrix.to_csr()[np.abs(form.matrix.times(dx)) <= _LEVEL * size * units.u]
    if not rows.nnz:
        return dx
    try:
        system = LeastNorm(sparse.csr_array(rows * units.x))
    except np.linalg.LinAlgError:
        return dx
    for _ in range(2):
        dx = dx - units.x * system.solve(rows @ dx)
    return np.where(np.abs(dx) > PROOF_ACCURACY * size * units.x, dx, 0.0)
