"""The Euclidean and maximum norms."""

import math
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom, deferrable
from subgrad.model.expression import Expression


class Norm2(Atom):
    name = "norm2"

    def value(self, z: Array) -> float:
        return float(np.linalg.norm(z))

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        squares = 0.0
        for i in range(n):
            squares += z[i] * z[i]
        out[0] = math.sqrt(squares)
        inverse = 1.0 / out[0] if squares > 0 else 0.0
        for i in range(n):
            slope[i] = inverse * z[i]


class NormInf(Atom):
    name = "norm_inf"

    def value(self, z: Array) -> float:
        return float(np.abs(z).max())

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        first_largest = 0
        out[0] = 0.0
        for i in range(n):
            slope[i] = 0.0
            if np.fabs(z[i]) > out[0] or z[i] != z[i]:
                first_largest = i
                out[0] = np.fabs(z[i])
        if out[0] > 0:
            slope[first_largest] = math.copysign(1.0, z[first_largest])


@deferrable
def norm2(e: Any) -> Expression:
    """The Euclidean norm of an affine `e`."""
    return Norm2(e).expression()


@deferrable
def norm_inf(e: Any) -> Expression:
    """The largest absolute value of an affine `e`."""
    return NormInf(e).expression()
