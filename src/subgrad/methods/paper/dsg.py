"""SingleDSG and MultiDSG: weighted dual averaging (box DSG of Dinh and Mai, arXiv:2101.01045).

With z = (x, λ, ν), and G = (∂ₓL, −F, b − Ax) for the Lagrangian L of `penalty` with s = 2:

    S ← S + G/‖G‖,   z ← z⁰ − scale·S/β,   β ← β + 1/β,   x̄ = Σ(x/‖G‖) / Σ(1/‖G‖)

from S = 0 and β = 1. SingleDSG (Metel and Takeda) has the one row max(f̄, 0) ≤ 0, and ρ = 0.
The state is x⁰, the part of S in x, Σ(x/‖G‖), the multipliers' start, and their part of −S.
"""

import math
from dataclasses import dataclass

import numpy as np

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.engine import check_range
from subgrad.methods.paper import slots
from subgrad.methods.paper.engine import PaperEngine, check_restart
from subgrad.methods.paper.penalty import weigh_by_penalty
from subgrad.methods.paper.rule import StepRule
from subgrad.model.model import Model

# With no penalty the iterates circle a saddle point, and restarts gain little.
_RESTARTED_RHO = 0.5


def _weigh_worst_row(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, direction: Array,
    multipliers: Array, state: Array, scalars: Array,
) -> None:  # fmt: skip
    weights[0] = 1.0
    for i in range(m + p):
        weights[1 + i] = 0.0
    if scalars[slots.INFEASIBILITY] > 0:
        worst = int(scalars[slots.WORST_ROW])
        weights[1 + worst] = math.copysign(multipliers[0], excess[worst])


def _move(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, direction: Array,
    multipliers: Array, state: Array, scalars: Array,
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
    factor = scalars[slots.SCALE] / scalars[slots.BETA]
    scalars[slots.BETA] += 1.0 / scalars[slots.BETA]
    scalars[slots.DELTA] += step
    for j in range(n):
        state[2 * n + j] += step * x[j]
    for j in range(n):
        state[n + j] += step * direction[j]
    for j in range(n):
        x[j] = state[j] - factor * state[n + j]
    count = m + p if is_multi else 1
    for i in range(count):
        state[3 * n + count + i] += step * (excess[i] if is_multi else scalars[slots.INFEASIBILITY])
    for i in range(count):
        multipliers[i] = state[3 * n + i] + factor * state[3 * n + count + i]


@dataclass(frozen=True)
class SingleDsgOptions:
    scale: float = 1.0
    restart: bool = False

    def __post_init__(self) -> None:
        check_range("scale", self.scale, 0)
        check_restart(self.restart)


@dataclass(frozen=True)
class MultiDsgOptions:
    scale: float = 1.0
    rho: float = 0.0  # with `restart`, 0 stands for _RESTARTED_RHO
    restart: bool = False

    def __post_init__(self) -> None:
        check_range("scale", self.scale, 0)
        check_range("rho", self.rho, 0, closed=True)
        check_restart(self.restart)


class _DsgRule(StepRule):
    move = plugin(_move, slots.STEP_SIGNATURE)
    averages = True

    def __init__(self, model: Model, options: SingleDsgOptions | MultiDsgOptions) -> None:
        super().__init__(model, options)
        self._n = model.variable.size
        self.state = np.zeros(3 * self._n + 2 * len(self.multipliers))

    def start(self, x: Array, multipliers: Array, length: float, k: int = 0) -> None:
        self.multipliers[:] = multipliers if self.weighs_each_row else np.abs(multipliers).sum()
        self.state[:] = 0.0
        self.state[: self._n] = x
        self.state[3 * self._n :][: len(self.multipliers)] = self.multipliers
        beta = math.sqrt(2 * k + 1)  # about what k steps of its recurrence give
        self.scalars[[slots.K, slots.BETA, slots.SCALE, slots.DELTA]] = k, beta, length * beta, 0.0

    def average(self) -> Array:
        return self.state[2 * self._n : 3 * self._n] / self.scalars[slots.DELTA]


class SingleDsgRule(_DsgRule):
    weigh = plugin(_weigh_worst_row, slots.STEP_SIGNATURE)
    weighs_each_row = False


class MultiDsgRule(_DsgRule):
    weigh = weigh_by_penalty
    weighs_each_row = True

    def __init__(self, model: Model, options: MultiDsgOptions) -> None:
        super().__init__(model, options)
        rho = options.rho or (_RESTARTED_RHO if options.restart else 0.0)
        self.scalars[[slots.POWER, slots.RHO]] = 2.0, rho


class SingleDsg(PaperEngine):
    Options = SingleDsgOptions
    Rule = SingleDsgRule


class MultiDsg(PaperEngine):
    Options = MultiDsgOptions
    Rule = MultiDsgRule
