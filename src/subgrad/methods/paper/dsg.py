"""SingleDSG and MultiDSG: weighted dual averaging on the Lagrangian.

The state is x⁰, the sum s of normalised directions in x, the weighted sum x̂ of the iterates, and
then the multipliers' start and their sum of directions. SingleDSG has one multiplier, on
max(f̄, 0).
"""

import math
from dataclasses import dataclass

import numpy as np

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.engine import check_range
from subgrad.methods.paper import slots
from subgrad.methods.paper.engine import PaperEngine


def _weigh_single(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, gradient: Array,
    state: Array, scalars: Array,
) -> None:  # fmt: skip
    weights[0] = 1.0
    for i in range(m + p):
        weights[1 + i] = 0.0
    if scalars[slots.INFEASIBILITY] > 0:
        multiplier = state[3 * n] + scalars[slots.REACH] * state[3 * n + 1]
        worst = int(scalars[slots.WORST_ROW])
        weights[1 + worst] = math.copysign(multiplier, excess[worst])


def _weigh_multi(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, gradient: Array,
    state: Array, scalars: Array,
) -> None:  # fmt: skip
    weights[0] = 1.0
    reach, penalty = scalars[slots.REACH], 2.0 * scalars[slots.RHO]
    for i in range(m + p):
        weight = state[3 * n + i] + reach * state[3 * n + m + p + i] + penalty * excess[i]
        weights[1 + i] = weight if i >= m or excess[i] > 0 else 0.0


def _move(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, gradient: Array,
    state: Array, scalars: Array,
) -> None:  # fmt: skip
    is_multi = scalars[slots.SUMS_NORMS] != 0
    squares = scalars[slots.GRADIENT_SQUARED]
    if is_multi:
        squares += scalars[slots.INEQUALITY_NORM] ** 2 + scalars[slots.EQUALITY_NORM] ** 2
    else:
        squares += scalars[slots.INFEASIBILITY] ** 2
    if squares <= slots.LEAST_SQUARE:
        scalars[slots.STEP] = 0.0
        return
    step = scalars[slots.STEP] = 1.0 / math.sqrt(squares)
    reach = scalars[slots.REACH] = scalars[slots.SCALE] / scalars[slots.BETA]
    scalars[slots.BETA] += 1.0 / scalars[slots.BETA]
    scalars[slots.DELTA] += step
    for j in range(n):
        state[2 * n + j] += step * x[j]
    for j in range(n):
        state[n + j] += step * gradient[j]
    for j in range(n):
        x[j] = state[j] - reach * state[n + j]
    if is_multi:
        for i in range(m + p):
            state[3 * n + m + p + i] += step * excess[i]
    else:
        state[3 * n + 1] += step * scalars[slots.INFEASIBILITY]


@dataclass(frozen=True)
class SingleDsgOptions:
    scale: float = 1.0

    def __post_init__(self) -> None:
        check_range("scale", self.scale, 0)


@dataclass(frozen=True)
class MultiDsgOptions(SingleDsgOptions):
    rho: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("rho", self.rho, 0, closed=True)


class _Dsg(PaperEngine):
    move = plugin(_move, slots.STEP_SIGNATURE)
    averages = True

    def prepare(self, x0: Array, multipliers: Array) -> Array:
        self.scalars[[slots.BETA, slots.SCALE]] = 1.0, self.options.scale
        return np.concatenate([x0, np.zeros(2 * len(x0)), multipliers, np.zeros(len(multipliers))])

    def average(self) -> Array:
        n = self.model.variable.size
        return self.state[2 * n : 3 * n] / self.scalars[slots.DELTA]


class SingleDsg(_Dsg):
    Options = SingleDsgOptions
    weigh = plugin(_weigh_single, slots.STEP_SIGNATURE)
    sums_norms = False

    def prepare(self, x0: Array, multipliers: Array) -> Array:
        return super().prepare(x0, np.abs(multipliers).sum(keepdims=True))


class MultiDsg(_Dsg):
    Options = MultiDsgOptions
    weigh = plugin(_weigh_multi, slots.STEP_SIGNATURE)
    sums_norms = True

    def prepare(self, x0: Array, multipliers: Array) -> Array:
        self.scalars[slots.RHO] = self.options.rho
        return super().prepare(x0, multipliers)
