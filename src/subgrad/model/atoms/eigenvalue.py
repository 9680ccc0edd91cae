"""The largest eigenvalue of an affine matrix function."""

from collections.abc import Callable, Iterable
from typing import Any

from subgrad.arrays import Array
from subgrad.model.atoms.base import HostAtom
from subgrad.model.expression import Expression, as_expression
from subgrad.model.spectral.matrices import checked_pencil
from subgrad.model.spectral.pencil import Pencil


class LambdaMax(HostAtom):
    """The largest eigenvalue of `pencil` at an affine argument."""

    name = "lambda_max"

    def __init__(self, pencil: Pencil, e: Expression) -> None:
        super().__init__(e)
        self.pencil = pencil

    def data(self) -> Iterable[Any]:
        pencil, matrix = self.pencil, self.pencil.coefficients
        pattern = (pencil.order, pencil.rows, pencil.columns, matrix.indptr, matrix.indices)
        return (*pattern, pencil.constant, matrix.data)

    def value(self, z: Array) -> float:
        from subgrad.model.spectral.top import safe_top_value

        return safe_top_value(self.pencil, self.pencil.entries(z))

    def function(self) -> Callable[[Array], tuple[float, Array]]:
        from subgrad.model.spectral.top import TopEigenpair

        pencil, top = self.pencil, TopEigenpair(self.pencil)

        def value_and_subgradient(z: Array) -> tuple[float, Array]:
            value, vector = top(pencil.entries(z))
            return value, pencil.adjoint(vector[pencil.rows] * vector[pencil.columns])

        return value_and_subgradient


def lambda_max(C: Any, B: Any, e: Any) -> Expression:
    """The largest eigenvalue of ``C + e[0] * B[0] + e[1] * B[1] + ...``.

    ``lambda_max(C, B, e) <= 0`` says that this matrix is negative semidefinite.

    Parameters
    ----------
    C : array or sparse matrix of shape (n, n)
        Symmetric.
    B : sequence of m matrices, array of shape (m, n, n), or sparse matrix of shape (m, n * n)
        Symmetric matrices, each dense or sparse. In the last form row j is ``B[j]`` flattened,
        which is the cheap way to pass thousands of them.
    e : Expression of shape (m,)
        Affine.

    Raises
    ------
    ModelError
        If a matrix is not symmetric, has the wrong shape, or holds NaN or inf.
    """
    e = as_expression(e)
    return LambdaMax(checked_pencil(C, B, e.size), e).expression()
