"""The multipliers of a split model, from those of its cuts.

Each cut comes from multipliers of some blocks' rows. Solve the master problem with the cuts written
out as constraints: the same combination of their origins is then a dual solution of the whole.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.decompose.blocks import Family
from subgrad.decompose.part import Answer
from subgrad.decompose.rounds import Place, grouped
from subgrad.decompose.split import Split
from subgrad.methods.status import Status
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result

_MOST_ENTRIES = 30_000_000  # of the record; the oldest cuts go first


class Origin(NamedTuple):
    """Some cuts, each of an output or of feasibility (-1), and the multipliers behind them."""

    outputs: Indices
    offsets: Array  # their values at 0
    slopes: Array
    family: Family
    scenarios: slice
    sizes: Indices  # the scenarios of each cut
    multipliers: Array  # a row for each scenario, in the model's sign and units


class Record:
    """Its `note` is a listener of `Rounds`."""

    def __init__(self, split: Split, families: Sequence[Family]) -> None:
        self._split, self._families, self._entries = split, families, 0
        self._edges = grouped([each.data for each in families])
        self._firsts = np.cumsum([0, *(len(edges) - 1 for edges in self._edges)])
        self.origins: list[Origin] = []

    def note_violations(self, z: Array, place: Place, first: int, answer: Answer) -> None:
        family = self._families[place.family]
        z = z[family.data.seen]
        for value, slope, scenario, duals in answer.violations:
            own, one = (
                slice(place.scenario + scenario, place.scenario + scenario + 1),
                np.ones(1, int),
            )
            self._add(Origin(-one, value - slope[None] @ z, slope[None], family, own, one, -duals))

    def note(self, z: Array, place: Place, first: int, answer: Answer) -> None:
        if answer.violations or answer.multipliers is None:
            self.note_violations(z, place, first, answer)
            return
        family = self._families[place.family]
        z = z[family.data.seen]
        outputs = place.output + first + np.arange(len(answer.values) + 1)
        edges = self._edges[place.family][outputs - self._firsts[place.family]]
        own, offsets = slice(edges[0], edges[-1]), answer.values - answer.slopes @ z
        duals = -family.data.weights[own, None] * answer.multipliers
        self._add(Origin(outputs[:-1], offsets, answer.slopes, family, own, np.diff(edges), duals))

    def highest(self, x: Array) -> Array:
        """The second stage's multipliers for the cut of each output that is highest at x."""
        return self._combination(1.0 * (self._errors(x)[1] < 0))

    def solved(self, x: Array, most: int, **arguments: Any) -> tuple[Result, tuple[Array, Array]]:
        """The master problem with the `most` cuts that are nearest at x; for 0, with no objective.

        It has every feasibility cut, and its integers are fixed at x. After its result come the
        multipliers of the master's rows and of the second stage's.
        """
        master, (outputs, errors, highest) = self._split.master(fixed_at=x), self._errors(x)
        is_chosen = outputs < 0
        is_chosen[np.argsort(errors, kind="stable")[:most]] = True
        chosen, theta = np.flatnonzero(is_chosen), Variable(int(self._firsts[-1]))
        objective, cuts = 0.0 * master.x[0], self._cuts(chosen, master.x)
        if most:
            own = np.flatnonzero(outputs[chosen] >= 0)
            parts = np.ones(len(own)), (own, outputs[chosen][own])
            cuts -= sparse.csr_array(parts, (len(chosen), theta.size)) @ theta
            objective += master.objective + np.ones(theta.size) @ theta
        rows = [*master.constraints, *([cuts <= 0] if len(chosen) else [])]
        problem = Problem(objective, rows)
        if any(isinstance(atom, Oracle) for atom in master.twins):
            arguments["x0"] = {master.x: x} | ({theta: highest} if most else {})
        result = problem.solve("auto" if master.twins else "highs", **arguments)
        if result.status is Status.STALLED and not master.twins:
            result = problem.solve("clarabel", **arguments)
        duals = [np.ravel(result.dual(k)) for k in range(len(rows))]
        weights = np.zeros(len(outputs))
        weights[chosen] = duals.pop() if len(chosen) else 0.0
        return result, (np.concatenate([[], *duals]), self._combination(weights))

    @property
    def count(self) -> int:
        return sum(len(each.outputs) for each in self.origins)

    def _add(self, origin: Origin) -> None:
        self.origins.append(origin)
        self._entries += origin.multipliers.size + origin.slopes.size
        # Two rounds always stay.
        while self._entries > _MOST_ENTRIES + 2 * len(self._split.stage_rows):
            oldest = next((k for k, each in enumerate(self.origins) if each.outputs[0] >= 0), 0)
            gone = self.origins.pop(oldest)
            self._entries -= gone.multipliers.size + gone.slopes.size

    def _errors(self, x: Array) -> tuple[Indices, Array, Array]:
        """Each cut's output, how far it is at x below that output's highest, and those highest.

        One highest cut of each output has the error -1, which puts it before its equals.
        """
        outputs = np.concatenate([np.empty(0, int), *(each.outputs for each in self.origins)])
        levels = (each.offsets + each.slopes @ x[each.family.data.seen] for each in self.origins)
        values, highest = np.concatenate([[], *levels]), np.full(self._firsts[-1] + 1, -np.inf)
        np.maximum.at(highest, outputs, values)
        errors = np.where(outputs < 0, np.inf, highest[outputs] - values)
        ties = np.flatnonzero(errors == 0)
        errors[ties[np.unique(outputs[ties], return_index=True)[1]]] = -1.0
        return outputs, errors, highest[:-1]

    def _cuts(self, chosen: Indices, x: Variable) -> Expression:
        pieces = [sparse.csr_array((0, x.size))]
        for each in self.origins:
            count, seen = len(each.outputs), each.family.data.seen
            parts = each.slopes.ravel(), np.tile(seen, count), len(seen) * np.arange(count + 1)
            pieces.append(sparse.csr_array(parts, shape=(count, x.size)))
        offsets = np.concatenate([[], *(each.offsets for each in self.origins)])[chosen]
        return sparse.vstack(pieces, "csr")[chosen] @ x + offsets

    def _combination(self, weights: Array) -> Array:
        total, start = np.zeros(len(self._split.stage_rows)), 0
        for each in self.origins:
            own, start = weights[start : start + len(each.outputs)], start + len(each.outputs)
            if own.any():
                shares = np.repeat(own, each.sizes)[:, None]
                total[each.family.rows[each.scenarios]] += shares * each.multipliers
        return total
