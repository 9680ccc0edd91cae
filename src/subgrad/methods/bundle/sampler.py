"""Evaluating the model at the trial point, and choosing which rows to cut there."""

import math
from itertools import pairwise

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.errors import OracleError
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.metric import DenseMetric, DiagonalMetric
from subgrad.methods.bundle.rows import Rows

# At one point, for one `max` term or for the constraints.
CUTS_AT_ONCE = 30


class NotFinite(Exception):
    """A value or a slope at the trial point is NaN or inf."""


class Sampler:
    """Writes the values at the trial into the tables of `cuts`, and adds the cuts made there."""

    def __init__(self, rows: Rows, cuts: Cuts, metric: DenseMetric | DiagonalMetric) -> None:
        self.values, self.terms = cuts.sheet[at.AT_TRIAL], cuts.terms[at.AT_TRIAL]
        self.suspect = -1  # a row whose cuts and values contradict each other
        self.calls = 0
        self.has_linear = rows.size > rows.first_linear
        self._rows, self._cuts, self._metric = rows, cuts, metric
        self._trial = cuts.points[at.TRIAL]
        starts = [*rows.term_starts.tolist(), rows.first_constraint]
        self._spans = list(pairwise(starts))
        self._has_maxima = rows.first_constraint > len(self._spans)
        self._norms = np.ones(rows.size)  # of each row's latest cut, to compare violations

    def evaluate_linear(self) -> None:
        if self.has_linear:
            self._rows.evaluate_linear(self._trial, self.values)

    def evaluate(self) -> float:
        """Call the oracles, and return the objective without its constant."""
        rows, values = self._rows, self.values
        self.calls += 1
        try:
            rows.evaluate_nonlinear(self._trial, values)
        except OracleError as error:
            # This is how `math` says inf, and a long step must not cost the run.
            if isinstance(error.__cause__, OverflowError) and self.calls > 1:
                raise NotFinite from error
            raise
        if self._has_maxima:
            np.maximum.reduceat(values[: rows.first_constraint], rows.term_starts, out=self.terms)
        else:
            self.terms[:] = values[: rows.first_constraint]
        objective = sum(self.terms.tolist())
        if not (math.isfinite(objective) and (len(values) == 1 or np.isfinite(values).all())):
            raise NotFinite
        return objective

    def cut_objective(self, is_first: bool = False) -> list[int]:
        """Cut each term's largest row, and its other rows that exceed the model."""
        slots = []
        for term, (start, stop) in enumerate(self._spans):
            if stop - start == 1:
                slots.append(self.cut(start))
                continue
            pieces = self.values[start:stop]
            model = self._cuts.terms[at.AT_CENTRE, term] + self._cuts.book[at.MODEL, term]
            count = len(pieces) if is_first else max(1, int(np.sum(pieces > model)))
            slots += [self.cut(start + row) for row in _largest(pieces, count)]
        return slots

    def cut_nonlinear(self, violations: Array) -> list[int]:
        """Cut the nonlinear constraint rows that the trial violates most."""
        return self._cut_violated(violations[: self._rows.first_linear], 0)

    def cut_linear(self) -> list[int]:
        """Cut the affine rows that the trial violates most, of those that have no cut."""
        if not self.has_linear:
            return []
        self.evaluate_linear()
        first = self._rows.first_linear
        violations = self._rows.violations(self.values)[first:]
        violations[self._cuts.is_held[first:]] = 0.0
        return self._cut_violated(violations, first)

    def cut(self, row: int) -> int:
        """Cut one row, and return its slot."""
        slot, verdict = self._cuts.add(row)
        if verdict < 0:
            raise NotFinite
        if verdict > 0:
            self.suspect = row
        self._metric.admit(slot)
        return slot

    def compare(self, recentre: bool) -> None:
        """Test every cut against the values at the trial, which `recentre` makes the centre."""
        self.suspect = max(self.suspect, self._cuts.compare(recentre))

    def _cut_violated(self, violations: Array, first: int) -> list[int]:
        count = int(np.count_nonzero(violations))
        if not count:
            return []
        distances = violations / self._norms[first : first + len(violations)]
        slots = []
        for row in first + _largest(distances, count):
            slots.append(self.cut(row))
            self._norms[row] = np.abs(self._cuts.slopes[slots[-1]]).max() or 1.0
        return slots


def _largest(numbers: Array, count: int) -> Indices:
    """The positions of the `count` largest, at most CUTS_AT_ONCE, from the largest down."""
    count = min(count, CUTS_AT_ONCE)
    if count == 1:
        return np.array([numbers.argmax()])
    top = np.argpartition(-numbers, count - 1)[:count]
    return top[np.argsort(-numbers[top], kind="stable")]
