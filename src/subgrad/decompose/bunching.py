"""One optimal basis solves every scenario in which it stays feasible (Wets 1988).

A basis makes the solution a linear map of u = (1, φ, z), and so too its *margins*, the distances of
the basic variables from their limits. Testing a scenario takes a few dot products.
"""

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.compiled import inlined, kernel
from subgrad.decompose.pivots import AT_UPPER, AT_ZERO, BASIC, TOLERANCE
from subgrad.decompose.scenarios import Features
from subgrad.decompose.subproblem import Subproblem

MOST_ENTRIES, _MOST_BASES = 4_000_000, 2048
_LEAST_BASES = 64  # if fewer fit, a basis costs more than it is likely to save
# A basis costs some 30 solves to work out. The first are on trust, and hits pay for the others.
_FIRST_CREDIT, _TRUSTED_SHARE, _CREDIT_PER_HIT = 8, 0.002, 0.03
_MOST_MISMATCH = 1e-9  # between the cost of a basis's solution and its dual value


class Bunches:
    """The bases in hand. `table` has the dual solution of each, and `points` its map to y."""

    def __init__(self, features: Features, share: float) -> None:
        self._features, data = features, features.data
        (m, n), width = data.W.shape, features.width
        self._capacity = int(min(_MOST_BASES, share * MOST_ENTRIES / _entries(features)))
        self._matrix, self._cost = np.hstack([data.W.fixed.toarray(), -np.eye(m)]), data.cost.base
        self._limits = features.lower.toarray(), features.upper.toarray()
        self.table, self.points = np.empty((0, width + m)), np.empty((0, n, width))
        self._margins = np.empty((0, 2 * m + 1, width))
        self._slopes = np.empty((0, 2 * m + 1, features.phi.stop - 1))
        self._levels, self._tested = np.empty((0, 2 * m + 1)), np.empty(0, np.intp)
        self._order, self._count = np.empty(0, np.intp), 0
        self.which = np.full(len(data), -1)  # each scenario's last basis
        self._credit = _FIRST_CREDIT + _TRUSTED_SHARE * len(data)

    @staticmethod
    def fit(features: Features, share: float) -> bool:
        data = features.data
        is_small = _LEAST_BASES * _entries(features) <= share * MOST_ENTRIES
        return is_small and data.shares_duals and len(data) > 1

    def move_to(self, z: Array) -> None:
        self._z, self._credit = z, self._credit + 1
        uses = np.bincount(self.which + 1, minlength=self._count + 1)[1:]
        kept = np.argsort(-uses, kind="stable")
        if self._count == self._capacity:
            kept = kept[: min(np.count_nonzero(uses), 3 * self._capacity // 4)]
            places = np.full(self._count + 1, -1)
            places[kept] = np.arange(len(kept))
            self._resize(kept)
            self.which, self._count, kept = places[self.which], len(kept), np.arange(len(kept))
        self._order = kept[self._set_levels(slice(self._count))[kept]]

    def serve(self, phi: Array, which: Indices, first: int) -> int:
        """Put a basis in `which` for the scenarios from `first` on, up to one that none solves."""
        stop = _serve(phi, self._slopes, self._levels, self._tested, self._order, which, first)
        self._credit += _CREDIT_PER_HIT * (stop - first)
        return stop

    @property
    def has_room(self) -> bool:
        return self._credit >= 1 and self._count < self._capacity

    def add(self, solver: Subproblem, sides: Array, row: Array) -> int:
        """Keep the basis that the solver has ended on. Its number, or -1 if it is unsound."""
        self._credit -= 1
        features, n, basic = self._features, len(self._cost), np.flatnonzero(sides == BASIC)
        lower, upper = self._limits
        has_lower, has_upper = solver.lower > -np.inf, solver.upper < np.inf
        # A fixed variable is at both limits, which need not meet in another scenario.
        multipliers = row[features.width :]
        duals = np.append(self._cost - multipliers @ self._matrix[:, :n], multipliers)
        is_up = np.where(solver.lower == solver.upper, duals < 0, sides == AT_UPPER)
        maps = np.where(is_up[:, None], upper, lower)
        maps[basic] = maps[sides == AT_ZERO] = 0.0
        try:
            maps[basic] = np.linalg.solve(self._matrix[:, basic], -self._matrix @ maps)
        except np.linalg.LinAlgError:
            return -1
        mismatch = np.abs(self._cost @ maps[:n] - row[: features.width])
        if not (mismatch <= _MOST_MISMATCH * (np.abs(self._cost) @ np.abs(maps[:n])).max()).all():
            return -1
        below, above = basic[has_lower[basic]], basic[has_upper[basic]]
        margins = np.vstack([maps[below] - lower[below], upper[above] - maps[above]])
        is_random = margins[:, features.phi].any(axis=1)
        k = self._count
        if k == len(self.table):
            self._resize(np.arange(min(2 * k + 16, self._capacity)))
        self._count += 1
        self.table[k], self.points[k], self._margins[k] = row, maps[:n], 0.0
        self._margins[k, : len(margins)] = margins[np.argsort(~is_random, kind="stable")]
        self._slopes[k], self._tested[k] = (
            self._margins[k, :, features.phi],
            max(is_random.sum(), 1),
        )
        if self._set_levels(slice(k, k + 1))[0]:
            self._order = np.append(k, self._order)
        return k

    def _set_levels(self, bases: slice) -> Array:
        """The margins where φ is 0. It says which bases meet those that φ leaves alone."""
        margins = self._margins[bases]
        levels = margins[:, :, 0] + margins[:, :, self._features.z] @ self._z + TOLERANCE
        is_tested = np.arange(margins.shape[1]) < self._tested[bases, None]
        is_alive = (is_tested | (levels >= 0)).all(axis=1)
        levels[~is_alive, 0] = -np.inf
        self._levels[bases] = levels
        return is_alive

    def _resize(self, kept: Indices) -> None:
        """Keep these bases. Numbers beyond the present ones make room."""
        for name in ("table", "points", "_margins", "_slopes", "_levels", "_tested"):
            old = getattr(self, name)
            new = np.zeros((len(kept), *old.shape[1:]), old.dtype)
            new[kept < len(old)] = old[kept[kept < len(old)]]
            setattr(self, name, new)


def _entries(features: Features) -> int:
    """Of one basis, and of the work to make it."""
    m, n = features.data.W.shape
    return (n + 2 * m) * (features.width + m) // 2 + 1


@inlined
def _is_feasible(phi: Array, s: int, slopes: Array, levels: Array, k: int, tested: int) -> bool:
    for i in range(tested):
        margin = levels[k, i]
        for j in range(phi.shape[1]):
            margin += slopes[k, i, j] * phi[s, j]
        if not margin >= 0.0:
            return False
    return True


@kernel("intp(f8[:, ::1], f8[:, :, ::1], f8[:, ::1], intp[::1], intp[::1], intp[::1], intp)")
def _serve(
    phi: Array,
    slopes: Array,
    levels: Array,
    tested: Indices,
    order: Indices,
    which: Indices,
    first: int,
) -> int:
    for s in range(first, len(phi)):
        k = which[s]
        if k >= 0 and _is_feasible(phi, s, slopes, levels, k, tested[k]):
            continue
        which[s] = -1
        for place in range(len(order)):
            k = order[place]
            if _is_feasible(phi, s, slopes, levels, k, tested[k]):
                # A basis that serves moves up the list.
                which[s], order[place], order[place // 2] = k, order[place // 2], k
                break
        if which[s] < 0:
            return s
    return len(phi)
