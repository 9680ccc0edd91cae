"""The Newton system of many small blocks that share few variables, by a sparse LDL'."""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.linear_algebra import envelope_flops
from subgrad.methods.conic.semidefinite.term import Semidefinite
from subgrad.methods.conic.terms.cones import SecondOrderCones
from subgrad.methods.interior_point.newton import NewtonMatrix

_ALWAYS_DENSE = 500
_MOST_ENTRIES, _MOST_FLOPS = 5e6, 2e9
# The factorisation does not pivot, so the equalities need a shift that is well above rounding.
_SHIFT, _ROW_SHIFT = 1e-13, 1e-9


def has_sparse_system(form: Form) -> bool:
    """Whether a sparse factorisation is affordable, and quicker than a dense one."""
    height, n = form.matrix.shape
    if n <= _ALWAYS_DENSE:
        return False
    # H joins any two variables that share a row or a cone.
    is_first = np.zeros(height, bool)
    is_first[: form.piecewise.size] = True
    for term, rows in form.parts:
        if isinstance(term, SecondOrderCones | Semidefinite):
            is_first[rows.start + term.heads] = True
    groups = is_first.cumsum() - 1
    members = sparse.csr_array((np.ones(height), (groups, np.arange(height))))
    members = members @ abs(form.matrix.to_csr())
    if np.square(np.diff(members.indptr), dtype=float).sum() > min(_MOST_ENTRIES, n * n / 10):
        return False
    flops = envelope_flops(members.T @ members + sparse.eye_array(n))
    return flops <= min(_MOST_FLOPS, n**3 / 100)


class SparseMatrix(NewtonMatrix):
    def clear(self) -> None:
        self._matrix = sparse.csr_array((self._x_units.size,) * 2)

    def add_rows(self, rows: sparse.csr_array, weights: Array) -> None:
        self._matrix += rows.T @ (rows * weights[:, None])

    def add_blocks(self, columns: Indices, blocks: Array) -> None:
        places = tuple(map(np.ravel, np.broadcast_arrays(columns[:, :, None], columns[:, None, :])))
        self._matrix += sparse.csr_array((blocks.ravel(), places), shape=self._matrix.shape)

    def factorise(self) -> None:
        import qdldl

        self._equilibrate(self._matrix.diagonal())
        matrix = self._matrix * self._scales * self._scales[:, None]
        self._rows = rows = self._equalities * self._scales * self._row_scales[:, None]
        # Adding E'E changes no solution, and makes H definite if the system is regular.
        matrix += rows.T @ rows + _SHIFT * sparse.eye_array(rows.shape[1])
        whole = sparse.block_array(
            [[matrix, rows.T], [None, -_ROW_SHIFT * sparse.eye_array(rows.shape[0])]]
        )
        try:
            self._factor = qdldl.Solver(sparse.csc_matrix(sparse.triu(whole)), upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError from error

    def solve(self, right: Array) -> Array:
        scales = np.concatenate([self._scales, self._row_scales])
        scaled, n = scales * right, self._scales.size
        scaled[:n] += scaled[n:] @ self._rows
        return scales * self._factor.solve(scaled)
