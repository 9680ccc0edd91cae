"""Linear programs of one shape: min cost·y under lower ≤ (y, Wy + Tz) ≤ upper, in each scenario."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.decompose.varying import Varying, VaryingMatrix, constant

_VAST = 1e6
_CACHED_ENTRIES = 2**15  # of an array that is quick to work on


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The data of the programs. The limits hold the bounds of y, and then those of the rows."""

    weights: Array
    cost: Varying
    W: VaryingMatrix
    T: VaryingMatrix
    lower: Varying
    upper: Varying
    integer: Array  # a mask of y
    seen: Indices  # the entries of the recourse's argument that make z
    numbers: Indices  # what messages call the scenarios

    def __len__(self) -> int:
        return len(self.weights)

    def taken(self, scenarios: slice | Indices) -> "Scenarios":
        names = ("cost", "W", "T", "lower", "upper")
        parts = {name: getattr(self, name).taken(scenarios) for name in names}
        return replace(
            self, weights=self.weights[scenarios], numbers=self.numbers[scenarios], **parts
        )

    @cached_property
    def has_fixed_sides(self) -> bool:
        """Whether the same limits are infinite in every scenario."""
        tables = self.lower.values, self.upper.values
        return all((np.isinf(each) == np.isinf(each[0])).all() for each in tables)

    @property
    def shares_duals(self) -> bool:
        """Whether a dual solution of one scenario is feasible in the dual of every other."""
        return self.has_fixed_sides and not (self.W.varies or len(self.cost.places))

    def costless(self) -> "Scenarios":
        return replace(self, cost=constant(np.zeros(self.W.shape[1])))

    def elastic(self) -> "Scenarios":
        """The programs that minimise the sum of the rows' violations."""
        (m, n), identity = self.W.shape, sparse.eye_array(self.W.shape[0])

        def widened(limit: Varying, value: float) -> Varying:
            places = limit.places + 2 * m * (limit.places >= n)
            return Varying(np.insert(limit.base, n, np.full(2 * m, value)), places, limit.values)

        return replace(
            self,
            cost=constant(np.append(np.zeros(n), np.ones(2 * m))),
            W=replace(self.W, fixed=sparse.hstack([self.W.fixed, identity, -identity], "csr")),
            lower=widened(self.lower, 0.0),
            upper=widened(self.upper, np.inf),
            integer=np.zeros(n + 2 * m, bool),
        )

    def limits(self, scenario: int, z: Array, fixed_shift: Array) -> tuple[Array, Array]:
        """Those of (y, Wy) at z. `fixed_shift` is ``T.fixed @ z``."""
        lower, upper, T = self.lower.at(scenario), self.upper.at(scenario), self.T
        shift, n = fixed_shift, self.W.shape[1]
        if T.varies:
            shift = shift + T.varying_rows(scenario, z)
        lower[n:] -= shift
        upper[n:] -= shift
        return lower, upper


class Features:
    """The limits of (y, Wy) as linear maps of u = (1, φ, z), where φ holds all that is random.

    A dual solution's value is then linear in u too. It is kept as a *row* of a table: the `width`
    coefficients of u, and then the multipliers of the program's rows.
    """

    def __init__(self, data: Scenarios) -> None:
        self.data, (m, n), T = data, data.W.shape, data.T
        # An equality's two limits are one feature.
        is_shared = np.array_equal(data.lower.places, data.upper.places)
        is_shared = is_shared and np.array_equal(data.lower.values, data.upper.values)
        limits = [data.lower] if is_shared else [data.lower, data.upper]
        tables = [each.values for each in limits if len(each.places)] or [np.empty((len(data), 0))]
        self._random = np.ascontiguousarray(_finite(np.hstack(tables)))
        shifted, self._row_of_entry = np.unique(T.rows, return_inverse=True)
        self._shifts, known = len(shifted), self._random.shape[1]
        self.phi = slice(1, 1 + known + len(shifted))
        self.z = slice(self.phi.stop, self.phi.stop + T.shape[1])
        self.width = self.z.stop

        def mapped(limit: Varying, first: int) -> sparse.csr_array:
            base, entries = _finite(limit.base), T.fixed.tocoo()
            base[limit.places], count = 0.0, len(limit.places)
            rows = np.arange(n + m), limit.places, n + shifted, n + entries.row
            columns = (
                np.zeros(n + m, int),
                1 + first + np.arange(count),
                1 + known + np.arange(len(shifted)),
                self.z.start + entries.col,
            )
            values = base, np.ones(count), -np.ones(len(shifted)), -entries.data
            places = np.concatenate(rows), np.concatenate(columns)
            return sparse.csr_array((np.concatenate(values), places), shape=(n + m, self.width))

        # Where a limit is infinite its row means nothing.
        self.lower = mapped(data.lower, 0)
        self.upper = mapped(data.upper, 0 if is_shared else len(data.lower.places))
        numbers = (_finite(data.lower.base), _finite(data.upper.base), self._random)
        is_modest = all(np.abs(each).max(initial=0.0) <= _VAST for each in numbers)
        self._has_plain_limits = is_modest and data.has_fixed_sides
        self._pricing = sparse.vstack([self.lower, self.upper]).T.tocsr()

    def of(self, scenarios: slice | Indices, z: Array) -> Array:
        """φ, a row for each scenario: its random limits, and the random part of Tz."""
        T = self.data.T
        if not T.varies:
            return self._random[scenarios]
        parts = z[T.columns], (self._row_of_entry, np.arange(len(T.rows)))
        shifts = sparse.csr_array(parts, shape=(self._shifts, len(T.rows))) @ T.values[scenarios].T
        return np.ascontiguousarray(np.hstack([self._random[scenarios], shifts.T]))

    def priced(self, scenarios: Indices, multipliers: Array, zero: float) -> tuple[Array, Array]:
        """The rows for these scenarios' multipliers, and by how much each is dual infeasible.

        Duals up to `zero` are noise, which must not be multiplied by a vast limit.
        """
        data, n = self.data, self.data.W.shape[1]
        if len(scenarios) > (step := 1 + _CACHED_ENTRIES // (n + multipliers.shape[1])):
            pieces = (slice(first, first + step) for first in range(0, len(scenarios), step))
            parts = [self.priced(scenarios[own], multipliers[own], zero) for own in pieces]
            return np.vstack([rows for rows, _ in parts]), np.hstack([e for _, e in parts])
        own = scenarios[:1] if self._has_plain_limits else scenarios
        lower, upper = data.lower.at(own), data.upper.at(own)
        most, least = np.where(lower > -np.inf, np.inf, 0.0), np.where(upper < np.inf, -np.inf, 0.0)

        def allowed(duals: Array, places: slice) -> Array:
            duals = np.clip(duals, least[:, places], most[:, places])
            if not self._has_plain_limits:
                limits = np.where(duals > 0, lower[:, places], upper[:, places])
                duals[(np.abs(duals) <= zero) & (np.abs(limits) > _VAST)] = 0.0
            return duals

        multipliers = allowed(multipliers, slice(n, None))
        reduced = data.cost.at(scenarios) - data.W.left_product(scenarios, multipliers)
        duals = np.hstack([allowed(reduced, slice(n)), multipliers])
        sides = np.hstack([np.maximum(duals, 0.0), np.minimum(duals, 0.0)])
        rows = np.hstack([(self._pricing @ sides.T).T, multipliers])
        return rows, np.abs(reduced - duals[:, :n]).max(axis=1)

    def values(self, table: Array, which: Indices, phi: Array, z: Array) -> Array:
        """Of row ``which[k]`` in the scenario with the features ``phi[k]``."""
        levels = table[:, 0] + table[:, self.z] @ z
        return levels[which] + np.einsum("ij,ij->i", table[:, self.phi][which], phi)

    def slopes(self, table: Array, which: Indices, scenarios: Indices, sums: Any) -> Array:
        """Of sums of those values, by z. `sums` is CSR, with every column once and in order."""
        by_row = sparse.csr_array((sums.data, which, sums.indptr), (sums.shape[0], len(table)))
        slopes, T = by_row @ table[:, self.z], self.data.T
        if T.varies:
            slopes -= sums @ T.varying_product(scenarios, table[which, self.width :])
        return slopes


def _finite(array: Array) -> Array:
    return np.where(np.isinf(array), 0.0, array)
