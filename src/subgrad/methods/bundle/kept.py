"""Cuts that outlive their run, for `keep_cuts`.

A row is a weighted sum of outputs of atoms, its *signature*, plus an affine function. Cuts are kept
for the sum alone, so a later row can use them if its signature is made of earlier ones times
positive numbers, whatever its affine part, and whatever other variables its problem has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.evaluate.watch import Witness
from subgrad.methods.bundle.aggregation import Extras, averaged
from subgrad.methods.bundle.rows import ROUNDING
from subgrad.model.atoms.base import Atom
from subgrad.model.expression import Expression
from subgrad.model.model import Model

DOMAIN = -1  # in place of an output: the signature of an oracle's feasibility cuts
_SAME_RATIO = 1e-14
_MOST_SUMS = 10  # cuts made for a row from those of several earlier rows

Signature = dict[tuple[Atom, int], float]  # the weight of each output of the user's own atoms


@dataclass
class CutTable:
    """Cut j is y ↦ values[j] + slopes[j] @ (y − x), and lies below signatures[owner[j]].

    They are in the order of their worth, the best first.
    """

    model: Model
    x: Array
    signatures: Sequence[Signature]
    owner: Indices
    values: Array
    slopes: sparse.csr_array
    multipliers: Array
    extras: Sequence[Extras]  # empty if no cut has any
    precision: float  # the relative error of the slopes


class CarriedCuts(NamedTuple):
    """Cuts at a point, for the signatures that were asked for."""

    owner: Indices
    values: Array
    slopes: sparse.csr_array
    extras: list[Extras]


class KeptCuts:
    """What a Result holds. The table is made only if it is used, and is not pickled."""

    def __init__(
        self, tabulate: Callable[[], CutTable], learned: dict[str, Array] | None = None
    ) -> None:
        self._tabulate = tabulate
        self.learned = learned or {}  # by a run that was stopped: see `learned.py`
        self.witnesses: Sequence[Witness] = ()  # of the table's model, from the driver

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    @cached_property
    def table(self) -> CutTable:
        return self._tabulate()

    def at(self, model: Model, x: Array, signatures: Sequence[Signature]) -> CarriedCuts:
        """The cuts that hold for these signatures of another model, with their values at x."""
        table = self.table
        owner, combination = _combinations(table, signatures)
        moved = _common_columns(table.model, model)
        slopes = combination @ table.slopes
        values = _values_at(table, combination @ table.values, slopes, moved, x)
        extras = []
        own = {model.stated(atom): atom for atom in model.atoms}
        for j in range(len(owner) if table.extras else 0):
            span = slice(combination.indptr[j], combination.indptr[j + 1])
            parts = [table.extras[cut] for cut in combination.indices[span]]
            mean = averaged(parts, combination.data[span])
            stated = ((table.model.stated(atom), item) for atom, item in mean.items())
            extras.append({own[atom]: item for atom, item in stated if atom in own})
        return CarriedCuts(owner, values, slopes @ moved, extras)

    def restricted(
        self, model: Model, spread: sparse.csr_array, smaller: Model, x: Array
    ) -> "KeptCuts":
        """The cuts at a point x of `smaller`, which `spread` takes to a point of `model`."""
        table = self.table
        moved, stated = _common_columns(table.model, model) @ spread, table.model.stated
        table = replace(
            table,
            model=smaller,
            x=x.copy(),
            values=_values_at(table, table.values, table.slopes, moved, x),
            slopes=table.slopes @ moved,
            extras=[{stated(atom): item for atom, item in each.items()} for each in table.extras],
        )
        return KeptCuts(lambda: table, self.learned)


def _values_at(
    table: CutTable, values: Array, slopes: sparse.csr_array, moved: sparse.csr_array, x: Array
) -> Array:
    """Of cuts about the table's point, at ``moved @ x``, lowered by their rounding errors."""
    move = moved @ x - table.x
    move[np.diff(moved.indptr) == 0] = 0.0  # no usable cut depends on a variable that is gone
    travel = abs(slopes) @ np.abs(move)
    return values + (slopes @ move - table.precision * travel - 4.0 * ROUNDING * np.abs(values))


def signatures_of(expression: Expression, model: Model) -> list[Signature]:
    """One for each row."""
    signatures: list[Signature] = [{} for _ in range(expression.size)]
    for block in expression.blocks:
        if isinstance(block.source, Atom):
            atom = model.stated(block.source)
            for row, output, weight in zip(*(a.tolist() for a in block.triplets()), strict=True):
                if weight:
                    signatures[row][atom, output] = signatures[row].get((atom, output), 0) + weight
    return signatures


def _combinations(
    table: CutTable, signatures: Sequence[Signature]
) -> tuple[Indices, sparse.csr_array]:
    """Weights on the table's cuts that give cuts of the signatures, the best first."""
    cuts_of: dict[int, list[int]] = {}
    for cut, owner in enumerate(table.owner.tolist()):
        cuts_of.setdefault(owner, []).append(cut)
    holders: dict[tuple[Atom, int], list[int]] = {}
    for owner in cuts_of:
        for key in table.signatures[owner]:
            holders.setdefault(key, []).append(owner)
    made: list[tuple[int, list[tuple[int, float]]]] = []
    for position, signature in enumerate(signatures):
        found = _parts_of(signature, table.signatures, holders)
        parts = [(cuts_of[owner], ratio) for owner, ratio in found]
        count = max((len(cuts) for cuts, _ in parts), default=0)
        for rank in range(count if len(parts) == 1 else min(count, _MOST_SUMS)):
            made.append((position, [(cuts[rank % len(cuts)], ratio) for cuts, ratio in parts]))
        totals = [table.multipliers[cuts].sum() for cuts, _ in parts]
        if len(parts) > 1 and all(totals):  # the sum of their aggregate cuts
            shares = [
                (cut, ratio * table.multipliers[cut] / total)
                for (cuts, ratio), total in zip(parts, totals, strict=True)
                for cut in cuts
                if table.multipliers[cut]
            ]
            made.append((position, shares))
    made.sort(key=lambda each: each[1][0][0])
    entries = np.array([entry for _, shares in made for entry in shares]).reshape(-1, 2)
    starts = np.cumsum([0, *(len(shares) for _, shares in made)])
    arrays = entries[:, 1], entries[:, 0].astype(np.intp), starts
    owners = np.array([position for position, _ in made], np.intp)
    return owners, sparse.csr_array(arrays, shape=(len(made), len(table.owner)))


def _parts_of(
    signature: Signature, earlier: Sequence[Signature], holders: dict[tuple[Atom, int], list[int]]
) -> list[tuple[int, float]]:
    """Earlier signatures and positive ratios that add up to this one; empty if there are none."""
    left, parts = dict(signature), []
    while left:
        key = next(iter(left))
        for owner in holders.get(key, ()):
            ratio, own = left[key] / earlier[owner][key], earlier[owner].items()
            misfits = (abs(left.get(k, 0.0) / (ratio * weight) - 1.0) for k, weight in own)
            if ratio > 0.0 and max(misfits) <= _SAME_RATIO:
                parts.append((owner, ratio))
                for k in earlier[owner]:
                    del left[k]
                break
        else:
            return []
    return parts


def _common_columns(earlier: Model, model: Model) -> sparse.csr_array:
    """Takes the model's x to the earlier one's, with 0 for the variables that are gone."""
    starts, start = {}, 0
    for variable in model.layout.variables:
        starts[id(variable)], start = start, start + variable.width
    columns = np.concatenate(
        [
            starts[id(each)] + np.arange(each.width) if id(each) in starts else [-1] * each.width
            for each in earlier.layout.variables
        ]
    )
    rows = np.flatnonzero(columns >= 0)
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, columns[rows])), shape=(len(columns), start)
    )
