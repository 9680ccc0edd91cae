"""Rounds that stop once a null step is proven (van Ackooij and Frangioni 2018).

At the trial each term is at least its model. Once the terms that have been called exceed theirs by
the `margin` that the step was to gain, the others could only confirm that it fails.
"""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.separate import SeparateTerms
from subgrad.model.atoms.base import Atom

_BATCHES = 8
_LEAST_ORACLES = 16  # with fewer, a round is worth finishing for its cuts


class PartialRounds:
    """For separate terms whose oracles stand nowhere else, that is, not among the `shared`."""

    def __init__(self, separate: SeparateTerms, shared: Collection[Atom]) -> None:
        self._separate, self._outputs, atoms = separate, separate.outputs, separate.outputs.atoms
        own = [k for k, atom in enumerate(atoms) if atom not in shared]
        # Such an oracle takes a second argument: a sum of its outputs beyond which it may stop.
        self._levelled = [k for k in own if getattr(atoms[k], "takes_level", False)]
        plain = np.array(sorted(set(own) - set(self._levelled)), np.intp)
        self._batches = np.array_split(plain, _BATCHES) if len(plain) >= _LEAST_ORACLES else []
        self._first = 0
        self.is_of_use = bool(self._levelled or self._batches)

    def forward(self, models: Array, margin: float) -> None:
        """Evaluate the trial, where the terms' models have these values."""
        outputs, weights = self._outputs, self._separate.weights
        evaluator, atoms = outputs.evaluator, outputs.atoms
        for k in self._levelled:
            own, others = weights @ (outputs.owner == k), weights @ (outputs.owner != k)
            each = weights.sum(axis=0)[outputs.owner == k]
            if not others[own > 0].any() and each.min() == each.max():
                evaluator.levels[atoms[k]] = (models[own > 0].sum() + margin) / each[0]
        optional = {atoms[k] for batch in self._batches for k in batch.tolist()}
        try:
            evaluator.forward(optional, self._in_turn(models, margin))
        finally:
            evaluator.levels.clear()

    def _in_turn(self, models: Array, margin: float) -> Iterator[Sequence[Atom]]:
        """Those that were left out last time go first."""
        separate, outputs, count = self._separate, self._outputs, len(self._batches)
        is_waiting = np.zeros(len(outputs.atoms), bool)
        for batch in self._batches:
            is_waiting[batch] = True
        for turn in range(count):
            batch = self._batches[(self._first + turn) % count]
            yield [outputs.atoms[k] for k in batch.tolist()]
            is_waiting[batch] = False
            is_open = separate.weights @ is_waiting[outputs.owner] > 0
            gain = (separate.values() - models)[~is_open].sum()
            if turn < count - 1 and margin <= gain < np.inf:
                self._first, separate.is_skipped = self._first + turn + 1, is_open
                return
