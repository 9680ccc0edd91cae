"""A form rewritten for interior-point methods, with linear rows, squares and cones only.

Each term adds variables t, costs and rows, all affine in its own rows u and in t. If the new rows
are E u + F t + g and the new cost holds h'u, then multipliers z of the new rows give y = h + E'z.
"""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.conic.affine import Affine
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.terms.base import Term
from subgrad.methods.conic.terms.piecewise import Piecewise


class Expansion:
    """The expanded `form` has the original's variables first.

    Its piecewise rows are `equalities` rows u == 0, then `inequalities` rows u <= 0, then squares
    of single variables. Every other term is a product of cones.
    """

    def __init__(self, original: Form) -> None:
        height, n = original.matrix.shape
        self._offset = original.offset
        self._width = height  # the affine maps here are over u, and then t
        self._zero: list[Affine] = []
        self._at_most_zero: list[Affine] = []
        self._squares: list[tuple[Affine, Array]] = []
        self._cones: list[tuple[Term, Affine]] = []
        self._costs: list[Affine] = []
        #: Which rows of the original hold at most one variable.
        self.is_single = original.matrix.counts <= 1
        for term, span in original.parts:
            term.cone_form(self, Affine.variables(span.start, term.size))

        self.equalities = sum(each.size for each in self._zero)
        self.inequalities = sum(each.size for each in self._at_most_zero)
        squares, cones = ([rows for rows, _ in self._squares], [rows for _, rows in self._cones])
        rows = Affine.stack(
            [Affine(np.zeros(0)), *self._zero, *self._at_most_zero, *squares, *cones]
        )
        costs = Affine.stack([Affine(np.zeros(0)), *self._costs])
        cost = np.bincount(costs.entries.columns, costs.entries.values, self._width).astype(float)
        self._slopes = cost[:height]
        is_old = rows.entries.columns < height
        self._mixing = rows.entries.where(is_old).to_csr((rows.size, height))
        shape = (rows.size, n + self._width - height)
        old = self._mixing @ original.matrix.to_csr()
        matrix = sparse.csr_array((old.data, old.indices, old.indptr), shape)
        if self._width > height:
            matrix += rows.entries.where(~is_old).shifted(columns=n - height).to_csr(shape)
        self.form = Form(
            np.concatenate(
                [original.cost + original.matrix.transposed(self._slopes), cost[height:]]
            ),
            original.constant + float(self._slopes @ original.offset + costs.offset.sum()),
            Matrix(matrix, []),
            rows.offset + self._mixing @ original.offset,
            (self._piecewise(), *(term for term, _ in self._cones)),
        )

    def multipliers(self, z: Array, is_ray: bool = False) -> Array:
        """Return the original's multipliers. A ray of them, as in Farkas's lemma, ignores costs."""
        return z @ self._mixing + (0.0 if is_ray else self._slopes)

    def offset_of(self, u: Affine) -> Array:
        """Return the constant terms of some of the original's rows."""
        return u.entries.dot(self._offset, u.size)

    def variables(self, size: int) -> Affine:
        """Return new variables."""
        self._width += size
        return Affine.variables(self._width - size, size)

    def minimise(self, rows: Affine) -> None:
        """Add the sum of the rows to the objective."""
        self._costs.append(rows)

    def minimise_squares(self, rows: Affine, softness: Array) -> None:
        """Add sum(rows**2 / (2 softness)) to the objective. Each row holds one variable."""
        self._squares.append((rows, softness))

    def require_zero(self, rows: Affine) -> None:
        self._zero.append(rows)

    def require_at_most_zero(self, rows: Affine) -> None:
        self._at_most_zero.append(rows)

    def require_cones(self, cones: Term, rows: Affine) -> None:
        """Require that -rows lies in the cones."""
        self._cones.append((cones, rows))

    def _piecewise(self) -> Piecewise:
        linear = self.equalities + self.inequalities
        softness = np.concatenate([np.zeros(linear), *(each for _, each in self._squares)])
        low = np.full(softness.size, -np.inf)
        low[self.equalities : linear] = 0.0
        return Piecewise(low, np.full(softness.size, np.inf), softness)


def has_expansion(form: Form) -> bool:
    """Whether every term has a cone form, and the matrix can be written out."""
    return all(term.has_cone_form for term in form.terms) and not form.matrix.operators


def is_linear(form: Form) -> bool:
    """Whether the form can be written as a linear program."""
    if not has_expansion(form) or form.piecewise.softness.any() or form.is_in_cone.any():
        return False
    expanded = form if len(form.terms) == 1 else Expansion(form).form
    return len(expanded.terms) == 1 and not expanded.piecewise.softness.any()
