"""Weighted sums of cuts: to keep the bundle within its capacity, and to recover primal arrays.

Replacing active cuts by their sum, weighted by the multipliers, keeps the master problem's solution
(Kiwiel 1983). The oracles' third items are averaged with the same weights.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.errors import OracleError
from subgrad.methods.bundle import loop
from subgrad.methods.bundle.cuts import NEVER, SPARSE_SHARE, append_cut
from subgrad.methods.bundle.cutting import CutBatch, add_batch, add_cut
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.eigenvalue import LambdaMax

_GROWTH = 1.5
_FIRST_ENTRIES = 4 * 10**6
_LEAST_MERGEABLE = 4  # unless one cut in this many can be merged away, the capacity grows

# For each oracle that returns a third item: its weight in a cut, and that item. For an eigenvalue
# the item is a factor R of the matrix RRᵀ, of trace 1, that its slope comes from.
Extras = dict[Atom, tuple[float, Array]]
Shapes = dict[Atom, tuple[int, ...]]


def reserve(state: loop.State, extra: int = 0, entries: int = 0) -> None:
    """Make the arrays hold the capacity, the cuts of one more evaluation, and `extra` more."""
    cuts, n = state.cuts, len(state.rows.move)
    slots = max(cuts.capacity, cuts.count + extra) + state.headroom + 1
    used = int(cuts.start[cuts.count]) if cuts.count else 0
    needed = used + state.headroom_entries + n + entries
    if not cuts.count or slots >= len(cuts.start) or needed > len(cuts.entries):
        if cuts.count:
            slots = int(_GROWTH * slots) if slots >= len(cuts.start) else len(cuts.start) - 1
        cuts.reserve(slots, max(min(slots * n, max(_FIRST_ENTRIES, int(_GROWTH * needed))), needed))
        state.solution.aggregate.weights = cuts.multiplier
        state.goal.proof.reserve(max(slots, len(state.goal.proof.serial)))
    if not state.solution.is_exact:
        state.cutter.master.reserve(len(cuts.start) - 1)


class Recovery:
    """Adds and merges cuts from Python, and keeps the third items of each by its serial number."""

    def __init__(self, state: loop.State) -> None:
        self._state = state
        self.extras: dict[int, Extras] = {}
        self._shapes: Shapes = {}

    def add_cut(self, row: int, value: float, slope: Array, extras: Extras) -> bool:
        """Keep a cut made at the trial. False if it is not finite."""
        self._reserve_one()
        self._state.cuts.slope[:] = slope
        is_finite = add_cut(self._state.cutter, row, value)
        if is_finite and extras:
            self._remember([extras])
        return is_finite

    def add_cuts(
        self, rows: Indices, values: Array, slopes: sparse.csr_array, extras: Sequence[Extras]
    ) -> bool:
        """The same for many. `extras` is empty if none has any."""
        lengths, n = np.diff(slopes.indptr), slopes.shape[1]
        reserve(self._state, len(rows), np.where(lengths < SPARSE_SHARE * n, lengths, n).sum())
        made = self._state.cuts.made
        is_finite = add_batch(self._state.cutter, CutBatch(rows, values, slopes))
        self._remember(extras[: self._state.cuts.made - made])
        return is_finite

    def recovered(
        self, serials: Indices, weights: Array, defaults: Mapping[Atom, Array]
    ) -> dict[Atom, Array]:
        """The oracles' recovered arrays, and factors of the eigenvalues' dual matrices."""
        return dict(defaults) | {
            atom: np.sqrt(max(weight, 0.0)) * array if isinstance(atom, LambdaMax) else array
            for atom, (weight, array) in self._averaged(serials, weights).items()
        }

    def make_room(self) -> None:
        """Merge the lighter half of a row's active cuts, or else grow, until there is room."""
        state, cuts = self._state, self._state.cuts
        while not loop.make_room(state):
            if cuts.count > cuts.capacity and not state.solution.is_exact and self._merge_some():
                continue
            if cuts.count > cuts.capacity:
                cuts.capacity = int(_GROWTH * cuts.capacity)
            reserve(state)
        reserve(state)

    def combine(self, chosen: Indices, weights: Array, row: int) -> int:
        """Add a weighted sum of cuts as a cut of `row`, and return its index."""
        cuts = self._state.cuts
        self._reserve_one()
        cuts.sum_of_slopes(chosen, weights)
        level, size = float(weights @ cuts.level[chosen]), float(weights @ cuts.size[chosen])
        new = append_cut(cuts, row, level, size)
        cuts.norm[new] = np.linalg.norm(cuts.slope * self._state.proximal.metric.scale)
        if extras := self._averaged(cuts.serial[chosen], weights):
            self._remember([extras])
        return new

    def _reserve_one(self) -> None:
        cuts = self._state.cuts
        is_full = cuts.count + 1 >= len(cuts.start)
        if is_full or cuts.start[cuts.count] + len(cuts.slope) > len(cuts.entries):
            reserve(self._state, extra=1)

    def _merge_some(self) -> bool:
        cuts, active = self._state.cuts, self._state.cutter.master.active
        members = active.members()
        tally = np.bincount(cuts.row[members], minlength=1)
        if len(members) - np.count_nonzero(tally) < cuts.capacity // _LEAST_MERGEABLE:
            return False
        own = members[cuts.row[members] == tally.argmax()]
        chosen = own[np.argsort(cuts.multiplier[own], kind="stable")[: max(2, len(own) // 2)]]
        total, row = cuts.multiplier[chosen].sum(), int(cuts.row[chosen[0]])
        shares = cuts.multiplier[chosen] / total if total else np.full(len(chosen), 1 / len(chosen))
        merged = self.combine(chosen, shares, row)
        cuts.is_active[chosen], cuts.last_used[chosen], cuts.multiplier[chosen] = 0, NEVER, 0.0
        cuts.is_active[merged], cuts.multiplier[merged] = 1, total
        columns = [cut for cut in active.column[: active.size] if cuts.is_active[cut]]
        term = cuts.rows.group[row]
        if term >= 0 and not cuts.is_active[active.key[term]]:
            active.key[term] = merged
        else:
            columns.append(merged)
        active.column[: len(columns)], active.size, active.version = columns, len(columns), -1
        self._state.goal.has_merged = True
        return True

    def _remember(self, newest: Sequence[Extras]) -> None:
        """Keep the third items of the newest cuts, and forget those of cuts that are gone."""
        cuts, proof = self._state.cuts, self._state.goal.proof
        for serial, extras in enumerate(newest, cuts.made - len(newest)):
            check_shapes(extras, self._shapes)
            self.extras[serial] = extras
        if len(self.extras) > _GROWTH * (cuts.count + proof.count):
            alive = {*cuts.serial[: cuts.count].tolist(), *proof.serial[: proof.count].tolist()}
            self.extras = {key: each for key, each in self.extras.items() if key in alive}

    def _averaged(self, serials: Indices, shares: Array) -> Extras:
        return averaged((self.extras.get(s, {}) for s in serials), shares) if self.extras else {}


def check_shapes(extras: Extras, shapes: Shapes) -> None:
    """Each oracle's third items must keep the shape of its first, which `shapes` records."""
    for atom, (_, array) in extras.items():
        if not isinstance(atom, LambdaMax) and array.shape != (
            shape := shapes.setdefault(atom, array.shape)
        ):
            raise OracleError(
                f"{atom} returned a third item of shape {array.shape} after one of shape "
                f"{shape}, and they cannot be averaged"
            )


def averaged(parts: Iterable[Extras], shares: Array) -> Extras:
    """The third items of a weighted sum of cuts."""
    found: dict[Atom, list[tuple[float, Array]]] = {}
    for extras, share in zip(parts, shares, strict=True):
        for atom, (weight, array) in extras.items():
            found.setdefault(atom, []).append((share * weight, array))
    averages: dict[Atom, tuple[float, Array]] = {}
    for atom, items in found.items():
        total = sum(weight for weight, _ in items)
        if isinstance(atom, LambdaMax):
            averages[atom] = (total, _averaged_factor(items, total))
            continue
        # An oracle with no weight in the solution has nothing to average.
        weighted = [weight / total * array for weight, array in items if weight] or [items[-1][1]]
        averages[atom] = (total, np.asarray(sum(weighted)))
    return averages


def _averaged_factor(items: list[tuple[float, Array]], total: float) -> Array:
    """A factor of the mean of the matrices RRᵀ, with no more columns than rows."""
    parts = [np.sqrt(weight / total) * factor for weight, factor in items if weight > 0.0]
    joined = np.hstack(parts or [items[-1][1]])
    if joined.shape[1] <= len(joined):
        return joined
    return np.asarray(np.linalg.qr(joined.T, mode="r")).T
