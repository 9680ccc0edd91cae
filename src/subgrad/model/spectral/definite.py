"""Recognising a positive semidefinite matrix through rounding, and factorising it.

Tests are made on the matrix scaled to a unit diagonal, so that a large entry cannot hide a negative
eigenvalue among small ones.
"""

import numpy as np
from scipy import sparse

from subgrad.memory import require_memory
from subgrad.model.data import Matrix

# Asymmetry and negative eigenvalues below this, relative to the entries, are left as they are.
_DOUBLE_ROUNDING = 1e-10
# Entries may be wrong by this share, a few roundings in single precision. That moves an eigenvalue
# by at most as much times the norm of the entries' absolute values.
_SINGLE_ROUNDING = 5e-7
# Smaller diagonal entries, beside the largest, are scaled as if they were this large.
_SMALLEST_DIAGONAL = 1e-6
_SMALLEST_PIVOT = 1e-13
_LARGEST_DENSE = 300


def as_symmetric(matrix: Matrix) -> Matrix | None:
    """The matrix, made symmetric if only rounding keeps it from that; else None."""
    asymmetry, size = abs(matrix - matrix.T).max(), abs(matrix).max()
    if asymmetry <= _DOUBLE_ROUNDING * size:
        return matrix
    return (matrix + matrix.T) / 2 if asymmetry <= _SINGLE_ROUNDING * size else None


def as_semidefinite(matrix: Matrix) -> Matrix | None:
    """The symmetric matrix, made semidefinite if only rounding keeps it from that; else None."""
    diagonal = matrix.diagonal()
    floor = max(_SMALLEST_DIAGONAL * diagonal.max(), np.finfo(float).tiny ** 0.5)
    sizes = np.maximum(diagonal, floor)
    scaling = sparse.diags_array(sizes**-0.5)
    with np.errstate(over="ignore", invalid="ignore"):
        unit = scaling @ matrix @ scaling
        if _is_definite(unit, _DOUBLE_ROUNDING):
            return matrix
        allowed = _SINGLE_ROUNDING * abs(unit).sum(axis=1).max()
    # Rounding does not change a sign, so it explains no negative diagonal entry.
    if not (diagonal.min() >= 0 and np.isfinite(allowed) and _is_definite(unit, allowed)):
        return None
    if isinstance(matrix, np.ndarray):
        values, vectors = np.linalg.eigh(unit)
        deficit = vectors * np.sqrt(np.maximum(-values, 0.0)) * np.sqrt(sizes)[:, None]
        return matrix + deficit @ deficit.T
    # The nearest semidefinite matrix would be dense; raising the diagonal keeps the pattern.
    while _is_definite(unit, allowed / 2):
        allowed /= 2
    return sparse.csr_array(matrix + sparse.diags_array(allowed * sizes))


def _is_definite(unit: Matrix, shift: float) -> bool:
    shifted = unit + shift * sparse.eye_array(unit.shape[0])
    try:
        if isinstance(unit, np.ndarray):
            return bool(np.isfinite(np.linalg.cholesky(shifted)).all())
        import qdldl

        return bool((qdldl.Solver(sparse.csc_matrix(shifted)).factors()[1] > 0).all())
    except (np.linalg.LinAlgError, RuntimeError):
        return False


def square_root(matrix: Matrix) -> Matrix:
    """F with F'F equal, up to rounding, to a positive semidefinite matrix."""
    diagonal = matrix.diagonal()
    used = (diagonal > 0).nonzero()[0]
    roots = np.sqrt(diagonal[used])
    spread = sparse.csr_array((roots, used, np.arange(len(used) + 1)), (len(used), len(diagonal)))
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
    from scipy.linalg import lapack

    require_memory(3.0 * unit.nbytes, f"factorising a quadratic form of order {len(unit):,}")
    factor, pivots, rank, _ = lapack.dpstrf(unit, tol=len(unit) * 1e-15)
    return np.triu(factor[:rank])[:, pivots.argsort()]


def _sparse_root(unit: sparse.csr_array) -> sparse.csr_array:
    import qdldl

    identity = sparse.eye_array(unit.shape[0])
    for shift in (0.0, _SMALLEST_PIVOT, _DOUBLE_ROUNDING):
        try:
            lower, pivots, order = qdldl.Solver(
                sparse.csc_matrix(unit + shift * identity)
            ).factors()
        except RuntimeError:
            continue
        if pivots.min() > _SMALLEST_PIVOT / 2:
            break
    factor = sparse.diags_array(np.sqrt(np.maximum(pivots, 0.0))) @ (lower + identity).T
    return sparse.csr_array(factor)[:, np.argsort(order)]
