"""Matrix-free linear maps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import HostAtom, Linearisation, printed, require_composable
from subgrad.model.curvature import Curvature, Monotonicity
from subgrad.model.expression import Expression, as_expression


class Operator(HostAtom):
    """A LinearOperator, `operator`, applied to an affine argument."""

    name = "affine with a LinearOperator"
    curvature = Curvature.AFFINE

    def __init__(self, operator: Any, e: Expression) -> None:
        super().__init__(e)
        self.operator = operator
        self.shape = (int(operator.shape[0]),)

    def function(self) -> Callable[[Array], Any]:
        return self.operator.matvec

    def unpack(self, answer: Any) -> Linearisation:
        return Linearisation(np.array(answer, dtype=np.float64).reshape(-1), self.operator)


@printed
def affine(M: Any, e: Any) -> Expression:
    """``M @ e``, also for a matrix that is known only by its products.

    Parameters
    ----------
    M : array, sparse matrix, data frame or LinearOperator
        A SciPy LinearOperator needs `matvec` and `rmatvec`.
    e : Expression
        An affine vector, if `M` is a LinearOperator.

    Returns
    -------
    Expression
        The product.
    """
    e = as_expression(e)
    if not hasattr(M, "matvec"):
        return e.__rmatmul__(M)
    if M.shape[1] != e.size or e.ndim == 2:
        raise ModelError(
            f"cannot multiply an operator of shape {M.shape} and an expression of shape {e.shape}"
        )
    if np.dtype(M.dtype).kind == "c":
        raise ModelError("the LinearOperator must be real, not complex")
    _check_adjoint(M)
    require_composable("affine", Curvature.AFFINE, Monotonicity.NONE, e)
    # The constant stays visible, since it sets the tolerance of a constraint's rows.
    linear = Operator(M, e - e.offset).expression()
    return linear + np.reshape(M.matvec(e.offset.copy()), -1)


def _check_adjoint(operator: Any) -> None:
    """A wrong rmatvec gives wrong subgradients, and so a wrong certificate."""
    generator = np.random.default_rng(0)
    left, right = (generator.standard_normal(length) for length in operator.shape)
    image = np.array(operator.matvec(right.copy())).reshape(-1)
    try:
        preimage = np.reshape(operator.rmatvec(left.copy()), -1)
    except NotImplementedError:
        raise ModelError("the LinearOperator needs rmatvec, its transposed product") from None
    if not (np.isfinite(image).all() and np.isfinite(preimage).all()):
        raise ModelError("the LinearOperator returns NaN or inf")
    size = np.linalg.norm(image) + np.linalg.norm(preimage)
    if abs(left @ image - preimage @ right) > 1e-4 * size:
        raise ModelError("the LinearOperator's rmatvec is not the transpose of its matvec")
