"""The proximal term dᵀH⁻¹d / 2t. Only this module changes the parameter t or the metric H = BBᵀ.

t follows Kiwiel's (1990) proximity control. B is a diagonal S of learned scales, or for few
variables a full matrix that contracts along each change of slope (Shor's space dilation).

Invariants:
- t is within a fixed range; so is S, and so is the condition of S⁻¹B.
- Between serious steps H never grows, in any direction. t grows only by `lengthen`, and each time
  its floor at least doubles, so that it happens finitely often.
"""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.vectors import add_multiple, clear, copy, dot
from subgrad.structs import Struct, Table, routine, subroutine

DENSE_LIMIT = 128  # variables, up to which B is a full matrix
_T_RANGE = 1e100  # t stays within this factor of its first value
_SCALE_RANGE = 1e14  # a scale stays within this factor of the others
_PLAIN_RANGE = 1e3  # in the plain method, within this factor of their median
_CANCELLED = 1e-10  # of a slope's largest entry; a smaller one may be only rounding
_MOST_CHANGE = 10.0  # of t in one step
_GOOD_RATIO = 0.5  # achieved over predicted decrease: above it t may grow
_BAD_RATIO = -5.0  # below it t shrinks
_LONG_STREAK = 3  # serious steps at one t, after which it doubles
_LEAST_PROXIMAL_SHARE = 0.005  # of the predicted decrease; below it the cuts alone choose trials
_TRIM = 0.4  # of t then, since that is slow with many variables
_DILATION = 0.5  # of the steps along a change of slope
_ALIGNED = 1.001  # the largest cosine that rounding explains
_NULL_ROOM = 1e2  # the factor by which null steps may take B beyond `max_condition`
_SLOPE_SHARE = 0.01  # slopes count towards the scales too, since linear rows have no changes
_IDLE_SHARE = 0.3  # a variable that a bound has held still counts as moving this much
_SPACING = 1.15  # new scales cost a factorisation, so they come ever more rarely
_LEAST_RESCALING = 0.25  # in the logarithm of a scale


class Proximal(Struct):
    t: float
    floor: float  # of t at this centre
    least: float
    most: float
    streak: int  # serious steps (positive) or null steps (negative) since t changed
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
        self.start(1.0)

    def guess_scales(self, slope: Array, x: Array) -> None:
        """Take the first scales from the sizes of a slope at the start x, and of x itself."""
        products = slope * x
        if len(self.basis) and products.min() > products.max() / math.sqrt(_SCALE_RANGE):
            slope = np.sqrt(slope / x)
        self.vector[:] = np.where(slope > _CANCELLED * slope.max(), slope, 0.0)
        _normalise(self)
        self.scale[:] = self.vector
        self.changes[:], self.vector[:] = 0.0, slope
        learn_slope(self)

    def reset(self, max_condition: float) -> None:
        """Forget the dilations. With a condition of 1 the method is the plain one."""
        self.max_condition, self.is_plain = max_condition, max_condition == 1.0
        if self.is_plain:
            middle = np.median(self.scale)
            np.clip(self.scale, middle / _PLAIN_RANGE, middle * _PLAIN_RANGE, out=self.scale)
        if len(self.basis):
            self.basis[:], self.inverse[:] = np.diag(self.scale), self.scale**-2
        self.version += 1

    def start(self, t: float) -> None:
        self.t, self.least, self.most, self.streak = t, t / _T_RANGE, t * _T_RANGE, 0
        self.floor = self.least

    def retreat(self, factor: float) -> None:
        """Take back a step that was too long for the master problem's arithmetic."""
        self.t = max(factor * self.t, self.least)
        self.floor, self.streak = min(self.floor, self.t), 0


@subroutine
def to_metric(out: Array, proximal: Proximal, slope: Array) -> None:
    """Bᵀ slope."""
    basis, scale = proximal.basis, proximal.scale
    for i in range(len(out)):
        out[i] = 0.0 if len(basis) else scale[i] * slope[i]
    for i in range(len(basis)):
        if slope[i] != 0.0:
            add_multiple(out, slope[i], basis[i])


@subroutine
def from_metric(out: Array, proximal: Proximal, z: Array) -> None:
    """B z."""
    basis, scale = proximal.basis, proximal.scale
    for i in range(len(out)):
        out[i] = dot(basis[i], z) if len(basis) else scale[i] * z[i]


@routine
def metric_norm(proximal: Proximal) -> float:
    """|Bᵀ vector|, with Bᵀ vector left in `image`."""
    to_metric(proximal.image, proximal, proximal.vector)
    return math.sqrt(dot(proximal.image, proximal.image))


@routine
def _multiply(proximal: Proximal, factor: float) -> None:
    proximal.t = min(max(factor * proximal.t, proximal.floor), proximal.most)


@subroutine
def _add_squares(sums: Array, vector: Array, scale: Array, weight: float, is_slope: bool) -> float:
    """Add the squares of a vector over its squared length in scaled variables; return that."""
    square = 0.0
    for i in range(len(sums)):
        square += (vector[i] * scale[i] if is_slope else vector[i] / scale[i]) ** 2
    if math.isfinite(square) and math.isfinite(weight / square):
        for i in range(len(sums)):
            sums[i] += weight / square * vector[i] ** 2
    return square


@routine
def learn_slope(proximal: Proximal) -> float:
    """Take in the slope in `vector`, and return its length in scaled variables."""
    sums, slope = proximal.changes, proximal.vector
    return math.sqrt(_add_squares(sums, slope, proximal.scale, _SLOPE_SHARE, True))


@routine
def _normalise(proximal: Proximal) -> None:
    """Turn the sizes of slopes in `vector` into scales with a geometric mean of 1.

    A size of 0, or nearly, says nothing, and gets that mean.
    """
    sizes, largest, logarithms, known = proximal.vector, 0.0, 0.0, 0
    for i in range(len(sizes)):
        largest = max(largest, sizes[i])
    for i in range(len(sizes)):
        if sizes[i] > largest / _SCALE_RANGE:
            logarithms, known = logarithms + math.log(sizes[i]), known + 1
    mean = math.exp(logarithms / max(known, 1))
    for i in range(len(sizes)):
        sizes[i] = mean / sizes[i] if sizes[i] > largest / _SCALE_RANGE else 1.0


@routine
def _rescale(proximal: Proximal, may_grow: bool) -> None:
    """Scale each variable by how much its slope changes, set against how far it moves."""
    scale, learned, n = proximal.scale, proximal.vector, len(proximal.scale)
    idle = 0.0
    for i in range(n):
        idle += _IDLE_SHARE * proximal.moves[i] / scale[i] ** 2 / n
    for i in range(n):
        moves = proximal.moves[i] + (idle or 1.0) * scale[i] ** 2
        # Equal powers would give the secant equation, which is too bold at a kink.
        learned[i] = (proximal.changes[i] ** 2 / moves) ** (1 / 6)
    _normalise(proximal)
    farthest = 0.0
    for i in range(n):
        learned[i] = learned[i] if may_grow else min(learned[i], scale[i])
        farthest = max(farthest, learned[i] / scale[i], scale[i] / learned[i])
    if farthest > math.exp(_LEAST_RESCALING):
        copy(scale, learned)
        proximal.version += len(proximal.basis) == 0


@routine
def _dilate(proximal: Proximal) -> None:
    """B ← B(I − (1 − ρ)uuᵀ), with u along Bᵀy for the change y, if the bound on H⁻¹ allows."""
    basis, change, along = proximal.basis, proximal.change, proximal.image
    copy(proximal.vector, change)
    square = metric_norm(proximal) ** 2
    gain = (_DILATION**-2 - 1.0) / square  # H⁻¹ grows by this times yyᵀ
    trace = 0.0
    for i in range(len(basis)):
        trace += (proximal.inverse[i] + gain * change[i] ** 2) * proximal.scale[i] ** 2
    if 0.0 < gain < math.inf and trace <= len(basis) * (_NULL_ROOM * proximal.max_condition) ** 2:
        for i in range(len(basis)):
            add_multiple(basis[i], (_DILATION - 1.0) * dot(basis[i], along) / square, along)
            proximal.inverse[i] += gain * change[i] ** 2
        proximal.version += 1


@routine
def _recondition(proximal: Proximal) -> None:
    """Move the size of S⁻¹B into t, and if its condition is too large add a multiple of S² to H."""
    basis, scale, inverse, n = proximal.basis, proximal.scale, proximal.inverse, len(proximal.scale)
    largest = trace = 0.0
    for i in range(n):
        largest = max(largest, dot(basis[i], basis[i]) / scale[i] ** 2)
    factor = 1.0 / math.sqrt(largest)
    for i in range(n):
        for j in range(n):
            basis[i, j] *= factor
        inverse[i] *= largest
        trace += inverse[i] * scale[i] ** 2
    _multiply(proximal, largest)
    proximal.version += 1
    if trace <= n * proximal.max_condition**2:
        return
    root, row = proximal.square, proximal.vector
    for i in range(n):  # Cholesky
        for j in range(i + 1):
            entry = max(dot(basis[i], basis[i]), 0.0) if i == j else dot(basis[i], basis[j])
            entry -= dot(root[i][:j], root[j])
            ridge = 4.0 * (scale[i] / proximal.max_condition) ** 2  # room for one more dilation
            root[i, j] = math.sqrt(max(entry, 0.0) + ridge) if i == j else entry / root[j, j]
    for i in range(n):
        copy(basis[i], root[i])
        clear(row)
        for j in range(i, n):  # column i of the inverse
            row[j] = ((i == j) - dot(root[j][i:j], row[i:])) / root[j, j]
        inverse[i] = dot(row, row)


@routine
def _learn(proximal: Proximal, is_serious: bool) -> None:
    if proximal.is_plain:
        return
    _add_squares(proximal.changes, proximal.change, proximal.scale, 1.0, True)
    _add_squares(proximal.moves, proximal.move, proximal.scale, 1.0, False)
    proximal.updates += 1
    is_dense = len(proximal.basis) > 0
    if proximal.updates >= proximal.next_look and (is_serious or not is_dense):
        proximal.next_look = _SPACING * proximal.updates
        _rescale(proximal, is_serious)
    if is_dense:
        _dilate(proximal)
        if is_serious:
            _recondition(proximal)


@routine
def lengthen(proximal: Proximal, factor: float) -> None:
    """Multiply t by at least 2, because its step predicts too little to be worth a call."""
    proximal.floor = min(max(proximal.t, 2.0 * proximal.floor), proximal.most)
    proximal.streak = 0
    _multiply(proximal, factor)


@routine
def after_serious_step(proximal: Proximal, ratio: float, share: float, due: float) -> None:
    """`ratio` is the achieved over the predicted decrease, and `share` of the step d was taken.

    `due` is dᵀH⁻¹d / t.
    """
    proximal.floor, factor = proximal.least, 1.0
    if ratio > _GOOD_RATIO and proximal.streak >= 0:
        # The best multiple of the step, if the function were quadratic along it.
        factor = 0.5 / max(1.0 - ratio, 0.5 / _MOST_CHANGE)
        if len(proximal.basis) and not proximal.is_plain:  # undo the coming dilation along d
            copy(proximal.vector, proximal.change)
            cosine = dot(proximal.change, proximal.move) / metric_norm(proximal)
            cosine /= share * math.sqrt(proximal.t * due)
            factor *= 1.0 + (_DILATION**-2 - 1.0) * cosine**2 if cosine <= _ALIGNED else 1.0
    elif proximal.streak > _LONG_STREAK:
        factor = 2.0
    proximal.streak = 1 if factor > 1.0 else max(proximal.streak + 1, 1)
    _multiply(proximal, share * factor)
    _learn(proximal, True)


@routine
def after_null_step(proximal: Proximal, ratio: float, share: float, proximal_share: float) -> None:
    """`proximal_share` is the part of the predicted decrease that is due to dᵀH⁻¹d / t."""
    factor = 1.0
    if ratio < _BAD_RATIO:
        factor = 1.0 / _MOST_CHANGE
    elif proximal_share < _LEAST_PROXIMAL_SHARE:
        factor = _TRIM
    proximal.streak, proximal.floor = -1, max(share * proximal.floor, proximal.least)
    _multiply(proximal, share * factor)
    _learn(proximal, False)
