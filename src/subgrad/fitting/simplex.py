"""The simplex method for a weighted quantile fit that starts near its solution.

It minimises Σ wᵢ ρ(rᵢ - aᵢ'x) - pull'x. A vertex holds as many residuals at 0 as there are columns.
A step frees the one whose edge is steepest, and passes over kinks for as long as the objective
falls (Barrodale and Roberts 1973). It only proposes a point: the caller checks the multipliers.
"""

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel

# An edge must fall by this share of the largest weight, and a pivot be this share of the edge.
_FALL, _PIVOT = 1e-11, 1e-9


@inlined
def _last_kink(rows: Indices, steps: Array, rises: Array, fall: float) -> int:
    """By quickselect, the row at which the `rises` so far first outweigh `fall`, or -1.

    The rows that are passed on the way end up before it in `rows`; this is their count.
    """
    start, end = 0, len(rows)
    while start < end:
        pivot = rows[(start + end) // 2]
        rows[(start + end) // 2] = rows[end - 1]
        middle, rise = start, 0.0
        for k in range(start, end - 1):
            row = rows[k]
            is_before = steps[row] < steps[pivot]
            rows[k], rows[middle] = rows[middle], row
            middle += is_before
            rise += rises[row] * is_before
        rows[end - 1] = rows[middle]
        rows[middle] = pivot
        if rise >= fall:
            end = middle
        elif rise + rises[pivot] >= fall:
            return middle
        else:
            start, fall = middle + 1, fall - rise - rises[pivot]
    return -1


@kernel("void(f8[:, ::1], f8[::1], f8[::1], f8, f8[::1], f8[::1], f8[::1], i8)")
def descend(
    columns: Array, r: Array, w: Array, level: float, pull: Array, x: Array, y: Array, most: int
) -> None:
    """Move `x` from 0, with `r` and `pull`, for at `most` so many steps; `y` gets the multipliers.

    `y` comes with the slope of each row's loss at r, and `pull` with Σ yᵢ aᵢ added.
    """
    width, height = columns.shape
    edges, held = np.eye(width), np.full(width, -1)  # at first the entries of x are held
    ahead, d = np.empty(height, np.int64), np.empty(height)
    steps, rises, along = np.empty(height), np.empty(height), np.empty(width)
    least_fall = _FALL * w.max()
    for number in range(most + 1):
        edge, steepest, fall, length = -1, 0.0, 0.0, 0.0
        for j in range(width):
            gain, norm = 0.0, 0.0
            for k in range(width):
                gain += edges[j, k] * pull[k]
                norm += edges[j, k] ** 2
            along[j], norm = gain, np.sqrt(norm)
            own = abs(gain) - (w[held[j]] * abs(level - (gain > 0)) if held[j] >= 0 else 0.0)
            if own > least_fall and own > steepest * norm:
                edge, steepest, fall, length = j, own / norm, own, norm
        if edge < 0 or number == most:
            break
        sign = np.sign(along[edge])
        d[:] = 0.0
        for k in range(width):
            factor = sign * edges[edge, k]
            for i in range(height):
                d[i] += factor * columns[k, i]
        count = 0
        for i in range(height):
            steps[i], rises[i] = r[i] / d[i], w[i] * abs(d[i])
        for i in range(height):
            ahead[count] = i
            count += (y[i] * d[i] > 0) & (abs(d[i]) > _PIVOT * length)
        passed = _last_kink(ahead[:count], steps, rises, fall)
        if passed < 0:
            break
        new, old = ahead[passed], held[edge]
        for i in range(height):
            r[i] -= steps[new] * d[i]
        for k in range(width):
            x[k] += sign * steps[new] * edges[edge, k]
        ahead[passed + 1 : passed + 2] = old  # a held row is not ahead, so there is room
        for i in ahead[: passed + 1 + (old >= 0)]:
            slope = 0.0 if i == new else w[i] * (level - (d[i] > 0))
            for k in range(width):
                pull[k] += (slope - y[i]) * columns[k, i]
            y[i] = slope
        held[edge] = new
        for j in range(width):
            along[j] = 0.0
            for k in range(width):
                along[j] += edges[j, k] * columns[k, new]
        for k in range(width):
            scaled = edges[edge, k] / along[edge]
            for j in range(width):
                edges[j, k] -= along[j] * scaled
            edges[edge, k] = scaled
    for j in range(width):
        if held[j] >= 0:
            y[held[j]] = -along[j]
