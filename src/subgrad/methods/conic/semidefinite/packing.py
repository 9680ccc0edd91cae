"""Symmetric matrices as rows: the upper triangle by rows, off the diagonal times sqrt(2).

The scaling makes the inner product of two such vectors that of their matrices.
"""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.conic.affine import Entries
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.model import Model
from subgrad.model.spectral.pencil import Pencil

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


def semidefinite_rows(pencils: Sequence[Pencil]) -> tuple[Entries, Array, Entries]:
    """Return M, d and I for the packed matrices, one after another.

    They are M @ e + d at the stacked arguments e, and column k of I is block k's identity.
    """
    orders = np.array([pencil.order for pencil in pencils], dtype=np.intp)
    require_memory(
        8.0 * _MATRICES_PER_STEP * np.square(orders, dtype=float).sum(),
        f"a dense method on a lambda_max of order {orders.max():,}",
        "'low_rank' and 'bundle' keep a sparse block sparse",
    )
    starts, blocks = np.append(0, np.cumsum(orders * (orders + 1) // 2)), np.arange(orders.size)

    def joined(path: str) -> Array:
        return np.concatenate(list(map(attrgetter(path), pencils)))

    owner, i, j = blocks.repeat([p.rows.size for p in pencils]), joined("rows"), joined("columns")
    places, weights = starts[owner] + _place(orders[owner], i, j), np.where(i == j, 1, np.sqrt(2))
    offset = np.zeros(starts[-1])
    offset[places] = weights * joined("constant")

    matrices = [pencil.coefficients for pencil in pencils]
    lengths = np.concatenate([each.indptr[1:] - each.indptr[:-1] for each in matrices])
    first_columns = np.cumsum([0, *(each.shape[1] for each in matrices)])
    columns = joined("coefficients.indices") + first_columns[owner].repeat(lengths)
    values = joined("coefficients.data") * weights.repeat(lengths)

    owner = blocks.repeat(orders)
    k = np.arange(owner.size) - (orders.cumsum() - orders)[owner]
    identities = Entries(starts[owner] + _place(orders[owner], k, k), owner, np.ones(k.size))
    return Entries(places.repeat(lengths), columns, values), offset, identities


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


def _place(order: Indices, rows: Indices, columns: Indices) -> Indices:
    return rows * order - rows * (rows + 1) // 2 + columns
