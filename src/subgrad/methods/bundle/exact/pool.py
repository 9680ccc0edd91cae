"""The cuts of the oracles' outputs, in x."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.aggregation import Extras, Shapes, averaged, check_shapes
from subgrad.methods.bundle.cuts import ROUNDING_EXCESS
from subgrad.methods.bundle.kept import DOMAIN, CutTable, KeptCuts, Signature
from subgrad.methods.bundle.outputs import Outputs, each_rank, feasibility_cuts
from subgrad.methods.bundle.rows import ROUNDING
from subgrad.model.atoms.base import Atom
from subgrad.model.model import Model

_LEAST_CAPACITY, _CUTS_PER_OUTPUT = 200, 10
_ACTIVE_SHARE = 1e-5  # of its output's multipliers; an interior-point method leaves none at 0


class CutPool:
    """Cut j is y ↦ intercept[j] + slopes[j] @ y, and lies below the output `owner[j]`.

    After the outputs, each oracle owns its feasibility cuts, which lie below 0.
    """

    def __init__(self, model: Model, outputs: Outputs) -> None:
        self._model, self.outputs, self.count = model, outputs, len(outputs.keys)
        self.slopes = sparse.csr_array((0, model.variable.size))
        self.intercept, self.multiplier = np.zeros((2, 0))
        self.owner, self._idle = np.zeros((2, 0), np.intp)
        self._extras: list[Extras] = []
        self._shapes: Shapes = {}
        self._domain_of = {atom: self.count + k for k, atom in enumerate(outputs.atoms)}
        self._capacity = max(_LEAST_CAPACITY, _CUTS_PER_OUTPUT * self.count)

    @property
    def is_domain(self) -> Array:
        return self.owner >= self.count

    @property
    def is_active(self) -> Array:
        return self._idle == 0

    def at(self, x: Array) -> Array:
        return self.intercept + self.slopes @ x

    def sizes(self, x: Array) -> Array:
        """Of the numbers in each cut's value."""
        return np.abs(self.intercept) + abs(self.slopes) @ np.abs(x)

    def domain_violation(self, x: Array) -> float:
        """The most by which x fails a feasibility cut, as a share of that cut's size."""
        values = self.at(x)
        is_failing = self.is_domain & (values > 0.0)
        return float((values[is_failing] / self.sizes(x)[is_failing]).max(initial=0.0))

    def model_at(self, x: Array) -> Array:
        """The highest cut of each output, and of each domain."""
        highest = np.full(self.count + len(self._domain_of), -np.inf)
        np.maximum.at(highest, self.owner, self.at(x))
        return highest

    def contradiction(self, x: Array, values: Array) -> Array:
        """For each output, by how much a cut exceeds its value at x, beyond rounding."""
        own, excess = ~self.is_domain, np.zeros(self.count)
        lowered = (self.at(x) - ROUNDING_EXCESS * self.sizes(x))[own]
        np.maximum.at(excess, self.owner[own], lowered - values[self.owner[own]])
        return excess

    def cut(self, x: Array) -> bool:
        """Add what the oracles said at x, where it raises the model. False if it is not finite."""
        evaluator, outputs = self.outputs.evaluator, self.outputs
        for atom, violation, slope in feasibility_cuts(evaluator, self._model.variable):
            owner = np.array([self._domain_of[atom]])
            self._add(x, owner, np.array([violation]), sparse.csr_array(slope[None]), [])
        model, every = self.model_at(x)[: self.count], sparse.eye_array(self.count, format="csr")
        for rank in each_rank(evaluator):
            values = outputs.values()
            is_new = values - ROUNDING_EXCESS * np.abs(values) > model
            chosen = np.flatnonzero(
                np.isfinite(values) & (outputs.has_rank(rank) if rank else is_new)
            )
            values, slopes, extras = outputs.cuts(every[chosen])
            if not np.isfinite(slopes.data).all():
                return False
            self._add(x, chosen, values, slopes, extras)
        return True

    def weigh(self, multipliers: Array) -> None:
        """Take the master problem's multipliers."""
        totals = np.bincount(self.owner, multipliers)[self.owner]
        is_active = multipliers > _ACTIVE_SHARE * totals
        self.multiplier, self._idle = multipliers, np.where(is_active, 0, self._idle + 1)

    def drop_idle(self) -> None:
        """Beyond the capacity, drop the cuts that have been inactive for longest."""
        count = max(self._capacity, int(self.is_active.sum()))
        if len(self.owner) > count:
            kept = np.sort(np.argsort(self._idle, kind="stable")[:count])
            self.slopes, self.intercept = self.slopes[kept], self.intercept[kept]
            self.owner, self._idle = self.owner[kept], self._idle[kept]
            self.multiplier, self._extras = self.multiplier[kept], [self._extras[j] for j in kept]

    def recovered(self, multipliers: Array) -> dict[Atom, Array]:
        return {atom: array for atom, (_, array) in averaged(self._extras, multipliers).items()}

    def add_kept(self, kept: KeptCuts, x: Array) -> int:
        owner, values, slopes, extras = kept.at(self._model, x, self._signatures())
        best = slice(0, self._capacity)
        self._add(x, owner[best], values[best], slopes[best], extras[best])
        return len(owner[best])

    def kept(self, x: Array) -> KeptCuts:
        best = np.argsort(self._idle[::-1], kind="stable")
        best = len(best) - 1 - best
        cuts = self.owner[best], self.at(x)[best], self.slopes[best], self.multiplier[best]
        extras = [self._extras[j] for j in best] if self._shapes else []
        table = self._model, x, self._signatures(), *cuts, extras, 4.0 * ROUNDING
        return KeptCuts(partial(CutTable, *table))

    def _signatures(self) -> list[Signature]:
        keys = [*self.outputs.keys, *((atom, DOMAIN) for atom in self.outputs.atoms)]
        return [{(self._model.stated(atom), output): 1.0} for atom, output in keys]

    def _add(
        self,
        x: Array,
        owner: Indices,
        values: Array,
        slopes: sparse.csr_array,
        extras: Sequence[Extras],
    ) -> None:
        rounding = 4.0 * ROUNDING * (np.abs(values) + abs(slopes) @ np.abs(x))
        self.intercept = np.append(self.intercept, values - slopes @ x - rounding)
        self.slopes = sparse.vstack([self.slopes, slopes], format="csr")
        self.owner, self._idle = np.append(self.owner, owner), np.append(self._idle, 0 * owner)
        self.multiplier = np.append(self.multiplier, np.zeros(len(owner)))
        self._extras += extras or [{}] * len(owner)
        for each in extras:
            check_shapes(each, self._shapes)
