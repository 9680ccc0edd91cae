"""The bundle method on functions that give only values: a search, and then a proof.

Near a kink only short differences fit, and their slopes are too rough to prove anything at a
distance. They still lead to the minimum. So the search trusts them, and claims nothing. The proof
starts again from its point with none of its cuts, and takes differences well away from that point,
where longer steps fit and every cut can carry its whole error.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle.engine import Bundle
from subgrad.methods.engine import Engine, Outcome, Snapshot, Start
from subgrad.methods.relay import Relay
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import ValueOracle
from subgrad.model.differences import Span, reach
from subgrad.model.graph import values_at
from subgrad.model.substitution import substituted

_SEARCH_TOL = 0.1  # of tol: the proof's cuts fall short by about the error of its start
_MOST_PROOFS = 3
_CLAIMS = (Status.OPTIMAL, Status.INFEASIBLE, Status.NOT_CONVEX, Status.STALLED)
_ROUGH = " Differences of values allow only so many digits, and a subgradient would give more."


class FromValues(Relay):
    """Its options are the bundle method's."""

    default_max_iter = 20_000

    def legs(self, start: Start) -> Iterator[Engine]:
        yield self._bundle(start, Span.SHORT, None)
        if self.status is Status.NOT_CONVEX:  # only sound cuts may say so
            yield self._bundle(start, Span.REACH, None)
            return
        for _ in range(_MOST_PROOFS if self.status in _CLAIMS else 0):
            found = self.leg.outcome()
            multipliers = None if self.status is Status.INFEASIBLE else found.multipliers
            yield self._bundle(Start(found.x.copy(), multipliers), Span.REACH, found.x)
            # Cuts hold near their anchor, and lead away from the minimum only if that is it.
            moved = np.abs(self.leg.outcome().x - found.x) / reach(found.x)
            if self.status not in _CLAIMS or not moved.any():
                return
            if self.status is not Status.STALLED and moved.max() <= 0.5:
                return
        if self.status is Status.OPTIMAL:
            self.status = Status.STALLED

    def snapshot(self) -> Snapshot:
        seen = super().snapshot()
        return seen._replace(**self._proven(seen, seen.fun))

    def outcome(self) -> Outcome:
        found = super().outcome()
        assert found.rows is not None
        is_rough = self.status is Status.STALLED and self._has_sound_cuts
        found.message += _ROUGH if is_rough and found.message else ""
        return replace(found, cuts=None, **self._proven(found, found.rows[0]))

    def _proven(self, claim: Snapshot | Outcome, fun: float) -> dict[str, Any]:
        """Beyond the cuts' reach, a convex function falls at most in proportion to the distance."""
        if not self._has_sound_cuts:
            return {"gap": np.inf, "lower_bound": -np.inf}
        x, variable = claim.x, self.model.variable
        reaches = max((np.maximum(x - variable.lower, variable.upper - x) / reach(x)).max(), 1.0)
        if not (np.isfinite(reaches) and np.isfinite(claim.lower_bound)):
            return {"lower_bound": -np.inf}
        return {"lower_bound": claim.lower_bound - (reaches - 1) * abs(fun - claim.lower_bound)}

    @property
    def _has_sound_cuts(self) -> bool:
        return self.leg is not self._search

    def _bundle(self, start: Start, span: Span, anchor: Array | None) -> Engine:
        twins: dict[Atom, Atom] = {}
        for atom in self.model.atoms:
            if isinstance(atom, ValueOracle):
                z = None if anchor is None else np.concatenate(values_at(atom.args, anchor))
                twins[atom] = atom.within(span, z)
        model, settings = substituted(self.model, twins), self.remaining()
        if span is Span.SHORT:
            settings = replace(settings, tol=_SEARCH_TOL * settings.tol)
        engine = Bundle(model, start, settings, self.options)
        if span is Span.SHORT:
            self._search = engine
        return engine
