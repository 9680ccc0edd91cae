"""A quadratic form as a sum of squares."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from subgrad.memory import require_memory
from subgrad.methods.conic.affine import Entries
from subgrad.model.data import Matrix

_LARGEST_DENSE = 300
# With a unit diagonal, a pivot below this is rounding error.
_ROUNDING = 1e-13


def square_root(matrix: Matrix) -> Matrix:
    """Return F with F'F equal, up to rounding, to a positive semidefinite matrix."""
    diagonal = matrix.diagonal()
    used = (diagonal > 0).nonzero()[0]
    roots = np.sqrt(diagonal[used])
    spread = Entries(np.arange(len(used)), used, roots).to_csr((len(used), len(diagonal)))
    if not len(used) or (matrix != 0).sum() == len(used):
        return spread
    shrink = sparse.diags_array(1 / roots)
    unit = shrink @ matrix[used][:, used] @ shrink
    if isinstance(unit, np.ndarray):
        return np.ascontiguousarray(_dense_root(unit) @ spread)
    if len(used) <= _LARGEST_DENSE:
        return sparse.csr_array(_dense_root(unit.toarray())) @ spread
    return _sparse_root(unit) @ spread


def _dense_root(unit: np.ndarray) -> np.ndarray:
    require_memory(3.0 * unit.nbytes, f"factorising a quadratic form of order {len(unit):,}")
    factor, pivots, rank, _ = lapack.dpstrf(unit, tol=len(unit) * 1e-15)
    return np.triu(factor[:rank])[:, pivots.argsort()]


def _sparse_root(unit: sparse.csr_array) -> sparse.csr_array:
    import qdldl

    identity = sparse.eye_array(unit.shape[0])
    for shift in (0.0, _ROUNDING, 1e-10):
        try:
            lower, pivots, order = qdldl.Solver(
                sparse.csc_matrix(unit + shift * identity)
            ).factors()
        except RuntimeError:
            continue
        if pivots.min() > _ROUNDING / 2:
            break
    factor = sparse.diags_array(np.sqrt(np.maximum(pivots, 0.0))) @ (lower + identity).T
    return sparse.csr_array(factor)[:, np.argsort(order)]
