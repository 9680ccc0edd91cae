"""The relaxation of a tree: first the bundle method, and then its cuts under a linear program."""

from pkgutil import resolve_name
from types import SimpleNamespace
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import messages
from subgrad.methods.bundle.aggregation import reserve
from subgrad.methods.bundle.carrying import kept_cuts
from subgrad.methods.bundle.cuts import compare_cuts, drop_cuts
from subgrad.methods.bundle.cutting import evaluate_linear
from subgrad.methods.bundle.engine import Bundle
from subgrad.methods.bundle.kept import KeptCuts
from subgrad.methods.bundle.masters.compiled import CuttingMaster
from subgrad.methods.bundle.masters.linear import LinearBound, LinearMaster
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.rows import EQUALITY
from subgrad.methods.engine import Engine, Outcome, Settings, Start
from subgrad.methods.status import Status
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.model import Model

# Cuts that have long been idle are retired beyond so many for each term, and for each variable.
_CUTS_PER_TERM, _CUTS_PER_VARIABLE, _LEAST_CUTS = 12, 10, 200
_RETIRED_SHARE = 0.2
_NOISE_MARGIN = 10.0  # of the tolerance that is advised, over one that the noise just meets
_MANY_TERMS = 16  # with fewer, a round in stages costs more than it saves
# A point is cut no farther from the centre than this, beside the centre's size.
_FARTHEST = 1e4
# Where a function is not finite, cuts are made this much of the way back to the centre.
_FIRST_RETREAT, _RETREAT_FACTOR, _RETREATS = 0.1, 0.1, 9


class Separator:
    """Advance `root` for as long as that pays. Then `take_over`, and `solve` and `cut` in turn."""

    def __init__(self, model: Model, start: Start, settings: Settings) -> None:
        self.model = model = _with_domains(model)
        self._bundle: Bundle | None = None
        choice = SimpleNamespace(engine=self._opened, options=BundleOptions(exact_atoms=False))
        supervisors = (atom.supervisor for atom in model.atoms if hasattr(atom, "supervisor"))
        if supervisor := next(supervisors, None):
            self.root: Engine = resolve_name(supervisor)(model, start, settings, choice)
        else:
            self.root = self._opened(model, start, settings, choice.options)
        self._master: LinearMaster | None = None

    def _opened(self, model: Model, start: Start, settings: Settings, options: Any) -> Bundle:
        bundle = Bundle(model, start, settings, options, CuttingMaster)
        self._bundle = self._bundle or bundle
        return bundle

    def take_over(self) -> None:
        assert self._bundle is not None
        self._schedule, self._verdict = self._bundle.schedule, self._bundle.verdict
        self._state = state = self._schedule.state
        assert isinstance(self._schedule.master, CuttingMaster)
        self._schedule.master.forget_multipliers()
        state.share, state.is_scouting, state.cuts.is_active[:] = 1.0, False, 0
        self.centre, terms = state.rows.centre.x, len(state.rows.centre.terms)
        self._capacity = (
            _LEAST_CUTS + _CUTS_PER_TERM * terms + _CUTS_PER_VARIABLE * len(self.centre)
        )
        self._master = LinearMaster(state.cuts, self._schedule.layout)
        self._retreats: tuple[bytes, int] = b"", 0
        self._latest = b""

    @property
    def steepness(self) -> float:
        """The largest entry in a cut of the objective."""
        cuts = self._state.cuts
        own = cuts.sparse_slopes()[cuts.rows.group[cuts.row[: cuts.count]] >= 0]
        return float(np.abs(own.data).max(initial=0.0))

    @property
    def size(self) -> int:
        """The entries of the linear program."""
        cuts = self._state.cuts
        return int(cuts.start[cuts.count]) + len(cuts.rows.group)

    @property
    def reduced_costs(self) -> Array:
        """Of the last solve: its bound rises by this much for each unit that x leaves a limit."""
        assert self._master is not None
        return self._master.aggregate.slope

    @property
    def multipliers(self) -> Array:
        """Of the model's rows, in the last solve."""
        assert self._master is not None
        return self._master.aggregate.multiplier[self._schedule.layout.model_order]

    def estimate(self, found: LinearBound) -> float:
        """The linear program's value by HiGHS's word."""
        is_solved = found.status == "optimal"
        return float(found.terms.sum()) + self._state.rows.constant if is_solved else found.value

    def solve(self, lower: Array, upper: Array) -> LinearBound:
        assert self._master is not None
        found, cuts = self._master.solve((lower, upper)), self._state.cuts
        if found.value > -np.inf:
            cuts.last_used[np.flatnonzero(self._master.aggregate.weights)] = cuts.now
        return found

    def meets_linear_rows(self, x: Array) -> bool:
        rows = self._state.rows
        self._aim(x)
        own = slice(rows.first_linear, rows.domain)
        values = rows.trial.values[own]
        failures = np.where(rows.group[own] == EQUALITY, np.abs(values), values)
        return bool((failures <= rows.tol * rows.scale[own]).all())

    def has_cut(self, x: Array) -> bool:
        """Whether the last round was at x, and gave all that the oracles have to say there."""
        return self._latest == x.tobytes()

    def cut(self, x: Array, terms: Array | None, error: float, level: float) -> Outcome | None:
        """Cut off x with the model's `terms` there. Returns the model at x, if it is finite.

        Inexact oracles may err by `error` in all. Calls may stop once the objective passes `level`.
        """
        self._retire()
        self._latest = b""
        move = x - self.centre
        share = _FARTHEST * max(1.0, np.abs(self.centre).max()) / max(np.abs(move).max(), 1e-300)
        key, tried = self._retreats if self._retreats[0] == x.tobytes() else (x.tobytes(), 0)
        point = None
        if share >= 1.0 or tried:
            point, is_cut = self._cut_at(x, terms, error, level)
            if is_cut:
                self._latest = b"" if self._schedule.is_partial else x.tobytes()
                return point
        self._retreats = key, tried + 1
        retreat = _FIRST_RETREAT * _RETREAT_FACTOR ** min(tried, _RETREATS)
        share = min(share, 1.0 - retreat)
        for _ in range(_RETREATS):
            if self._cut_at(self.centre + share * move, None, error, np.inf)[1]:
                break
            share /= 2
        return point

    def contradiction(self) -> str:
        """A message, if a cut has been found above a value of its function."""
        if self._state.rows.suspect < 0:
            return ""
        self._verdict.test_suspect()
        is_shown = self._verdict.status is Status.NOT_CONVEX
        return self._verdict.outcome().message if is_shown else ""

    def noise(self, allowed: float) -> str:
        """A message, if cuts have passed values by more than `allowed`, or than a row may fail."""
        rows = self._state.rows
        own, others = np.split(rows.noise[: rows.domain], [rows.first_constraint])
        share = (others / (rows.tol * rows.scale[len(own) : -1])).max(initial=own.sum() / allowed)
        noise = float(others.max(initial=own.sum()))
        return messages.noisy(noise, _NOISE_MARGIN * share * rows.tol) if share > 1.0 else ""

    def kept_cuts(self) -> KeptCuts | None:
        if self._master is None:
            return self.root.outcome().cuts
        return kept_cuts(self._schedule, self.model, np.zeros(0, np.intp), np.zeros(0))

    def _aim(self, x: Array) -> None:
        """Exactly at x, which a step from the centre would miss by rounding."""
        rows = self._state.rows
        rows.trial.x[:] = np.clip(x, rows.lower, rows.upper)
        rows.move[:] = rows.trial.x - self.centre
        evaluate_linear(self._state.cutter)

    def _cut_at(
        self, x: Array, terms: Array | None, error: float, level: float
    ) -> tuple[Outcome | None, bool]:
        schedule, state, rows = self._schedule, self._state, self._state.rows
        self._aim(x)
        reserve(state)
        state.solution.model[:] = -np.inf if terms is None else terms - rows.centre.terms
        state.predicted, state.goal.tolerance = error, error
        is_many = terms is not None and rows.first_taped >= _MANY_TERMS
        if not schedule.evaluate(level if is_many else np.inf):
            if schedule.is_outside:
                schedule.cut_domain()
            return None, schedule.is_outside or (schedule.is_partial and schedule.cut_chosen())
        values = rows.trial.values[schedule.layout.model_order]
        answers = schedule.evaluator.answers.items()
        point = Outcome(
            rows.trial.x.copy(), np.zeros(len(values)),
            np.append(rows.trial.objective + rows.constant, values),
            arrays={atom: answer.extra for atom, answer in answers if answer.extra is not None},
        )  # fmt: skip
        compare_cuts(state.cuts, -2, False)
        return point, schedule.cut_chosen()

    def _retire(self) -> None:
        cuts = self._state.cuts
        if cuts.count > self._capacity:
            drop_cuts(cuts, int((1 - _RETIRED_SHARE) * self._capacity))


def _with_domains(model: Model) -> Model:
    """With the atoms' domains as rows, since a linear program knows no other limits."""
    domains = (e for atom in model.atoms if (e := atom.domain()) is not None)
    usable = (e for e in domains if not e.is_constant and e.curvature is not Curvature.CONVEX)
    model.constraints += tuple(Constraint(-e, False) for e in usable)
    model.expressions = (model.objective, *(each.expression for each in model.constraints))
    return model
