"""The least value of the cutting-plane model over the linear rows: a linear program, for HiGHS.

HiGHS only proposes multipliers. The bound is worked out from them by `certify`, on the cuts as
they are stored, so it is true whatever HiGHS's tolerances did, and also if it was stopped early.
"""

from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.certificate import Certificate, certify
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.layout import RowLayout
from subgrad.methods.bundle.masters.base import Aggregate
from subgrad.methods.bundle.masters.cancelling import refined
from subgrad.methods.bundle.rows import EQUALITY
from subgrad.methods.conic.affine import Entries
from subgrad.methods.linear_program import LinearProgram

_OPTIONS = {
    "presolve": "off", "small_matrix_value": 1e-12, "dual_feasibility_tolerance": 1e-9,
    "primal_feasibility_tolerance": 1e-9,
}  # fmt: skip
_SPECK = 1e-14  # of the largest multiplier: a smaller one is rounding
_NONE = np.zeros(0, np.intp)


class LinearBound(NamedTuple):
    """`status` is HiGHS's, but "infeasible" only with a proof. `value` is proven in any case."""

    status: str
    value: float  # with the objective's constant; inf if infeasible, and -inf if nothing is proven
    x: Array
    terms: Array  # the model of each term at x
    iterations: int


class LinearMaster:
    """It follows the store as cuts come and go, and keeps its basis.

    After `solve`, `aggregate` has the multipliers and reduced costs, and `certificate` what they
    prove. The rows need the compiled master's layout, and every term a cut.
    """

    def __init__(self, cuts: Cuts, layout: RowLayout) -> None:
        self._cuts, self._layout, rows = cuts, layout, cuts.rows
        self._matrix, self._offset = layout.linear_rows
        self._own = rows.first_linear + np.arange(len(self._offset))
        self.aggregate, self.certificate = Aggregate(cuts, np.zeros(len(rows.group))), Certificate()
        n, terms = len(rows.move), len(rows.centre.terms)
        steepest = np.abs(cuts.entries[: cuts.start[cuts.count]]).max(initial=0.0)
        is_term = rows.group[cuts.row[: cuts.count]] >= 0
        own = abs(cuts.sparse_slopes()[is_term]).max() if is_term.any() else steepest
        self._unit = float(own) or 1.0  # of the terms
        lower = np.append(rows.lower, [-np.inf] * terms)
        upper = np.append(rows.upper, [np.inf] * terms)
        self._program = LinearProgram(np.repeat([0.0, 1.0], [n, terms]), lower, upper, **_OPTIONS)
        self._limits = rows.lower, rows.upper
        self._serials, self._scales = np.zeros(0, np.intp), np.zeros(0)
        self._followed = -1, -1
        self._add(
            self._entries(np.arange(len(self._own)), _NONE), self._offset, rows.group[self._own]
        )

    def solve(
        self, limits: tuple[Array, Array] | None = None, most_iterations: int = 2**31 - 1
    ) -> LinearBound:
        """Within `limits` on x, which are the Variable's bounds by default."""
        rows, n = self._cuts.rows, len(self._cuts.slope)
        limits = limits or (rows.lower, rows.upper)
        moved = np.flatnonzero((limits[0] != self._limits[0]) | (limits[1] != self._limits[1]))
        self._limits = np.array(limits[0], float), np.array(limits[1], float)
        if len(moved):
            self._program.set_bounds(moved.astype(np.int32), limits[0][moved], limits[1][moved])
        self._follow_store()
        self._program.set_option("simplex_iteration_limit", most_iterations)
        found = self._program.solve()
        status, value = found.status, -np.inf
        if status == "infeasible":
            is_proven = self._certify(self._program.dual_ray(), has_objective=False) < 0.0
            status, value = (status, np.inf) if is_proven else ("failed", value)
        elif status != "unbounded":
            value = rows.centre.objective + rows.constant - self._certify(found.multipliers, True)
        return LinearBound(status, value, found.x[:n], self._unit * found.x[n:], found.iterations)

    def _follow_store(self) -> None:
        cuts, rows, first = self._cuts, self._cuts.rows, len(self._offset)
        row, serial = cuts.row[: cuts.count], cuts.serial[: cuts.count]
        if self._followed == (cuts.count, cuts.made):
            return
        self._followed = cuts.count, cuts.made
        is_gone = ~np.isin(self._serials, serial, assume_unique=True)
        if is_gone.any():
            self._program.delete_rows(first + np.flatnonzero(is_gone))
            self._serials = self._serials[~is_gone]
            self._scales = np.append(self._scales[:first], self._scales[first:][~is_gone])
        is_new = serial > self._serials.max(initial=-1)
        new = np.flatnonzero(is_new & ((row < rows.first_linear) | (row == rows.domain)))
        if len(new):
            slopes, groups = self._entries(_NONE, new), rows.group[row[new]]
            values = cuts.level[new] + np.where(groups >= 0, rows.centre.terms[groups.clip(0)], 0.0)
            self._add(slopes, values - slopes.dot(rows.centre.x, len(new)), groups)
            self._serials = np.append(self._serials, serial[new])

    def _entries(self, linear: Indices, chosen: Indices) -> Entries:
        """Of some linear rows and then some cuts. A tree cannot afford SciPy's indexing here."""
        cuts, matrix = self._cuts, self._matrix
        (own, places), (others, spots) = _spans(matrix.indptr, linear), _spans(cuts.start, chosen)
        starts = cuts.start[chosen]
        is_dense = (cuts.start[chosen + 1] - starts == len(cuts.slope))[others]
        columns = np.where(is_dense, spots - starts[others], cuts.columns[spots])
        return Entries(
            np.concatenate([own, others + len(linear)]),
            np.concatenate([matrix.indices[places], columns]),
            np.concatenate([matrix.data[places], cuts.entries[spots]]),
        )

    def _add(self, slopes: Entries, offsets: Array, groups: Array) -> None:
        """The rows slopes @ x + offsets ≤ the group's term, or ≤ 0, or = 0."""
        if not len(groups):
            return
        own = np.flatnonzero(groups >= 0)
        sizes, n = np.zeros(len(groups)), len(self._cuts.slope)
        np.maximum.at(sizes, slopes.rows, np.abs(slopes.values))
        sizes[own] = self._unit
        scales = 1.0 / np.where(sizes > 0.0, sizes, 1.0)
        shape = len(groups), n + len(self._cuts.rows.centre.terms)
        terms = Entries(own, n + groups[own], -np.ones(len(own)))
        upper = -scales * offsets
        matrix = Entries.join(
            [slopes._replace(values=slopes.values * scales[slopes.rows]), terms]
        ).to_csr(shape)
        self._program.add_rows(matrix, np.where(groups == EQUALITY, upper, -np.inf), upper)
        self._scales = np.append(self._scales, scales)

    def _certify(self, duals: Array, has_objective: bool) -> float:
        """By how much a feasible point may lie below the centre; below 0 if a ray shows none."""
        cuts, rows, aggregate, first = (
            self._cuts,
            self._cuts.rows,
            self.aggregate,
            len(self._offset),
        )
        if len(duals) != len(self._scales) or not np.isfinite(duals).all():
            return np.inf
        held = np.searchsorted(cuts.serial[: cuts.count], self._serials)
        owners = np.append(self._own, cuts.row[held])
        groups, weights = rows.group[owners], -duals * self._scales * self._unit
        is_signed = (duals < 0.0) | (groups == EQUALITY)
        weights *= is_signed & (np.abs(duals) > _SPECK * np.abs(duals).max(initial=0.0))
        weights *= has_objective | (groups < 0)
        used = np.flatnonzero(weights)
        linear, chosen = used[used < first], held[used[used >= first] - first]
        slopes = self._entries(linear, chosen)
        groups, weights = groups[used], weights[used]
        totals = np.bincount(groups[groups >= 0], weights[groups >= 0], len(rows.centre.terms))
        if has_objective and not totals.all():
            return np.inf
        weights[groups >= 0] /= totals[groups[groups >= 0]]
        is_open = np.isinf(self._limits[0]) | np.isinf(self._limits[1])
        for attempt in range(3):
            if attempt == 2:  # refining can fail, so it comes last
                weights = refined(
                    slopes.to_csr((len(used), len(is_open))),
                    weights,
                    groups,
                    np.zeros(len(is_open)),
                    is_open,
                )
                sums = np.bincount(groups[groups >= 0], weights[groups >= 0])
                weights[groups >= 0] /= sums[groups[groups >= 0]]
            own, x = weights[: len(linear)], rows.centre.x
            aggregate.weights = np.bincount(chosen, weights[len(linear) :], cuts.count + 1) * 1.0
            aggregate.multiplier[:] = np.bincount(owners[used], weights, len(rows.group))
            parts = weights[slopes.rows] * slopes.values
            aggregate.slope[:] = np.bincount(slopes.columns, parts, len(x))
            aggregate.bulk[:] = np.bincount(slopes.columns, np.abs(parts), len(x))
            aggregate.error = -float(
                own @ (slopes.dot(x, len(used))[: len(own)] + self._offset[linear])
            )
            aggregate.size = float(np.abs(own) @ np.abs(self._offset[linear]))
            aggregate.lower, aggregate.upper = self._limits
            if attempt:
                aggregate.lower = np.maximum(self._limits[0], self._layout.region[0])
                aggregate.upper = np.minimum(self._limits[1], self._layout.region[1])
            certify(self.certificate, aggregate)
            if self.certificate.anywhere < np.inf:
                break
        return self.certificate.anywhere


def _spans(starts: Any, chosen: Indices) -> tuple[Indices, Indices]:
    """For each entry of some compressed rows: its row among them, and where it is stored."""
    firsts, lengths = starts[chosen], starts[chosen + 1] - starts[chosen]
    owners = np.repeat(np.arange(len(chosen)), lengths)
    return owners, np.arange(len(owners)) + (firsts + lengths - np.cumsum(lengths))[owners]
