"""The step scale R and the primal weight ω of a restarted run, from the distances moved.

In the equilibrated problem an epoch of T steps measures lengths by ‖z‖² = ω‖x‖² + ‖(λ, ν)‖²/ω, and
takes steps that move x by about R/√T: the classical length for a solution R away. Then, with Δx and
Δλ the distances between its averages and the last epoch's, and G its typical subgradient norm,

    R ← c·Δx,    ω ← √(0.4·ω·max(Δλ/Δx, G·√T/R)).

The first ratio is PDLP's primal weight (Applegate et al. 2021). At a kink G does not vanish, and
the second keeps the penalty ω‖F‖²/2 about as stiff as steps of that length can bear.
"""

from typing import NamedTuple

import numpy as np

# c is 2√(T/n) within these limits. While T is below n, successive steps may all be orthogonal, and
# then Δx is R/2 however wrong R is: a larger c would only let R grow.
_LEAST_C, _MOST_C = 2.0, 5.0
# The limits on R's change in one restart.
_LEAST_CHANGE, _MOST_CHANGE = 0.4, 4.0
# Two moves with a cosine above _ALIGNED follow a valley. R then grows, if the last move was longer
# than half a step.
_ALIGNED, _LEAST_CHANGE_IF_ALIGNED = 0.5, 2.0
# An epoch that ends worse than it began was moved by the length of its steps, not by progress.
_MOST_CHANGE_IF_WORSE = 0.5
# After a step to where a function is not finite R falls, to a ceiling that rises with each epoch.
_CHANGE_IF_NOT_FINITE, _CEILING_CHANGE = 0.25, 1.5
# The 0.4 in the rule for ω. At 1, noise in λ raises ω, which makes more noise.
_WEIGHT_FACTOR = 0.4
_MOST_WEIGHT_RATIO = 100.0  # Δλ/Δx counts as at most this times ω
# R may still shrink faster than a flat valley is crossed. So when it reaches rounding it returns to
# its last value above _WIDE, to descend again with longer epochs. Both are relative to x's size.
_COLLAPSED, _WIDE = 1e-12, 1e-3
_LEAST_START = 1e-6  # of R, relative to x's size
_LARGEST = 1e120  # of R, ω and their inverses, which an unbounded or infeasible problem would pass


class Movement(NamedTuple):
    """What an epoch did, in the equilibrated problem."""

    primal: float  # Δx
    dual: float  # Δλ
    gradient: float  # G
    cosine: float  # between this epoch's move of x and the last one's
    is_worse: bool


class Extent(NamedTuple):
    """Lengths at the new start, in the equilibrated problem."""

    least: float  # the norm of the violation, which the distance to a solution is at least
    most: float  # the diameter of the bounds
    size: float  # the larger of x and its distance from x0


class StepSize:
    """R in `scale` and ω in `primal_weight`."""

    def __init__(self, scale: float, gradient: float, extent: Extent) -> None:
        self.scale = _within(max(scale, _LEAST_START * extent.size), extent)
        self.primal_weight = _limited((gradient or 1.0) / self.scale)
        self._wide = self.scale, self.primal_weight
        self._ceiling = np.inf

    @property
    def probe_length(self) -> float:
        """R, or a longer distance over which differences are more than rounding."""
        return max(self.scale, _WIDE * self._wide[0])

    def shorten(self) -> None:
        """After a step to where a function is not finite."""
        self.scale = self._ceiling = _limited(_CHANGE_IF_NOT_FINITE * self.scale)

    def update(self, moved: Movement, extent: Extent, steps: int, n: int) -> None:
        """Adapt both for an epoch of `steps` steps on n variables."""
        c = np.clip(2 * np.sqrt(steps / n), _LEAST_C, _MOST_C)
        most = _MOST_CHANGE_IF_WORSE if moved.is_worse else _MOST_CHANGE
        is_aligned = moved.cosine > _ALIGNED and moved.primal > self.scale / (2 * np.sqrt(steps))
        least = _LEAST_CHANGE_IF_ALIGNED if is_aligned else _LEAST_CHANGE
        change = min(max(c * moved.primal / self.scale, least), most)
        self._ceiling *= _CEILING_CHANGE
        self.scale = min(_within(float(change * self.scale), extent), self._ceiling)

        weight, highest = self.primal_weight, _MOST_WEIGHT_RATIO * self.primal_weight
        by_distance = moved.dual / max(moved.primal, moved.dual / highest) if moved.dual else 0.0
        by_stiffness = moved.gradient * np.sqrt(steps) / self.scale
        wanted = _WEIGHT_FACTOR * max(by_distance, by_stiffness)
        if self.scale < min(extent.least, extent.most):
            # The ceiling keeps x from the feasible set, and the multipliers must not run ahead.
            wanted = min(wanted, weight)
        if wanted:
            self.primal_weight = _limited(np.sqrt(weight * wanted))

        if self.scale >= _WIDE * extent.size:
            self._wide = self.scale, self.primal_weight
        elif self.scale < _COLLAPSED * extent.size:
            self.scale, self.primal_weight = self._wide


def _within(scale: float, extent: Extent) -> float:
    return _limited(min(max(scale, extent.least), extent.most or np.inf))


def _limited(number: float) -> float:
    return float(np.clip(number, 1 / _LARGEST, _LARGEST))
