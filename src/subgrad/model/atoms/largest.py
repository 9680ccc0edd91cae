"""Atoms that pick out the largest entries of a vector."""

import math
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom, deferrable
from subgrad.model.atoms.piecewise import Maximum
from subgrad.model.atoms.sums import sum
from subgrad.model.data import finite_number
from subgrad.model.expression import Expression


class Max(Atom):
    name = "max"
    is_monotone = True
    kernel = staticmethod(Maximum.kernel)  # the maximum of n arguments of one row each

    def value(self, z: Array) -> float:
        return float(z.max())


class LogSumExp(Atom):
    name = "log_sum_exp"

    def value(self, z: Array) -> float:
        return float(np.logaddexp.reduce(z))

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        top = z[0]
        for i in range(n):
            top = z[i] if z[i] > top else top
        total = 0.0
        for i in range(n):
            slope[i] = math.exp(z[i] - top)
            total += slope[i]
        for i in range(n):
            slope[i] /= total
        out[0] = top + math.log(total)


class SumLargest(Atom):
    """Parameters: (k,), with 0 < k < the argument's length. A fraction takes part of an entry."""

    name = "sum_largest"

    def value(self, z: Array) -> float:
        shares = np.clip(self.parameters[0] - np.arange(len(z)), 0.0, 1.0)
        return float(shares @ np.sort(z)[::-1])

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        # Quickselect, with `slope` as scratch, finds the smallest entry that takes part.
        rank = math.ceil(parameters[0]) - 1
        for i in range(n):
            slope[i] = z[i]
        low, high = 0, n - 1
        while low < high:
            pivot, left, right = slope[rank], low, high
            while left <= right:
                while slope[left] > pivot:
                    left += 1
                while slope[right] < pivot:
                    right -= 1
                if left <= right:
                    slope[left], slope[right] = slope[right], slope[left]
                    left, right = left + 1, right - 1
            low = left if right < rank else low
            high = right if rank < left else high
        threshold = slope[rank]
        unshared = parameters[0]
        for i in range(n):
            slope[i] = 1.0 if z[i] > threshold else 0.0
            unshared -= slope[i]
        out[0] = 0.0
        for i in range(n):
            if z[i] == threshold and unshared > 0:
                slope[i] = 1.0 if unshared > 1 else unshared
                unshared -= slope[i]
            out[0] += slope[i] * z[i]


@deferrable
def max(e: Any) -> Expression:
    """The largest entry of a convex `e`."""
    return Max(e).expression()


@deferrable
def log_sum_exp(e: Any) -> Expression:
    """log(Σ exp(eᵢ)) of an affine `e`."""
    return LogSumExp(e).expression()


@deferrable
def sum_largest(e: Any, k: float) -> Expression:
    """The sum of the k largest entries of an affine `e`; a fractional k takes part of the next."""
    k = finite_number(k, "k")
    atom = SumLargest(e, parameters=(k,))
    length = atom.args[0].size
    if not 0 < k <= length:
        raise ModelError(f"sum_largest needs 0 < k <= {length}, the vector's length, not {k:g}")
    return atom.expression() if k < length else sum(e)
