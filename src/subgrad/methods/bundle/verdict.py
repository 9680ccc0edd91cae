"""How a run ends. This is the only source of a status, whichever master problem it had."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import messages
from subgrad.methods.bundle.audit import audit, is_suspect_convex, measure_jitter
from subgrad.methods.bundle.carrying import kept_cuts
from subgrad.methods.bundle.certificate import (
    Certificate,
    Proof,
    allow_for_noise,
    is_refuted,
    keep_proof,
)
from subgrad.methods.bundle.conflict import Combination, Conflict
from subgrad.methods.bundle.masters.base import Aggregate
from subgrad.methods.bundle.rows import EQUALITY, holds
from subgrad.methods.bundle.schedule import Schedule
from subgrad.methods.bundle.start import Opening
from subgrad.methods.bundle.stopping import KEPT_WITHIN, review
from subgrad.methods.engine import Outcome
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.model import Model

_FAR_AWAY = 0.1  # of the size at which a run is cut off: the objective then counts as falling
_NOTICEABLE_NOISE = 0.01  # of the tolerance; beyond it no lower bound is reported
_NOISE_MARGIN = 10.0  # times slighter noise, which comes off the lower bound
_SINGLE_JITTER = 1e-5  # what sums in float32 may vary by
_FAILING_SHARE = 0.2  # of the trials: if more had no finite value, that is why a run is slow
_ERROR_MARGIN = 3.0  # a gap within so many of the oracles' errors is as good as they allow


class Verdict:
    """`status` is None until the run is over. With `is_resumed` the user has vouched for cuts."""

    def __init__(
        self, model: Model, schedule: Schedule, opening: Opening, is_resumed: bool
    ) -> None:
        self._model, self._schedule, self._opening = model, schedule, opening
        self._state, self._is_resumed = schedule.state, is_resumed
        self.status: Status | None = None
        self._message, self._shown = "", -math.inf
        self._conflict: Proof | None = None
        self._repeated: bool | None = None  # the value that met the target

    def conclude(self) -> None:
        """The stopping test has passed: audit the oracles, and end `optimal` if it still does."""
        state, goal, rows = self._state, self._state.goal, self._state.rows
        if not self._passes_audit(rows.multiplier):
            return
        review(goal, state.solution)
        if goal.is_met and goal.gap <= rows.tol and holds(rows, rows.centre):
            keep_proof(goal.proof, goal.certificate, state.solution.aggregate)
            self.status = Status.OPTIMAL
        else:
            self.settle(is_audited=True)

    def meet_bound(self, certificate: Certificate, aggregate: Aggregate) -> None:
        """These multipliers close the gap everywhere, so no probe could find more."""
        goal, rows = self._state.goal, self._state.rows
        values = rows.centre.values[rows.first_constraint :]
        is_equality = rows.group[rows.first_constraint :] == EQUALITY
        failures = np.where(is_equality, np.abs(values), values.clip(0.0))
        weights = np.abs(aggregate.multiplier[rows.first_constraint :])
        certificate.shortfall = float(weights @ failures)
        if holds(rows, rows.centre) and certificate.shortfall <= goal.tolerance:
            keep_proof(goal.proof, certificate, aggregate)
            goal.has_slope = False
            if self._has_earned_proof():
                self.settle()

    def settle(self, is_audited: bool = False) -> None:
        """Progress has stopped: end with a kept proof, or if no other kind of step could help."""
        state, goal, rows = self._state, self._state.goal, self._state.rows
        distance = float(np.linalg.norm(rows.centre.x))
        if self._opening.is_done and distance > _FAR_AWAY * state.size_limit:
            self._end(Status.STALLED, messages.falling(distance, self._model.sense))
        elif self._has_earned_proof():
            is_tested = is_audited or self._passes_audit(goal.proof.multiplier)
            if is_tested and self._has_earned_proof():
                self.status = Status.OPTIMAL
        elif self._is_noisy() and not self._schedule.master.is_exact:  # which may merely be slow
            self._end(Status.STALLED, messages.noisy(goal.certificate.noise, self._passable_tol()))
        elif goal.floor and goal.certificate.near <= _ERROR_MARGIN * state.error:
            self._schedule.master.seek_bound()
            self._end(Status.STALLED, messages.inexact(state.error, goal.gap))

    def confirmed(self, fun: float) -> float:
        """The value that meets the target; NaN, and the end, if the oracles do not repeat it."""
        rows = self._state.rows
        if self.status is None and self._model.has_oracle and self._repeated is None:
            noise = measure_jitter(self._schedule)
            self._repeated = noise <= max(rows.tol, _SINGLE_JITTER) * max(1.0, abs(fun))
            if not self._repeated:
                self._end(Status.STALLED, messages.noisy(noise, noise))
        return math.nan if self._repeated is False else fun

    def give_up(self) -> None:
        state, goal = self._state, self._state.goal
        self.status = Status.STALLED
        if goal.has_slope:
            self._message = messages.SLIGHT_SLOPE
        elif goal.floor:
            self._message = messages.inexact(state.error, goal.gap)
        elif state.failures:
            self._message = messages.OUT_OF_DOMAIN
        elif state.rows.best.excess:
            self._message = messages.NOTHING_FEASIBLE

    def leave_domain(self) -> None:
        self._end(Status.NUMERICAL_ERROR, messages.OUT_OF_DOMAIN)

    def test_conflict(self, conflict: Conflict, combination: Combination | None = None) -> None:
        """End `infeasible` if the oracles pass their audit, whose noise may weaken the cuts."""
        rows = self._state.rows
        if self._passes_audit(conflict.weights) and (not combination or combination.conflict()):
            self._conflict = proof = Proof(rows, conflict.slope)
            proof.multiplier = conflict.weights
            proof.serial, proof.weight = conflict.serials, conflict.cut_weights
            proof.count, has_domain = len(proof.serial), conflict.weights[rows.domain]
            origins, used = self._schedule.origins, proof.serial[proof.weight != 0.0].tolist()
            names = list(dict.fromkeys(str(origins[each]) for each in used if each in origins))
            self._end(Status.INFEASIBLE, messages.empty_domain(names) if has_domain else "")

    def test_suspect(self) -> None:
        rows, row = self._state.rows, self._state.rows.suspect
        if row < 0 or is_suspect_convex(self._schedule):
            return
        if row == rows.domain and (origin := self._schedule.origins.get(rows.suspect_serial)):
            message = messages.false_feasibility_cut(str(origin), rows.noise[row])
        else:
            message = messages.not_convex(self._schedule.layout.describe(row), rows.noise[row])
        self._end(Status.NOT_CONVEX, message)

    def lower_bound(self, is_shown: bool = False, is_final: bool = False) -> float:
        """With `is_shown`, cuts are consulted that the run has not yet found worth the work."""
        goal, rows = self._state.goal, self._state.rows
        if not is_shown and goal.lower_bound == self._shown == -math.inf:
            return -math.inf
        if self.status is Status.NOT_CONVEX or self._is_noisy() or rows.suspect >= 0:
            return -math.inf
        is_wide = rows.best.objective + rows.constant - goal.lower_bound > 2.0 * goal.tolerance
        if is_shown and is_wide and self._opening.is_done and self.status is not Status.INFEASIBLE:
            self._shown = max(self._shown, self._schedule.master.shown_bound(is_final))
        return max(goal.lower_bound, self._shown) - _NOISE_MARGIN * goal.certificate.noise

    def outcome(self, is_final: bool = True) -> Outcome:
        """The best so far. It changes nothing that later steps depend on."""
        state, rows, schedule = self._state, self._state.rows, self._schedule
        proof = self._best_proof()
        point, proven = rows.best, proof.point
        is_worse = point.objective > proven.objective or point.violation > proven.violation
        if point.excess == math.inf or (self.status is Status.OPTIMAL and is_worse):
            point = proven
        fun = point.objective + rows.constant if self._opening.is_done else math.inf
        excess = max(proof.near + max(point.objective - proven.objective, 0.0), proof.shortfall)
        is_convex = self.status is not Status.NOT_CONVEX and self._opening.is_done
        is_doubted = self._message and (self._is_noisy() or not is_convex)
        may_be_stale = self._is_resumed and self._opening.kept and is_doubted
        shown = self._conflict or proof
        weighed = shown.serial[: shown.count].copy(), shown.weight[: shown.count].copy()
        slope = shown.slope - schedule.layout.bounds_slope(shown.multiplier)
        blocks = [atom for atom in self._model.atoms if isinstance(atom, LambdaMax)]
        arrays: dict[Atom, Array] = {atom: np.zeros((atom.pencil.order, 1)) for atom in blocks}
        return Outcome(
            x=point.x.copy(),
            multipliers=shown.multiplier[schedule.layout.model_order],
            rows=np.append(fun, point.values[schedule.layout.model_order]),
            gap=excess / max(1.0, abs(fun)) if is_convex else math.inf,
            lower_bound=self.lower_bound(is_shown=is_final, is_final=is_final),
            message=self._said() + (messages.STALE_CUTS if may_be_stale else ""),
            arrays=schedule.recovery.recovered(*weighed, arrays)
            | schedule.master.arrays(of_proof=shown is state.goal.proof),
            memory={"step": state.reach, "spread": state.goal.spread},
            cuts=kept_cuts(schedule, self._model, *weighed) if is_convex else None,
            reduced_costs=slope if self._conflict else rows.separable.slope(proven.x, slope),
        )

    def _best_proof(self) -> Proof:
        """The kept proof, unless the latest multipliers prove more."""
        goal, rows, kept = self._state.goal, self._state.rows, self._state.goal.proof
        if self.status is Status.OPTIMAL:
            return kept
        latest = Proof(rows, self._state.solution.aggregate.slope)
        latest.reserve(self._state.cuts.count)
        keep_proof(latest, goal.certificate, self._state.solution.aggregate)
        is_better = max(kept.near, kept.shortfall) < max(latest.near, latest.shortfall)
        is_sound = kept.is_valid and not (
            self._is_noisy() or is_refuted(kept, rows, goal.tolerance)
        )
        return kept if is_better and is_sound else latest

    def _said(self) -> str:
        is_walled = self._state.failures > _FAILING_SHARE * self._state.steps + 1
        is_cut_short = self.status is None and is_walled
        return messages.CUT_SHORT + messages.OUT_OF_DOMAIN if is_cut_short else self._message

    def _passable_tol(self) -> float:
        rows = self._state.rows
        size = max(1.0, abs(rows.centre.objective + rows.constant))
        return max(_NOISE_MARGIN * self._state.goal.certificate.noise / size, 2.0 * rows.tol)

    def _end(self, status: Status, message: str) -> None:
        self.status, self._message = status, message

    def _has_earned_proof(self) -> bool:
        """Whether the kept proof has all that `optimal` promises, and nothing has refuted it.

        It serves when the goal's stricter tests are beyond the reach of rounding.
        """
        goal, rows, proof = self._state.goal, self._state.rows, self._state.goal.proof
        if not proof.is_valid or goal.has_slope or is_refuted(proof, rows, goal.tolerance):
            return False
        noise = max(goal.certificate.noise, proof.noise)
        proof.near, proof.noise = proof.near + noise - proof.noise, noise
        allowed = rows.tol * max(1.0, abs(proof.point.objective + rows.constant))
        return max(proof.near, proof.shortfall) <= allowed and (
            proof.shortfall <= KEPT_WITHIN * goal.tolerance
        )

    def _passes_audit(self, row_weights: Array) -> bool:
        # Kept cuts have been tested, and have tested this run's answers.
        is_vouched = self._is_resumed and self._opening.kept
        oracles = (atom for atom in self._model.atoms if isinstance(atom, Oracle))
        is_trusted = all(getattr(atom, "is_trusted", False) for atom in oracles)
        if self._opening.is_done and not (is_vouched or is_trusted):
            audit(self._schedule, row_weights)
        self.test_suspect()
        allow_for_noise(self._state.goal.certificate, self._state.solution.aggregate)
        return self.status is None

    def _is_noisy(self) -> bool:
        goal = self._state.goal
        return goal.certificate.noise > _NOTICEABLE_NOISE * goal.tolerance
