"""PDS, the primal-dual subgradient method (box PDS of Dinh and Mai, arXiv:2101.01045).

With z = (x, λ, ν), and T = (∂ₓL, −F, b − Ax) for the penalised Lagrangian L of `penalty`:

    z ← z − scale·(k + 1)^(δ/2 − 1)·T/‖T‖
"""

import math
from dataclasses import dataclass

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.engine import check_range
from subgrad.methods.paper import slots
from subgrad.methods.paper.advice import penalty_power
from subgrad.methods.paper.engine import PaperEngine, check_restart
from subgrad.methods.paper.penalty import weigh_by_penalty
from subgrad.methods.paper.rule import StepRule
from subgrad.model.model import Model


def _move(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, direction: Array,
    multipliers: Array, state: Array, scalars: Array,
) -> None:  # fmt: skip
    squares = scalars[slots.INEQUALITY_NORM] ** 2 + scalars[slots.EQUALITY_NORM] ** 2
    squares += scalars[slots.GRADIENT_SQUARED]
    length = scalars[slots.SCALE] * (scalars[slots.K] + 1.0) ** scalars[slots.DECAY]
    step = length / math.sqrt(squares) if squares > slots.LEAST_SQUARE else 0.0
    scalars[slots.STEP] = step
    for j in range(n):
        x[j] -= step * direction[j]
    for i in range(m + p):
        multipliers[i] += step * excess[i]


@dataclass(frozen=True)
class PdsOptions:
    s: float | None = None  # from the numbers of rows, or 2 with `restart`
    rho: float | None = None  # 1 / s
    delta: float = 0.5
    eps: float = 1e-3
    scale: float = 1.0
    restart: bool = False

    def __post_init__(self) -> None:
        if self.s is not None:
            check_range("s", self.s, 1, 2, closed=True)
        if self.rho is not None:
            check_range("rho", self.rho, 0)
        check_range("delta", self.delta, 0, 1)
        check_range("eps", self.eps, 0)
        check_range("scale", self.scale, 0)
        check_restart(self.restart)


class PdsRule(StepRule):
    weigh = weigh_by_penalty
    move = plugin(_move, slots.STEP_SIGNATURE)
    weighs_each_row = True

    def __init__(self, model: Model, options: PdsOptions) -> None:
        super().__init__(model, options)
        s = options.s or (2.0 if options.restart else penalty_power(model))
        self.scalars[[slots.POWER, slots.RHO, slots.PENALTY_UNIT]] = s, options.rho or 1 / s, 1.0
        self.scalars[[slots.DECAY, slots.EPS]] = options.delta / 2 - 1, options.eps

    def start(self, x: Array, multipliers: Array, length: float, k: int = 0) -> None:
        self.multipliers[:] = multipliers
        self.scalars[[slots.K, slots.SCALE]] = k, length / (k + 1) ** self.scalars[slots.DECAY]


class Pds(PaperEngine):
    Options = PdsOptions
    Rule = PdsRule
