"""Taking the bundle's cuts out of one run, and putting them into another."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.aggregation import Extras
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.kept import DOMAIN, CutTable, KeptCuts, Signature, signatures_of
from subgrad.methods.bundle.layout import RowLayout
from subgrad.methods.bundle.outputs import linear_part
from subgrad.methods.bundle.rows import ROUNDING
from subgrad.methods.bundle.schedule import Schedule
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.model import Model

_NOISE_MARGIN = 3.0  # times a row's noise, by which its kept cuts are lowered


def kept_cuts(schedule: Schedule, model: Model, serials: Indices, weights: Array) -> KeptCuts:
    """With these weights on some of them. They hold on to no evaluator or executor."""
    held = schedule.layout, schedule.state.cuts, schedule.recovery.extras, schedule.origins
    return KeptCuts(
        partial(_tabulate, model, *held, dict(zip(serials.tolist(), weights.tolist(), strict=True)))
    )


def add_kept_cuts(schedule: Schedule, model: Model, kept: KeptCuts) -> int:
    """Add the best of them that fit, while the trial is the centre. Returns how many."""
    cuts, rows = schedule.state.cuts, schedule.state.rows
    signatures, linear, offsets, oracles = _described(model, schedule.layout)
    owner, values, slopes, extras = kept.at(model, rows.centre.x, signatures)
    count = min(len(owner), max(cuts.capacity - cuts.count, 0))
    owner, first = owner[:count], cuts.count
    values = values[:count] + (linear @ rows.centre.x + offsets)[owner]
    is_domain = owner >= rows.first_affine
    own_rows = np.where(is_domain, rows.domain, owner)
    rows.precision[own_rows] = np.maximum(rows.precision[own_rows], kept.table.precision)
    for place in np.flatnonzero(is_domain).tolist():
        schedule.origins[cuts.made + place] = oracles[owner[place] - rows.first_affine]
    schedule.recovery.add_cuts(own_rows, values, slopes[:count] + linear[owner], extras[:count])
    cuts.last_used[first : cuts.count] = -np.arange(cuts.count - first)
    return count


def _described(
    model: Model, layout: RowLayout
) -> tuple[list[Signature], sparse.csr_array, Array, list[Atom]]:
    """The signatures and affine parts of the curved rows, and then of each oracle's domain."""
    signatures: list[Signature] = []
    if (separate := layout.separate) is not None:
        weights, keys = separate.weights, separate.outputs.keys
        for first, stop in pairwise(weights.indptr):
            own = zip(weights.indices[first:stop], weights.data[first:stop], strict=True)
            signatures.append({(model.stated(keys[j][0]), keys[j][1]): weight for j, weight in own})
    oracles: list[Atom] = [atom for atom in model.atoms if isinstance(atom, Oracle)]
    expressions = layout.curved[: layout.first_affine_expression]
    linear = linear_part(expressions, model.variable.size)
    before, after = (sparse.csr_array((len(a), linear.shape[1])) for a in (signatures, oracles))
    offsets = [np.zeros(len(signatures)), *(e.offset for e in expressions), np.zeros(len(oracles))]
    for e in expressions:  # the exact master problem has no use for cuts of these
        signatures += [{}] * e.size if layout.is_exact else signatures_of(e, model)
    signatures += [{(model.stated(atom), DOMAIN): 1.0} for atom in oracles]
    return (
        signatures,
        sparse.vstack([before, linear, after], "csr"),
        np.concatenate(offsets),
        oracles,
    )


def _tabulate(
    model: Model,
    layout: RowLayout,
    cuts: Cuts,
    extras: dict[int, Extras],
    origins: dict[int, Atom],
    weights: dict[int, float],
) -> CutTable:
    rows, centre = cuts.rows, cuts.rows.centre
    signatures, linear, offsets, oracles = _described(model, layout)
    row, serial = cuts.row[: cuts.count], cuts.serial[: cuts.count]
    chosen = np.flatnonzero((row < rows.first_affine) | np.isin(serial, list(origins)))
    chosen = chosen[np.lexsort((-serial[chosen], -cuts.last_used[chosen]))]
    owner, places = row[chosen], {atom: rows.first_affine + k for k, atom in enumerate(oracles)}
    terms = np.where(rows.group[owner] >= 0, centre.terms[rows.group[owner].clip(0)], 0.0)
    values = cuts.level[chosen] + terms - _NOISE_MARGIN * rows.noise[owner]
    for place in np.flatnonzero(owner == rows.domain):
        owner[place] = places[origins[serial[chosen[place]]]]
    affine_size = abs(linear) @ np.abs(centre.x) + np.abs(offsets)
    values -= (linear @ centre.x + offsets + 4.0 * ROUNDING * affine_size)[owner]
    return CutTable(
        model,
        centre.x,
        signatures,
        owner,
        values,
        cuts.sparse_slopes()[chosen] - linear[owner],
        np.array([weights.get(each, 0.0) for each in serial[chosen].tolist()]),
        [extras.get(each, {}) for each in serial[chosen].tolist()] if extras else [],
        float(rows.precision.max()),
    )
