"""Branch and cut: one tree, whose nodes share the cuts of the bundle method that solved its root.

A node is a linear program over those cuts (Quesada and Grossmann 1992). The oracles are called at
each whole point that might be better than the incumbent, and at other points as often as the
linear programs have earned. The bound is the least that is proven for a node, open or closed, so a
node that cannot be settled costs the proof and never the truth.
"""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.masters.linear import LinearBound
from subgrad.methods.engine import Outcome, Settings, Start
from subgrad.methods.integer import inner
from subgrad.methods.integer.nodes import Node, OpenNodes, PseudoCosts
from subgrad.methods.integer.search import NO_WHOLE_POINT, IntegerSearch
from subgrad.methods.integer.second_stage import SecondStages, WholeStage
from subgrad.methods.integer.separation import Separator
from subgrad.methods.status import Status
from subgrad.model.model import Model

_WHOLE = 1e-6  # a value this near a whole number is tried as that number
_OF_TOL = 0.5  # by which a node may be better than the incumbent, and still be closed
_STRICTNESS = 0.05  # of tol, for the rows at a point that cuts approach from outside
# The root's bundle stops at this gap, but not before it could audit the oracles, or after so many
# steps and more for each variable.
_ROOT_GAP, _LEAST_ROOT_STEPS, _ROOT_STEPS, _ROOT_STEPS_A_VARIABLE = 1e-3, 10, 50, 5
_MOST_ROUNDS = 12  # at one node and set of whole values, before another method takes over
_DIVE_SHARE = 0.25  # of the gap: a node this near the least bound is worked on at once
_LEVEL_SHARE = 1.0  # and a round of calls may stop once it shows a point to be this far above
_ERROR_SHARE = 0.01  # of the gap, for inexact oracles at a fractional point
_MOST_TRIALS = 6  # of the variables without pseudo-costs, at one node
# A linear program earns this part of an oracle call, and one more call for so many entries.
_CALLS_PER_PROGRAM, _ENTRIES_PER_CALL = 0.3, 20_000.0
_PATIENCE = 1000  # steps with no incumbent, after which a second stage is solved out of turn
_MOST_OPEN_BRANCHINGS = 3000  # on variables without bounds, with no sign that they will end

Step = Generator[None, None, Node | None]


class BranchAndCut(IntegerSearch):
    """A step is a round of oracle calls, or a linear program."""

    name = "branch_and_cut"
    _separator: Separator

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self._stages = SecondStages(model, self.lower, self.upper, settings.executor)
        self._open, self._costs = OpenNodes(), PseudoCosts(len(self.integers))
        self._closed = np.inf  # the least bound of a closed node
        self._fixed_bounds: dict[bytes, float] = {}  # by the integers' values
        self._has_continuous = bool(np.delete(self.lower < self.upper, self.integers).any())
        # The best whole point if integer second stages are relaxed, after its value.
        self._candidate: tuple[float, Array] = np.inf, np.empty(0)
        self._has_cuts, self._unit, self._open_branchings = False, 1.0, 0
        oracles: list[Any] = [atom for atom in model.atoms if getattr(atom, "travels", False)]
        self._calls = sum(sum(map(len, getattr(a, "families", ()))) or 1 for a in oracles)
        self._credit, self._due = float(self._calls), _PATIENCE

    def search(self) -> Iterator[Status | None]:
        node = yield from self._root()
        while node or self._open:
            if not (node or self.incumbent) and self._candidate[1].size and self.nit >= self._due:
                self._due = 2 * self.nit
                yield from self._try_candidate(self._candidate[1])
            node = node or self._open.pop()
            if node.bound >= self._cutoff:
                self._close(node.bound)
                node = None
            else:
                node = yield from (self._complete if node.second_stage else self._work_on)(node)
            self._prove(node)
        if message := self._separator.noise(self._tolerance):
            self.bound = -np.inf  # nodes may have been closed by cuts that were too high
            self.end(Status.STALLED, message)
        yield from self._polish()
        if self.gap <= self.settings.tol:
            yield Status.OPTIMAL
        if self.bound == np.inf:
            self.end(Status.INFEASIBLE, f"{NO_WHOLE_POINT}: the cuts prove that at every node.")
        self.end(
            Status.STALLED, f"Some nodes have no bound that meets the best point; {self._advice()}."
        )

    def outcome(self) -> Outcome:
        return replace(super().outcome(), cuts=self.held_cuts())

    def held_cuts(self) -> Any:
        has_cuts = self._has_cuts and self.status is not Status.NOT_CONVEX
        return self._separator.kept_cuts() if has_cuts else None

    @property
    def _tolerance(self) -> float:
        size = self.value if self.incumbent else self.bound if abs(self.bound) < np.inf else 0.0
        return _OF_TOL * self.settings.tol * (self._unit + abs(size))

    @property
    def _cutoff(self) -> float:
        return self.value - self._tolerance

    def _root(self) -> Step:
        """Stabilised steps on the relaxation, which leave good cuts and a first bound."""
        start = replace(self.start, x=self.start.x.clip(self.lower, self.upper), multipliers=None)
        relaxed = self.model.relaxed(self.lower, self.upper)
        if start.saved_cuts is not None:
            start = replace(start, cuts=start.saved_cuts(relaxed), saved_cuts=None)
        self._separator = separator = Separator(relaxed, start, self.remaining())
        root, status, calls = separator.root, None, self.nfev
        most = _ROOT_STEPS + _ROOT_STEPS_A_VARIABLE * len(self.lower)
        while True:
            latest, self._has_cuts = root.snapshot(), True
            self.nit, self.nfev = root.nit, calls + root.nfev
            self.bound = max(self.bound, latest.lower_bound)
            is_near = latest.gap <= _ROOT_GAP and root.nit >= _LEAST_ROOT_STEPS
            if status or (np.isfinite(latest.fun) and (is_near or root.nit >= most)):
                break
            yield None
            status = root.advance(1)
        self.nodes = 1
        if status not in (None, Status.OPTIMAL):
            self._end_at_root(status, root.outcome(), np.isfinite(latest.fun))
        separator.take_over()
        self._unit = min(1.0, separator.steepness) or 1.0
        yield from self._try_starts(separator.centre)
        return Node(self.lower[self.integers], self.upper[self.integers], self.bound, is_new=False)

    def _end_at_root(self, status: Status, found: Outcome, is_finite: bool) -> None:
        """Unless the root has only stalled, with cuts that the tree can go on from."""
        assert self.shown is not None
        if status is Status.INFEASIBLE and not self.incumbent:
            multipliers = found.multipliers[: len(self.shown.multipliers)]
            self.shown = replace(self.shown, multipliers=multipliers)
            self.end(status, f"{NO_WHOLE_POINT}, nor does any with fractions.")
        if status is Status.UNBOUNDED or "objective kept" in found.message:
            reason = "With fractions allowed the objective falls without limit, and so it may with"
            self.end(Status.STALLED, f"{reason} whole values; {self._advice()}.")
        if status is Status.NOT_CONVEX or not is_finite:
            self.end(status, found.message)

    def _try_starts(self, relaxed: Array) -> Iterator[None]:
        """Complete the user's start, and round the root's solution: to the nearest, up or down."""
        if not self.start.is_default and self._has_continuous and not self._stages.atoms:
            yield from self._solve_fixed(self.rounded(self.start.x))
        shift = np.zeros(len(relaxed))
        for shift[self.integers] in (0.0, 0.49, -0.49):
            x = self.rounded(relaxed + shift)
            if not (
                shift.any() and (self.incumbent or self._candidate[1].size)
            ) and self._separator.meets_linear_rows(x):
                self._cut(x, None, is_whole=True)
                yield None

    def _work_on(self, node: Node) -> Step:
        """Solve and cut until the node is closed, put back or split. Returns the child to enter."""
        self.nodes += node.is_new
        rounds, earlier = 0, np.empty(0)
        while True:
            found = self._solve(node)
            node, value = node.raised(found.value), self._separator.estimate(found)
            self._prove(node)
            yield None
            if node.bound >= self._cutoff:
                return self._close(node.bound)
            if found.status != "optimal" or (found.value == -np.inf and value >= self._cutoff):
                return (yield from self._relax(node))
            if node.bound > self._threshold(node.bound):
                self._open.push(node)
                return None
            x, own = self.rounded(found.x), found.x[self.integers]
            rates = node.rates(own, self._separator.reduced_costs[self.integers])
            if -np.inf < found.value and self.incumbent:
                node, lost = node.tightened(rates, self._cutoff - found.value)
                self._close(found.value + lost)
            is_whole = np.abs(own - x[self.integers]).max(initial=0.0) <= _WHOLE
            is_new = is_whole and not np.array_equal(x[self.integers], earlier)
            rounds, earlier = 1 if is_new else rounds + 1, x[self.integers]
            is_due = rounds <= _MOST_ROUNDS and (is_whole or self._credit >= self._calls)
            level = self._threshold(node.bound, _LEVEL_SHARE) + self._tolerance
            if is_due and self._cut(x if is_whole else found.x, found.terms, is_whole, level):
                continue
            if not is_whole:
                return (yield from self._branch(node, own, value))
            if self._stages.atoms:
                return self._isolate(node, x, found.value + np.nan_to_num(np.abs(rates)))
            is_leaf, key = (node.lower == node.upper).all(), earlier.tobytes()
            if key not in self._fixed_bounds and (self._has_continuous or is_leaf):
                best = yield from self._solve_fixed(x)
                if best and not is_leaf and self._cut(best.x, None, is_whole=True):
                    rounds = _MOST_ROUNDS
                    continue
            if is_leaf:
                return self._close(max(node.bound, self._fixed_bounds[key]))
            return self._split(node, node.farthest_from_whole(own), own)

    def _solve(self, node: Node) -> LinearBound:
        found = self._separator.solve(*self.limits(node.lower, node.upper))
        self.nit += 1
        self._credit += _CALLS_PER_PROGRAM + self._separator.size / _ENTRIES_PER_CALL
        if node.origin:
            self._costs.record(node.origin, min(self._separator.estimate(found), self.value))
        return found

    def _cut(self, x: Array, terms: Array | None, is_whole: bool, level: float = np.inf) -> bool:
        """A round of calls. False if it was just made, and so cannot move the linear program."""
        separator, gap = self._separator, self.value - self.bound
        if separator.has_cut(x):
            return False
        error = max(self._tolerance, 0.0 if is_whole or not gap < np.inf else _ERROR_SHARE * gap)
        point = separator.cut(x, terms, error, level)
        self.nit, self.nfev = self.nit + 1, self.nfev + 1
        self._credit = min(self._credit - self._calls * (not is_whole), _MOST_ROUNDS * self._calls)
        if message := separator.contradiction():
            self.end(Status.NOT_CONVEX, message)
        if point and is_whole and not self._stages.atoms:
            point.multipliers = separator.multipliers * self._has_continuous
            self.offer(inner.restated(point, separator.model, self.model), strictness=_STRICTNESS)
        elif point and is_whole:
            self._note_candidate(inner.restated(point, separator.model, self.model))
        return True

    def _note_candidate(self, point: Outcome) -> None:
        assert point.rows is not None
        if point.rows[0] < self._candidate[0] and self.model.holds(point.rows, self.settings.tol):
            self._candidate = float(point.rows[0]), point.x
            self.shown = replace(point, rows=np.append(np.inf, point.rows[1:]), arrays={})

    def _branch(self, node: Node, own: Array, value: float) -> Step:
        """By pseudo-costs. The best few variables that have none yet are tried first."""
        fractions = own - np.floor(own)
        is_open = (np.minimum(fractions, 1 - fractions) > _WHOLE) & (node.lower < node.upper)
        if not (entries := np.flatnonzero(is_open)).size:
            return (yield from self._relax(node))
        order = entries[np.argsort(-self._costs.scores(entries, fractions[entries]), kind="stable")]
        untried = order[self._costs.counts[:, order].min(axis=0) == 0][:_MOST_TRIALS]
        for entry in untried.tolist() if len(entries) > 1 else ():
            children = node.split(entry, own[entry], value)
            for child, other in (children, children[::-1]):
                bound = self._solve(child).value
                yield None
                if bound >= self._cutoff:
                    self._close(bound)
                    return other
        best = entries[self._costs.scores(entries, fractions[entries]).argmax()]
        return self._split(node, int(best), own, value)

    def _split(self, node: Node, entry: int, own: Array, value: float = np.nan) -> Node:
        self._open_branchings += np.isinf(node.upper[entry] - node.lower[entry])
        if self._open_branchings > _MOST_OPEN_BRANCHINGS:
            name = self.model.name_of(int(self.integers[entry]))
            self.end(Status.STALLED, f"The search has no end in sight; give {name} finite bounds.")
        near, far = node.split(entry, own[entry], value)
        self._open.push(far)
        return near

    def _relax(self, node: Node) -> Step:
        """Where the linear program proves nothing, solve the node's relaxation in full."""
        relaxed = self.model.relaxed(*self.limits(node.lower, node.upper))
        status, bound, found = yield from self._inner(relaxed, self._separator.centre)
        node = node.raised(bound)
        if found is None or found.rows is None or status is not Status.OPTIMAL:
            return self._close(node.bound)
        if node.bound >= self._cutoff or found.rows[0] >= self.value:
            return self._close(node.bound)
        self._cut(found.x, None, is_whole=False)
        x, own = self.rounded(found.x), found.x[self.integers]
        if np.abs(own - x[self.integers]).max(initial=0.0) <= _WHOLE:
            if self._stages.atoms:
                return self._isolate(node, x, np.full(len(own), node.bound))
            yield from self._solve_fixed(x)
            if (node.lower == node.upper).all() or node.bound >= self._cutoff:
                return self._close(node.bound)
        return self._split(node, node.farthest_from_whole(own), own)

    def _solve_fixed(
        self, x: Array, allowance: float = 0.0
    ) -> Generator[None, None, Outcome | None]:
        """Offer the best point with these whole values, and return it."""
        _, bound, found = yield from self._inner(self.fixed_at(x), x)
        self._fixed_bounds[x[self.integers].tobytes()] = bound
        if found:
            self.offer(found, allowance)
        return found

    def _inner(self, model: Model, x: Array) -> Generator[None, None, inner.Answer]:
        return inner.solved(self, model, x, self._separator.kept_cuts())

    def _isolate(self, node: Node, x: Array, bounds: Array) -> Node:
        """Split off what differs from `x` in an entry that a second stage sees.

        `bounds` hold where that entry of the integers differs.
        """
        free = np.flatnonzero((node.lower < node.upper) & self._stages.seen[self.integers])
        for entry in free[np.argsort(bounds[free], kind="stable")].tolist():
            node, other = node.split(entry, x[self.integers[entry]], np.nan)
            self._open.push(replace(other, bound=max(other.bound, bounds[entry])))
        return replace(node, second_stage=(self._stages.at(x), node.bound))

    def _complete(self, node: Node) -> Step:
        """Solve a node's second stages, to the end only if it stays the best or is the first."""
        stage, relaxed = node.second_stage
        while True:
            node = node.raised(relaxed + stage.rise if stage.rise < np.inf else np.inf)
            self._prove(node)
            if node.bound >= self._cutoff:
                return self._close(node.bound)
            if stage.is_known:
                bound = yield from self._solve_rest(stage, node.lower, node.upper)
                return self._close(max(node.bound, bound))
            if node.bound > self._open.bound and (self.incumbent or not stage.has_begun):
                self._open.push(node)
                return None
            yield self._advance(stage)

    def _try_candidate(self, x: Array) -> Iterator[None]:
        """Solve the second stages at a point out of turn, so that a long search has an answer."""
        stage, own = self._stages.at(x), x[self.integers]
        while not stage.is_known and stage.rise < np.inf:
            yield self._advance(stage)
        if stage.rise < np.inf:
            yield from self._solve_rest(stage, own, own)

    def _advance(self, stage: WholeStage) -> Any:
        stage.advance()
        self.nit += 1

    def _solve_rest(
        self, stage: WholeStage, least: Array, most: Array
    ) -> Generator[None, None, float]:
        rest = stage.remainder(self.model, *self.limits(least, most))
        _, bound, found = yield from inner.solved(self, rest, stage.x, None)
        if found:
            self.offer(found)
        return bound

    def _threshold(self, bound: float, share: float = _DIVE_SHARE) -> float:
        """The value up to which a node is worked on now. With nothing to beat, the search dives."""
        least = min(self._open.bound, bound)
        best = (
            self.value
            if self.incumbent and self._candidate[0] <= least
            else min(self.value, self._candidate[0])
        )
        if not (np.isfinite(best) and np.isfinite(least)):
            return best
        return least + share * max(best - least, 0.0)

    def _close(self, bound: float) -> Any:
        self._closed = min(self._closed, bound)

    def _prove(self, current: Node | None) -> None:
        bound = min(self._closed, self._open.bound, current.bound if current else np.inf)
        if self.incumbent and bound > self.bound:
            self._open_branchings = 0
        self.bound = max(self.bound, bound)

    def _polish(self) -> Iterator[None]:
        """The multipliers, and the oracles' recovered arrays, are those with the integers fixed."""
        best, separator = self.incumbent, self._separator
        if best is None or self._stages.atoms or best.gap < np.inf:
            return
        if self._has_continuous:
            room = (self.settings.tol - self.gap) * (1 + abs(self.value))
            yield from self._solve_fixed(best.x, max(0.9 * room, 0.0))
        elif best is self.shown and (point := separator.cut(best.x, None, self._tolerance, np.inf)):
            best.arrays = inner.restated(point, separator.model, self.model).arrays

    def _advice(self) -> str:
        if (is_open := np.isinf(self.upper - self.lower)).any():
            name = self.model.name_of(int(is_open.argmax()))
            return f"give finite bounds to {name}, and to any other variable that has none"
        return "make the oracles more accurate, rescale the problem, or accept a larger tol"
