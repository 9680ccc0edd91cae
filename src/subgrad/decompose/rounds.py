"""A recourse as the function of one solve: it asks its parts, and puts their cuts together."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.decompose.part import Answer, Part
from subgrad.decompose.scenarios import Scenarios
from subgrad.evaluate.workers import Failure, Workers, worker_count
from subgrad.model.answers import Cut, Infeasible

GROUPS = 200
# The shares of the groups that are solved before each look at whether the level is passed.
_STAGES = (0.0, 0.125, 0.4, 1.0)
_FEW_SOLVES = 0.05  # of the scenarios: with no more, bunching is as quick as the pool


def grouped(families: Sequence[Scenarios]) -> list[Indices]:
    """The edges of each family's groups, which are the recourse's outputs."""
    total = sum(map(len, families))
    counts = [min(len(each), -(-GROUPS * len(each) // total)) for each in families]
    return [np.arange(k + 1) * len(each) // k for each, k in zip(families, counts, strict=True)]


class Place(NamedTuple):
    """Where a part is: its family, and its first scenario there; its first output in the whole."""

    family: int
    scenario: int
    output: int


Listener = Callable[[Array, Place, int, Answer], None]


class Rounds:
    """`listener`, if any, hears z and each part's answer, with the part's first group in it."""

    def __init__(
        self,
        families: Sequence[Scenarios],
        executor: Executor | None = None,
        listener: Listener | None = None,
    ) -> None:
        self.families, self._count, self._listener = families, sum(map(len, families)), listener
        workers, output = 1 if executor is None else worker_count(executor), 0
        self._parts: list[Part] = []
        self._places: list[Place] = []
        for family, (data, edges) in enumerate(zip(families, grouped(families), strict=True)):
            groups = len(edges) - 1
            pieces = min(groups, -(-workers * len(data) // self._count))
            for first, stop in pairwise(np.arange(pieces + 1) * groups // pieces):
                own = data.taken(slice(edges[first], edges[stop]))
                share = min(1.0, workers * len(own) / self._count)
                inside = edges[first : stop + 1] - edges[first]
                self._parts.append(Part(own, inside, share, listener is not None))
                self._places.append(Place(family, int(edges[first]), output + int(first)))
            output += groups
        self._workers = None if executor is None else Workers(executor, self._parts, stay=True)
        self._sizes = np.array([len(part.edges) - 1 for part in self._parts])
        self._starts = np.append(0, np.cumsum(self._sizes))
        self._has_pools, self._is_quick = all(each.shares_duals for each in families), False
        self._latest: tuple[Array, Any] | None = None
        self.solves = 0  # of single scenarios

    def __call__(self, z: Array, level: float = np.inf) -> Any:
        """Each group's value and slope; or only cuts, once those add up to more than `level`."""
        if self._latest is not None and np.array_equal(z, self._latest[0]):
            return self._latest[1]
        values = np.full(self._starts[-1], -np.inf)
        slopes = [np.empty((len(part.edges) - 1, len(part.data.seen))) for part in self._parts]
        stages = _STAGES if level < np.inf and self._has_pools and not self._is_quick else (1.0,)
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
        """Each family's y, a row for each scenario; NaN where there is none."""
        found = self._each([("solutions", z[p.data.seen], 0, len(p.data)) for p in self._parts])
        owners = groupby(zip(self._places, found, strict=True), lambda pair: pair[0].family)
        return [np.vstack([y for _, y in pairs]) for _, pairs in owners]

    def whole_values(self, z: Array, outputs: Sequence[int] | None = None) -> Array:
        """The values of these groups with their integer variables whole; inf if one has none."""
        asked = np.arange(self._starts[-1]) if outputs is None else np.asarray(outputs, np.intp)
        owner, values = np.searchsorted(self._starts, asked, "right") - 1, np.empty(len(asked))
        tasks = [
            ("costs", z[part.data.seen], asked[owner == k] - self._starts[k])
            for k, part in enumerate(self._parts)
        ]
        values[np.argsort(owner, kind="stable")] = np.concatenate(self._each(tasks))
        return values

    def _each(self, tasks: list[tuple[Any, ...]]) -> list[Any]:
        if self._workers is None:
            return [part(*task) for part, task in zip(self._parts, tasks, strict=True)]
        answers = self._workers.call(tasks)
        for answer in answers:
            if isinstance(answer, Failure):
                raise answer.error
        return answers

    def _ask(
        self, z: Array, firsts: Indices, stops: Indices, is_exact: bool, values: Array, slopes: Any
    ) -> list[Infeasible]:
        """Write the cuts of these groups of each part, and give any feasibility cuts."""
        tasks = [
            ("cuts" if first < stop else "", z[part.data.seen], first, stop, is_exact)
            for part, first, stop in zip(self._parts, firsts, stops, strict=True)
        ]
        outside = []
        for k, answer in enumerate(self._each(tasks) if (firsts < stops).any() else ()):
            if answer is None:
                continue
            self.solves += answer.solves
            values[self._starts[k] + firsts[k] : self._starts[k] + stops[k]] = answer.values
            slopes[k][firsts[k] : stops[k]] = answer.slopes
            for violation in answer.violations:
                slope = np.zeros(len(z))
                slope[self._parts[k].data.seen] = violation.slope
                outside.append(Infeasible(violation.value, slope))
            if self._listener:
                self._listener(z, self._places[k], firsts[k], answer)
        return outside

    def _jacobian(self, slopes: list[Array], width: int) -> Any:
        if all(each.shape[1] == width for each in slopes):
            return np.vstack(slopes)
        seen = [part.data.seen for part in self._parts]
        columns = np.concatenate([np.tile(*pair) for pair in zip(seen, self._sizes, strict=True)])
        starts = np.append(0, np.cumsum(np.repeat([len(each) for each in seen], self._sizes)))
        entries = np.concatenate([each.ravel() for each in slopes])
        return sparse.csr_array((entries, columns, starts), shape=(len(starts) - 1, width))
