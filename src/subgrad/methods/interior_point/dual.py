"""The dual of a form whose variables are mostly the entries of its matrices.

A matrix variable of order n with m constraints has a Newton system of order n**2 / 2, and its dual
one of order m. A variable that fills one entry of one block is a *pivot*: the dual equation of its
column gives that entry's multiplier. The other multipliers z are the dual form's variables.
"""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.terms.piecewise import Piecewise


def pivots(form: Form) -> tuple[Indices, Indices]:
    """Return the pivots' rows and columns. The form's last term holds its matrices."""
    span = form.parts[-1][1]
    blocks = form.matrix.to_csr()[span].tocoo()
    row, column = (index[blocks.data != 0] for index in blocks.coords)
    is_alone = np.bincount(column)[column] == 1
    rows, first = np.unique(row[is_alone], return_index=True)
    return rows + span.start, column[is_alone][first]


class DualForm:
    """`form` minimises the negated dual function over y = origin + basis @ z."""

    def __init__(self, primal: Form) -> None:
        self._primal, term = primal, primal.piecewise
        whole = primal.matrix.to_csr()
        self._rows, self._columns = rows, columns = pivots(primal)
        self._other_rows = np.setdiff1d(np.arange(whole.shape[0]), rows)
        self._other_columns = np.setdiff1d(np.arange(whole.shape[1]), columns)
        self._pivots = whole[rows, columns]

        solved = sparse.csr_array((-1 / self._pivots, (rows, columns)), shape=whole.shape)
        free = sparse.eye_array(whole.shape[0], format="csc")[:, self._other_rows]
        self._origin = solved @ primal.cost
        self._basis = sparse.csr_array(free + solved @ (whole.T @ free))

        # The dual form's rows are picked from y, after the equations of the other columns.
        below, above = np.flatnonzero(np.isfinite(term.low)), np.flatnonzero(np.isfinite(term.high))
        soft, conic = np.flatnonzero(term.softness), np.arange(term.size, whole.shape[0])
        picked = [below, above, soft, conic]
        counts = [self._other_columns.size, *map(len, picked)]
        self._picked = np.concatenate(picked)
        self._signs = np.repeat([-1.0, 1.0, 1.0, -1.0], counts[1:])
        entries = (self._signs, (np.arange(self._picked.size), self._picked))
        picking = sparse.csr_array(entries, shape=(self._picked.size, whole.shape[0]))
        of_y = sparse.vstack([whole[:, self._other_columns].T, picking], format="csr")
        ends = [primal.cost[self._other_columns], term.low[below], -term.high[above]]
        offset = np.concatenate([*ends, np.zeros(soft.size + conic.size)]) + of_y @ self._origin
        low = np.repeat([-np.inf, 0.0, 0.0, -np.inf], counts[:-1])
        softness = np.concatenate([np.zeros(sum(counts[:3])), 1 / term.softness[soft]])
        terms = (Piecewise(low, np.full(low.size, np.inf), softness), *primal.terms[1:])
        matrix = Matrix(sparse.csr_array(of_y @ self._basis), [])
        constant = -primal.constant - float(primal.offset @ self._origin)
        self.form = Form(-(primal.offset @ self._basis), constant, matrix, offset, terms)

    def from_primal(self, x: Array, y: Array | None) -> tuple[Array, Array | None]:
        """Return the dual form's variables and multipliers. Without y there is nothing to carry."""
        if y is None:
            return np.zeros(self._other_rows.size), None
        # A slack outside its cone would be a multiplier outside its own; `begin` moves it in.
        slacks = self._signs * self._primal.rows_at(x)[self._picked]
        return y[self._other_rows], np.concatenate([-x[self._other_columns], slacks])

    def to_primal(self, z: Array, multipliers: Array) -> tuple[Array, Array]:
        """Return the primal form's variables and multipliers."""
        x = np.zeros(self._primal.cost.size)
        x[self._other_columns] = -multipliers[: self._other_columns.size]
        # The matrices' rows come last in both forms.
        slacks = multipliers[self._rows - self._origin.size]
        x[self._columns] = -(slacks + self._primal.rows_at(x)[self._rows]) / self._pivots
        return x, self._origin + self._basis @ z
