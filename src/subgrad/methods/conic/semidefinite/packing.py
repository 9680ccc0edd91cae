"""Symmetric matrices as rows: the upper triangle by rows, off the diagonal times sqrt(2).

The scaling makes the inner product of two such vectors that of their matrices.
"""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.model import Model

# The matrices of a block's order that one Newton step holds, in the term and in the method.
_MATRICES_PER_STEP = 50
# Beyond the first order `bundle` is quicker if the variables are few, and beyond the second anyway.
_LARGE_ORDER, _HUGE_ORDER, _FEW_VARIABLES = 700, 2500, 50


def are_moderate(model: Model) -> bool:
    """Whether full eigendecompositions of the model's blocks are worth their cost."""
    order = max(atom.pencil.order for atom in model.atoms if isinstance(atom, LambdaMax))
    return order <= (_LARGE_ORDER if model.variable.size <= _FEW_VARIABLES else _HUGE_ORDER)


def packed_size(order: int) -> int:
    return order * (order + 1) // 2


def semidefinite_rows(atom: LambdaMax) -> tuple[sparse.csr_array, Array, Array]:
    """Return M and d such that M @ e + d packs the atom's matrix, and the packed identity."""
    pencil, order = atom.pencil, atom.pencil.order
    require_memory(
        8.0 * _MATRICES_PER_STEP * order**2,
        f"method 'alm' on a lambda_max of order {order:,}",
        "'low_rank' and 'bundle' keep a sparse block sparse",
    )
    size = packed_size(order)
    places, weights = _place(order, pencil.rows, pencil.columns), np.sqrt(pencil.multiplicity)
    offset, identity = np.zeros(size), np.zeros(size)
    offset[places] = weights * pencil.constant
    identity[_place(order, np.arange(order), np.arange(order))] = 1.0
    # The pattern is sorted by rows, so its entries only have to be spread out.
    given = pencil.coefficients
    lengths = np.diff(given.indptr)
    indptr = np.zeros(size + 1, dtype=given.indptr.dtype)
    indptr[places + 1] = lengths
    parts = (given.data * np.repeat(weights, lengths), given.indices.copy(), indptr.cumsum())
    return sparse.csr_array(parts, shape=(size, given.shape[1])), offset, identity


class Batch:
    """The blocks of one order, which NumPy treats as one stack of matrices.

    Attributes
    ----------
    places : ndarray, shape (count, order * (order + 1) / 2)
        Each block's rows in the term.
    upper : tuple of two ndarrays
        The row and column in the matrix of each of a block's rows.
    """

    def __init__(self, order: int, starts: Indices) -> None:
        self.order, self.count = order, len(starts)
        self.places = starts[:, None] + np.arange(packed_size(order))
        self.upper = rows, columns = np.triu_indices(order)
        self.weights = np.where(rows == columns, 1.0, np.sqrt(2.0))
        self._flat = rows * order + columns
        within = np.empty((order, order), dtype=np.intp)
        within[rows, columns] = within[columns, rows] = np.arange(rows.size)
        self._square_places = starts[:, None, None] + within
        self._inverse_weights = 1 / self.weights[within]

    def spread(self, vector: Array) -> Array:
        """Return the blocks' rows of `vector` at their places in the matrices, unscaled."""
        return vector.take(self._square_places)

    def triangles(self, matrices: Array) -> Array:
        """Return the upper triangle of each matrix, unscaled."""
        return matrices.reshape(self.count, -1).take(self._flat, axis=1)

    def unpack(self, vector: Array) -> Array:
        return self.spread(vector) * self._inverse_weights

    def pack(self, matrices: Array, out: Array) -> None:
        out[self.places] = self.triangles(matrices) * self.weights


def _place(order: int, rows: Indices, columns: Indices) -> Indices:
    return rows * order - rows * (rows + 1) // 2 + columns
