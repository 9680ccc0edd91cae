"""A recourse as the function of one solve: it asks its parts, and puts their cuts together."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.decompose.part import Answer, Part
from subgrad.decompose.scenarios import Scenarios
from subgrad.model.answers import Cut, Infeasible

GROUPS = 200
# The shares of the groups that are solved before each look at whether the level is passed.
_STAGES = (0.0, 0.125, 0.25, 0.5, 1.0)
_FEW_SOLVES = 0.05  # of the scenarios: with no more, bunching is as quick as the pool


def grouped(families: Sequence[Scenarios]) -> list[Indices]:
    """The edges of each family's groups, which are the recourse's outputs."""
    total = sum(map(len, families))
    counts = [min(len(each), -(-GROUPS * len(each) // total)) for each in families]
    return [np.arange(k + 1) * len(each) // k for each, k in zip(families, counts, strict=True)]


class Rounds:
    """`listener`, if any, hears of each answer: ``listener(z, part, first group, answer)``."""

    def __init__(
        self,
        families: Sequence[Scenarios],
        executor: Executor | None = None,
        listener: Callable[[Array, Part, int, Answer], None] | None = None,
    ) -> None:
        self._count, self._listener = sum(map(len, families)), listener
        self.parts = [
            Part(data, edges, len(data) / self._count, listener is not None)
            for data, edges in zip(families, grouped(families), strict=True)
        ]
        self._sizes = np.array([len(part.edges) - 1 for part in self.parts])
        self._starts = np.append(0, np.cumsum(self._sizes))
        self._is_quick = False
        self._latest: tuple[Array, Any] | None = None
        self.solves = 0  # of linear programs

    def __call__(self, z: Array, level: float = np.inf) -> Any:
        """Each group's value and slope; or only cuts, once those add up to more than `level`."""
        if self._latest is not None and np.array_equal(z, self._latest[0]):
            return self._latest[1]
        values = np.full(self._starts[-1], -np.inf)
        slopes = [np.empty((len(part.edges) - 1, len(part.data.seen))) for part in self.parts]
        stages = _STAGES if level < np.inf and not self._is_quick else (1.0,)
        before = self.solves
        for shares in pairwise((0.0, *stages)):
            firsts, stops = (np.ceil(share * self._sizes).astype(int) for share in shares)
            if outside := self._ask(z, firsts, stops, True, values, slopes):
                return outside
            if (stops == self._sizes).all():
                break
            self._ask(z, stops, self._sizes, False, values, slopes)
            if values.sum() > level:
                return Cut(values, self._jacobian(slopes, len(z)), error=np.inf)
        self._is_quick = self.solves - before <= _FEW_SOLVES * self._count
        self._latest = z.copy(), (values, self._jacobian(slopes, len(z)))
        return self._latest[1]

    def solutions(self, z: Array) -> list[Array]:
        """Each part's y, a row for each scenario; NaN where there is none."""
        return [
            part.solutions(z[part.data.seen], slice(None), part.data.integer.any())
            for part in self.parts
        ]

    def whole_values(self, z: Array, outputs: Sequence[int] | None = None) -> Array:
        """The values of these groups with their integer variables whole; inf if one has none."""
        values = []
        for output in range(self._starts[-1]) if outputs is None else outputs:
            k = int(np.searchsorted(self._starts, output, side="right")) - 1
            part, group = self.parts[k], output - self._starts[k]
            data, own = part.data, slice(*part.edges[group : group + 2])
            y = part.solutions(z[data.seen], own, data.integer.any())
            costs = (data.cost.at(np.arange(own.start, own.stop)) * y).sum(axis=1)
            values.append(np.nan_to_num(data.weights[own] @ costs, nan=np.inf))
        return np.array(values)

    def _ask(
        self, z: Array, firsts: Indices, stops: Indices, is_exact: bool, values: Array, slopes: Any
    ) -> list[Infeasible]:
        """Write the cuts of these groups of each part, and give any feasibility cuts."""
        outside = []
        for k in np.flatnonzero(firsts < stops):
            part, first, stop = self.parts[k], firsts[k], stops[k]
            answer = part(z[part.data.seen], first, stop, is_exact)
            if answer is None:
                continue
            self.solves += answer.solves
            values[self._starts[k] + first : self._starts[k] + stop] = answer.values
            slopes[k][first:stop] = answer.slopes
            for violation in answer.violations:
                slope = np.zeros(len(z))
                slope[part.data.seen] = violation.slope
                outside.append(Infeasible(violation.value, slope))
            if self._listener:
                self._listener(z, part, first, answer)
        return outside

    def _jacobian(self, slopes: list[Array], width: int) -> Any:
        if all(each.shape[1] == width for each in slopes):
            return np.vstack(slopes)
        seen = [part.data.seen for part in self.parts]
        columns = np.concatenate([np.tile(*pair) for pair in zip(seen, self._sizes, strict=True)])
        starts = np.append(0, np.cumsum(np.repeat([len(each) for each in seen], self._sizes)))
        entries = np.concatenate([each.ravel() for each in slopes])
        return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, width))
