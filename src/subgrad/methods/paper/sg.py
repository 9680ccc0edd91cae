"""SG, the switching subgradient method (box SG of Dinh and Mai, arXiv:2101.01045).

With f̄ the largest of all fᵢ and all |aⱼᵀx − bⱼ|:

    x ← x − ε·g/‖g‖²      for a subgradient g of f₀, where f̄(x) ≤ ε
    x ← x − f̄(x)·g/‖g‖²   for a subgradient g of f̄, elsewhere
"""

import math
from dataclasses import dataclass

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.engine import check_range
from subgrad.methods.paper import slots
from subgrad.methods.paper.engine import PaperEngine
from subgrad.methods.paper.rule import StepRule
from subgrad.model.model import Model


def _weigh(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, direction: Array,
    multipliers: Array, state: Array, scalars: Array,
) -> None:  # fmt: skip
    for i in range(1 + m + p):
        weights[i] = 0.0
    if scalars[slots.INFEASIBILITY] <= scalars[slots.EPS]:
        weights[0] = 1.0
    else:
        worst = int(scalars[slots.WORST_ROW])
        weights[1 + worst] = math.copysign(1.0, excess[worst])


def _move(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, direction: Array,
    multipliers: Array, state: Array, scalars: Array,
) -> None:  # fmt: skip
    squares = scalars[slots.GRADIENT_SQUARED]
    decrease = scalars[slots.EPS] if weights[0] else scalars[slots.INFEASIBILITY]
    step = scalars[slots.STEP] = decrease / squares if squares > slots.LEAST_SQUARE else 0.0
    for j in range(n):
        x[j] -= step * direction[j]


@dataclass(frozen=True)
class SgOptions:
    eps: float = 1e-3

    def __post_init__(self) -> None:
        check_range("eps", self.eps, 0)


class SgRule(StepRule):
    weigh = plugin(_weigh, slots.STEP_SIGNATURE)
    move = plugin(_move, slots.STEP_SIGNATURE)
    weighs_each_row = False

    def __init__(self, model: Model, options: SgOptions) -> None:
        super().__init__(model, options)
        self.scalars[slots.EPS] = options.eps

    def start(self, x: Array, multipliers: Array, length: float, k: int = 0) -> None:
        """SG has no multipliers, and its steps have lengths of their own."""


class Sg(PaperEngine):
    Options = SgOptions
    Rule = SgRule
