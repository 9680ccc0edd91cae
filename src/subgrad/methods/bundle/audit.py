"""A few calls made only to test the oracles: for noise, and for subgradients that are wrong."""

from contextlib import suppress

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.explorer import Explorer
from subgrad.methods.bundle.sampler import NotFinite

# An error up to this share of how much a row varies over a long step may be rounding.
_ROUNDING_SHARE = 1e-3
_LONG_STEP = 0.1  # of the size of the centre
_JITTER_MARGIN = 1e3  # one difference of two noisy values may be small by chance
_FEW_CALLS = 10  # too few to have shown up a wrong sign


def audit(explorer: Explorer, row_weights: Array) -> None:
    """Test the oracles before a proof with these weights on the rows is believed.

    With the wrong sign, a start on a bound looks like the answer: so go uphill, and see.
    """
    sampler, cuts = explorer.sampler, explorer.cuts
    _measure_jitter(explorer)
    weights = row_weights[: explorer.rows.first_linear]
    if sampler.calls > _FEW_CALLS or not weights.any():
        return
    # The rows of the objective together, or else the heaviest constraint.
    rows = np.flatnonzero(weights[: explorer.rows.first_constraint])
    rows = rows if len(rows) else np.array([weights.argmax()])
    slots = np.flatnonzero(np.isin(cuts.index[at.SOURCE, : cuts.counts[at.CUTS]], rows))
    uphill = np.sign(cuts.slopes[slots].sum(axis=0))
    if uphill.any():
        explorer.aim(0.1 * _LONG_STEP * np.maximum(1.0, np.abs(explorer.centre.x)) * uphill)
        with suppress(NotFinite):
            sampler.evaluate()
            sampler.compare(recentre=False)


def _measure_jitter(explorer: Explorer) -> None:
    """Evaluate the centre again, and count any change in a value as noise."""
    sheet = explorer.cuts.sheet
    explorer.aim(np.zeros(len(explorer.centre.x)))
    try:
        explorer.sampler.evaluate()
    except NotFinite:
        return
    jitter = np.abs(sheet[at.AT_TRIAL] - sheet[at.AT_CENTRE])
    jitter[jitter <= 1e-13 * sheet[at.LARGEST_SIZE]] = 0.0
    np.maximum(sheet[at.NOISE], 3.0 * jitter, out=sheet[at.NOISE])
    np.maximum(sheet[at.EXCUSED], _JITTER_MARGIN * jitter, out=sheet[at.EXCUSED])
    sheet[at.RELATIVE_NOISE, jitter > 0.0] = 1.0


def is_suspect_convex(explorer: Explorer) -> bool:
    """Whether noise explains the contradiction in the sampler's suspect row.

    Near a minimum a function and its slope can both be smaller than their rounding errors. Those
    stay the same over a long step, while the error of a wrong subgradient grows with it.
    """
    sampler, cuts = explorer.sampler, explorer.cuts
    row, sheet, x = sampler.suspect, cuts.sheet, explorer.centre.x
    move = cuts.points[at.MOVE].copy()
    _measure_jitter(explorer)
    if move.any():
        length = _LONG_STEP * max(1.0, np.abs(x).max())
        explorer.aim(move * max(1.0, length / np.abs(move).max()))
        with suppress(NotFinite):
            sampler.evaluate()
            size = cuts.book[at.SIZE, sampler.cut(row)]
            sheet[at.EXCUSED, row] = max(sheet[at.EXCUSED, row], _ROUNDING_SHARE * size)
    if sheet[at.NOISE, row] > sheet[at.EXCUSED, row]:
        return False
    sampler.suspect = -1
    return True
