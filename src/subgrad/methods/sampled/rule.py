"""The steps of MultiDSG and PDS on batches, which need no learning rate.

The rows are weighed as in the restarted methods, by the augmented Lagrangian. With g its
subgradient at y, and entry by entry,

    h = √(Σ g²),   z ← z − 2.5·D·g/h,   x̄ = Σ k·z / Σ k,   y = 0.9 x̄ + 0.1 z.

D is the largest root mean square of x̄ − x⁰ so far, with the weights h. That is distance over
gradients (Ivgi, Hinder and Carmon 2023) in AdaGrad's metric, at an interpolated point (Defazio et
al. 2024). PDS projects z on the bounds at each step. MultiDSG, as dual averaging does, keeps the
sum of its steps and projects a copy, until a pass ends.

The penalty ρ grows as the steps shrink, so that a step undoes a fixed share of a violation.
The engine raises it further while the multipliers drift.
"""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.compiled import plugin
from subgrad.methods.paper import slots
from subgrad.methods.paper.penalty import weigh_by_penalty
from subgrad.methods.paper.rule import StepRule
from subgrad.model.model import Model

# The state is these numbers, and then z, x̄, Σ g², x⁰ and the two bounds.
DISTANCE, PULL, IS_LAZY, BATCHES, _HEAD = range(5)
_VECTORS = 6
_BLEND, _LENGTH = 0.9, 2.5
_PULL = 1.0  # ρ over the objective's slope, times D/√k: a step undoes up to half a violation
_DUAL_STEP = 0.02  # of ρ; the multipliers must move more slowly than y answers them
# The first D is this share of the start's size, or changes the objective by this share if less.
_FIRST_MOVE, _FIRST_CHANGE = 1e-3, 0.1


def _move(
    n: int, m: int, p: int, x: Array, excess: Array, weights: Array, direction: Array,
    multipliers: Array, state: Array, scalars: Array,
) -> None:  # fmt: skip
    k = scalars[slots.K] + 1.0
    share, is_lazy = 2 / (k + 1), state[IS_LAZY] != 0
    # The table's estimates shrink, so h stops growing, and the steps must fall by themselves.
    decay = 1 / math.sqrt(max(1.0, k / state[BATCHES]))
    length = scalars[slots.SCALE] * state[DISTANCE] * decay
    travel = total = 0.0
    for j in range(n):
        at, g = _HEAD + j, direction[j]
        squares = state[at + 2 * n] + g * g
        h = math.sqrt(squares)
        z = state[at] - length * g / (h + 1e-150)
        inside = min(max(z, state[at + 4 * n]), state[at + 5 * n])
        mean = state[at + n] + share * (inside - state[at + n])
        state[at], state[at + n], state[at + 2 * n] = z if is_lazy else inside, mean, squares
        x[j] = mean + (1 - _BLEND) * (inside - mean)
        travel += h * (mean - state[at + 3 * n]) ** 2
        total += h
    if total > 0:
        state[DISTANCE] = max(state[DISTANCE], math.sqrt(travel / total))
    for i in range(m + p):
        multipliers[i] += _DUAL_STEP * scalars[slots.RHO] * excess[i]
    scalars[slots.RHO] = state[PULL] * math.sqrt(k + 1) / state[DISTANCE]
    scalars[slots.STEP] = k  # the loop's averages of the rows' weights are then by k²


class BatchRule(StepRule):
    weigh = weigh_by_penalty
    move = plugin(_move, slots.STEP_SIGNATURE)
    weighs_each_row = True

    def __init__(self, model: Model, x: Array, batches: int, scale: float, is_lazy: bool) -> None:
        super().__init__(model, None)
        self.state = np.zeros(_HEAD + _VECTORS * len(x))
        vectors = self.state[_HEAD:].reshape(_VECTORS, -1)
        self.z, self.mean, self.squares = vectors[:3]
        vectors[[0, 1, 3]], vectors[4], vectors[5] = x, model.variable.lower, model.variable.upper
        first = _FIRST_MOVE * (1 + np.linalg.norm(x) / math.sqrt(len(x)))
        self.state[[DISTANCE, IS_LAZY, BATCHES]] = first, is_lazy, batches
        self.scalars[[slots.POWER, slots.IS_SIGNED, slots.RHO]] = 2.0, True, 1e-100
        self.scalars[slots.SCALE] = _LENGTH * scale

    def shorten_first_step(self, value: float, slope: Array) -> None:
        """For variables whose natural size is far below 1, since D never shrinks."""
        if value and (change := np.abs(slope).sum()):
            self.state[DISTANCE] = min(self.state[DISTANCE], _FIRST_CHANGE * abs(value) / change)

    def spread(self) -> float:
        """The distance from z to the average, which bounds how far that may still have to go."""
        return float(np.linalg.norm(self.z - self.mean))

    def pull(self, slope: float, distance: float) -> None:
        """Set ρ from the size of the objective's slope, and make D at least `distance`."""
        state, k = self.state, self.scalars[slots.K] + 1
        state[PULL], state[DISTANCE] = _PULL * slope, max(state[DISTANCE], distance)
        self.scalars[slots.RHO] = state[PULL] * math.sqrt(k) / state[DISTANCE]
