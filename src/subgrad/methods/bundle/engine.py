"""The bundle method's Python side: it calls the oracles, and answers the compiled step's events.

When progress stops with no proof, the run climbs a ladder: finer steps, a tamer metric, and then
the plain method, whose convergence needs no heuristic. Only after that does it end `stalled`.
"""

import math
from time import perf_counter

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.methods.bundle import messages, step
from subgrad.methods.bundle.audit import audit, is_suspect_convex
from subgrad.methods.bundle.carrying import kept_cuts
from subgrad.methods.bundle.certificate import is_refuted, keep_proof
from subgrad.methods.bundle.conflict import Combination
from subgrad.methods.bundle.master import restart
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.proximal import lengthen
from subgrad.methods.bundle.rows import holds
from subgrad.methods.bundle.sampler import Sampler
from subgrad.methods.bundle.start import Opening, begin_afresh
from subgrad.methods.bundle.stopping import KEPT_WITHIN, LEAST_SLACK, review
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model

# At each rung: the bound on the metric's condition, and the tolerances that a step must predict.
_LADDER = ((1e5, 1.0), (1e5, 1e-3), (1e2, 1.0), (1.0, 1.0))
_RETREAT, _MOST_RETREATS = 0.01, 5  # of t when a master problem fails, at one centre and rung
_LONGEST_REACH = 1e10  # times the centre's size: a longer step cannot be cancelled accurately
_SHORT_REACH = 1e-6  # likewise: a shorter one cannot be what troubles the master problem
_SCOUTING_SHARE = 0.2  # of the step; cuts near the centre deepen a conflict the most
_SLACK_GROWTH, _MOST_SLACK = 30.0, 0.5  # of tol: how a slight conflict of cuts is overlooked
_FAR_AWAY = 1e-15  # of the size at which a run is cut off: the objective then counts as falling
_NOTICEABLE_NOISE = 0.01  # of the tolerance; beyond it no lower bound is reported
_NOISE_MARGIN = 10.0  # times slighter noise, which comes off the lower bound
_ERROR_MARGIN = 3.0  # a gap within so many of the oracles' errors is as good as they allow
_FLATTENING, _MOST_FLATTENINGS = 1e3, 4
_TURN_SECONDS = 0.05  # the driver gets a turn this often; the steps do not depend on it


class Bundle(Engine):
    """One run. A step is one evaluation of the model."""

    Options = BundleOptions
    default_max_iter = 20_000
    takes_many_steps = True

    def __init__(
        self, model: Model, start: Start, settings: Settings, options: BundleOptions
    ) -> None:
        super().__init__(model, start, settings, options)
        self._sampler = Sampler(model, start.x, settings, options)
        self._state = self._sampler.state
        self._opening = Opening(self._sampler, model, start, _LADDER[0][0])
        self._is_compiled = self._sampler.evaluator.is_compiled
        self._event = step.RESUME
        self._chunk = 1  # steps in one call of the compiled loop
        self._rung = self._retreats = self._retreated_at = 0
        self._status: Status | None = None
        self._message = ""
        self._conflict: Array | None = None

    def snapshot(self) -> Snapshot:
        if not self.nfev:
            self._opening.evaluate()
            self.nfev = 1
        rows, gap = self._state.rows, self._state.goal.gap
        return Snapshot(
            rows.centre.x, rows.centre.objective + rows.constant, rows.centre.violation, gap
        )

    def advance(self, steps: int) -> Status | None:
        state, deadline = self._state, perf_counter() + _TURN_SECONDS
        last = state.steps + steps
        try:
            while self._status is None:
                if self._event != step.EVALUATE:
                    self._event = self._answer(self._event)
                elif state.steps < last and perf_counter() < deadline:
                    self._event = self._evaluate(last)
                else:
                    break
                if self._event == step.RESUME:
                    break
        finally:
            self.nit, self.nfev = state.steps, state.cuts.now
        return self._status

    def outcome(self) -> Outcome:
        state, order = self._state, self._sampler.layout.model_order
        goal, rows, proof = state.goal, state.rows, state.goal.proof
        if self._status is not Status.OPTIMAL:
            keep_proof(proof, goal.certificate, state.master)
        point, proven = rows.best, proof.point
        is_worse = point.objective > proven.objective or point.violation > proven.violation
        if point.excess == math.inf or (self._status is Status.OPTIMAL and is_worse):
            point = proven
        fun = point.objective + rows.constant if self._opening.is_done else math.inf
        excess = max(proof.near + max(point.objective - proven.objective, 0.0), proof.shortfall)
        is_convex = self._status is not Status.NOT_CONVEX and self._opening.is_done
        bound = goal.lower_bound - _NOISE_MARGIN * goal.certificate.noise
        active = slice(0, proof.count)
        may_be_stale = self._opening.kept and self._message and (self._is_noisy() or not is_convex)
        return Outcome(
            x=point.x.copy(),
            multipliers=(proof.multiplier if self._conflict is None else self._conflict)[order],
            rows=np.append(fun, point.values[order]),
            gap=excess / max(1.0, abs(fun)) if is_convex else math.inf,
            lower_bound=bound if is_convex and not self._is_noisy() else -math.inf,
            message=self._message + (messages.STALE_CUTS if may_be_stale else ""),
            arrays=self._sampler.recovery.recovered(proof.serial[active], proof.weight[active]),
            memory={"step": state.reach},
            cuts=kept_cuts(self._sampler, self.model) if is_convex else None,
        )

    def _evaluate(self, last: int) -> int:
        state = self._state
        if not self._opening.is_done:
            state.steps += 1
            self._opening.evaluate()
            return step.RESUME
        if not self._is_compiled:
            return self._sampler.step()
        first, began = state.steps, perf_counter()
        event = step.run(state, min(last, first + self._chunk))
        rate = (state.steps - first) / max(perf_counter() - began, 1e-9)
        self._chunk = max(1, min(4 * self._chunk, int(_TURN_SECONDS * rate)))
        return event

    def _answer(self, event: int) -> int:
        """Do what the event asks, and return the next."""
        state, active = self._state, self._state.master.active
        columns = active.column[: active.size]
        if event == step.CROWDED:
            self._sampler.recovery.make_room()
        elif event == step.RAY:
            return self._resolve_conflict(state.master.direction[: active.size])
        elif event == step.INFEASIBLE_STEP:
            return self._resolve_conflict(state.cuts.multiplier[columns])
        elif event == step.OVERFLOW:
            self._retreat()
        elif event == step.CONVERGED:
            self._conclude()
        elif event == step.STUCK:
            self._climb()
        elif event == step.SUSPECT:
            self._test_suspect()
        elif event == step.NOT_FINITE:
            self._status, self._message = Status.NUMERICAL_ERROR, messages.OUT_OF_DOMAIN
        elif event == step.ORACLE_FAILED:
            try:
                self._sampler.evaluator.raise_oracle_failure(state.failed_instruction)
            except OracleError as error:
                if not isinstance(error.__cause__, OverflowError):
                    raise
            return step.go_on(state, step.judge(state, False))
        if self._status is not None:
            return step.RESUME
        return step.propose(state) if self._opening.is_done else self._opening.project()

    def _resolve_conflict(self, weights: Array) -> int:
        """End if the cuts prove that no point is feasible; else look afar, or overlook more."""
        state, master, tol = self._state, self._state.master, self.settings.tol
        columns = master.active.column[: master.active.size]
        combination = Combination.of_active(state.cuts, columns, weights)
        if not (conflict := combination.conflict()):
            combination = combination.refined()
            conflict = combination.conflict()
        is_slack_spent = master.slack >= _MOST_SLACK * tol
        if conflict and (conflict.margin > tol or is_slack_spent):
            # The audit may find noise, which weakens the proof.
            if self._passes_audit(conflict.weights) and combination.conflict():
                self._conflict, self._status = conflict.weights, Status.INFEASIBLE
                self._message = messages.EMPTY_DOMAIN if conflict.weights[state.rows.domain] else ""
            if self._status is not None:
                return step.RESUME
        restart(master, master.active.terms)
        reach = self._steepest_step() if self._opening.is_done else 1.0
        is_short, is_vast = reach <= _SHORT_REACH, reach > _LONGEST_REACH
        lead = None if is_vast else combination.lead(tol)
        if lead is None and is_slack_spent and is_short and np.isfinite(master.step).all():
            lead = _SCOUTING_SHARE * master.step  # only new cuts can make this conflict a proof
        if lead is not None:
            self._sampler.recovery.make_room()
            self._sampler.aim(lead)
            state.is_scouting = self._opening.is_done
            return step.EVALUATE
        if is_slack_spent or is_vast:
            self._retreat()
        else:
            slack = min(_SLACK_GROWTH * max(master.slack, LEAST_SLACK * tol), _MOST_SLACK * tol)
            master.slack = master.least_slack = slack
        return step.RESUME

    def _retreat(self) -> None:
        """Rounding has defeated the master problem: start it again with a shorter step."""
        state = self._state
        self._retreats = self._retreats + 1 if self._retreated_at == state.steps else 1
        self._retreated_at = state.steps
        if self._retreats > _MOST_RETREATS:
            self._climb()
        else:
            restart(state.master, state.master.active.terms)
            if (reach := self._steepest_step()) > _LONGEST_REACH:
                state.proximal.start(_RETREAT * _LONGEST_REACH / reach * state.proximal.t)
            else:
                state.proximal.retreat(_RETREAT)

    def _steepest_step(self) -> float:
        """The length of a step along the objective's steepest cut, over that of the centre.

        It is vast if t was chosen where the objective is all but flat.
        """
        cuts, rows, proximal = self._state.cuts, self._state.rows, self._state.proximal
        norms = cuts.norm[: cuts.count][cuts.row[: cuts.count] < rows.first_constraint]
        size = np.linalg.norm(np.maximum(1.0, np.abs(rows.centre.x)) / proximal.scale)
        return float(proximal.t * norms.max(initial=0.0) / size)

    def _conclude(self) -> None:
        state, goal, certificate = self._state, self._state.goal, self._state.goal.certificate
        if not self._passes_audit(state.rows.multiplier):
            return
        review(goal, state.master)
        is_within = max(certificate.near, certificate.shortfall) <= goal.tolerance
        if is_within and goal.gap <= self.settings.tol and holds(state.rows, state.rows.centre):
            keep_proof(goal.proof, certificate, state.master)
            self._status = Status.OPTIMAL
        else:
            self._climb(is_audited=True)

    def _climb(self, is_audited: bool = False) -> None:
        """Progress has stopped: settle for a kept proof, take the next rung, or end `stalled`."""
        state, goal, rows = self._state, self._state.goal, self._state.rows
        distance = np.abs(rows.centre.x).max()
        if self._opening.is_done and distance > _FAR_AWAY * state.size_limit:
            self._status, self._message = (
                Status.STALLED,
                messages.falling(distance, self.model.sense),
            )
        elif self._has_earned_proof():
            if (
                is_audited or self._passes_audit(goal.proof.multiplier)
            ) and self._has_earned_proof():
                self._status = Status.OPTIMAL
        elif self._is_noisy():
            self._status, self._message = Status.STALLED, messages.noisy(goal.certificate.noise)
        elif goal.floor and goal.certificate.near <= _ERROR_MARGIN * state.error:
            self._flatten_aggregate()
            self._status, self._message = Status.STALLED, messages.inexact(state.error, goal.gap)
        elif self._rung + 1 < len(_LADDER) and self._opening.is_done:
            self._rung, self._retreats, state.rough = self._rung + 1, 0, 0
            state.patience.left = state.patience.steps
            goal.probed_from, goal.floor = math.inf, 0.0
            max_condition, goal.fineness = _LADDER[self._rung]
            begin_afresh(state, max_condition)
        else:
            self._status = Status.STALLED
            if goal.has_slope:
                self._message = messages.SLIGHT_SLOPE
            elif goal.floor:
                self._message = messages.inexact(state.error, goal.gap)
            elif state.failures:
                self._message = messages.OUT_OF_DOMAIN
            elif rows.best.excess:
                self._message = messages.NOTHING_FEASIBLE

    def _flatten_aggregate(self) -> None:
        """Lengthen the step, with no call, until the slope cancels and so gives a lower bound."""
        state = self._state
        for _ in range(_MOST_FLATTENINGS):
            if state.goal.lower_bound > -math.inf:
                break
            lengthen(state.proximal, _FLATTENING)
            state.master.work_limit = state.master.active.work + step.WORK_PER_CALL
            step.find_step(state)
            review(state.goal, state.master)

    def _has_earned_proof(self) -> bool:
        """Whether the kept proof has all that `optimal` promises, and nothing has refuted it.

        It serves when the goal's stricter tests are beyond the reach of rounding.
        """
        goal, rows, proof = self._state.goal, self._state.rows, self._state.goal.proof
        if not proof.is_valid or goal.has_slope or is_refuted(proof, rows, goal.tolerance):
            return False
        noise = max(goal.certificate.noise, proof.noise)
        proof.near, proof.noise = proof.near + noise - proof.noise, noise
        allowed = self.settings.tol * max(1.0, abs(proof.point.objective + rows.constant))
        return proof.near <= allowed and proof.shortfall <= min(
            allowed, KEPT_WITHIN * goal.tolerance
        )

    def _passes_audit(self, row_weights: Array) -> bool:
        # Kept cuts have been tested, and have tested this run's answers.
        if self.model.has_oracle and self._opening.is_done and not self._opening.kept:
            audit(self._sampler, row_weights)
        self._test_suspect()
        return self._status is None

    def _test_suspect(self) -> None:
        rows, row = self._state.rows, self._state.rows.suspect
        if row >= 0 and not is_suspect_convex(self._sampler):
            self._message = messages.not_convex(self._sampler.layout.describe(row), rows.noise[row])
            self._status = Status.NOT_CONVEX

    def _is_noisy(self) -> bool:
        goal = self._state.goal
        return goal.certificate.noise > _NOTICEABLE_NOISE * goal.tolerance
