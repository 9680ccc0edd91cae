"""A form as Clarabel's data: minimise x'Px / 2 + q'x, with b - Ax in a product of cones."""

from collections.abc import Iterator
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.expansion import Expansion
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.scaling import units_of
from subgrad.methods.conic.terms.base import Term
from subgrad.methods.conic.terms.cones import SecondOrderCones


class ClarabelProgram:
    """`data` is P, q, A, b and the cones. The form's value is `unit` times theirs plus `constant`.

    If it `is_scaled` it is in its natural units, since Clarabel's tolerances are absolute.
    """

    def __init__(self, original: Form, is_scaled: bool) -> None:
        self._expansion = expansion = Expansion(original)
        form, self._width = expansion.form, original.cost.size
        height, n = form.matrix.shape
        linear = expansion.equalities + expansion.inequalities
        self._squares = slice(linear, form.piecewise.size)
        cones = [clarabel.ZeroConeT(expansion.equalities)] * bool(expansion.equalities)
        cones += [clarabel.NonnegativeConeT(expansion.inequalities)] * bool(expansion.inequalities)
        rows = [np.arange(linear)]
        for term, span in form.parts[1:]:
            cones += _cones(term)
            rows.append(span.start + _order_of_rows(term))
        self._rows = np.concatenate(rows)

        squared, shifts = form.matrix.sparse[self._squares], form.offset[self._squares]
        weights = 1 / form.piecewise.softness[self._squares]
        diagonal, cost = weights @ squared.power(2), form.cost + (weights * shifts) @ squared
        self.constant = form.constant + float(weights @ shifts**2) / 2

        self._x_units, self._u_units, self.unit = np.ones(n), np.ones(height), 1.0
        matrix = form.matrix.sparse[self._rows]
        if is_scaled:
            units = units_of(form, np.zeros(n))
            self._x_units, self._u_units = units.x, units.u
            # Where a few variables bear all the cost, their multipliers would be far from 1.
            self.unit = max(units.objective, float(np.abs(form.cost * units.x).max(initial=0.0)))
            matrix.data *= units.x[matrix.indices]
            matrix.data /= units.u[self._rows].repeat(np.diff(matrix.indptr))
        used = np.flatnonzero(diagonal)
        diagonal = (diagonal * self._x_units**2 / self.unit)[used]
        self.data = (
            sparse.csc_matrix((diagonal, (used, used)), (n, n)),
            cost * self._x_units / self.unit,
            sparse.csc_matrix(matrix),
            -(form.offset / self._u_units)[self._rows],
            cones,
        )

    def point(self, solution: Any) -> Array:
        """Return the original form's variables."""
        return (np.array(solution.x) * self._x_units)[: self._width]

    def multipliers(self, solution: Any, is_ray: bool = False) -> Array:
        """Return the original form's multipliers."""
        form = self._expansion.form
        z = np.zeros(form.offset.size)
        z[self._rows] = np.array(solution.z) * self.unit / self._u_units[self._rows]
        if not is_ray and (softness := form.piecewise.softness[self._squares]).size:
            z[self._squares] = form.rows_at(solution.x * self._x_units)[self._squares] / softness
        return self._expansion.multipliers(z, is_ray)


def _cones(term: Term) -> Iterator[Any]:
    if isinstance(term, SecondOrderCones):
        for size in term.sizes.tolist():
            yield clarabel.SecondOrderConeT(size) if size > 1 else clarabel.NonnegativeConeT(1)
    elif hasattr(term, "orders"):
        yield from map(clarabel.PSDTriangleConeT, term.orders.tolist())
    else:
        for exponent in term.exponents.tolist():  # type: ignore[attr-defined]
            yield clarabel.PowerConeT(exponent) if exponent else clarabel.ExponentialConeT()


def _order_of_rows(term: Term) -> Indices:
    """Clarabel packs a matrix's upper triangle by columns, and we do by rows."""
    order = np.arange(term.size)
    for batch in getattr(term, "batches", ()):
        order[batch.places] = batch.places[:, np.lexsort(batch.upper)]
    return order
