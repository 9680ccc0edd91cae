"""A sampled oracle as the steps see it: one batch at a time, with most of the noise taken out.

The samples are dealt once into K batches, which each pass visits in a new order. A table keeps the
last cut ℓ_b of each batch, and the estimate from batch b is (SAGA; Defazio, Bach and
Lacoste-Julien 2014)

    f_b(z) − ℓ_b(z) + the mean of all ℓ(z),

for the value and the slope alike. Its noise falls as the iterates settle, which is what lets a
sampled constraint be met closely. A table that would be too large is left out.
"""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.compiled import kernel
from subgrad.methods.sampled.passes import FullPass
from subgrad.model.atoms.base import HostAtom, Linearisation
from subgrad.model.atoms.oracle import SampledOracle

_MOST_ENTRIES = 25_000_000  # of a table, in float32
_LEAST_BATCHES, _MOST_BATCHES = 16, 1000
_SIZE_PER_ROOT = 2.0  # samples in a batch, over the root of their number
_SIZE_PER_VARIABLE = 0.06  # or at least so many, so that a step's own work is the lesser part


def batch_count(atoms: list[SampledOracle], n: int, batch_size: int | None) -> int:
    """The steps in one pass."""
    samples = max(atom.samples for atom in atoms)
    if batch_size is not None:
        return math.ceil(samples / batch_size)
    size = max(_SIZE_PER_ROOT * math.sqrt(samples), _SIZE_PER_VARIABLE * n)
    count = min(samples / size, _MOST_BATCHES, _MOST_ENTRIES / max(map(_entries, atoms)))
    return min(samples, max(_LEAST_BATCHES, int(count)))


def _entries(atom: SampledOracle) -> int:
    return atom.size * sum(each.size for each in atom.args)


class Mode(Enum):
    STEP = auto()  # the estimate from the next batch
    FROZEN = auto()  # the last estimate, continued linearly with no call
    PROBE = auto()  # the smallest batch alone
    FULL = auto()


class Batches(HostAtom):
    """Stands for a sampled oracle. One with fewer samples than `steps` sits some of them out."""

    name = "oracle"

    def __init__(self, full: FullPass, steps: int, seed: int) -> None:
        self.full, self._atom, self._steps = full, full.atom, steps
        self.args, self.shape, self.parameters = full.atom.args, full.atom.shape, ()
        self.mode, self.ticks = Mode.STEP, 0
        self._generator = np.random.default_rng(seed)
        self._count = count = min(steps, self._atom.samples)
        self._calls, self._size = 0, self.size
        self._deal()
        self._table: tuple[Any, ...] | None = None
        if count * _entries(self._atom) <= _MOST_ENTRIES:
            shape = self.size, _entries(self._atom) // self.size
            slopes, means = np.zeros((count, *shape), np.float32), np.zeros(shape)
            self._table = np.zeros((count, self.size)), slopes, np.zeros(self.size), means
            self._estimate = np.zeros(self.size), np.zeros(shape)

    def __str__(self) -> str:
        return str(self._atom)

    def function(self) -> Callable[[Array], Any]:
        return self._answer

    def unpack(self, answer: Any) -> Linearisation:
        return answer

    def _deal(self) -> None:
        order = self._generator.permutation(self._atom.samples)
        self._batches = np.array_split(order, self._count)
        for batch in self._batches:
            batch.sort()  # rows are then read in the order of memory

    def _answer(self, z: Array) -> Linearisation:
        if self.mode is Mode.STEP:
            self.ticks += 1
            if self._calls * self._steps < self.ticks * self._count:
                self._last = z, self._next(z)
                return self._last[1]
        elif self.mode is Mode.FULL:
            return self.full.mean(z)
        elif self.mode is Mode.PROBE:
            return self._atom.on_batch(z, self._batches[-1].copy())
        point, (value, slope, *_) = self._last
        return Linearisation(value + slope @ (z - point), slope)

    def _next(self, z: Array) -> Linearisation:
        passes, place = divmod(self._calls, self._count)
        if not place:
            self.full.count += 1
            self._order = self._generator.permutation(self._count).tolist()
            if passes and self._table is None:
                self._deal()
        self._calls, batch = self._calls + 1, self._order[place]
        index = self._batches[batch]
        answer = self._atom.on_batch(z, index.copy())
        if self._table is None:
            return answer._replace(derivative=answer.derivative.copy())
        slope = answer.derivative
        slope = np.ascontiguousarray(slope.toarray() if sparse.issparse(slope) else slope)
        values, slopes = self._estimate
        values[:], share = answer.value, len(index) * self._count / self._atom.samples
        slope = slope if slope.flags.writeable else slope.copy()
        _exchange(z, values, slope.reshape(-1), share, batch, passes > 0, slopes, *self._table)
        return Linearisation(values, slopes) if self.shape else Linearisation(values[0], slopes[0])


@kernel(
    "void(f8[::1], f8[::1], f8[::1], f8, i8, b1, f8[:, ::1], f8[:, ::1], f4[:, :, ::1], "
    "f8[::1], f8[:, ::1])"
)
def _exchange(
    z: Array, values: Array, given: Array, share: float, batch: int, is_full: bool,
    estimates: Array, offsets: Array, slopes: Array, mean_offsets: Array, mean_slopes: Array,
) -> None:  # fmt: skip
    """Put a batch's cut in the table, and write the estimate in `values` and `estimates`."""
    n, part, kept = len(z), 1 / len(offsets), 1.0 if is_full else 0.0
    size = 0.0
    for j in range(len(given)):
        size += abs(given[j])
    for i in range(len(values)):
        size += abs(values[i])
    if not size < 1e37:  # not for the table, and too large to step along
        values[:] = np.nan
        return
    for i in range(len(values)):
        slope, old, mean, estimate = given[i * n :], slopes[batch, i], mean_slopes[i], estimates[i]
        offset, correction = share * values[i], mean_offsets[i] - offsets[batch, i]
        for j in range(n):
            new, before = np.float32(share * slope[j]), np.float64(old[j])
            estimate[j] = share * slope[j] + kept * (mean[j] - before)
            correction += (mean[j] - before) * z[j]
            offset -= new * z[j]
            mean[j] += part * (new - before)
            old[j] = new
        values[i] = share * values[i] + kept * correction
        mean_offsets[i] += part * (offset - offsets[batch, i])
        offsets[batch, i] = offset
