"""What the multipliers prove.

Their *aggregate cut* is f₀(y) ≥ f₀(x) − ε + pᵀ(y − x) for every feasible y, where x is the centre
and ε = −Σ μⱼ levelⱼ. So within a box no feasible point is lower than f₀(x) by more than
ε + Σ |pᵢ| roomᵢ. This holds for any multipliers of the right signs, however they were found.
"""

import math

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.masters.base import Aggregate
from subgrad.methods.bundle.rows import ROUNDING, EvaluatedPoint, RowTable, copy_point, violation
from subgrad.methods.bundle.separable import fall, ridge_slope
from subgrad.methods.bundle.vectors import copy, dot
from subgrad.structs import Struct, routine

CANCELLED = 16 * ROUNDING  # a sum this small beside its terms is zero
_FAR = 1e9  # the wider of the two boxes, over the narrower
_OPPOSED = 0.5  # a slope under this share of its terms has been opposed by another cut
_OPPOSED_BY_STEEPEST = 1e-3  # as has one this small beside the steepest active cut


class Certificate(Struct):
    """The first three are amounts below the objective at the centre."""

    near: float  # no feasible point is lower, in a box about as wide as the centre is large
    far: float  # the same in a much wider box
    anywhere: float  # the same within the bounds
    noise: float  # the part of each that allows for the oracles' contradictions
    rounding: float  # the rounding error of a value at the centre
    spread: float  # how much one of the active cuts varies over the narrower box
    shortfall: float  # about how far above the centre the optimum may be, if it violates a row
    is_estimate: bool  # the master problem's own error has not been bounded, so it proves nothing


class Proof(Struct):
    """A certificate that was kept, with its point and weights."""

    is_valid: bool
    kept: int  # counts the times
    point: EvaluatedPoint
    near: float
    noise: float
    shortfall: float
    multiplier: Array  # by row
    slope: Array  # of the aggregate
    count: int
    serial: Indices  # of the active cuts
    weight: Array

    def __init__(self, rows: RowTable, slope: Array | None = None) -> None:
        """Given a `slope` it is for use at once, and shares that and the centre."""
        size, terms = len(rows.group), len(rows.centre.terms)
        self.point = EvaluatedPoint(rows.centre.x, size, terms) if slope is None else rows.centre
        self.multiplier = np.zeros(size)
        self.slope = np.zeros(len(rows.move)) if slope is None else slope
        self.serial, self.weight = np.zeros(0, np.intp), np.zeros(0)

    def reserve(self, cuts: int) -> None:
        self.serial, self.weight = np.resize(self.serial, cuts), np.resize(self.weight, cuts)


def radii(rows: RowTable) -> Array:
    """Half the widths of the narrower box, as `certify` has them."""
    x = rows.centre.x
    return np.maximum(np.abs(x), max(1.0, np.sqrt(x @ x / len(x))))


@routine
def allow_for_noise(certificate: Certificate, aggregate: Aggregate) -> None:
    """Weaken the certificate by the contradictions that have been seen since it was made."""
    cuts, rows, noise = aggregate.cuts, aggregate.cuts.rows, 0.0
    for cut in range(min(cuts.count, len(aggregate.weights))):
        row, weight = cuts.row[cut], abs(aggregate.weights[cut])
        if weight != 0.0:
            noise += weight * min(rows.noise[row], rows.relative_noise[row] * cuts.size[cut])
    more, certificate.noise = max(noise - certificate.noise, 0.0), max(noise, certificate.noise)
    certificate.near, certificate.far = certificate.near + more, certificate.far + more
    certificate.anywhere += more


@routine
def certify(certificate: Certificate, aggregate: Aggregate) -> None:
    cuts, weights = aggregate.cuts, aggregate.weights
    rows, centre, h = cuts.rows, cuts.rows.centre.x, cuts.rows.separable
    error, size, precision, origins = aggregate.error, aggregate.size, 0.0, 0.0
    for cut in range(cuts.count):
        weight, row = weights[cut], cuts.row[cut]
        if weight == 0.0:
            continue
        error -= weight * cuts.level[cut]
        size += abs(weight * rows.centre.values[row])
        origins += abs(weight) * cuts.size[cut]
        precision = max(precision, rows.precision[row])
    least_radius = max(1.0, math.sqrt(dot(centre, centre) / len(centre)))
    near = far = anywhere = spread = 0.0
    for i in range(len(centre)):
        x, slope, bulk = centre[i], aggregate.slope[i], aggregate.bulk[i]
        radius = max(least_radius, abs(x))
        q, w = h.curvature[i] if len(h.curvature) else 0.0, h.weight[i] if len(h.weight) else 0.0
        slope, bulk = slope + ridge_slope(h, i, x), bulk + abs(ridge_slope(h, i, x)) + w
        size += bulk * abs(x)
        spread += bulk * radius
        left = max(abs(slope) - w, 0.0)  # beyond the kink
        # A slope that nothing opposes may go on for any distance, however slight it is.
        is_opposed = left < _OPPOSED * max(bulk, _OPPOSED_BY_STEEPEST * aggregate.steepest[i])
        wide = _FAR * radius if is_opposed or aggregate.is_curved else math.inf
        low, high = aggregate.lower[i] - x, aggregate.upper[i] - x
        if q or w:
            slope = min(max(slope, -w), w) if left <= CANCELLED * bulk else slope
            to_kink = h.kink[i] - x if w else 0.0
            near += fall(slope, q, w, to_kink, max(low, -radius), min(high, radius))
            far += fall(slope, q, w, to_kink, max(low, -wide), min(high, wide))
            anywhere += fall(slope, q, w, to_kink, low, high)
        elif not abs(slope) <= CANCELLED * bulk:
            room = -low if slope > 0.0 else high
            near += abs(slope) * min(room, radius)
            far += abs(slope) * min(room, wide)
            anywhere += abs(slope) * room
    if not math.isfinite(error + near + spread):
        error, near, far, anywhere, size, spread, origins = math.inf, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    # A cut that noise has lifted above the centre must not cancel the allowance for that noise.
    certificate.near = max(error + near, 0.0)
    certificate.far = max(error + far, 0.0)
    # A slope taken as cancelled may act over the whole way back from a distant centre.
    doubt = precision * size + 4.0 * CANCELLED * (size + origins)
    certificate.anywhere = anywhere + error + doubt
    certificate.noise, certificate.rounding, certificate.spread = 0.0, ROUNDING * size, spread
    allow_for_noise(certificate, aggregate)


@routine
def keep_proof(proof: Proof, certificate: Certificate, aggregate: Aggregate) -> None:
    cuts, weights = aggregate.cuts, aggregate.weights
    copy_point(proof.point, cuts.rows.centre)
    copy(proof.multiplier, aggregate.multiplier)
    copy(proof.slope, aggregate.slope)
    proof.near = math.inf if certificate.is_estimate else certificate.near
    proof.noise, proof.shortfall, proof.count = certificate.noise, certificate.shortfall, 0
    for cut in range(cuts.count):
        if weights[cut] != 0.0:
            proof.serial[proof.count], proof.weight[proof.count] = cuts.serial[cut], weights[cut]
            proof.count += 1
    proof.kept += 1
    proof.is_valid = True


@routine
def is_refuted(proof: Proof, rows: RowTable, tolerance: float) -> bool:
    """Whether the centre is lower than the proof's multipliers allow."""
    value = rows.centre.objective
    for row in range(rows.first_constraint, rows.domain):
        value += abs(proof.multiplier[row]) * violation(rows, rows.centre, row)
    return value < proof.point.objective - proof.near - tolerance
