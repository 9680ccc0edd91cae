"""SG: a step on the objective where x is eps-feasible, and on the worst row elsewhere."""

import math
from dataclasses import dataclass

import numpy as np

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.engine import check_range
from subgrad.methods.paper import slots
from subgrad.methods.paper.engine import PaperEngine


def _weigh(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, gradient: Array,
    state: Array, scalars: Array,
) -> None:  # fmt: skip
    for i in range(1 + m + p):
        weights[i] = 0.0
    if scalars[slots.INFEASIBILITY] <= scalars[slots.EPS]:
        weights[0] = 1.0
    else:
        worst = int(scalars[slots.WORST_ROW])
        weights[1 + worst] = math.copysign(1.0, excess[worst])


def _move(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, gradient: Array,
    state: Array, scalars: Array,
) -> None:  # fmt: skip
    squares = scalars[slots.GRADIENT_SQUARED]
    decrease = scalars[slots.EPS] if weights[0] else scalars[slots.INFEASIBILITY]
    step = scalars[slots.STEP] = decrease / squares if squares > slots.LEAST_SQUARE else 0.0
    for j in range(n):
        x[j] -= step * gradient[j]


@dataclass(frozen=True)
class SgOptions:
    eps: float = 1e-3

    def __post_init__(self) -> None:
        check_range("eps", self.eps, 0)


class Sg(PaperEngine):
    Options = SgOptions
    weigh = plugin(_weigh, slots.STEP_SIGNATURE)
    move = plugin(_move, slots.STEP_SIGNATURE)
    sums_norms = False

    def prepare(self, x0: Array, multipliers: Array) -> Array:
        self.scalars[slots.EPS] = self.options.eps
        return np.empty(0)
