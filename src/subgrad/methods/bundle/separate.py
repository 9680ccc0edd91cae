"""Many oracles added up in the objective, each with cuts of its own (the disaggregate model).

Separate cuts save calls and cost work in the master problem. When that work outgrows what the
calls are likely to cost, neighbouring terms are merged (adaptive multicut; Trukhanov, Ntaimo and
Schaefer 2010). The first rows of the method are these terms, and a merged one is left as 0.
"""

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.bundle.aggregation import Recovery
from subgrad.methods.bundle.cuts import NEVER, ROUNDING_EXCESS
from subgrad.methods.bundle.loop import WORK_PER_CALL, State
from subgrad.methods.bundle.masters.active_set import drop_unused, restart
from subgrad.methods.bundle.outputs import Outputs
from subgrad.model.atoms.base import Atom
from subgrad.model.block import Block

_FEW_TERMS, _MOST_TERMS = 8, 512
_CUTS_PER_TERM, _LEAST_CUTS_PER_TERM = 30, 4
_MOST_ENTRIES = 2e7  # of all their cuts
_NEGLIGIBLE = 1e-3  # of the tolerance; cuts that together raise the model by less are not kept
# The master problem may work as much as the calls do, and this much more, for several rounds.
_FREE_WORK = 1e9
_SPECKS, _SPECKS_AT_END = 1e-4, 200.0  # of the predicted decrease, or of so many tolerances
_CUTS_MERGED = 8  # of a term's newest, that are carried into a merged term


class SeparateTerms:
    """The terms are `weights` times the outputs of some oracles.

    With `is_exact` each output is a term, whatever its weight in the model, and none is merged.
    """

    def __init__(
        self, weights: dict[Atom, Array], n: int, max_cuts: int | None, is_exact: bool
    ) -> None:
        self.outputs = outputs = Outputs(list(weights), n)
        self._weight, self._is_exact = np.concatenate(list(weights.values())), is_exact
        self._used = np.flatnonzero(self._weight)
        row_width = outputs.arguments.nnz / outputs.arguments.shape[0]
        self._width = min(n, max(1.0, row_width * outputs.widths.mean()))  # of one output's cut
        most = max_cuts or _MOST_ENTRIES / self._width
        self.count = int(max(1, min(len(self._used), _MOST_TERMS, most // _LEAST_CUTS_PER_TERM)))
        self.count = len(self._used) if is_exact else self.count
        self._assign(np.arange(len(self._used)) * self.count // len(self._used))
        self._debt = self._work = 0.0
        self.is_skipped: Array | None = None

    @property
    def capacity(self) -> int:
        affordable = _MOST_ENTRIES / (self._width * len(self._used))
        return int(self.count * np.clip(affordable, _LEAST_CUTS_PER_TERM, _CUTS_PER_TERM))

    def atoms_of(self, term: int) -> list[Atom]:
        owners = np.unique(self.outputs.owner[self._used[self._term == term]])
        return [self.outputs.atoms[owner] for owner in owners]

    def keep_together(self) -> None:
        """Before the first cuts: one third item serves all of an oracle's outputs."""
        owner, atoms = self.outputs.owner[self._used], self.outputs.atoms
        answers = self.outputs.evaluator.answers
        has_extra = np.array([answers[atom].extra is not None for atom in atoms])
        firsts = self._term[np.searchsorted(owner, owner)]
        self._assign(np.where(has_extra[owner], firsts, self._term))

    def values(self) -> Array:
        """inf for a term that the latest round left out."""
        values = self.weights @ self.outputs.values()
        return values if self.is_skipped is None else np.where(self.is_skipped, np.inf, values)

    def wanted(self, state: State, rank: int) -> Indices:
        """The terms to cut at the trial: not those whose model is already as high."""
        values, solution = self.values(), state.solution
        is_wanted = np.isfinite(values)
        # Secant pairs need every slope, and a few cuts are worth making as tests of convexity.
        is_all = state.proximal.metric.secant.is_on or (self._is_exact and self.count <= _FEW_TERMS)
        if rank:
            is_wanted &= self.weights @ self.outputs.has_rank(rank) > 0
        elif solution.terms and state.share == 1.0 and not (state.is_scouting or is_all):
            model = (state.rows.centre.terms + solution.model)[: self.count]
            allowed = 0.0 if self._is_exact else _NEGLIGIBLE * state.goal.tolerance / self.count
            is_wanted &= values > model + allowed + ROUNDING_EXCESS * np.abs(model)
        return np.flatnonzero(is_wanted)

    def cut(self, recovery: Recovery, terms: Indices, state: State) -> bool:
        """False if a slope is not finite."""
        values, slopes, extras = self.outputs.cuts(self.weights[terms])
        if state.level_share:
            allowed = (
                _SPECKS * max(state.predicted, _SPECKS_AT_END * state.goal.tolerance) / self.count
            )
            values = values - _drop_specks(slopes, state.rows.upper - state.rows.lower, allowed)
        return recovery.add_cuts(terms, values, slopes, extras)

    def merge_if_costly(self, recovery: Recovery, state: State) -> bool:
        """After a round of calls: halve the terms if the master problem costs too much."""
        work, alive = state.cutter.master.active.work, np.unique(self._term)
        self._debt = max(0.0, self._debt + work - self._work - WORK_PER_CALL * len(self._used))
        self._work = work
        if self._debt < _FREE_WORK or len(alive) < 2:
            return False
        if any(getattr(atom, "keeps_terms", False) for atom in self.outputs.atoms):
            return False
        self._debt, into = 0.0, np.arange(self.count)
        into[alive[1::2]] = alive[:-1:2]
        self._assign(into[self._term])
        _merge(recovery, state, alive[:-1:2], alive[1::2])
        return True

    def _assign(self, term: Indices) -> None:
        self._term, shape = term, (self.count, len(self._weight))
        self.weights = sparse.csr_array((self._weight[self._used], (term, self._used)), shape=shape)


def _drop_specks(slopes: sparse.csr_array, widths: Array, allowed: float) -> Array:
    """Remove entries that are worth little across the box, and return what each row has lost.

    An interior-point method's multipliers have one for every variable, which makes cuts dense.
    """
    lengths = np.diff(slopes.indptr)
    rows = np.repeat(np.arange(len(lengths)), lengths)
    with np.errstate(invalid="ignore"):
        worth = np.abs(slopes.data) * widths[slopes.indices]
    is_speck = worth * lengths[rows] <= allowed
    slopes.data[is_speck] = 0.0
    return np.bincount(rows[is_speck], worth[is_speck], len(lengths))


def weights_of(atom: Atom, blocks: list[Block]) -> Array:
    """Of the atom's outputs, in the scalar that the blocks add up to."""
    weights = np.zeros(atom.size)
    for block in blocks:
        weights[block.window] += block.rmatvec(np.ones(1))
    return weights


def _merge(recovery: Recovery, state: State, firsts: Indices, seconds: Indices) -> None:
    """Add each second term to its first: their aggregate cuts, and their newest in pairs."""
    cuts, rows, count = state.cuts, state.rows, state.cuts.count
    order = np.argsort(cuts.row[:count], kind="stable")
    starts = np.searchsorted(cuts.row[order], np.arange(len(rows.group) + 1))
    for first, second in zip(firsts.tolist(), seconds.tolist(), strict=True):
        ones, twos = (order[starts[term] : starts[term + 1]] for term in (first, second))
        both = np.concatenate([ones, twos])
        for age in range(min(_CUTS_MERGED, max(len(ones), len(twos)))):
            pair = np.array([own[max(len(own) - 1 - age, 0)] for own in (ones, twos)])
            recovery.combine(pair, np.ones(2), first)
        active = both[cuts.multiplier[both] > 0.0]
        recovery.combine(active, cuts.multiplier[active], first)
        recovery.combine(both[:0], np.zeros(0), second)
        cuts.is_active[both], cuts.last_used[both] = 0, NEVER
    points = rows.centre, rows.trial, rows.best, state.goal.proof.point
    for array in (rows.noise, *(p.values for p in points), *(p.terms for p in points)):
        array[firsts], array[seconds] = array[firsts] + array[seconds], 0.0
    for array in (rows.relative_noise, rows.excused, rows.precision):
        array[firsts] = np.maximum(array[firsts], array[seconds])
    state.cutter.master.active.terms = state.cutter.master.active.size = 0
    drop_unused(state.cutter.master, int(np.count_nonzero(cuts.last_used[: cuts.count] != NEVER)))
    restart(state.cutter.master, len(rows.centre.terms))
