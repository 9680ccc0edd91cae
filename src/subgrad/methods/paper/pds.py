"""PDS: subgradient steps in x and the multipliers on a Lagrangian with a penalty of power s.

The state is λ followed by ν.
"""

import math
from dataclasses import dataclass

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.engine import check_range
from subgrad.methods.paper import slots
from subgrad.methods.paper.advice import penalty_power
from subgrad.methods.paper.engine import PaperEngine


def _weigh(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, gradient: Array,
    state: Array, scalars: Array,
) -> None:  # fmt: skip
    weights[0] = 1.0
    s, rho = scalars[slots.POWER], scalars[slots.RHO]
    norm = scalars[slots.INEQUALITY_NORM]
    penalty = rho * s * norm ** (s - 2.0) if norm > 0 else 0.0
    for i in range(m):
        weights[1 + i] = state[i] + penalty * excess[i] if excess[i] > 0 else 0.0
    norm = scalars[slots.EQUALITY_NORM]
    penalty = rho * s * norm ** (s - 2.0) if norm > 0 else 0.0
    for i in range(p):
        weights[1 + m + i] = state[m + i] + penalty * excess[m + i]


def _move(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, gradient: Array,
    state: Array, scalars: Array,
) -> None:  # fmt: skip
    squares = scalars[slots.INEQUALITY_NORM] ** 2 + scalars[slots.EQUALITY_NORM] ** 2
    squares += scalars[slots.GRADIENT_SQUARED]
    length = scalars[slots.SCALE] * (scalars[slots.STEPS_TAKEN] + 1.0) ** scalars[slots.DECAY]
    step = length / math.sqrt(squares) if squares > slots.LEAST_SQUARE else 0.0
    scalars[slots.STEP] = step
    for j in range(n):
        x[j] -= step * gradient[j]
    for i in range(m + p):
        state[i] += step * excess[i]


@dataclass(frozen=True)
class PdsOptions:
    s: float | None = None  # from the numbers of rows
    rho: float | None = None  # 1 / s
    delta: float = 0.5
    eps: float = 1e-3
    scale: float = 1.0

    def __post_init__(self) -> None:
        if self.s is not None:
            check_range("s", self.s, 1, 2, closed=True)
        if self.rho is not None:
            check_range("rho", self.rho, 0)
        check_range("delta", self.delta, 0, 1)
        check_range("eps", self.eps, 0)
        check_range("scale", self.scale, 0)


class Pds(PaperEngine):
    Options = PdsOptions
    weigh = plugin(_weigh, slots.STEP_SIGNATURE)
    move = plugin(_move, slots.STEP_SIGNATURE)
    sums_norms = True

    def prepare(self, x0: Array, multipliers: Array) -> Array:
        options = self.options
        s = penalty_power(self.model) if options.s is None else options.s
        self.scalars[slots.POWER] = s
        self.scalars[slots.RHO] = 1 / s if options.rho is None else options.rho
        self.scalars[slots.DECAY] = options.delta / 2 - 1
        self.scalars[[slots.EPS, slots.SCALE]] = options.eps, options.scale
        return multipliers
