"""The form whose central path is followed: the given one, its expansion, or the dual of either."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.expansion import Expansion
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.conic.terms.cones import SecondOrderCones
from subgrad.methods.conic.terms.piecewise import Piecewise
from subgrad.methods.interior_point.dual import DualForm, pivots
from subgrad.methods.interior_point.hkm.path import is_matrix_inequality
from subgrad.methods.interior_point.sparse import has_sparse_system
from subgrad.methods.interior_point.steps import equality_rows

NATIVE_TERMS = (Piecewise, SecondOrderCones, Semidefinite)
_LARGEST_SYSTEM = 6000


class Route:
    """Leads from a form to the `form` with the cheapest Newton system, and back.

    It `is_quick` if `HkmPath` takes that form.
    """

    def __init__(self, form: Form) -> None:
        self._width = form.cost.size
        self._expansion = None if _is_native(form) else Expansion(form)
        self._primal = form = self._expansion.form if self._expansion else form
        primal_order, dual_order = _system_orders(form)
        is_dual = 2 * dual_order < primal_order or dual_order <= _LARGEST_SYSTEM < primal_order
        is_sparse = has_sparse_system(form)
        self._dual = DualForm(form) if is_dual and not is_sparse else None
        self.form = self._dual.form if self._dual else form
        #: The given form's objective is this times that of `form`.
        self.sense = -1 if self._dual else 1
        self.is_quick = is_matrix_inequality(self.form) and not is_sparse

    def forth(self, x: Array, y: Array | None) -> tuple[Array, Array | None]:
        if self._expansion:
            x, y = np.pad(x, (0, self._primal.cost.size - self._width)), None
        return self._dual.from_primal(x, y) if self._dual else (x, y)

    def back(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = self._dual.to_primal(x, y) if self._dual else (x, y)
        return x[: self._width], self._expansion.multipliers(y) if self._expansion else y


def is_affordable(form: Form) -> bool:
    return min(_system_orders(form)) <= _LARGEST_SYSTEM or has_sparse_system(form)


def _is_native(form: Form) -> bool:
    return all(isinstance(term, NATIVE_TERMS) for term in form.terms)


def _system_orders(form: Form) -> tuple[int, int]:
    """The orders of the Newton systems of the form and of its dual."""
    rows, variables = form.matrix.shape
    order = variables + equality_rows(form).size
    # The dual has a variable for each row that no variable fills.
    if not (_is_native(form) and isinstance(form.terms[-1], Semidefinite)) or rows > 2 * order:
        return order, order
    count = pivots(form)[0].size
    # A dual without variables is of no use.
    return order, rows + variables - 2 * count if count < rows else order
