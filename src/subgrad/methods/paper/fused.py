"""Ax and Aᵀy in one pass over a large dense block of equality rows.

Under a quadratic penalty a row's weight, y = ν + 2ρ(aᵀx − b), depends on that row alone. So a few
rows can be multiplied by x and then added to Aᵀy while they are still in the cache, and the matrix
comes from memory once a step, not twice. Another power of the penalty needs ‖Ax − b‖ first; keeping
Aᵀν and Aᵀ(Ax − b) apart for that was measured, and is no faster than two passes.
"""

import numpy as np
from numba import types

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.evaluate import kernels
from subgrad.evaluate.evaluator import Evaluator
from subgrad.evaluate.kernels import address
from subgrad.evaluate.pointers import doubles_at, longs_at
from subgrad.methods.paper import slots

PASS_SIGNATURE = types.void(types.int64)

# The fields of a block: two sizes, then addresses, each at the block's first row or column.
(
    HEIGHT, WIDTH, MATRIX, FACTORS, X, ROWS, MULTIPLIERS, ROW_SCALE, SCALARS, PRODUCT, GRADIENT,
) = range(11)  # fmt: skip

# A smaller block stays in a core's own cache anyway, and a narrower one leaves the loops too short.
_LEAST_ENTRIES = 65_536
_LEAST_WIDTH = 32
# Rows taken together. They share each load of x, and each load and store of Aᵀy.
_GROUP = 6


def _fused_pass(block_address: int) -> None:
    block = longs_at(block_address)
    height, width = block[HEIGHT], block[WIDTH]
    x, rows, product = doubles_at(block[X]), doubles_at(block[ROWS]), doubles_at(block[PRODUCT])
    factors, scale = doubles_at(block[FACTORS]), doubles_at(block[ROW_SCALE])
    multipliers, penalty = doubles_at(block[MULTIPLIERS]), 2 * doubles_at(block[SCALARS])[slots.RHO]

    def weigh(i: int, dot: float) -> float:
        rows[i] += factors[i] * dot
        return factors[i] * scale[i] * (multipliers[i] + penalty * scale[i] * rows[i])

    for j in range(width):
        product[j] = 0.0
    # One row from each sixth of the matrix: long streams suit the processor's prefetcher.
    part = height // _GROUP
    gap = 8 * width * part
    for i in range(part):
        first = block[MATRIX] + 8 * width * i
        a, b, c = doubles_at(first), doubles_at(first + gap), doubles_at(first + 2 * gap)
        d, e = doubles_at(first + 3 * gap), doubles_at(first + 4 * gap)
        f = doubles_at(first + 5 * gap)
        ax = bx = cx = dx = ex = fx = 0.0
        for j in range(width):
            ax += a[j] * x[j]
            bx += b[j] * x[j]
            cx += c[j] * x[j]
            dx += d[j] * x[j]
            ex += e[j] * x[j]
            fx += f[j] * x[j]
        ya, yb, yc = weigh(i, ax), weigh(i + part, bx), weigh(i + 2 * part, cx)
        yd, ye, yf = weigh(i + 3 * part, dx), weigh(i + 4 * part, ex), weigh(i + 5 * part, fx)
        for j in range(width):
            product[j] += ya * a[j] + yb * b[j] + yc * c[j] + yd * d[j] + ye * e[j] + yf * f[j]
    for i in range(_GROUP * part, height):
        a = doubles_at(block[MATRIX] + 8 * width * i)
        ax = 0.0
        for j in range(width):
            ax += a[j] * x[j]
        ya = weigh(i, ax)
        for j in range(width):
            product[j] += ya * a[j]


fused_pass = plugin(_fused_pass, PASS_SIGNATURE)


def largest_block(evaluator: Evaluator, equalities: int) -> int | None:
    """The instruction to fuse: a dense product of x that adds to the last `equalities` rows."""
    table = evaluator.program.table
    entries = table[:, kernels.ROWS] * table[:, kernels.WIDTH]
    is_suited = (
        (table[:, kernels.KIND] == kernels.DENSE)
        & (table[:, kernels.TARGET] >= evaluator.program.rows.stop - equalities)
        & (table[:, kernels.SOURCE] + table[:, kernels.WIDTH] <= len(evaluator.x))
        & (table[:, kernels.WIDTH] >= _LEAST_WIDTH)
        & (entries >= _LEAST_ENTRIES)
    )
    return int(np.argmax(entries * is_suited)) if is_suited.any() else None


class FusedBlock:
    """One dense instruction as `fused_pass` wants it, in `fields`, and the `table` without it."""

    def __init__(
        self, evaluator: Evaluator, index: int, multipliers: Array, row_scale: Array, scalars: Array
    ) -> None:
        self.table = evaluator.program.table.copy()
        instruction = self.table[index].copy()
        self.table[index, kernels.ROWS] = 0
        row = instruction[kernels.TARGET] - evaluator.program.rows.start
        column = instruction[kernels.SOURCE]
        self._product = np.zeros(instruction[kernels.WIDTH])
        self._row_scale = row_scale
        buffers = (
            evaluator.x[column:], evaluator.rows[row:], multipliers[row - 1 :],
            row_scale[row - 1 :], scalars, self._product, evaluator.gradient[column:],
        )  # fmt: skip
        head = instruction[[kernels.ROWS, kernels.WIDTH, kernels.DATA, kernels.FIRST]]
        self.fields = np.array([*head, *map(address, buffers)], dtype=np.int64)
