"""The open nodes of the tree, and the choice of a variable to branch on."""

import heapq
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices

_LEAST_GAIN = 1e-6  # of the mean, so that a product of gains still ranks by the other side


class Branching(NamedTuple):
    """How a node was made: integer number `entry` moved so far down (side 0) or up (side 1)."""

    entry: int
    side: int
    distance: float
    value: float  # of the parent's linear program


@dataclass(frozen=True)
class Node:
    """Limits on the integer variables, and a proven lower bound within them."""

    lower: Array
    upper: Array
    bound: float
    origin: Branching | None = None
    is_new: bool = True
    # Once only those are left: the integer second stages, and the bound with them relaxed.
    second_stage: Any = None

    def split(self, entry: int, at: float, value: float) -> tuple["Node", "Node"]:
        """The two children, the one nearer to `at` first. Both are smaller than this node."""
        at = min(max(at, self.lower[entry]), self.upper[entry])
        last = min(np.floor(at), self.upper[entry] - 1)
        lower, upper = self.lower.copy(), self.upper.copy()
        upper[entry], lower[entry] = last, last + 1
        down = Node(self.lower, upper, self.bound, Branching(entry, 0, at - last, value))
        up = Node(lower, self.upper, self.bound, Branching(entry, 1, last + 1 - at, value))
        return (down, up) if at - last < 0.5 else (up, down)

    def farthest_from_whole(self, values: Array) -> int:
        """Among the entries that are not fixed."""
        return int(np.where(self.lower < self.upper, np.abs(values - values.round()), -1).argmax())

    def rates(self, values: Array, reduced_costs: Array) -> Array:
        """The reduced costs of the entries that they hold at a limit, and else 0."""
        is_held = np.where(reduced_costs > 0, values <= self.lower, values >= self.upper)
        return np.where(is_held, reduced_costs, 0.0)

    def tightened(self, rates: Array, room: float) -> tuple["Node", float]:
        """Without the values that raise the bound by more than `room`; and their least rise."""
        reach = np.floor(room / np.abs(rates))
        if not (is_cut := reach < self.upper - self.lower).any():
            return self, np.inf
        lower = np.where(is_cut & (rates < 0), self.upper - reach, self.lower)
        upper = np.where(is_cut & (rates > 0), self.lower + reach, self.upper)
        lost = float(((reach + 1) * np.abs(rates))[is_cut].min())
        return replace(self, lower=lower, upper=upper), lost

    def raised(self, bound: float) -> "Node":
        return Node(self.lower, self.upper, max(self.bound, bound), None, False, self.second_stage)


class OpenNodes:
    """The least bound comes first, and among equals the newest."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Node]] = []
        self._count = 0

    def __bool__(self) -> bool:
        return bool(self._heap)

    @property
    def bound(self) -> float:
        return self._heap[0][0] if self._heap else np.inf

    def push(self, node: Node) -> None:
        self._count += 1
        heapq.heappush(self._heap, (node.bound, -self._count, node))

    def pop(self) -> Node:
        return heapq.heappop(self._heap)[2]


class PseudoCosts:
    """The mean rise of the bound for each unit that a variable is moved (Bénichou et al. 1971)."""

    def __init__(self, size: int) -> None:
        self._rises, self.counts = np.zeros((2, 2, size))

    def record(self, branching: Branching, value: float) -> None:
        entry, side, distance, earlier = branching
        if distance > 0 and np.isfinite(value - earlier):
            self._rises[side, entry] += max(value - earlier, 0.0) / distance
            self.counts[side, entry] += 1

    def scores(self, entries: Indices, fractions: Array) -> Array:
        """The product of the two expected rises (Achterberg 2007)."""
        mean = self._rises.sum() / max(self.counts.sum(), 1.0) or 1.0
        counts = self.counts[:, entries]
        rates = np.where(counts > 0, self._rises[:, entries] / np.maximum(counts, 1.0), mean)
        return np.maximum(rates * [fractions, 1 - fractions] / mean, _LEAST_GAIN).prod(axis=0)
