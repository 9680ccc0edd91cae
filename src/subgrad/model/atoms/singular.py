"""Norms of the singular values of a matrix."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import HostAtom, printed
from subgrad.model.curvature import Sign
from subgrad.model.expression import Expression


class SingularValueNorm(HostAtom):
    """The sum of the `count` largest singular values of an affine matrix U diag(s) Vᵀ.

    The first `count` columns of U and V give the subgradient U₁V₁ᵀ (Watson 1992).
    """

    sign = Sign.NONNEGATIVE
    count: int | None

    def __init__(self, e: Any) -> None:
        super().__init__(e)
        (e,) = self.args
        if e.ndim != 2:
            raise ModelError(f"{self.name} needs a matrix, and {e} has shape {e.shape}")

    def data(self) -> Iterable[Any]:
        return (self.args[0].shape,)

    def value(self, z: Array) -> float:
        if not np.isfinite(z).all():
            return np.nan
        values = np.linalg.svd(z.reshape(self.args[0].shape), compute_uv=False)
        return float(values[: self.count].sum())

    def function(self) -> Callable[[Array], tuple[float, Array]]:
        return self._value_and_subgradient

    def _value_and_subgradient(self, z: Array) -> tuple[float, Array]:
        if not np.isfinite(z).all():
            return np.nan, np.full_like(z, np.nan)
        left, values, right = np.linalg.svd(z.reshape(self.args[0].shape), full_matrices=False)
        used = np.flatnonzero(values[: self.count])
        return float(values[used].sum()), (left[:, used] @ right[used]).reshape(-1)


class NuclearNorm(SingularValueNorm):
    name = "nuclear norm"
    count = None


class SigmaMax(SingularValueNorm):
    name = "sigma_max"
    count = 1


@printed
def sigma_max(M: Any) -> Expression:
    """The largest singular value.

    Parameters
    ----------
    M : Expression
        An affine matrix.

    Returns
    -------
    Expression
        A convex scalar.
    """
    return SigmaMax(M).expression()
