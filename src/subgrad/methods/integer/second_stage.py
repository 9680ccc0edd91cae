"""Integer second stages, which are solved only at points that their relaxation cannot rule out.

The tree fixes every variable that they see before it asks for them, so no cut is needed that holds
only at whole points (Laporte and Louveaux 1993), and the store stays true for the relaxation.
"""

from concurrent.futures import Executor
from copy import copy
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.evaluate.workers import worker_count
from subgrad.methods.bundle.outputs import is_explicit, linear_part
from subgrad.methods.bundle.separate import weights_of
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.graph import Values
from subgrad.model.model import Model
from subgrad.model.variable import Variable


class SecondStages:
    """The `atoms` that have integers of their own, and the entries of x that they have `seen`."""

    def __init__(self, model: Model, lower: Array, upper: Array, executor: Executor | None) -> None:
        self.atoms: list[Any] = [a for a in model.atoms if getattr(a, "has_integers", False)]
        n = model.variable.size
        self.seen, is_allowed = np.zeros(n, bool), lower == upper
        is_allowed[model.integers] |= ((lower >= 0) & (upper <= 1))[model.integers]
        for atom in self.atoms:
            columns = linear_part(atom.args, n)[atom.used].nonzero()[1]
            self.seen[columns if is_explicit(atom) else slice(None)] = True
            if (self.seen & ~is_allowed).any():
                raise ModelError(
                    f"{atom} has integer variables, so every variable that it depends on must be "
                    f"boolean, and {model.name_of(int((self.seen & ~is_allowed).argmax()))} is "
                    "not: between whole points its cost is not convex, and cuts cannot bound it. "
                    "To solve the relaxation, read the file with relax=True or --relax, or leave "
                    "out integer="
                )
        self._executor, self._functions = executor, dict[Any, Any]()
        self._points: dict[bytes, WholeStage] = {}
        self.batch = 1 if executor is None else worker_count(executor)
        blocks = model.objective.blocks
        self.weights = [weights_of(a, [b for b in blocks if b.source is a]) for a in self.atoms]
        # For each output: the sum and the number of the amounts by which it passed its relaxation.
        self.gaps = [np.zeros((2, atom.size)) for atom in self.atoms]

    def at(self, x: Array) -> "WholeStage":
        key = x[self.seen].tobytes()
        if key not in self._points:
            self._points[key] = WholeStage(self, x)
        return self._points[key]

    def function(self, atom: Any) -> Any:
        if atom not in self._functions:
            self._functions[atom] = atom.function(self._executor)
        return self._functions[atom]


class WholeStage:
    """Their values at one point, found a few at a time. Each one adds to `rise`."""

    def __init__(self, stages: SecondStages, x: Array) -> None:
        self._stages, self.x = stages, x
        self.rise = 0.0  # of the objective over the relaxation's; inf if a scenario has no solution
        self._arguments = [Values(x).of(atom.args[0]) for atom in stages.atoms]
        self._relaxed: dict[Any, Array] = {}
        self.values = {atom: np.full(atom.size, np.nan) for atom in stages.atoms}

    @property
    def has_begun(self) -> bool:
        return bool(self._relaxed)

    @property
    def is_known(self) -> bool:
        return not any(np.isnan(each).any() for each in self.values.values())

    def advance(self) -> None:
        """Solve the outputs that have so far been the farthest above their relaxation."""
        stages = self._stages
        k, atom = next(e for e in enumerate(stages.atoms) if np.isnan(self.values[e[1]]).any())
        function, z, (total, count) = stages.function(atom), self._arguments[k], stages.gaps[k]
        if atom not in self._relaxed:
            self._relaxed[atom] = atom.linearise(function, z.copy()).value
            return
        left = np.flatnonzero(np.isnan(self.values[atom]))
        rates = (total[left] / np.maximum(count[left], 1.0)) * stages.weights[k][left]
        # Neighbours are on one worker.
        outputs = np.array([p[r.argmax()] for p, r in _pieces(left, rates, stages.batch)])
        self.values[atom][outputs] = found = atom.whole_values(function, z, outputs)
        if np.isinf(found).any():
            self.rise = np.inf
            return
        gaps = np.nan_to_num(found - self._relaxed[atom][outputs], neginf=0.0).clip(0.0)
        total[outputs] += gaps
        count[outputs] += 1
        self.rise += float(stages.weights[k][outputs] @ gaps)

    def remainder(self, model: Model, lower: Array, upper: Array) -> Model:
        """The model with fixed variables for these values. Its vector begins with the model's."""
        is_integer = np.zeros(len(lower), bool)
        is_integer[model.integers] = (lower < upper)[model.integers]
        x = Variable(len(lower), lower, upper, integer=is_integer)
        moves: dict[Any, Any] = {atom: Variable(len(v), v, v) for atom, v in self.values.items()}
        moves[model.variable] = x

        def moved(e: Expression) -> Expression:
            blocks = tuple(block._replace(source=moves[block.source]) for block in e.blocks)
            is_affine = all(block.source.curvature is Curvature.AFFINE for block in blocks)
            curvature = Curvature.AFFINE if is_affine else e.curvature
            return Expression(blocks, e.offset, curvature, e.shape, e.sign, e.text)

        for atom in model.atoms:
            if atom not in moves:
                moves[atom] = twin = copy(atom)
                twin.args, twin.implied = tuple(map(moved, atom.args)), ()
        rows = [Constraint(moved(each.expression), each.is_equality) for each in model.constraints]
        rest = Model(moved(model.objective) + 0.0 * x[0], rows)
        rest.stand_for(
            model, {moves[atom]: atom for atom in model.atoms if atom not in self.values}
        )
        return rest


def _pieces(left: Array, rates: Array, count: int) -> Any:
    count = min(count, len(left))
    return zip(np.array_split(left, count), np.array_split(rates, count), strict=True)
