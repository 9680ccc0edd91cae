"""Substituting for variables that only name an affine expression, as y in y == D @ x - w."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Indices
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.terms.base import Mask

# Each other row that holds the variable becomes a copy of its equality.
_MOST_COPIES = 3


class Substitution(NamedTuple):
    rows: Affine  # without the equalities used, and over the kept variables
    kept_rows: Indices
    kept_columns: Indices
    columns: Indices  # the variables replaced
    values: Affine  # what replaces them, over the kept variables


def substitute_slacks(
    rows: Affine, width: int, is_equality: Mask, staying: Indices
) -> Substitution | None:
    """Replace each variable that is in one equality and otherwise alone in a few rows.

    The last row is the objective's linear part, which may hold any variable. Those that are
    `staying` are never replaced.
    """
    pivots = _pivots(rows, width, is_equality, staying) if is_equality.any() else None
    if pivots is None or not len(pivots.rows):
        return None
    place = np.full(width, -1)
    place[pivots.columns] = np.arange(len(pivots.rows))
    is_replaced = place[rows.entries.columns] >= 0
    renumbered = (place < 0).cumsum() - 1
    left = rows.entries.where(~is_replaced)
    others = replace(
        rows,
        entries=left._replace(columns=renumbered[left.columns]),
        panels=tuple(replace(p, start=int(renumbered[p.start])) for p in rows.panels),
    )
    values = others.take(pivots.rows).scaled(-1 / pivots.values)

    is_kept = np.ones(rows.size, bool)
    is_kept[pivots.rows] = False
    uses = rows.entries.where(is_replaced & is_kept[rows.entries.rows])
    uses = Entries((is_kept.cumsum() - 1)[uses.rows], place[uses.columns], uses.values)
    kept = is_kept.nonzero()[0]
    reduced = others.take(kept) + values.mixed(uses, len(kept))
    return Substitution(reduced, kept, (place < 0).nonzero()[0], pivots.columns, values)


def _pivots(rows: Affine, width: int, is_equality: Mask, staying: Indices) -> Entries:
    """Return at most one entry of each equality: that of a variable to replace."""
    entries = rows.entries.where(rows.entries.rows < rows.size - 1)
    counts = np.bincount(entries.rows, minlength=rows.size)
    is_free = np.ones(width, bool)
    is_free[staying] = False
    for panel in rows.panels:
        counts[panel.mixing.rows] += panel.matrix.shape[1]
        is_free[panel.span] = False
    in_equality = is_equality[entries.rows]
    is_free &= np.bincount(entries.columns[in_equality], minlength=width) == 1
    is_free &= np.bincount(entries.columns, minlength=width) <= 1 + _MOST_COPIES
    is_free[entries.columns[~in_equality & (counts[entries.rows] > 1)]] = False
    candidates = entries.where(
        in_equality & is_free[entries.columns] & (entries.values != 0) & (counts[entries.rows] > 1)
    )
    # A row with several such variables is an ordinary constraint, not a definition.
    return candidates.where(np.bincount(candidates.rows)[candidates.rows] == 1)
