"""The smaller model, and the way back from it."""

from copy import copy
from dataclasses import replace

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.evaluate.watch import Witness
from subgrad.methods.bundle.kept import CutTable, KeptCuts
from subgrad.methods.engine import Outcome, Settings, Start
from subgrad.methods.status import Status
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.constraint import Constraint
from subgrad.model.flattening import Flattening
from subgrad.model.layout import Layout, Slot
from subgrad.model.model import Model
from subgrad.model.variable import Variable
from subgrad.solve.presolve.rows import Copies, ShortRows, bounds_of, short_rows, ties_of
from subgrad.solve.presolve.ties import balancing, balancing_atoms, weighted_blocks


class Presolve:
    """`model` is the `original` without the rows that became bounds or merged two copies."""

    def __init__(self, original: Model, rows: ShortRows, may_merge: bool) -> None:
        self.original, self._rows, variable = original, rows, original.variable
        *self._sides, bounds = bounds_of(rows, variable.lower, variable.upper)
        ties, pairs = ties_of(rows)
        lower, upper = (side.limit for side in self._sides)
        self._copies = copies = Copies(original, pairs[: len(pairs) * may_merge], lower, upper)
        self._label, self._size = copies.label, len(copies.root)
        self._ties = ties[copies.label[pairs[:, 0]] == copies.label[pairs[:, 1]]]
        self._is_kept = np.ones(sum(original.sizes[1:]), bool)
        self._is_kept[rows.places[bounds]] = self._is_kept[rows.places[self._ties]] = False
        self.model = original if self._is_kept.all() else self._reduced()

    @classmethod
    def of(cls, model: Model, may_merge: bool = True) -> "Presolve | None":
        """None if it would change nothing."""
        if not model.has_oracle or model.has_integers or (rows := short_rows(model)) is None:
            return None
        presolve = cls(model, rows, may_merge)
        return None if presolve.model is model else presolve

    @property
    def has_ties(self) -> bool:
        return len(self._ties) > 0

    @property
    def box(self) -> tuple[Array, Array]:
        """The bounds that hold at every call, on the original's x."""
        return self.expanded(self.model.variable.lower), self.expanded(self.model.variable.upper)

    def expanded(self, x: Array) -> Array:
        return x[self._label]

    def start(self, start: Start) -> Start:
        """Copies that differ start at their mean."""
        x, variable = start.x[self._copies.root], self.model.variable
        x += np.bincount(self._label, start.x - self.expanded(x)) / np.bincount(self._label)
        x = np.clip(x, variable.lower, variable.upper)
        multipliers = None if start.multipliers is None else start.multipliers[self._is_kept]
        arrays = {twin: start.arrays[a] for twin, a in self._atoms.items() if a in start.arrays}
        cuts = start.cuts and start.cuts.restricted(self.original, self._spread(), self.model, x)
        # The user has not vouched that the functions are finite at a point that was moved.
        is_default = start.is_default or not np.array_equal(self.expanded(x), start.x)
        return replace(
            start, x=x, multipliers=multipliers, arrays=arrays, cuts=cuts, is_default=is_default
        )

    def witness(self, witness: Witness) -> Witness:
        """One of the smaller model as one of the original; any other as it is."""
        if not witness.values.keys() <= self._atoms.keys():
            return witness
        values = {self._atoms[twin]: ends for twin, ends in witness.values.items()}
        return Witness(self.expanded(witness.x), values)

    def outcome(
        self, inner: Outcome, status: Status | None, settings: Settings
    ) -> tuple[Outcome, bool]:
        """The original's, and whether every multiplier is as good as the inner ones."""
        x, rows, short = self.expanded(inner.x), None, self._rows
        is_conflict, is_whole = status is Status.INFEASIBLE, inner.reduced_costs is not None
        if inner.rows is not None:
            rows = np.append(inner.rows[0], np.empty(len(self._is_kept)))
            rows[1:][short.places] = short.matrix @ x + short.offset
            rows[1:][self._is_kept] = inner.rows[1:]
        multipliers, costs = np.zeros(len(self._is_kept)), np.zeros(len(x))
        multipliers[self._is_kept] = inner.multipliers
        if inner.reduced_costs is not None:
            held = inner.reduced_costs if is_conflict else self._held(inner, settings.tol)
            costs = self._price_bounds(held, multipliers)
        kept = inner.cuts
        found = replace(
            inner,
            x=x,
            rows=rows,
            multipliers=multipliers,
            reduced_costs=costs,
            arrays={self._atoms[twin]: array for twin, array in inner.arrays.items()},
            cuts=kept and KeptCuts(lambda: self._lifted(kept.table), kept.learned),
        )
        if not self.has_ties or inner.cuts is None:
            return found, is_whole and not self.has_ties
        is_whole = is_whole and not self._has_added_copies(inner.cuts.table)
        is_proof = is_whole and status in (Status.OPTIMAL, Status.INFEASIBLE)
        prices = self._price_ties(found, is_conflict, settings, is_proof)
        multipliers[short.places[self._ties]] = 0.0 if prices is None else prices
        return found, is_whole and prices is not None

    def _reduced(self) -> Model:
        original, is_merged = self.original, self._size < len(self._label)
        flattening = Flattening(
            [original.variable], original.atoms, self._label if is_merged else None
        )
        model, constraints = copy(original), []
        model.variable = x = flattening.variable
        x.lower, x.upper = np.full(x.size, -np.inf), np.full(x.size, np.inf)
        np.maximum.at(x.lower, self._label, self._sides[0].limit)
        np.minimum.at(x.upper, self._label, self._sides[1].limit)
        model._originals = {}
        masks = original.per_constraint(self._is_kept)
        for whole, is_kept in zip(original.constraints, masks, strict=True):
            if len(rows := np.flatnonzero(is_kept)):
                part = whole
                if len(rows) < whole.size:
                    e = whole.expression.taken(rows, rows.shape)
                    part = Constraint(e, whole.is_equality, str(whole))
                constraints.append(flattening.constraint(part))
                model._originals[constraints[-1]] = original.stated(whole)
        model.objective = flattening.expression(original.objective)
        model.constraints, model.layout = tuple(constraints), Layout([Slot.of(x)], [x])
        model.expressions = (model.objective, *(each.expression for each in constraints))
        model.atoms = [twin for twin in flattening.originals if not isinstance(twin, Constraint)]
        self._atoms = {twin: flattening.originals[twin] for twin in model.atoms}
        model._originals |= {twin: original.stated(atom) for twin, atom in self._atoms.items()}
        return model

    def _spread(self) -> sparse.csr_array:
        """Takes the smaller x to the original's."""
        n = len(self._label)
        return sparse.csr_array((np.ones(n), self._label, np.arange(n + 1)), shape=(n, self._size))

    def _copies_seen(self, table: CutTable) -> tuple[list[Indices], Array]:
        """For each signature the tied variables that it sees, and whether two are of one class."""
        own = {self.original.stated(atom): atom for atom in self.original.atoms}
        seen = [self._copies.seen_by([own[a] for a, _ in each]) for each in table.signatures]
        return seen, np.array([len(np.unique(self._label[s])) < len(s) for s in seen], bool)

    def _lifted(self, table: CutTable) -> CutTable:
        """Cuts that hold without the ties: each slope goes to the copy that its atoms see."""
        chosen, slopes, size = np.arange(len(table.owner)), table.slopes, self._size
        if self.has_ties:
            seen, is_mixed = self._copies_seen(table)
            slopes = slopes[chosen := np.flatnonzero(~is_mixed[table.owner])]
            known = np.concatenate([k * size + self._label[s] for k, s in enumerate(seen)] + [[-1]])
            order, copies = np.argsort(known), np.concatenate([*seen, [0]])
            wanted = np.repeat(table.owner[chosen], np.diff(slopes.indptr)) * size + slopes.indices
            found = order[np.searchsorted(known, wanted, "right", order) - 1]
            roots = self._copies.root[slopes.indices]
            columns = np.where(known[found] == wanted, copies[found], roots)
            shape = len(chosen), len(self._label)
            slopes = sparse.csr_array((slopes.data, columns, slopes.indptr), shape=shape)
        extras = [table.extras[j] for j in chosen.tolist()] if table.extras else []
        return CutTable(
            self.original, self.expanded(table.x), table.signatures, table.owner[chosen],
            table.values[chosen], slopes, table.multipliers[chosen],
            [{self._atoms[twin]: item for twin, item in each.items()} for each in extras],
            table.precision,
        )  # fmt: skip

    def _held(self, inner: Outcome, tol: float) -> Array:
        """The reduced costs that a bound answers. The others are what is left of the gap."""
        assert inner.reduced_costs is not None
        x, costs, variable = inner.x, inner.reduced_costs, self.model.variable
        room = np.where(costs > 0, x - variable.lower, variable.upper - x)
        radius, fun = np.maximum(1.0, np.abs(x)), 1.0 if inner.rows is None else inner.rows[0]
        matters = np.abs(costs) * radius > tol * max(1.0, abs(fun))
        return np.where(room <= radius * np.where(matters, 1.0, tol), costs, 0.0)

    def _price_bounds(self, held: Array, multipliers: Array) -> Array:
        """Fill in the multipliers of rows that are bounds. Returns the variables' own share."""
        costs, short, variable = np.zeros(len(self._label)), self._rows, self.model.variable
        limits = variable.lower, variable.upper
        for side, limit, sign in zip(self._sides, limits, (1, -1), strict=True):
            is_tight = (side.limit == self.expanded(limit)) & self.expanded(sign * held > 0)
            tight = np.flatnonzero(is_tight & np.isfinite(side.limit))
            tight = tight[np.unique(self._label[tight], return_index=True)[1]]
            cost, row = held[self._label[tight]], side.row[tight]
            costs[tight[row < 0]], cost, row = cost[row < 0], cost[row >= 0], row[row >= 0]
            multipliers[short.places[row]] = -cost / short.matrix.data[short.matrix.indptr[row]]
        return costs

    def _price_ties(
        self, found: Outcome, is_conflict: bool, settings: Settings, is_proof: bool
    ) -> Array | None:
        """Given the other multipliers. A structured engine is asked only for a proof."""
        model, table, ties = self.original, found.cuts.table, self._rows.matrix[self._ties]
        blocks = weighted_blocks(model, 1.0 - is_conflict, found.multipliers)
        is_asking = is_proof and self._copies.has_shared_atoms
        is_counted = _count_oracles(table)[table.owner] > 0 if is_asking else 1.0
        slope = table.slopes.T @ (table.multipliers * is_counted) - found.reduced_costs
        for block, weights in blocks:
            if block.source is model.variable:
                slope[block.window] += block.rmatvec(weights)
        atoms = [each for each in blocks if not isinstance(each[0].source, Oracle | Variable)]
        if is_asking and atoms:
            return balancing_atoms(model, ties, slope, atoms, found.x, settings)
        return balancing(ties, slope, self._copies.root)

    def _has_added_copies(self, table: CutTable) -> bool:
        """Whether a cut with a multiplier has lost which of the copies an oracle's slope is for."""
        is_lost = self._copies_seen(table)[1]
        if self._copies.has_shared_atoms:
            counts = _count_oracles(table)
            is_lost = (counts > 0) & (is_lost | (counts < list(map(len, table.signatures))))
        return bool(table.multipliers[is_lost[table.owner]].any())


def _count_oracles(table: CutTable) -> Indices:
    return np.array([sum(isinstance(a, Oracle) for a, _ in each) for each in table.signatures])
