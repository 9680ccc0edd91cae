"""Shor's space dilation: a full B contracts along each change of slope."""

import math

from subgrad.methods.bundle.metrics.base import Metric, metric_norm
from subgrad.methods.bundle.vectors import add_multiple, clear, copy, dot
from subgrad.structs import routine

DILATION = 0.5  # of the steps along a change of slope
_PROBE_LIFE, _ALIGNMENT_WEIGHT = 8, 0.02  # in steps; of the latest in the mean
_NULL_ROOM = 1e2  # the factor by which null steps may take B beyond `max_condition`


@routine
def dilate(metric: Metric) -> None:
    """B ← B(I − (1 − ρ)uuᵀ), with u along Bᵀy for the change y, if the bound on H⁻¹ allows."""
    basis, change, along = metric.basis, metric.change, metric.image
    copy(metric.vector, change)
    square = metric_norm(metric) ** 2
    gain = (DILATION**-2 - 1.0) / square  # H⁻¹ grows by this times yyᵀ
    trace, metric.before, metric.resized = 0.0, metric.version, 1.0
    clear(metric.axis)
    for i in range(len(basis)):
        trace += (metric.inverse[i] + gain * change[i] ** 2) * metric.scale[i] ** 2
    if 0.0 < gain < math.inf and trace <= len(basis) * (_NULL_ROOM * metric.max_condition) ** 2:
        for i in range(len(basis)):
            add_multiple(basis[i], (DILATION - 1.0) * dot(basis[i], along) / square, along)
            metric.inverse[i] += gain * change[i] ** 2
        add_multiple(metric.axis, 1.0 / math.sqrt(square), along)
        metric.version += 1


@routine
def recondition(metric: Metric) -> float:
    """Take the size out of S⁻¹B, and return it for t. Bound the condition by a multiple of S²."""
    basis, scale, inverse, n = metric.basis, metric.scale, metric.inverse, len(metric.scale)
    largest = trace = 0.0
    for i in range(n):
        largest = max(largest, dot(basis[i], basis[i]) / scale[i] ** 2)
    factor = 1.0 / math.sqrt(largest)
    for i in range(n):
        for j in range(n):
            basis[i, j] *= factor
        inverse[i] *= largest
        trace += inverse[i] * scale[i] ** 2
    metric.version, metric.resized = metric.version + 1, factor
    if trace <= n * metric.max_condition**2:
        return largest
    metric.before = -2
    root, row = metric.square, metric.vector
    for i in range(n):  # Cholesky
        for j in range(i + 1):
            entry = max(dot(basis[i], basis[i]), 0.0) if i == j else dot(basis[i], basis[j])
            entry -= dot(root[i][:j], root[j])
            ridge = 4.0 * (scale[i] / metric.max_condition) ** 2  # room for one more dilation
            root[i, j] = math.sqrt(max(entry, 0.0) + ridge) if i == j else entry / root[j, j]
    for i in range(n):
        copy(basis[i], root[i])
        clear(row)
        for j in range(i, n):  # column i of the inverse
            row[j] = ((i == j) - dot(root[j][i:j], row[i:])) / root[j, j]
        inverse[i] = dot(row, row)
    return largest


@routine
def gauge_alignment(metric: Metric) -> None:
    """Dilation pays if the changes of slope keep to a few directions that no scaling removes."""
    change, probe, scale = metric.change, metric.probe, metric.scale
    product = own = other = 0.0
    for i in range(len(probe)):
        a, b = change[i] * scale[i], probe[i] * scale[i]
        product, own, other = product + a * b, own + a * a, other + b * b
    if 0.0 < own * other < math.inf and metric.updates % _PROBE_LIFE > 2:
        metric.alignment += _ALIGNMENT_WEIGHT * (product**2 / (own * other) - metric.alignment)
    if metric.updates % _PROBE_LIFE == 0:
        copy(probe, change)
