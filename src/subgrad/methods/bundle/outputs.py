"""The outputs of oracles as functions of x, with their cuts read off an Evaluator in bulk."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.bundle.aggregation import Extras
from subgrad.model.atoms.base import Atom
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable

MOST_RANKS = 30  # cuts taken from one answer
_MOST_FEASIBILITY_CUTS = 100  # from one evaluation, the deepest


class Outputs:
    """The outputs of `atoms`, in their order. Their arguments must be `is_explicit`."""

    def __init__(self, atoms: Sequence[Atom], n: int) -> None:
        self.atoms = atoms
        self.owner = np.repeat(np.arange(len(atoms)), [atom.size for atom in atoms])
        self.keys = [(atom, output) for atom in atoms for output in range(atom.size)]
        # Oracles often share their argument, which is then stored once.
        distinct = list(dict.fromkeys(atom.args for atom in atoms))
        widths = [sum(each.size for each in args) for args in distinct]
        first_of = dict(zip(distinct, np.cumsum([0, *widths]).tolist(), strict=False))
        self.arguments = linear_part([each for args in distinct for each in args], n)
        self._firsts = [first_of[atom.args] for atom in atoms]
        self._is_scalar = not any(atom.shape for atom in atoms)
        self.widths = np.array([sum(each.size for each in atom.args) for atom in atoms])

    def attach(self, evaluator: Evaluator) -> None:
        self.evaluator = evaluator
        starts = [evaluator.program.places[atom].outputs.start for atom in self.atoms]
        self._on_tape = np.array(starts)[self.owner] + [output for _, output in self.keys]
        if self._is_scalar:
            self._slopes = [evaluator.program.slopes[atom] for atom in self.atoms]
            self._starts = np.append(0, np.cumsum(self.widths))
            shifts = np.repeat(self._firsts - self._starts[:-1], self.widths)
            self._columns = np.arange(self._starts[-1]) + shifts

    def values(self) -> Array:
        return self.evaluator.tape[self._on_tape]

    def cuts(self, weights: sparse.csr_array) -> tuple[Array, sparse.csr_array, list[Extras]]:
        """Of weighted sums of the outputs: the values, the slopes in x, and any third items."""
        loaded, extras = self.evaluator.loaded, []
        if any(loaded[atom].extra is not None for atom in self.atoms):
            atoms = [self.atoms[owner] for owner in self.owner[weights.indices].tolist()]
            items = [(a, w, loaded[a].extra) for a, w in zip(atoms, weights.data, strict=True)]
            for first, stop in pairwise(weights.indptr):
                extras.append(
                    {a: (w, item) for a, w, item in items[first:stop] if item is not None}
                )
        return weights @ self.values(), self._slopes_of(weights), extras

    def _slopes_of(self, weights: sparse.csr_array) -> sparse.csr_array:
        shape = len(self.owner), self.arguments.shape[0]
        if self._is_scalar:
            parts = np.concatenate(self._slopes), self._columns, self._starts
            return weights @ sparse.csr_array(parts, shape=shape) @ self.arguments
        pieces = []
        for atom, first in zip(self.atoms, self._firsts, strict=True):
            slope = self.evaluator.program.slopes.get(atom)
            own = self.evaluator.loaded[atom].derivative if slope is None else slope[None]
            own = sparse.csr_array(own)
            parts = own.data, own.indices + first, own.indptr
            pieces.append(sparse.csr_array(parts, shape=(atom.size, shape[1])))
        return weights @ sparse.vstack(pieces, format="csr") @ self.arguments

    def has_rank(self, rank: int) -> Array:
        """Which outputs have a cut of this rank in their latest answer."""
        answers = self.evaluator.answers
        counts = np.array([len(answers[atom].cuts) if rank else 1 for atom in self.atoms])
        return (counts > rank)[self.owner]


def is_explicit(atom: Atom) -> bool:
    """Whether the arguments are matrices times x, with no operator in between."""
    return all(isinstance(block.source, Variable) for e in atom.args for block in e.blocks)


def linear_part(expressions: Iterable[Expression], n: int) -> sparse.csr_array:
    """The matrix by which the expressions' rows depend on x directly."""
    parts, row = [(np.empty(0, int), np.empty(0, int), np.empty(0))], 0
    for expression in expressions:
        for block in expression.blocks:
            if isinstance(block.source, Variable):
                rows, columns, values = block.triplets()
                parts.append((rows + row, columns, values))
        row += expression.size
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(row, n))


def each_rank(evaluator: Evaluator) -> Iterator[int]:
    """Put the oracles' cuts on the tape in turn, the highest first."""
    counts = [len(each.cuts) for each in evaluator.answers.values() if not each.is_outside]
    if not any(counts):
        yield 0
    for rank in range(min(max(counts, default=0), MOST_RANKS)):
        evaluator.replay(rank)
        yield rank


def feasibility_cuts(evaluator: Evaluator, x: Variable) -> list[tuple[Atom, float, Array]]:
    """Those of the latest evaluation: the oracle, the violation and the slope in x."""
    answers = evaluator.answers.items()
    found = [(atom, cut) for atom, answer in answers if answer.is_outside for cut in answer.cuts]
    found.sort(key=lambda pair: np.linalg.norm(pair[1].derivative) / pair[1].value)
    cuts = []
    for atom, cut in found[:_MOST_FEASIBILITY_CUTS]:
        arguments = Evaluator(x, atom.args)
        arguments.weights[:] = cut.derivative
        arguments.forward()
        arguments.backward()
        cuts.append((atom, cut.value, arguments.gradient))
    return cuts
