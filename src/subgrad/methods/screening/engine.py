"""Exact screening: solve small relaxations of a tall model, and check them on every row.

A loss φ with one kink at 0 is convex and positively homogeneous. So for any group G of rows,

    Σ_G cᵢ φ(rᵢ(x)) ≥ φ(Σ_G cᵢ rᵢ(x)),

with equality wherever no two of its residuals have opposite signs. Folding groups into single rows
therefore gives a relaxation, and so does leaving rows out of a maximum. A bound on the relaxation's
optimum, or a proof that it is infeasible, holds for the whole model.

1. Solve the model on a sample of the rows.
2. Keep the rows near their kink at that point, and fold the others by their sign.
3. Solve the relaxation, and evaluate every row at its solution. The gap is that value less the
   relaxation's bound.
4. If a folded row changed sides, keep it, split the groups by the new signs, and go back to 3.

The band of step 2 is from Portnoy and Koenker (1997), and the splitting from Park and Klabjan
(2016). Bands widen on repeated failure, so at worst the relaxation becomes the model itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, islice
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.memory import available_bytes
from subgrad.methods.engine import Outcome, Settings, Snapshot, Start
from subgrad.methods.screening.losses import LEAST_ROWS, is_lazy
from subgrad.methods.screening.reduced import solve_reduced, suits_frisch_newton
from subgrad.methods.screening.split import Reduced, Split
from subgrad.methods.screening.terms import TallSum, TallTerm, Task
from subgrad.methods.specialist import Specialist
from subgrad.methods.status import Status
from subgrad.methods.zeros import with_exact_zeros
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.atoms.piecewise import Abs, Pos
from subgrad.model.atoms.smooth import Square
from subgrad.model.model import Model

# Relaxations are solved to this share of `tol`.
_TOL_SHARE = 0.5
# For so many rounds, a certified point is refined until no folded row is on the wrong side.
_EXACT_ROUNDS = 4
# From this round on every term widens, whichever is at fault.
_PATIENT_ROUNDS = 8
# Solving a relaxation takes this multiple of its rows' bytes, and a round may multiply those too.
_COPIES = 16
_SMALL_BYTES = 2**24

_BY_CLARABEL = "Clarabel solved a relaxation, and its answer is optimal for the whole model."
_TOO_LARGE = (
    "The rows that screening must keep no longer fit in memory; the problem may be unbounded. Add "
    "bounds, or use method='bundle'."
)


class _Relaxation(NamedTuple):
    reduced: Reduced
    status: Status
    outcome: Outcome


class _Visit(NamedTuple):
    """A point of the split model's variable, with the whole model's rows there."""

    x: Array
    rows: Array
    excess: float  # the largest violation as a multiple of what `tol` allows, and at least 1

    def rank(self) -> tuple[float, float]:
        return (self.excess, self.rows[0]) if np.isfinite(self.rows).all() else (np.inf, np.inf)


class Screening(Specialist):
    """A step solves one small problem and makes one pass over the rows, which `nfev` counts."""

    name = "screening"

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self._split = Split(model)
        self._latest: _Visit | None = None
        self._best: _Visit | None = None
        self._answer: Outcome | None = None
        self._multipliers = np.zeros(sum(model.sizes[1:]))
        self._bound, self._message = -np.inf, ""
        self._steps = self._run()

    @classmethod
    def declines(cls, model: Model) -> str | None:
        if not any(is_lazy(a) or sum(e.size for e in a.args) >= LEAST_ROWS for a in model.atoms):
            return "a model with no tall sum of piecewise linear losses"
        split = Split(model)
        if oracles := [atom for atom in split.others if isinstance(atom, Oracle)]:
            return str(oracles[0])
        if not any(isinstance(term, TallSum) for term in split.terms):
            return "a model with no tall sum of piecewise linear losses"
        return None

    @classmethod
    def suits(cls, model: Model) -> bool:
        split = Split(model)
        sums = [term for term in split.terms if isinstance(term, TallSum)]
        # Even with every row kept, the Frisch-Newton method is the quickest on a small, plain fit.
        is_small = suits_frisch_newton(sum(term.height for term in sums), split.variable.size)
        is_small = is_small and all(type(atom) in (Abs, Pos, Square) for atom in split.others)
        gains = is_small or not all(term.is_whole for term in sums)
        return split.is_lazy or (gains and split.other_rows < LEAST_ROWS)

    def step(self) -> Status | None:
        self.own_snapshot()
        self.nit += 1
        return next(self._steps)

    def own_snapshot(self) -> Snapshot:
        if self._latest is None:
            x = self._split.extended(self.start.x)
            self._latest = self._pass(x, methodcaller("survey", x))
        x, rows, _ = self._latest
        violation = float(self.model.violations(rows).max(initial=0.0))
        gap = np.inf if self._answer is None else self._answer.gap
        return Snapshot(self._own(x), float(rows[0]), violation, gap, self._bound)

    def own_outcome(self) -> Outcome:
        assert self._best is not None
        x, rows, excess = self._best
        gap = abs(rows[0] - self._bound) / (1 + abs(rows[0])) if excess <= 1 else np.inf
        outcome = self._answer or Outcome(self._own(x), self._multipliers, rows, gap)
        return replace(
            outcome,
            # With a level that is not quite the best, the rows are only upper bounds.
            rows=None if self._split.has_levels and not self._split.is_lazy else outcome.rows,
            lower_bound=self._bound,
            message=self._message,
            has_exact_zeros=True,
        )

    def _run(self) -> Iterator[Status | None]:
        assert self._latest is not None
        x, terms = self._latest.x, self._split.terms
        if all(term.is_whole for term in terms):
            yield from self._rounds(self._solve(x, is_close=not self.start.is_default))
        if not self.start.is_default:
            self._pass(x, methodcaller("begin", x, is_warm=True))
            solved = self._solve(x, is_close=True)
            if not any(term.has_missed(solved.outcome.x) for term in terms):
                yield from self._rounds(solved)
            yield None
        _, status, outcome = self._solve(x, is_close=False, is_estimate=True)
        if status is Status.TIME_LIMIT:
            yield status
        # A sample proves nothing, so whatever its status, its point is only a centre.
        x = outcome.x if np.isfinite(outcome.x).all() else x
        self._pass(x, methodcaller("begin", x, is_warm=False))
        yield None
        yield from self._rounds(self._solve(x, is_close=True))

    def _rounds(self, solved: _Relaxation) -> Iterator[Status | None]:
        """Check a relaxation, and solve and check the next ones. One of them ends the run."""
        split, centre = self._split, self._latest
        assert centre is not None
        for number in count(1):
            reduced, status, outcome = solved
            is_whole = all(term.is_whole for term in split.terms)
            is_proven = status in (Status.OPTIMAL, Status.INFEASIBLE)
            if status is Status.TIME_LIMIT:
                yield status
            if not is_proven and not split.is_lazy:
                self.hand_over(self.start)
                yield None
            if status is Status.OPTIMAL:
                outcome = with_exact_zeros(reduced.model, outcome, self._inner_tol())[0]
                self._bound = max(self._bound, outcome.lower_bound)
                self._multipliers = split.spread(reduced, outcome.multipliers, -1)
            x = outcome.x if np.isfinite(outcome.x).all() else centre.x
            must_widen = number >= _PATIENT_ROUNDS or not is_proven
            visit = self._pass(x, methodcaller("check", x, centre.x, must_widen))
            centre = min(centre, visit, key=_Visit.rank)

            answer = self._whole_outcome(reduced, outcome, visit)
            if status is Status.INFEASIBLE or is_whole:
                self._answer, self._message = answer, outcome.message
                yield status
            if is_proven and visit.excess <= 1 and answer.gap <= self.settings.tol:
                self._answer = answer
                self._message = _BY_CLARABEL if outcome.method == "clarabel" else ""
            is_exact = all(term.is_exact for term in split.terms)
            if self._answer and (is_exact or number >= _EXACT_ROUNDS or not self._has_room()):
                yield Status.OPTIMAL
            if not self._has_room():
                self._message = _TOO_LARGE
                yield Status.STALLED
            yield None
            solved = self._solve(x if is_proven else centre.x, is_close=True)

    def _inner_tol(self) -> float:
        return _TOL_SHARE * self.settings.tol

    def _solve(self, x: Array, is_close: bool, is_estimate: bool = False) -> _Relaxation:
        reduced = self._split.reduced(is_estimate)
        settings = Settings(self._inner_tol(), time_limit=self.remaining().time_limit)
        return _Relaxation(reduced, *solve_reduced(reduced.model, x, is_close, settings))

    def _whole_outcome(self, reduced: Reduced, outcome: Outcome, visit: _Visit) -> Outcome:
        """A relaxation's outcome for the whole model, whose gap includes what folding hid."""
        assert outcome.rows is not None
        split, fun, relaxed = self._split, visit.rows[0], outcome.rows[0]
        multipliers = split.spread(reduced, outcome.multipliers, -1)
        known = split.spread(reduced, reduced.model.violations(outcome.rows), 1)
        unmet = np.abs(multipliers) @ np.maximum(self.model.violations(visit.rows) - known, 0.0)
        error = outcome.gap * (1 + abs(relaxed)) + abs(fun - relaxed) + unmet
        gap, arrays = float(error / (1 + abs(fun))), split.arrays(reduced, outcome)
        return Outcome(self._own(visit.x), multipliers, visit.rows, gap, arrays=arrays)

    def _pass(self, x: Array, tasks_of: Callable[[TallTerm], list[Task]]) -> _Visit:
        """Give each term's tasks to its chunks, and evaluate the model at their point x."""
        terms = self._split.terms
        with np.errstate(all="ignore"):
            tasks = list(map(tasks_of, terms))
            jobs = [
                job
                for term, own in zip(terms, tasks, strict=True)
                for job in zip(own, term.source.chunks, strict=False)
            ]
            if self._split.is_lazy:
                from subgrad.methods.screening.lazy import run

                replies = iter(run(jobs))
            else:
                replies = (task(rows) for task, rows in jobs)
            for term, own in zip(terms, tasks, strict=True):
                term.take(list(islice(replies, len(own))))
            rows = self._split.rows_at(x)
        self.nfev += 1
        allowed = self.settings.tol * self.model.row_scales()
        excess = float((self.model.violations(rows) / allowed).max(initial=1.0))
        self._latest = visit = _Visit(x, rows, excess)
        self._best = min(self._best or visit, visit, key=_Visit.rank)
        return visit

    def _has_room(self) -> bool:
        pieces = (piece for term in self._split.terms for piece in term.pieces)
        held = sum(8 * block.entries for piece in pieces for block in piece.rows.blocks)
        return not self._split.is_lazy or held < _SMALL_BYTES or _COPIES * held < available_bytes()

    def _own(self, x: Array) -> Array:
        return x[: self.model.variable.size].copy()
