"""A piecewise linear form as HiGHS's data.

The largest y u over low ≤ y ≤ high is the least high·p − low·q over u = p − q with p, q ≥ 0. So
each row of the form is one row of the program, and y is its multiplier.
"""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.expansion import Expansion
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import units_of
from subgrad.methods.highs.library import LinearData


class HighsProgram:
    """`data` has the form's variables first. If it `is_scaled` it is in its natural units."""

    def __init__(
        self, original: Form, is_scaled: bool = False, whole: Indices | None = None
    ) -> None:
        self._expansion = Expansion(original) if len(original.terms) > 1 else None
        form = original if self._expansion is None else self._expansion.form
        (height, n), self._width = form.matrix.shape, original.cost.size
        self._x_units, self._u_units, self._unit = np.ones(n), np.ones(height), 1.0
        matrix = form.matrix.to_csr()
        if is_scaled:
            units = units_of(form, np.zeros(n))
            self._x_units, self._u_units, self._unit = units.x, units.u, units.objective
            matrix = sparse.diags_array(1 / units.u) @ matrix @ sparse.diags_array(units.x)
        low, high = form.piecewise.low, form.piecewise.high
        # A part that costs nothing is the row's own slack.
        p, q = (np.flatnonzero(np.isfinite(each) & (each != 0)) for each in (high, low))
        parts, signs = np.concatenate([p, q]), np.repeat([-1.0, 1.0], [p.size, q.size])
        slacks = sparse.csr_array((signs, (parts, np.arange(parts.size))), (height, parts.size))
        prices = np.concatenate([high[p], -low[q]]) * self._u_units[parts]
        level, integer = -form.offset / self._u_units, np.zeros(n + parts.size, bool)
        integer[[] if whole is None else whole] = True
        self.data = LinearData(
            np.concatenate([form.cost * self._x_units, prices]) / self._unit,
            form.constant / self._unit,
            sparse.hstack([matrix, slacks], format="csr") if parts.size else matrix,
            np.where(low == 0, -np.inf, level),
            np.where(high == 0, np.inf, level),
            np.repeat([-np.inf, 0.0], [n, parts.size]),
            np.full(integer.size, np.inf),
            integer,
        )

    def point(self, x: Array) -> Array:
        """Return the original form's variables."""
        return x[: self._width] * self._x_units[: self._width]

    def multipliers(self, row_duals: Array, is_ray: bool = False) -> Array:
        """Return the original form's multipliers."""
        y = -row_duals * self._unit / self._u_units
        return y if self._expansion is None else self._expansion.multipliers(y, is_ray)
