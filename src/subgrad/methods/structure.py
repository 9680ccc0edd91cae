"""Which structured engine suits a form, from its sizes and its pattern alone.

The thresholds come from the models of `benchmarks/choice.py`.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from subgrad.methods.conic.expansion import has_expansion, is_linear
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.linear_algebra import front_heights
from subgrad.methods.conic.terms.singular import SingularValueCone

# Constraints that store this share of their entries are dense, and `alm` multiplies them by BLAS.
_DENSE_SHARE = 0.25
# Data is tall if it has this many rows for each variable, and the variables are this few.
_TALL, _FEW_VARIABLES = 3, 1000
# With rows this long any factor is full, so the variables may be as many as `alm` keeps dense.
_LONG_ROW, _DENSE_VARIABLES = 20, 4000
# Losses of this many variables each are a fit to sparse data, where conjugate gradients do well.
_DATA_ROW = 8
# A factorisation whose fronts are this narrow is cheap. Beyond the second it may not fit in memory.
_NARROW_FRONT, _WIDEST_FRONT = 2000, 15_000
_MOST_ENTRIES = 10**7
# The entries that Clarabel's factor may have: always, as a multiple of the form's entries, and for
# a linear program.
_SMALL_FACTOR, _MODEST_FILL, _LINEAR_FACTOR = 5e6, 30, 3e7
#: Once `alm` has given up, a factor of up to this many entries is still worth trying.
LARGEST_FACTOR = 1e8
# Clarabel's system holds a dense block for each matrix, with a line for each of its entries.
_LARGEST_CLARABEL_BLOCK = 50

# The simplex method's steps grow with the rows, and an interior-point method's do not. Up to these
# rows and entries it is still the quicker, unless it needs far more steps than is usual.
_SIMPLEX_ROWS, _SIMPLEX_ENTRIES, _SIMPLEX_STEPS_A_ROW = 2500, 50_000, 5


class Structure:
    """What `auto` needs to know of a form."""

    def __init__(self, form: Form) -> None:
        self._form, counts = form, form.matrix.counts
        self._orders = getattr(form.terms[-1], "orders", np.zeros(0, int))
        # Other engines than `alm` take a norm of singular values as a block of this order.
        self._doubled = [sum(t.shape) for t in form.terms if isinstance(t, SingularValueCone)]
        self._is_coupling = counts > 1  # a row of one variable adds nothing to a factorisation
        self._height, self._width = int(self._is_coupling.sum()), form.cost.size
        self._entries = int(counts @ self._is_coupling)

    def favourite(self) -> str:
        """The engine that is likely to be quickest."""
        if self._orders.size or self._doubled:
            return "interior_point" if self.suits_interior_point else "alm"
        is_dense = self._entries >= _DENSE_SHARE * self._height * self._width
        if is_dense or self._is_tall or self._is_large_fit or not self.suits_clarabel:
            return "alm"
        return "clarabel"

    @property
    def simplex_steps(self) -> int:
        """How many steps HiGHS gets before Clarabel; none if it is likely to be slower."""
        is_small = self._height <= _SIMPLEX_ROWS and self._entries <= _SIMPLEX_ENTRIES
        suits = is_small and is_linear(self._form)
        return suits * (_SIMPLEX_ROWS + _SIMPLEX_STEPS_A_ROW * self._height)

    @property
    def cheap_factor(self) -> float:
        """The most entries in a factor with which Clarabel stays the favourite."""
        if min(self._height, self._width) <= _NARROW_FRONT or self._front <= _NARROW_FRONT:
            return LARGEST_FACTOR
        # Conjugate gradients are the alternative, and they need curvature to do well.
        term = self._form.piecewise
        is_flat = len(self._form.terms) == 1 and not term.softness.any()
        return _LINEAR_FACTOR if is_flat else max(_SMALL_FACTOR, _MODEST_FILL * self._entries)

    @cached_property
    def suits_interior_point(self) -> bool:
        if self._doubled or not self._orders.size:
            return False
        from subgrad.methods.interior_point.engine import InteriorPoint

        return not InteriorPoint.declines_form(self._form) and InteriorPoint.affords(self._form)

    @cached_property
    def suits_clarabel(self) -> bool:
        """Whether Clarabel takes the form, and can be asked for the size of its factor."""
        if not has_expansion(self._form) or self._entries > _MOST_ENTRIES:
            return False
        if max([self._orders.max(initial=0), *self._doubled]) > _LARGEST_CLARABEL_BLOCK:
            return False
        return min(self._height, self._width) <= _WIDEST_FRONT or self._front <= _WIDEST_FRONT

    @property
    def _is_tall(self) -> bool:
        has_long_rows = self._entries >= _LONG_ROW * self._height
        most = _DENSE_VARIABLES if has_long_rows else _FEW_VARIABLES
        return self._height >= _TALL * self._width and self._width <= most

    @property
    def _is_large_fit(self) -> bool:
        lengths = self._form.matrix.counts[self._is_coupling & (self._form.weights > 0)]
        is_fit = 2 * lengths.sum() > self._entries and np.median(lengths) >= _DATA_ROW
        is_large = min(self._height, self._width) > _NARROW_FRONT
        return bool(is_fit and is_large and self._front > _NARROW_FRONT)

    @cached_property
    def _front(self) -> float:
        rows = self._form.matrix.to_csr()[self._is_coupling]
        blocks = [[sparse.eye_array(self._width), rows.T], [rows, sparse.eye_array(self._height)]]
        return float(front_heights(sparse.block_array(blocks, format="csr")).max())
