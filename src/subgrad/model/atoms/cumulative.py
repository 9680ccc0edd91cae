"""Running totals."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.model.atoms.base import ConeBuilder, HostAtom, printed
from subgrad.model.curvature import Curvature, Monotonicity
from subgrad.model.expression import Expression, as_expression
from subgrad.model.indexing import checked_axis

# Up to this length the totals are a triangular matrix, whose entries grow with its square.
_LONGEST_WRITTEN = 64


class CumulativeSum(HostAtom):
    """The running totals down the columns of a matrix."""

    name = "cumsum"
    curvature = Curvature.AFFINE
    monotonicity = Monotonicity.INCREASING

    def __init__(self, e: Expression) -> None:
        super().__init__(e)
        self.shape = e.shape

    def data(self) -> Iterable[Any]:
        return (self.shape,)

    def function(self) -> Callable[[Array], Any]:
        from scipy.sparse.linalg import LinearOperator

        size, shape = self.size, self.shape
        jacobian = LinearOperator(
            (size, size),
            matvec=lambda z: z.reshape(shape).cumsum(axis=0).reshape(-1),
            rmatvec=lambda w: w.reshape(shape)[::-1].cumsum(axis=0)[::-1].reshape(-1),
            dtype=np.float64,
        )
        return lambda z: (jacobian.matvec(z), jacobian)

    def cone_form(self, cones: ConeBuilder) -> Expression:
        totals = cones.variable(self.expression())
        steps = sparse.eye_array(self.size) - sparse.eye_array(self.size, k=-self.shape[1])
        cones.zero(steps @ totals - cones.affine(self.args[0]))
        return totals


@printed
def cumsum(e: Any, axis: int | None = 0) -> Expression:
    """The running totals.

    Parameters
    ----------
    e : Expression
    axis : int or None
        0 runs down each column, 1 along each row, and None over all entries, row by row.

    Returns
    -------
    Expression
        Of the curvature and the shape of `e`; a vector if `axis` is None.
    """
    e = as_expression(e)
    if axis is None or not e.ndim:
        e, axis = e.shaped((e.size,)), axis or 0
    axis = checked_axis(axis, e.shape)
    matrix = e if e.ndim == 2 else e.shaped((e.size, 1))
    if e.shape[axis] <= _LONGEST_WRITTEN:
        return matrix.mapped_along(np.tri(e.shape[axis]), axis).shaped(e.shape)
    # The constant stays outside, where it sets the tolerance of a constraint's rows.
    linear = Expression(e.blocks, np.zeros(e.size), e.curvature, matrix.shape)
    totals = CumulativeSum(linear.T).expression().T if axis else CumulativeSum(linear).expression()
    offset = e.offset.reshape(e.shape).cumsum(axis).reshape(-1)
    return Expression(totals.blocks, offset, e.curvature, e.shape, e.sign)
