"""The bundle: the cuts, and the tables that the kernels work on."""

from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.bundle import kernels, subproblem
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.rows import Extras, Rows
from subgrad.model.atoms.base import Atom
from subgrad.model.variable import Variable

_WORK_PER_CALL = 3e8  # multiplications; keeps a call of the subproblem solver under a second
_ITERATIONS_PER_CUT = 10  # more, and the subproblem solver is going round in circles


class Certificate(NamedTuple):
    """What the multipliers prove. The first three are amounts below the objective at the centre."""

    near: float  # no feasible point is lower in a box about as wide as the centre is large
    far: float  # the same in a box a billion times wider
    anywhere: float  # the same within the bounds
    noise: float  # the part of each that allows for the oracles' contradictions
    rounding: float  # the rounding error of a value at the centre
    spread: float  # how much one of the active cuts varies over the narrower box


class Cuts:
    """Up to `capacity` cuts, and more if the active constraint rows alone need that."""

    def __init__(self, rows: Rows, variable: Variable, capacity: int, is_dense: bool) -> None:
        self.space = np.zeros((at.SPACE_ROWS, variable.size))
        self.space[at.LOWER], self.space[at.UPPER], self.space[at.WEIGHT] = -np.inf, np.inf, 1.0
        self.points = np.zeros((at.POINT_ROWS, variable.size))
        self.points[at.FLOOR], self.points[at.CEILING] = variable.lower, variable.upper
        self.sheet = np.zeros((at.SHEET_ROWS, rows.size))
        self.sheet[at.SCALE], self.sheet[at.PRECISION] = rows.scales, 4.0 * kernels.ROUNDING
        self.terms = np.zeros((2, len(rows.term_starts)))
        self.is_held = np.zeros(rows.size, dtype=bool)  # for affine rows: whether it has its cut
        self.now = 1.0
        self.has_merged = False
        self._spent = 0
        self._rows, self._is_dense = rows, is_dense
        self._extras: dict[int, Extras] = {}
        self._allocate(capacity)
        self.counts[at.TERMS], self.counts[at.FIRST_LINEAR] = self.terms.shape[1], rows.first_linear
        self.book[at.SHIFT] = 1.0

    @property
    def active(self) -> Indices:
        return self.index[at.ACTIVE, : self.counts[at.ACTIVES]]

    def add(self, row: int) -> tuple[int, int]:
        """Cut a row at the trial point. Returns the slot, and the verdict of `kernels.store`."""
        slot = kernels.free_slot(self.book, self.index, self.now)
        if slot < 0:
            self._make_room()
            slot = kernels.free_slot(self.book, self.index, self.now)
        rows = self._rows
        group, slope = rows.groups[row], rows.slope(row)
        extras = rows.extras() if row < rows.first_linear else {}
        base = self.terms[at.AT_CENTRE, group] if group >= 0 else 0.0
        replaced = self.index[at.SOURCE, slot] if slot < self.counts[at.CUTS] else row
        verdict = kernels.store(*self._tables, slope, slot, row, group, base, self.now)
        if verdict >= 0:
            self.is_held[replaced], self.is_held[row] = False, True
            self._extras[slot] = extras
        return slot, verdict

    def activate(self, slots: Indices, multipliers: Array) -> None:
        """Replace the active set."""
        self.book[at.MULTIPLIER] = 0.0
        self.book[at.MULTIPLIER, slots] = multipliers
        self.index[at.POSITION] = -1
        self.index[at.POSITION, slots] = np.arange(len(slots))
        self.index[at.ACTIVE, : len(slots)] = slots
        self.counts[at.ACTIVES], self.counts[at.STALE] = len(slots), 1

    def restart(self) -> None:
        """Forget the multipliers, and start again from each term's highest cut."""
        held = slice(0, self.counts[at.CUTS])
        groups, levels = self.index[at.GROUP, held], self.book[at.LEVEL, held]
        terms = np.arange(self.counts[at.TERMS])[:, None]
        self.activate(np.where(groups == terms, levels, -np.inf).argmax(axis=1), np.ones(1))

    def solve(self, t: float, slack: float, accuracy: float) -> int:
        """Work on the subproblem for under a second; if it is UNFINISHED, call again."""
        tables = (self.cuts, self.space, self.book, self.index, self._factor)
        answer = subproblem.solve(*tables, t, slack, accuracy, self._budget)
        self._spent = self._spent + self._budget if answer == subproblem.UNFINISHED else 0
        if not self._spent or self._spent < _ITERATIONS_PER_CUT * (self.counts[at.CUTS] + 20):
            return answer
        self._spent = 0
        return subproblem.ROUGH

    def predicted(self) -> float:
        """How much lower the model of the objective is at the step than at the centre."""
        return -sum(self.book[at.MODEL, : self.terms.shape[1]].tolist())

    def is_step_feasible(self, tol: float) -> bool:
        """Whether the step satisfies the active cuts of the constraints."""
        slots = self.active[self.index[at.GROUP, self.active] < 0]
        return bool((self.book[at.VALUE, slots] <= tol * self.book[at.SLACK, slots]).all())

    def objective_norm(self) -> float:
        """The mean length of the objective's active cuts."""
        active = self.active
        weights = self.book[at.MULTIPLIER, active] * (self.index[at.GROUP, active] >= 0)
        return float(weights @ np.sqrt(self.book[at.NORM, active]))

    def certify(self) -> Certificate:
        return Certificate(*kernels.certify(*self._tables, self.now))

    def compare(self, recentre: bool) -> int:
        """See `kernels.compare`."""
        return kernels.compare(*self._tables, self.terms, recentre)

    def by_row(self) -> Array:
        """The multipliers added up for each row."""
        active = self.active
        weights = self.book[at.MULTIPLIER, active]
        return np.bincount(self.index[at.SOURCE, active], weights, self._rows.size)

    def recovered(self) -> dict[Atom, Array]:
        """Each oracle's third items, averaged with the multipliers."""
        active = self.active
        averages = self._averaged(active, self.book[at.MULTIPLIER, active])
        return {atom: array for atom, (_, array) in averages.items()}

    def _averaged(self, slots: Indices, shares: Array) -> Extras:
        found: dict[Atom, list[tuple[float, Array]]] = {}
        for slot, share in zip(slots, shares, strict=True):
            for atom, (weight, array) in self._extras.get(slot, {}).items():
                found.setdefault(atom, []).append((share * weight, array))
        averages = {}
        for atom, items in found.items():
            total = sum(weight for weight, _ in items)
            # An oracle with no weight in the solution has nothing to average.
            parts = [weight / total * array for weight, array in items if weight] or [items[-1][1]]
            averages[atom] = (total, np.asarray(sum(parts)))
        return averages

    def _make_room(self) -> None:
        """Merge the lighter half of a row's active cuts, which keeps the solution; or else grow."""
        active = self.active
        sources = self.index[at.SOURCE, active]
        tally = np.bincount(sources, minlength=1)
        capacity = len(self.slopes) - 1
        if len(active) - np.count_nonzero(tally) < capacity // 4:
            self._grow(capacity + capacity // 2)
            return
        own = active[sources == tally.argmax()]
        order = np.argsort(self.book[at.MULTIPLIER, own], kind="stable")
        self.has_merged = True
        self._merge(own[order[: max(2, len(own) // 2)]])

    def _merge(self, slots: Indices) -> None:
        kept, multipliers = slots[0], self.book[at.MULTIPLIER]
        total = multipliers[slots].sum()
        shares = multipliers[slots] / total if total else np.full(len(slots), 1 / len(slots))
        self._extras[kept] = self._averaged(slots, shares)
        self.slopes[kept] = shares @ self.slopes[slots]
        if self._is_dense:
            self.cuts[kept] = shares @ self.cuts[slots]
        for field in (at.LEVEL, at.VALUE, at.SIZE):
            self.book[field, kept] = shares @ self.book[field, slots]
        self.book[at.NORM, kept] = self.space[at.WEIGHT] @ self.cuts[kept] ** 2
        self.book[at.USED, slots[1:]] = -1.0
        multipliers[kept] = total
        remaining = self.active[~np.isin(self.active, slots[1:])]
        self.activate(remaining, multipliers[remaining])

    def _grow(self, capacity: int) -> None:
        slopes, cuts, book, index = self.slopes, self.cuts, self.book, self.index
        self._allocate(capacity)
        size = len(slopes)
        self.slopes[:size], self.cuts[:size] = slopes, cuts
        self.book[:, :size], self.index[:, :size] = book, index
        self.counts[at.STALE] = 1

    def _allocate(self, capacity: int) -> None:
        n, terms = self.space.shape[1], self.terms.shape[1]
        size = capacity + 1  # the subproblem writes one residual beyond the active cuts
        require_memory(
            8.0 * size * (n * (1 + self._is_dense) + size),
            f"a bundle of {capacity:,} cuts and active rows",
            "lower max_cuts, or write rows on single variables as bounds",
        )
        self.slopes = np.zeros((size, n))
        self.cuts = np.zeros((size, n)) if self._is_dense else self.slopes
        self.book = np.zeros((at.BOOK_ROWS, size))
        self.index = np.zeros((at.INDEX_ROWS, size), dtype=np.int64)
        self.index[at.POSITION] = -1
        self.counts = self.index[at.COUNTS]
        self._factor = np.zeros((size + terms, size + terms))
        self._tables = (self.slopes, self.points, self.book, self.index, self.sheet)
        self._budget = int(min(max(_WORK_PER_CALL / (size * n), 30), _ITERATIONS_PER_CUT * size))
