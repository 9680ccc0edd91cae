"""Which structured engines suit a form, from its sizes and its pattern alone."""

from functools import cached_property

import numpy as np
from scipy import sparse

from subgrad.methods.conic.expansion import has_expansion
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.linear_algebra import envelope_flops
from subgrad.methods.conic.terms.singular import SingularValueCone
from subgrad.methods.registry import engine_class

# With so few variables, `alm`'s dense Newton systems cost almost nothing.
_FEW_VARIABLES = 250
# A matrix is sparse if at most this share of its entries is stored.
_SPARSE_SHARE = 0.1
# Clarabel takes no form with more entries, or with a factorisation that may cost more.
_MOST_ENTRIES, _MOST_FLOPS = 5e6, 2e10
# Clarabel's system holds a dense block for each matrix, with a line for each of its entries.
_LARGEST_CLARABEL_BLOCK = 50


class Structure:
    """Names the engine that should go first on `form`, and those that may follow it."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._orders = getattr(form.terms[-1], "orders", np.zeros(0, int))
        # Other engines than `alm` take a norm of singular values as a block of this order.
        self._doubled = [sum(t.shape) for t in form.terms if isinstance(t, SingularValueCone)]

    def favourite(self) -> str:
        if self._orders.size or self._doubled:
            return "interior_point" if self.suits_interior_point else "alm"
        matrix = self._form.matrix
        height, n = matrix.shape
        is_sparse = matrix.counts.sum() <= _SPARSE_SHARE * n * min(height, n)
        return "clarabel" if n > _FEW_VARIABLES and is_sparse and self.suits_clarabel else "alm"

    @cached_property
    def suits_interior_point(self) -> bool:
        if self._doubled or not self._orders.size:
            return False
        engine = engine_class("interior_point")
        return not engine.declines_form(self._form) and engine.affords(self._form)  # type: ignore[attr-defined]

    @cached_property
    def suits_clarabel(self) -> bool:
        matrix = self._form.matrix
        if not has_expansion(self._form) or matrix.counts.sum() > _MOST_ENTRIES:
            return False
        if max([self._orders.max(initial=0), *self._doubled]) > _LARGEST_CLARABEL_BLOCK:
            return False
        height, n = matrix.shape
        if min(height, n) ** 2 * max(height, n) <= _MOST_FLOPS:
            return True
        rows = matrix.to_csr()[matrix.counts > 1]
        blocks = [[sparse.eye_array(n), rows.T], [None, sparse.eye_array(rows.shape[0])]]
        return envelope_flops(sparse.block_array(blocks, format="csc")) <= _MOST_FLOPS
