"""Full passes over the samples: in pieces, side by side on an executor, and within a budget."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.evaluate.failures import raise_failures
from subgrad.evaluate.workers import Workers
from subgrad.model.atoms.base import Atom, Linearisation
from subgrad.model.atoms.oracle import LARGEST_PIECE, Oracle, SampledOracle
from subgrad.model.graph import sources
from subgrad.model.model import Model
from subgrad.model.substitution import substituted

_MOST_PARTS, _LEAST_PART = 64, 64  # of an oracle's samples, and the samples in one
_MOST_ENTRIES = 10**6  # of the parts' slopes together
_MOST_UNMERGED = 2000  # arguments; the master problem's work grows as their cube


class OutOfPasses(KeyboardInterrupt):
    """The next full pass would exceed `max_passes`. To an engine it is like Ctrl-C."""


class FullPass:
    """One oracle's means over fixed parts of its samples. `count` is its passes of any kind."""

    def __init__(
        self, atom: SampledOracle, most: float, piece: int | None, executor: Executor | None
    ) -> None:
        self.atom, self.most, self.count = atom, most, 0.0
        entries = atom.size * sum(each.size for each in atom.args)
        parts = max(1, min(_MOST_PARTS, atom.samples // _LEAST_PART, _MOST_ENTRIES // entries))
        ends = np.arange(parts + 1) * atom.samples // parts
        self.weights = np.diff(ends) / atom.samples
        mean = atom.detached().mean_over
        spans = (range(*pair) for pair in pairwise(ends.tolist()))
        self._functions = [partial(mean, span, piece or LARGEST_PIECE) for span in spans]
        self._workers = None if executor is None else Workers(executor, self._functions)

    def mean(self, z: Array) -> Linearisation:
        pairs = list(zip(self.weights, self._parts(z), strict=True))
        with np.errstate(invalid="ignore"):
            value, slope = (sum(weight * part[k] for weight, part in pairs) for k in (0, 1))
        return Linearisation(value, slope)

    def stacked(self, z: Array) -> Linearisation:
        """The parts' outputs, one part after another."""
        values, slopes, *_ = zip(*self._parts(z), strict=True)
        is_sparse = any(map(sparse.issparse, slopes))
        slope = sparse.csr_array(sparse.vstack(slopes)) if is_sparse else np.vstack(slopes)
        return Linearisation(np.hstack(values), slope)

    def _parts(self, z: Array) -> list[Linearisation]:
        if self.count + 1 > self.most:
            raise OutOfPasses
        self.count += 1
        if self._workers is None:
            return [function(z) for function in self._functions]
        answers = self._workers.call([(z,)] * len(self._functions))
        raise_failures([self.atom] * len(answers), answers)
        return answers


class _InParts(Oracle):
    """Stands for a sampled oracle in `bundle`. With `is_split`, each part has its own outputs."""

    def __init__(self, full: FullPass, is_split: bool) -> None:
        atom = full.atom
        vars(self).update(vars(atom))
        self._full, self._is_split, self._name = full, is_split, str(atom)
        self.shape = (len(full.weights) * atom.size,) if is_split else atom.shape
        # Merged, the parts give one cut a pass, and a proof may take thousands of passes.
        self.keeps_terms = is_split and sum(each.size for each in atom.args) <= _MOST_UNMERGED

    def __str__(self) -> str:
        return self._name

    def function(self) -> Callable[..., Any]:
        return self._full.stacked if self._is_split else self._full.mean

    def failure(self, error: Exception) -> Exception:
        return self._full.atom.failure(error)

    def unpack(self, answer: Any) -> Linearisation:
        return answer


def in_parts(model: Model, passes: list[FullPass]) -> Model:
    """The model for `bundle`, in which each part of a term of the objective gets its own cuts.

    A minimum lies on about n kinks, and a proof needs as many cuts. This way a pass gives many.
    """
    terms = set(sources([model.objective]))
    parts: dict[Atom, Array] = {
        each.atom: each.weights for each in passes if each.atom in terms and len(each.weights) > 1
    }
    twins: dict[Atom, Atom] = {each.atom: _InParts(each, each.atom in parts) for each in passes}
    return substituted(model, twins, parts)
