"""Independent sources of randomness, each of which sets some of the core's numbers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.io.smps.core import Line
from subgrad.memory import require_memory

# Probabilities may miss 1 by this much, or by more if their printed digits explain it.
_SLACK = 0.0101
#: By name: what the two parameters are, whether they are valid, and how to draw n values.
CONTINUOUS: dict[str, tuple[str, Callable[..., bool], Callable[..., Array]]] = {
    "UNIFORM": ("two ends in order", lambda a, b: a <= b, lambda r, a, b, n: r.uniform(a, b, n)),
    "NORMAL": (
        "a mean and a variance", lambda a, b: b >= 0, lambda r, a, b, n: r.normal(a, b**0.5, n),
    ),
    "LOGNORM": (
        "its logarithm's mean and variance", lambda a, b: b >= 0,
        lambda r, a, b, n: r.lognormal(a, b**0.5, n),
    ),
    "GAMMA": (
        "a positive scale and shape", lambda a, b: min(a, b) > 0,
        lambda r, a, b, n: r.gamma(b, a, n),
    ),
    "BETA": ("two positive shapes", lambda a, b: min(a, b) > 0, lambda r, a, b, n: r.beta(a, b, n)),
}  # fmt: skip


@dataclass
class Discrete:
    """Outcomes, each of which changes some values of an earlier one, or of the core."""

    line: Line
    parents: list[int | None] = field(default_factory=list)
    changes: list[dict[int, float]] = field(default_factory=list)
    weights: list[float] = field(default_factory=list)

    def add(self, line: Line, probability: str, parent: int | None) -> dict[int, float]:
        """Begin an outcome, and return its changes for the caller to fill in."""
        if not 0 <= (weight := line.number_in(probability)) <= 1 + _SLACK:
            raise line.error(f"the probability {probability} is not between 0 and 1")
        self.parents.append(parent)
        self.weights.append(weight)
        self.changes.append({})
        return self.changes[-1]

    def finish(self, core_values: list[float]) -> None:
        """Set `places`, the `table` with a row for each outcome, and the `probabilities`."""
        self.places = list(dict.fromkeys(k for each in self.changes for k in each))
        shape = len(self.changes), len(self.places)
        require_memory(8.0 * shape[0] * shape[1], f"reading {self.line.file}")
        self.table, own = np.empty(shape), {k: j for j, k in enumerate(self.places)}
        base = np.array([core_values[k] for k in self.places])
        for row, parent, changes in zip(self.table, self.parents, self.changes, strict=True):
            row[:] = base if parent is None else self.table[parent]
            row[[own[k] for k in changes]] = list(changes.values())
        self.changes, weights = [], np.array(self.weights)
        digits = next((d for d in range(3, 16) if (weights.round(d) == weights).all()), 16)
        if not abs(weights.sum() - 1) <= min(max(_SLACK, len(weights) * 10.0**-digits / 2), 0.5):
            raise self.line.error(
                f"the probabilities that begin here add up to {weights.sum():.6g}, not 1"
            )
        self.probabilities = weights / weights.sum()

    def draw(self, rng: Any, count: int) -> Array:
        return self.table[rng.choice(len(self.table), count, p=self.probabilities)]

    def constant(self, place: int) -> float | None:
        """The value at a place, if it is the same in every outcome."""
        values = self.table[:, self.places.index(place)]
        return float(values[0]) if (values == values[0]).all() else None


@dataclass
class Continuous:
    """Values that are `offsets` plus multiples of independent random variables."""

    line: Line
    offsets: dict[int, float] = field(default_factory=dict)
    laws: list[tuple[str, float, float]] = field(default_factory=list)
    factors: list[dict[int, float]] = field(default_factory=list)

    def add(self, line: Line, law: str, first: str, second: str) -> dict[int, float]:
        """Begin a random variable, and return its factors for the caller to fill in."""
        a, b = line.number_in(first), line.number_in(second)
        meaning, is_valid, _ = CONTINUOUS[law]
        if not (is_valid(a, b) and abs(b - a) < np.inf):
            raise line.error(f"{law} takes {meaning}, not {first} and {second}")
        self.laws.append((law, a, b))
        self.factors.append({})
        return self.factors[-1]

    def finish(self, core_values: list[float]) -> None:
        self.places = list(dict.fromkeys(k for each in (self.offsets, *self.factors) for k in each))

    def draw(self, rng: Any, count: int) -> Array:
        values = np.tile([self.offsets.get(k, 0.0) for k in self.places], (count, 1))
        for (law, a, b), factors in zip(self.laws, self.factors, strict=True):
            drawn = CONTINUOUS[law][2](rng, a, b, count)
            with np.errstate(all="ignore"):
                values += np.outer(drawn, [factors.get(k, 0.0) for k in self.places])
        if not np.isfinite(values).all():
            raise self.line.error("this distribution gives infinite values")
        return values

    def constant(self, place: int) -> float | None:
        return None
