"""Deciding whether saved cuts belong to this problem's functions.

A false cut can prove a false optimum, and a name proves nothing. So the oracles must repeat values
that they gave in the saved run, and hold the same arrays. One failure voids every cut.
"""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator
from subgrad.evaluate.watch import Witness, interval
from subgrad.methods.bundle.kept import DOMAIN, KeptCuts
from subgrad.methods.engine import Settings
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import FULL_ACCURACY, Oracle
from subgrad.model.model import Model
from subgrad.solve.result import Result
from subgrad.solve.saved_cuts import digests_of

_SHARE_OF_TOL = 0.1  # by which a value may differ, beside the oracle's largest
_ROUNDS_PER_TEST = 10  # of the saved run


class _Foreign(Exception):
    """Why the cuts cannot be trusted."""


def resumed_cuts(
    earlier: Result, model: Model, box: tuple[Array, Array], settings: Settings
) -> tuple[KeptCuts | None, int]:
    """The cuts, or None after a warning, and the rounds of calls made within `box` to test them."""
    if (saved := earlier._cuts) is None:
        _warn("it has none; use save(path, cuts=True) or checkpoint=, not a pickle")
        return None, 0
    keys, table, witnesses = saved.matched(model)
    oracles = [atom for atom in keys if isinstance(atom, Oracle)]
    if not len(table.owner) or (model.has_oracle and not oracles):
        _warn("none is for an oracle of this problem, which is known by name and argument")
        return None, 0
    inside = [w for w in witnesses if w.values and ((box[0] <= w.x) & (w.x <= box[1])).all()]
    count = 1 + earlier.nfev // _ROUNDS_PER_TEST
    test = _Test(model, oracles, witnesses, _SHARE_OF_TOL * settings.tol, settings.executor)
    before = digests_of(keys)
    try:
        # The latest lies where the proof will be, and the first far from there.
        for witness in [*inside[-1:], *inside[:-1][:1], *inside[-2:0:-1]]:
            if test.rounds < count or not witness.values.keys() <= test.drops.keys():
                test.repeat(witness)
        if untested := [atom for atom in oracles if atom not in test.drops]:
            raise _Foreign(f"no point at which {untested[0]} could be tested is within the bounds")
        _require_same_data(saved.digests, before, digests_of(keys), keys)
    except _Foreign as reason:
        _warn(str(reason))
        return None, test.rounds
    drops = [
        sum(abs(w) * test.drops.get(atom, 0.0) for (atom, k), w in each.items() if k != DOMAIN)
        for each in table.signatures
    ]
    table = replace(table, values=table.values - np.array(drops)[table.owner])
    return KeptCuts(lambda: table, saved.learned()), test.rounds


def _warn(reason: str) -> None:
    message = f"keep_cuts can use no cuts of the warm start, only its point: {reason}"
    warnings.warn(message, stacklevel=2)


class _Test:
    """Calls oracles again. `drops` has, for those that passed, the most that a value fell."""

    def __init__(
        self,
        model: Model,
        oracles: Sequence[Atom],
        witnesses: list[Witness],
        tolerance: float,
        executor: Executor | None,
    ) -> None:
        own = {model.stated(atom): atom for atom in model.atoms}
        self._own: dict[Atom, Atom] = {atom: own[atom] for atom in oracles}
        expressions = [atom.expression() for atom in self._own.values()]
        self._evaluator = Evaluator(model.variable, expressions, executor)
        self._allowed: dict[Atom, float] = dict.fromkeys(oracles, 0.0)
        for atom, (least, _) in (item for each in witnesses for item in each.values.items()):
            largest = np.max(np.abs(least), initial=0.0, where=np.isfinite(least))
            self._allowed[atom] = max(self._allowed[atom], tolerance * float(largest))
        self.drops: dict[Atom, float] = {}
        self.rounds = 0

    def repeat(self, witness: Witness) -> None:
        evaluator = self._evaluator
        for atom, own in self._own.items():
            if own in evaluator.accuracy and atom in witness.values:
                error = np.nan_to_num(np.ptp(np.nan_to_num(witness.values[atom]), axis=0)).min()
                evaluator.accuracy[own] = max(float(error), FULL_ACCURACY)
        evaluator.x[:] = witness.x
        self.rounds += 1
        evaluator.forward()
        for atom, (least, most) in witness.values.items():
            own = self._own[atom]
            value = evaluator.tape[evaluator.program.places[own].outputs]
            low, high = (
                interval(evaluator.answers[own]) if own in evaluator.answers else [value] * 2
            )
            with np.errstate(invalid="ignore"):  # two points outside the domain agree
                drop, rise = (np.nan_to_num(each).max() for each in (least - high, low - most))
            if max(drop, rise) > self._allowed[atom]:
                change = (
                    f"differs by {max(drop, rise):.3g}" if max(drop, rise) < 1e300 else "differs"
                )
                raise _Foreign(
                    f"they belong to another function, since {atom} {change} at a point of the "
                    "saved run"
                )
            self.drops[atom] = max(self.drops.get(atom, 0.0), float(drop))


def _require_same_data(
    saved: dict[str, int], before: dict[str, int], after: dict[str, int], keys: dict[Atom, str]
) -> None:
    """An array that a call has changed is the function's state, and not its data."""
    for place, digest in before.items():
        if after.get(place) == digest != saved.get(place, digest):
            key, _, path = place.partition(": ")
            atom = next(atom for atom, own in keys.items() if own == key)
            raise _Foreign(
                f"they belong to another function, since the array {path} of {atom} has changed"
            )
