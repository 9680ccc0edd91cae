"""The metric as a master problem sees it: a factor B, and products with it."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.vectors import add_multiple, dot
from subgrad.structs import Struct, Table, routine, subroutine

_PLAIN_RANGE = 1e3  # in the plain method, a scale is within this factor of their median


class Metric(Struct):
    """B is a diagonal S of learned scales, or a full matrix that starts as S."""

    is_plain: bool  # H = S² for good
    max_condition: float  # of S⁻¹B, after a serious step
    version: int  # counts the changes of H
    scale: Array  # S
    basis: Table  # B, or empty if that is S
    inverse: Array  # the diagonal of H⁻¹
    change: Array  # of the Lagrangian's gradient, on the way to the trial
    move: Array  # that way
    changes: Array  # sums of squares of changes and of moves, each vector by its direction alone
    moves: Array
    updates: int
    next_look: float
    vector: Array  # workspace
    image: Array
    square: Table

    def __init__(self, move: Array, is_dense: bool) -> None:
        n = len(move)
        self.move, self.scale = move, np.ones(n)
        self.change, self.changes, self.moves = np.zeros((3, n))
        self.vector, self.image = np.zeros((2, n))
        self.basis, self.square = np.zeros((2, *(n * is_dense,) * 2))
        self.inverse = np.zeros(len(self.basis))
        self.reset(math.inf)

    def reset(self, max_condition: float) -> None:
        """Forget all but the scales. With a condition of 1 the method is the plain one."""
        self.max_condition, self.is_plain = max_condition, max_condition == 1.0
        if self.is_plain:
            middle = np.median(self.scale)
            np.clip(self.scale, middle / _PLAIN_RANGE, middle * _PLAIN_RANGE, out=self.scale)
        if len(self.basis):
            self.basis[:], self.inverse[:] = np.diag(self.scale), self.scale**-2
        self.version += 1


@subroutine
def to_metric(out: Array, metric: Metric, slope: Array) -> None:
    """Bᵀ slope."""
    basis, scale = metric.basis, metric.scale
    for i in range(len(out)):
        out[i] = 0.0 if len(basis) else scale[i] * slope[i]
    for i in range(len(basis)):
        if slope[i] != 0.0:
            add_multiple(out, slope[i], basis[i])


@subroutine
def from_metric(out: Array, metric: Metric, z: Array) -> None:
    """B z."""
    basis, scale = metric.basis, metric.scale
    for i in range(len(out)):
        out[i] = dot(basis[i], z) if len(basis) else scale[i] * z[i]


@routine
def metric_norm(metric: Metric) -> float:
    """|Bᵀ vector|, with Bᵀ vector left in `image`."""
    to_metric(metric.image, metric, metric.vector)
    return math.sqrt(dot(metric.image, metric.image))
