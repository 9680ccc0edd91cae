"""Convex functions of one number, their proximal maps, and sums of them held below a bound."""

import math

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel

# A function is a row (kind, low, high, shape) of a table. Its derivatives span [low, high].
# `shape` is the softness of a piecewise function, the knot of a logarithm, or an exponent.
PIECEWISE, EXP, NEGATIVE_LOG, LOGISTIC, POWER = range(5)
KIND, LOW, HIGH, SHAPE = range(4)


@kernel("f8(f8, f8)")
def _exp_prox(v: float, step: float) -> float:
    """Solve p + step exp(p) = v. Newton's steps descend to the root from an upper bound."""
    if step == 0.0:
        return v
    shift = math.log(step)
    p = v if v + shift < 1.0 else math.log(v + shift) - shift
    for _ in range(50):
        pull = math.exp(p + shift)
        change = (p + pull - v) / (1.0 + pull)
        p -= change
        if abs(change) < 1e-8:
            break
    return p


@inlined
def _logistic_prox(v: float, step: float) -> float:
    # By symmetry only the side where p <= 0 is solved. There exp is close to the function.
    sign = -1.0 if v > step / 2 else 1.0
    target = step - v if sign < 0 else v
    p = min(_exp_prox(target, step), 0.0)
    for _ in range(50):
        slope = 1.0 / (1.0 + math.exp(min(-p, 700.0)))
        change = (p + step * slope - target) / (1.0 + step * slope * (1.0 - slope))
        p -= change
        if abs(change) < 1e-8:
            break
    return sign * p


@inlined
def _power_prox(size: float, step: float, exponent: float) -> float:
    """Solve p + step exponent p**(exponent - 1) = size > 0 for log p, in which it is convex."""
    z = math.log(size)
    if step == 0.0:
        return z
    shift = math.log(step * exponent)
    z = min(z, (z - shift) / (exponent - 1.0))
    for _ in range(100):
        p, pull = math.exp(z), math.exp(shift + (exponent - 1.0) * z)
        change = (p + pull - size) / (p + (exponent - 1.0) * pull + 1e-300)
        z -= change
        if abs(change) * exponent < 1e-8:
            break
    return z


@kernel("UniTuple(f8, 3)(f8, f8, f8, f8, f8, f8)")
def _prox(
    kind: float, low: float, high: float, shape: float, v: float, step: float
) -> tuple[float, float, float]:
    """At the proximal point of `v`, return f, f', and the derivative of f' in v."""
    if kind == PIECEWISE:
        rate = 1.0 / max(step + shape, 1e-150)
        slope = min(max(v * rate, low), high)
        conjugate = 0.5 * shape * slope * slope
        bend = rate if low < slope < high else 0.0
        return slope * (v - step * slope) - conjugate, slope, bend
    if kind == EXP:
        p = _exp_prox(v, step)
        value = math.exp(min(p, 300.0))
        return value, value, value / (1.0 + step * value)
    if kind == NEGATIVE_LOG:
        root = math.sqrt(v * v + 4.0 * step)
        p = max((v + root) / 2 if v >= 0.0 else 2.0 * step / (root - v), 1e-150)
        if p < shape:
            conjugate = math.log(shape) - 1.0
            return -(v + step / shape) / shape - conjugate, -1.0 / shape, 0.0
        value = -math.log(p) if p > 1e-150 else np.inf
        return value, -1.0 / p, 1.0 / (p * p + step)
    if kind == LOGISTIC:
        p = _logistic_prox(v, step)
        small = math.exp(-abs(p))
        slope = (1.0 if p > 0.0 else small) / (1.0 + small)
        bend = small / (1.0 + small) ** 2
        return max(p, 0.0) + math.log1p(small), slope, bend / (1.0 + step * bend)
    if v == 0.0:
        return 0.0, 0.0, 1.0 / max(step, 1e-150) if shape < 2.0 else 0.0
    z = _power_prox(abs(v), step, shape)
    value = math.exp(min(shape * z, 300.0))
    slope = shape * math.exp(min((shape - 1.0) * z, 300.0))
    bend = shape * (shape - 1.0) * math.exp(min((shape - 2.0) * z, 300.0))
    return value, math.copysign(slope, v), bend / (1.0 + step * bend)


@kernel("f8(f8[:, ::1], f8[::1], f8[::1])")
def sum_of_conjugates(table: Array, weights: Array, y: Array) -> float:
    """Return the sum of w f*(y / w) over the rows with a weight w > 0, for y within its range."""
    total = 0.0
    for i in range(len(y)):
        if not weights[i] > 0.0:
            continue
        kind, shape, slope = table[i, KIND], table[i, SHAPE], y[i] / weights[i]
        if kind == PIECEWISE:
            value = 0.5 * shape * slope * slope
        elif kind == NEGATIVE_LOG:
            value = -1.0 - math.log(-slope) if slope < 0.0 else np.inf
        elif kind == POWER:
            value = (shape - 1.0) * (abs(slope) / shape) ** (shape / (shape - 1.0))
        else:
            value = slope * math.log(slope) if slope > 0.0 else 0.0
            if kind == EXP:
                value -= slope
            elif slope < 1.0:
                value += (1.0 - slope) * math.log1p(-slope)
        total += weights[i] * value
    return total


@kernel("UniTuple(f8, 3)(f8[:, ::1], f8[::1], f8[::1], f8[::1], i8, i8, f8, f8[:, ::1])")
def prox_of_sum(
    table: Array,
    weights: Array,
    v: Array,
    sigma: Array,
    start: int,
    end: int,
    price: float,
    out: Array,
) -> tuple[float, float, float]:
    """Take the proximal step of `price` times the weighted sum of rows start:end.

    The rows of `out` get y, and its derivatives in v and in `price`. Return the
    sum at the proximal point, its rate of decrease in `price`, and its terms' total size.
    """
    total, decrease, size = 0.0, 0.0, 0.0
    for i in range(start, end):
        weight = price * weights[i]
        step = weight / sigma[i]
        value, slope, bend = _prox(
            table[i, KIND], table[i, LOW], table[i, HIGH], table[i, SHAPE], v[i], step
        )
        response = weights[i] * slope * max(1.0 - step * bend, 0.0)
        out[0, i] = weight * slope
        out[1, i] = weight * bend
        out[2, i] = response
        total += weights[i] * value
        size += weights[i] * abs(value)
        decrease += response * weights[i] * slope / sigma[i]
    return total, decrease, size


@kernel("void(f8[:, ::1], f8[::1], f8[::1], f8[::1], i8[::1], f8[:, ::1])")
def project_on_bounds(
    table: Array, weights: Array, v: Array, sigma: Array, starts: Indices, out: Array
) -> None:
    """Project on u[0] + the weighted sum of u[1:] <= 0 for each group, by finding its price.

    `out` is as in `prox_of_sum`, with its third row scaled to be `Jacobian.plus`. It holds
    the previous prices on entry, which start the search.
    """
    for group in range(len(starts) - 1):
        head, end = starts[group], starts[group + 1]
        guess = out[0, head] if out[0, head] > 0.0 else sigma[head]
        price, low, high, leap, decrease = 0.0, 0.0, np.inf, 4.0, 1.0
        for attempt in range(300):
            total, decrease, size = prox_of_sum(table, weights, v, sigma, head + 1, end, price, out)
            out[0, head] = price
            excess = total + v[head] - price / sigma[head]
            decrease += 1.0 / sigma[head]
            if attempt == 0:
                if excess <= 0.0:
                    break
                price = min(guess, sigma[head] * excess)
                continue
            if excess > 0.0:
                low = price
            else:
                high = price
            if abs(excess) <= 4e-16 * (size + abs(v[head])) < np.inf or low >= high * (1 - 1e-15):
                break
            newton = price + excess / decrease
            if abs(newton - price) <= 1e-15 * price:
                break
            if low < newton < high and (attempt < 6 or attempt % 2 == 0):
                price = newton
            elif low == 0.0 or high == np.inf:
                price = max(high / leap, 1e-300) if low == 0.0 else low * leap
                leap = min(leap * leap, 1e16)
            else:
                price = math.sqrt(low) * math.sqrt(high)
        out[2, head] = 1.0
        scale = 1.0 / math.sqrt(decrease) if out[0, head] > 0.0 else 0.0
        for i in range(head, end):
            out[2, i] *= scale
