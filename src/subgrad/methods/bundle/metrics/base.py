"""The metric as a master problem sees it: a factor B, and products with it."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.metrics.secant import MOST_PAIRS, Secant, correct, switch_off
from subgrad.methods.bundle.vectors import add_multiple, copy, dot
from subgrad.structs import Struct, Table, routine, subroutine

DENSE_LIMIT, LARGEST_DENSE = 128, 512  # variables, up to which B starts full, and may become so
_FEWEST_PAIRS = 3
_PLAIN_RANGE = 1e3  # in the plain method, a scale is within this factor of their median


class Metric(Struct):
    """B is a diagonal S of learned scales, S times the secant factor, or a full matrix."""

    is_plain: bool  # H = S² for good
    max_condition: float  # of S⁻¹B, after a serious step
    version: int  # counts the changes of H
    scale: Array  # S
    basis: Table  # B, or empty if that is S
    secant: Secant  # unless B is full
    inverse: Array  # the diagonal of H⁻¹
    change: Array  # of the Lagrangian's gradient, on the way to the trial
    move: Array  # that way
    may_be_smooth: bool  # the next two are measured, for the secant metric
    secant_change: Array  # `change`, but from the centre's own cuts in place of the aggregate
    asymmetry: float
    changes: Array  # sums of squares of changes and of moves, each vector by its direction alone
    moves: Array
    updates: int
    next_look: float
    fixed_until: int  # so many updates keep the scales that were given
    vector: Array  # workspace
    image: Array
    square: Table
    # The latest dilation and resizing, by which a factor of the version `before` can be updated.
    before: int
    axis: Array
    resized: float
    probe: Array  # an earlier change, if a full B might yet pay; else empty
    alignment: float  # the mean squared cosine between changes that are some steps apart

    def __init__(
        self, move: Array, secant_change: Array, is_dense: bool, most_pairs: int = MOST_PAIRS
    ) -> None:
        n = len(move)
        self.move, self.secant_change, self.scale = move, secant_change, np.ones(n)
        self.change, self.changes, self.moves = np.zeros((3, n))
        self.vector, self.image = np.zeros((2, n))
        self.basis, self.square = np.zeros((2, *(n * is_dense,) * 2))
        self.inverse, self.axis = np.zeros((2, len(self.basis)))
        self.probe, self.before = np.zeros(n * (not is_dense and n <= LARGEST_DENSE)), -2
        self.may_be_smooth = not is_dense and most_pairs >= _FEWEST_PAIRS
        self.secant = Secant(n * self.may_be_smooth, most_pairs)
        self.reset(math.inf)

    def reset(self, max_condition: float) -> None:
        """Forget all but the scales. With a condition of 1 the method is the plain one."""
        self.max_condition, self.is_plain = max_condition, max_condition == 1.0
        switch_off(self.secant)
        if self.is_plain:
            middle = np.median(self.scale)
            np.clip(self.scale, middle / _PLAIN_RANGE, middle * _PLAIN_RANGE, out=self.scale)
        if len(self.basis):
            self.basis[:], self.inverse[:] = np.diag(self.scale), self.scale**-2
        self.version, self.before = self.version + 1, -2


@subroutine
def to_metric(out: Array, metric: Metric, slope: Array) -> None:
    """Bᵀ slope."""
    basis, scale = metric.basis, metric.scale
    for i in range(len(out)):
        out[i] = 0.0 if len(basis) else scale[i] * slope[i]
    for i in range(len(basis)):
        if slope[i] != 0.0:
            add_multiple(out, slope[i], basis[i])
    if metric.secant.is_on:
        copy(metric.secant.work, out)
        correct(metric.secant, True)
        add_multiple(out, 1.0, metric.secant.work)


@subroutine
def from_metric(out: Array, metric: Metric, z: Array) -> None:
    """B z."""
    basis, scale = metric.basis, metric.scale
    if metric.secant.is_on:
        copy(metric.secant.work, z)
        correct(metric.secant, False)
        add_multiple(metric.secant.work, 1.0, z)
        z = metric.secant.work
    for i in range(len(out)):
        out[i] = dot(basis[i], z) if len(basis) else scale[i] * z[i]


@routine
def metric_norm(metric: Metric) -> float:
    """|Bᵀ vector|, with Bᵀ vector left in `image`."""
    to_metric(metric.image, metric, metric.vector)
    return math.sqrt(dot(metric.image, metric.image))


@routine
def set_scales(metric: Metric) -> None:
    """Make `vector` the scales."""
    secant, scale, new = metric.secant, metric.scale, metric.vector
    for j in range(secant.count):
        move, change = secant.pairs[2 * j], secant.pairs[2 * j + 1]
        for i in range(len(scale)):
            move[i], change[i] = move[i] * scale[i] / new[i], change[i] * new[i] / scale[i]
    copy(scale, new)
    secant.is_stale = True
    metric.version += len(metric.basis) == 0
