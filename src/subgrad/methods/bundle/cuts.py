"""The bundle. A cut of a row f is y ↦ level + slope·(y − centre), and lies below f.

Slopes stay in the model's coordinates, so that no error in the metric can reach a certificate, and
levels are lowered by their rounding errors. Each cut is also a test of the oracle: see `_note`.
"""

import math

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.memory import require_memory
from subgrad.methods.bundle.rows import ROUNDING, RowTable, copy_point
from subgrad.methods.bundle.vectors import add_multiple
from subgrad.structs import Columns, Struct, routine, subroutine

_SINGLE_ROUNDING = 2.0**-23
_SHORT_FRACTION = 256.0  # multiples of its inverse are exact in any type, and show no precision
_LARGEST = 1e140  # beyond it, squares overflow
SPARSE_SHARE = 0.25  # a slope with fewer nonzero entries than this stores only those
_LEAST_SIZE = 1e-4  # of slope × x: variables that are 0 but for rounding do not make a row tiny
ROUNDING_EXCESS = 1e-13  # of a cut's size; up to this, exceeding a value is rounding
NOISE_EXCESS = 1e-3  # up to this it is noise, and beyond it the row may not be convex
# Of the largest size that the run has met in the row, or in the objective: noise too, near 0.
_IMMATERIAL = 1e-8
NEVER = -(2**40)  # as the `last_used` of a cut that is to go
_FLOATS = ("level", "value", "rounding", "size", "norm", "multiplier")
_INTEGERS = ("start", "row", "serial", "made_at", "last_used", "is_active", "priced_at")


class Cuts(Struct):
    rows: RowTable
    now: int  # evaluations so far
    centre_at: int  # that of the centre
    count: int
    made: int  # ever; the next serial number
    capacity: int  # older cuts are dropped beyond it, though the arrays have room for new ones
    slope: Array  # of the cut to be stored
    entries: Array  # cut j has those from start[j] to start[j + 1]
    columns: Columns  # of each entry, unless its cut has all of them
    start: Indices
    row: Indices
    serial: Indices
    made_at: Indices  # the evaluation, if it was the first cut of a curved row there; else -1
    last_used: Indices  # when it was last made or active
    is_active: Indices
    level: Array  # for a row of the objective, less its term's value at the centre
    value: Array  # the same at the step, as of `priced_at`
    rounding: Array  # the error of that
    priced_at: Indices
    size: Array  # of the numbers that its level came from
    norm: Array  # of its slope, in scaled variables
    multiplier: Array

    def __init__(self, rows: RowTable, capacity: int) -> None:
        self.rows, self.capacity, self.slope = rows, capacity, np.zeros(len(rows.move))
        self.entries, self.columns = np.empty(0), np.empty(0, np.uint32)

    def reserve(self, slots: int, entries: int) -> None:
        """Grow the arrays to hold this many cuts and entries."""
        advice = "lower max_cuts, or write rows on single variables as bounds"
        require_memory(8.0 * entries, f"a bundle of {slots:,} cuts and active rows", advice)
        for names, dtype in ((_FLOATS, np.float64), (_INTEGERS, np.intp)):
            for name, array in zip(names, np.zeros((len(names), slots + 1), dtype), strict=True):
                if self.count:
                    array[: self.count + 1] = getattr(self, name)[: self.count + 1]
                setattr(self, name, array)
        used = self.start[self.count]
        for name in ("entries", "columns") if entries > len(self.entries) else ():
            array = np.empty(entries, getattr(self, name).dtype)
            array[:used] = getattr(self, name)[:used]
            setattr(self, name, array)

    def slopes(self, chosen: Indices) -> Array:
        """The slopes of some cuts, as dense rows."""
        slopes = np.zeros((len(chosen), len(self.slope)))
        for slope, cut in zip(slopes, chosen, strict=True):
            span = slice(self.start[cut], self.start[cut + 1])
            is_dense = span.stop - span.start == len(slope)
            slope[slice(None) if is_dense else self.columns[span]] = self.entries[span]
        return slopes

    def sparse_slopes(self, first: int = 0) -> sparse.csr_array:
        """The slopes of all cuts from the `first` on."""
        starts, n = self.start[first : self.count + 1] - self.start[first], len(self.slope)
        span, lengths = slice(self.start[first], self.start[self.count]), np.diff(starts)
        columns = self.columns[span].astype(np.intp)
        columns[np.repeat(lengths == n, lengths)] = np.tile(np.arange(n), np.sum(lengths == n))
        return sparse.csr_array((self.entries[span], columns, starts), (len(lengths), n))

    def values_at(self, move: Array) -> Array:
        """Of all cuts, at the centre plus `move`, and counted as their levels are."""
        return self.level[: self.count] + self.sparse_slopes() @ move

    def sum_of_slopes(self, chosen: Indices, weights: Array | float = 1.0) -> Array:
        """A weighted sum, left in `slope`."""
        self.slope[:] = 0.0
        for cut, weight in np.broadcast(chosen, weights):
            _add_to_slope(self, cut, weight)
        return self.slope


@subroutine
def slope_of(cuts: Cuts, cut: int) -> tuple[Array, Columns]:
    """The entries, and their columns if there are fewer than n."""
    start, stop = cuts.start[cut], cuts.start[cut + 1]
    return cuts.entries[start:stop], cuts.columns[start:stop]


@subroutine
def rise_along(cuts: Cuts, cut: int, move: Array) -> tuple[float, float]:
    """slope·move, and the same with absolute values, which bounds its rounding error."""
    entries, columns = slope_of(cuts, cut)
    rise = travel = 0.0
    if len(entries) == len(move):
        for i in range(len(entries)):
            rise += entries[i] * move[i]
            travel += abs(entries[i] * move[i])
    else:
        for i in range(len(entries)):
            rise += entries[i] * move[columns[i]]
            travel += abs(entries[i] * move[columns[i]])
    return rise, travel


@subroutine
def add_slope(out: Array, times: float, cuts: Cuts, cut: int) -> None:
    entries, columns = slope_of(cuts, cut)
    if len(entries) == len(out):
        add_multiple(out, times, entries)
    else:
        for i in range(len(entries)):
            out[columns[i]] += times * entries[i]


@routine
def _add_to_slope(cuts: Cuts, cut: int, times: float) -> None:
    add_slope(cuts.slope, times, cuts, cut)


@routine
def _note(rows: RowTable, row: int, excess: float, size: float, serial: int) -> None:
    """Record that a cut exceeds a value of its row, which no convex function allows."""
    if excess > ROUNDING_EXCESS * size:
        rows.noise[row] = max(rows.noise[row], excess)
        rows.relative_noise[row] = max(rows.relative_noise[row], excess / size)
        whole = abs(rows.centre.objective) if rows.group[row] >= 0 else 0.0
        least = _IMMATERIAL * max(rows.largest_size[row], whole if whole < math.inf else 0.0)
        if excess > max(NOISE_EXCESS * size, rows.excused[row], least):
            rows.suspect, rows.suspect_serial = row, serial


@routine
def append_cut(cuts: Cuts, row: int, level: float, size: float) -> int:
    """Keep a cut with the slope in `slope`, and return its index."""
    cut, slope, nonzero = cuts.count, cuts.slope, 0
    for i in range(len(slope)):
        nonzero += slope[i] != 0.0
    end, is_dense = cuts.start[cut], nonzero >= SPARSE_SHARE * len(slope)
    entries, columns = cuts.entries, cuts.columns
    for i in range(len(slope)):
        if is_dense or slope[i] != 0.0:
            entries[end] = slope[i]
            if not is_dense:
                columns[end] = i
            end += 1
    cuts.start[cut + 1], cuts.row[cut], cuts.serial[cut] = end, row, cuts.made
    cuts.level[cut], cuts.size[cut], cuts.multiplier[cut] = level, size, 0.0
    cuts.last_used[cut], cuts.is_active[cut], cuts.priced_at[cut] = cuts.now, 0, -1
    cuts.count, cuts.made, cuts.made_at[cut] = cut + 1, cuts.made + 1, -1
    return cut


@routine
def cut_at_trial(cuts: Cuts, row: int, value: float) -> int:
    """Keep the cut with this value at the trial. Returns its index, or -1 if it is not finite."""
    rows, slope = cuts.rows, cuts.slope
    x, move = rows.trial.x, rows.move
    rise = travel = steepness = extent = 0.0
    size, fits_single, is_short = abs(value), True, True
    for i in range(len(slope)):
        rise += slope[i] * move[i]
        travel += abs(slope[i] * move[i])
        size += abs(slope[i] * x[i])
        steepness += abs(slope[i])
        extent += abs(x[i]) + abs(move[i])
        fits_single &= np.float32(slope[i]) == slope[i]
        is_short &= np.floor(_SHORT_FRACTION * slope[i]) == _SHORT_FRACTION * slope[i]
    size += travel
    if not size + steepness < _LARGEST:
        return -1
    least = _LEAST_SIZE * steepness * extent / len(slope)
    rows.largest_size[row] = max(rows.largest_size[row], size, least)
    if rows.largest_size[row] > 0.0:
        rows.unit[row] = min(rows.scale[row], rows.largest_size[row])
    level = rows.centre.values[row]
    if not rows.first_affine <= row < rows.domain:
        if fits_single and not is_short:
            rows.precision[row] = _SINGLE_ROUNDING
        # Lowered by its rounding error, so that a cut made nearby replaces one made far away.
        level = value - rise - 2.0 * ROUNDING * size - rows.precision[row] * travel
        _note(rows, row, level - rows.centre.values[row], size, cuts.made)
    if rows.group[row] >= 0:
        level -= rows.centre.terms[rows.group[row]]
    cut = append_cut(cuts, row, level, size)
    if rows.last_cut[row] != cuts.now and row < rows.first_affine:
        cuts.made_at[cut] = cuts.now
    rows.last_cut[row] = cuts.now
    return cut


@routine
def compare_cuts(cuts: Cuts, priced_at: int, recentre: bool) -> None:
    """Test every cut against its row at the trial, and with `recentre` make that the centre.

    Values as of `priced_at` are the trial's, and spare the test where they are low enough.
    """
    rows = cuts.rows
    centre, trial = rows.centre, rows.trial
    for cut in range(cuts.count):
        row = cuts.row[cut]
        level, term = trial.values[row], rows.group[row]
        if not rows.first_affine <= row < rows.domain:
            actual = level - (centre.terms[term] if term >= 0 else 0.0)
            if not recentre and cuts.priced_at[cut] == priced_at and cuts.value[cut] <= actual:
                continue
            rise, travel = rise_along(cuts, cut, rows.move)
            size = max(abs(level) if level < math.inf else 0.0, cuts.size[cut])
            level = cuts.level[cut] + rise
            level -= rows.precision[row] * travel + ROUNDING * abs(cuts.level[cut])
            if level > actual:
                size = max(size, rise_along(cuts, cut, trial.x)[1])
                _note(rows, row, level - actual, size + travel, cuts.serial[cut])
            level += centre.terms[term] - trial.terms[term] if term >= 0 else 0.0
        if recentre:
            cuts.level[cut] = level
    if recentre:
        copy_point(centre, trial)
        cuts.centre_at = cuts.now


@routine
def drop_cuts(cuts: Cuts, kept: int) -> None:
    """Drop the longest unused cuts, down to `kept` if enough are neither active nor new.

    The rest move up, and `priced_at` then tells each cut's new index by its old one.
    """
    oldest, newest = NEVER, cuts.now - 1
    while oldest < newest:  # bisect for the least age limit that drops enough
        middle, left = (oldest + newest) // 2, 0
        for cut in range(cuts.count):
            left += cuts.is_active[cut] or cuts.last_used[cut] > middle
        oldest, newest = (oldest, middle) if left <= kept else (middle + 1, newest)
    count, entries, columns = 0, cuts.entries, cuts.columns
    for cut in range(cuts.count):
        row, start, stop = cuts.row[cut], cuts.start[cut], cuts.start[cut + 1]
        if not cuts.is_active[cut] and cuts.last_used[cut] <= newest:
            if cuts.rows.first_affine <= row < cuts.rows.domain:
                cuts.rows.last_cut[row] = 0
            continue
        first = cuts.start[count]
        for i in range(stop - start if first < start else 0):
            entries[first + i] = entries[start + i]
            if stop - start < len(cuts.slope):
                columns[first + i] = columns[start + i]
        if count < cut:  # start[cut + 1] is still to be read otherwise
            cuts.start[count + 1] = first + stop - start
        cuts.row[count], cuts.serial[count] = row, cuts.serial[cut]
        cuts.last_used[count], cuts.is_active[count] = cuts.last_used[cut], cuts.is_active[cut]
        cuts.level[count], cuts.size[count] = cuts.level[cut], cuts.size[cut]
        cuts.norm[count], cuts.multiplier[count] = cuts.norm[cut], cuts.multiplier[cut]
        cuts.made_at[count], cuts.priced_at[cut] = cuts.made_at[cut], count
        count += 1
    cuts.count = count
