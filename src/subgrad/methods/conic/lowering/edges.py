"""Solutions on the edge of a domain, for the atoms that are finite there, such as `sqrt`.

An engine's point may lie just outside, where the atom is infinite, so it is moved in. And where the
constraints hold an argument on the edge, the slope is infinite and no multipliers exist, so the
lowering replaces that entry by its value. That is a step of facial reduction (Borwein and Wolkowicz
1981).
"""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.methods.conic.affine import Entries
from subgrad.methods.conic.terms.base import Mask
from subgrad.model.atoms.base import Atom
from subgrad.model.domains import affine_rows, closed_domains, has_no_atoms, tighten
from subgrad.model.expression import Expression
from subgrad.model.graph import Values
from subgrad.model.model import Model

# A point is moved by at most this much, beside its size.
_NEAR = 1e-6
_ROUNDING = 1e-15
_PROJECTIONS = 4
# A constraint with more entries is not searched for variables that it fixes.
_MOST_SEARCHED = 2**22


class Edges:
    """The domains ``matrix @ x + offset >= 0`` of those atoms, where they are plainly affine."""

    def __init__(self, model: Model) -> None:
        self._variable = variable = model.variable
        self._pinned: dict[Atom, Mask] = {}
        domains = closed_domains(model.atoms)
        self._atoms = list(domains)
        if not domains:
            return
        self._matrix, self._offset = affine_rows(list(domains.values()), variable.size)
        self._ends = np.cumsum([e.size for e in domains.values()])

        lower, upper = variable.lower.copy(), variable.upper.copy()
        searched = [each for each in model.constraints if _is_searched(each.expression)]
        sides = [each.expression for each in searched]
        sides += [-each.expression for each in searched if each.is_equality]
        limits, offset = affine_rows(sides, variable.size)
        tighten(lower, upper, limits, offset)
        _fix_forced(lower, upper, limits, offset)
        # `lower` and `upper` now hold wherever the constraints and the domains do.
        is_pinned = _least(-self._matrix, -self._offset, lower, upper) >= 0
        self._pinned = dict(zip(domains, np.split(is_pinned, self._ends[:-1]), strict=True))
        held = self._matrix[is_pinned].indices
        self._lower, self._upper = variable.lower.copy(), variable.upper.copy()
        self._lower[held], self._upper[held] = lower[held], upper[held]

    def pinned(self, atom: Atom) -> Mask | None:
        """Which arguments of an elementwise atom no feasible point has inside its domain."""
        return self._pinned.get(atom)

    def moved_inside(self, x: Array) -> Array:
        """Return a point of the domains and the bounds if one is very near `x`, and else `x`."""
        if not self._atoms:
            return x
        reach, lower, upper = _NEAR * (1 + np.abs(x)), self._variable.lower, self._variable.upper
        moved = np.clip(np.clip(x, self._lower, self._upper), lower, upper)
        moved = np.where(np.abs(moved - x) <= reach, moved, x)
        rows, inner = self._matrix @ moved + self._offset, moved
        if not (rows <= 0).any() or not np.isfinite(rows).all():
            return moved
        margins, is_moved = self._margins(moved, rows), np.zeros(len(rows), bool)
        for _ in range(_PROJECTIONS):
            if not (is_outside := rows < margins / 2).any():
                return inner
            is_moved |= is_outside
            step = self._least_step(inner, is_moved, (margins - rows)[is_moved], reach)
            if step is None:
                break
            inner = np.clip(inner + step, lower, upper)
            rows = self._matrix @ inner + self._offset
        return moved

    def _margins(self, x: Array, rows: Array) -> Array:
        """How far inside each row must be: 0 unless it is on the edge and its atom needs more."""
        margins, values = np.zeros(len(rows)), Values(x)
        for position in np.unique(self._ends.searchsorted(np.flatnonzero(rows <= 0), "right")):
            start = self._ends[position - 1] if position else 0
            margins[start : self._ends[position]] = self._atoms[position].edge_margin(values.of)
        return margins

    def _least_step(self, x: Array, chosen: Mask, rises: Array, reach: Array) -> Array | None:
        """The shortest step that raises those rows by a little over `rises`, if it is in reach."""
        from scipy.sparse.linalg import lsqr

        matrix = self._matrix[chosen]
        if (rises > (sizes := abs(matrix)) @ reach).any():
            return None
        rises = np.maximum(rises, 0.0)
        rises += rises.max() + _ROUNDING * (sizes @ np.abs(x) + np.abs(self._offset[chosen]))
        free = sparse.diags_array((self._lower < self._upper).astype(float))
        step = lsqr(matrix @ free, rises)[0]
        return step if (np.abs(step) <= reach).all() else None


def _is_searched(e: Expression) -> bool:
    return has_no_atoms(e) and sum(block.entries for block in e.blocks) <= _MOST_SEARCHED


def _least(matrix: sparse.csr_array, offset: Array, lower: Array, upper: Array) -> Array:
    """The least value of each row within the bounds."""
    rows, columns, values = Entries.of(matrix)
    ends = np.where(values > 0, lower[columns], upper[columns])
    return offset + np.bincount(rows, values * ends, len(offset))


def _fix_forced(lower: Array, upper: Array, matrix: sparse.csr_array, offset: Array) -> None:
    """Fix the variables of each row <= 0 that holds only at its least value, in place."""
    _, columns, values = Entries.of(matrix[_least(matrix, offset, lower, upper) >= 0])
    upper[columns[values > 0]] = lower[columns[values > 0]]
    lower[columns[values < 0]] = upper[columns[values < 0]]
