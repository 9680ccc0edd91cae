"""The part of the objective that the compiled master problem holds exactly, a variable at a time:

    h(x) = Σ qᵢ (xᵢ − mᵢ)² / 2 + wᵢ |xᵢ − kᵢ|

So a ridge or lasso penalty needs no cuts (Teo, Vishwanathan, Smola and Le 2010).
"""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.piecewise import Abs
from subgrad.model.block import Block
from subgrad.model.variable import Variable
from subgrad.structs import Struct, routine, subroutine


class Separable(Struct):
    """Each pair of arrays is empty if h has no such part."""

    curvature: Array  # q
    middle: Array  # m
    weight: Array  # w
    kink: Array  # k
    constant: float

    def __init__(self) -> None:
        self.curvature = self.middle = self.weight = self.kink = np.zeros(0)

    def absorb(self, atom: Atom, weights: Array, n: int) -> bool:
        """Add the outputs of an `Abs` or a `Square` times these weights, if h can hold them."""
        if not (atom.args[0].blocks and all(map(_is_selection, atom.args[0].blocks))):
            return False
        parts = zip(*(block.triplets() for block in atom.args[0].blocks), strict=True)
        rows, columns, factors = map(np.concatenate, parts)
        rows, columns, factors = (each[factors != 0.0] for each in (rows, columns, factors))
        if not len(np.unique(rows)) == len(np.unique(columns)) == len(rows) == atom.size:
            return False
        zeros, weights = -atom.args[0].offset[rows] / factors, weights[rows]
        if isinstance(atom, Abs):
            if not len(self.weight):
                self.weight, self.kink = np.zeros((2, n))
            if (self.weight[columns] * (self.kink[columns] - zeros)).any():
                return False
            self.weight[columns] += weights * np.abs(factors)
            self.kink[columns] = zeros
            return True
        if not len(self.curvature):
            self.curvature, self.middle = np.zeros((2, n))
        old, new = self.curvature[columns], 2.0 * weights * factors**2
        share = np.divide(new, old + new, out=np.zeros(len(new)), where=new > 0.0)
        apart = zeros - self.middle[columns]
        self.constant += float(0.5 * old * share @ apart**2)
        self.curvature[columns] += new
        self.middle[columns] += share * apart
        return True

    def slope(self, x: Array, others: Array) -> Array:
        """`others` plus the subgradient of h at x that best cancels it."""
        total = others + (self.curvature * (x - self.middle) if len(self.curvature) else 0.0)
        if not len(self.weight):
            return total
        at_kink = np.clip(-total, -self.weight, self.weight)
        return total + np.where(x == self.kink, at_kink, self.weight * np.sign(x - self.kink))


def _is_selection(block: Block) -> bool:
    is_small = block.matrix is None or block.entries <= block.rows
    return isinstance(block.source, Variable) and is_small


@subroutine
def value_of(h: Separable, x: Array) -> float:
    total = h.constant
    for i in range(len(h.curvature)):
        total += 0.5 * h.curvature[i] * (x[i] - h.middle[i]) ** 2
    for i in range(len(h.weight)):
        total += h.weight[i] * abs(x[i] - h.kink[i])
    return total


@subroutine
def ridge_slope(h: Separable, i: int, x: float) -> float:
    return h.curvature[i] * (x - h.middle[i]) if len(h.curvature) else 0.0


@subroutine
def shrunk(value: float, to: float, by: float) -> float:
    """Move the value by so much, or less, towards `to`."""
    return value - by if value - by > to else (value + by if value + by < to else to)


@subroutine
def kink_rise(weight: float, to_kink: float, move: float) -> float:
    """w (|d − κ| − |κ|), without cancellation where the move d stops short of the kink at κ."""
    if to_kink > 0.0:
        return weight * (-move if move <= to_kink else move - 2.0 * to_kink)
    return weight * (move if move >= to_kink else 2.0 * to_kink - move)


@routine
def fall(slope: float, q: float, w: float, to_kink: float, low: float, high: float) -> float:
    """The most by which slope·d + q d² / 2 + w |d − to_kink| falls from d = 0, within limits."""
    if q > 0.0:
        best = shrunk(-slope / q, to_kink, w / q)
    else:
        best = to_kink if abs(slope) <= w else math.copysign(math.inf, -slope)
    best = min(max(best, low), high)
    if math.isinf(best):
        return math.inf
    return -(slope + 0.5 * q * best) * best - kink_rise(w, to_kink, best)
