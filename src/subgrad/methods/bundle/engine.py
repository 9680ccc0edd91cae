"""The loop's Python side: it calls the oracles, and answers the events of the compiled steps.

When progress stops with no proof, the run climbs a ladder: the compiled master problem in place of
the exact one, finer steps, a tamer metric, and then the plain method, whose convergence needs no
heuristic. Only after that does it end `stalled`.
"""

import math
from dataclasses import replace
from time import perf_counter

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.methods.bundle import loop
from subgrad.methods.bundle.choice import first_master, next_master
from subgrad.methods.bundle.conflict import Combination, Conflict
from subgrad.methods.bundle.learned import learned_by
from subgrad.methods.bundle.masters.compiled import LONGEST_REACH, CompiledMaster, CuttingMaster
from subgrad.methods.bundle.masters.interface import Master
from subgrad.methods.bundle.metrics.base import LARGEST_DENSE
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.restoration import violation_model
from subgrad.methods.bundle.schedule import Schedule
from subgrad.methods.bundle.start import Opening
from subgrad.methods.bundle.stopping import LEAST_SLACK
from subgrad.methods.bundle.verdict import Verdict
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model

# At each rung: the bound on the metric's condition, and the tolerances that a step must predict.
_LADDER = ((1e5, 1.0), (1e5, 1e-3), (1e2, 1.0), (1.0, 1.0))
_REAL_PROGRESS, _MOST_WAITS = 1e3, 8  # in tolerances; in periods of patience
_MOST_RETREATS = 5  # when a master problem fails, at one centre and rung
_SHORT_REACH = 1e-6  # of the centre's size: a shorter step cannot be what troubles the master
_SCOUTING_SHARE = 0.2  # of the step; cuts near the centre deepen a conflict the most
_MOST_SCOUTING = 10  # calls, after which the least violation is sought instead
_SLACK_GROWTH, _MOST_SLACK = 30.0, 0.5  # of tol: how a slight conflict of cuts is overlooked
_TURN_SECONDS = 0.05  # the driver gets a turn this often; the steps do not depend on it


class Bundle(Engine):
    """One run. A step is one evaluation of the model.

    `schedule` and `verdict` are those of the master problem that is now at work.
    """

    Options = BundleOptions
    default_max_iter = 20_000
    takes_many_steps = True
    _event: int  # why the loop last returned

    def __init__(
        self,
        model: Model,
        start: Start,
        settings: Settings,
        options: BundleOptions,
        first: type[Master] | None = None,
    ) -> None:
        super().__init__(model, start, settings, options)
        self._start, self._earlier_steps, self._earlier_calls = start, 0, 0
        self._tried: set[type] = set()
        self._restoration: Bundle | None = None
        self._scouted = 0  # calls made to settle a conflict of cuts
        self._use(*self._opened(first or first_master(model, options), start))

    def snapshot(self) -> Snapshot:
        if not self.nfev:
            self._opening.evaluate()
            self.nfev = 1
        rows, gap = self._state.rows, self._state.goal.gap
        bound = self.verdict.lower_bound(is_shown=self.settings.has_callback)
        fun = rows.centre.objective + rows.constant
        if fun <= self._state.target and rows.centre.violation <= rows.tol:
            fun = self.verdict.confirmed(fun)
        return Snapshot(rows.centre.x, fun, rows.centre.violation, gap, bound)

    def advance(self, steps: int) -> Status | None:
        if self._restoration:
            self._restore(self._restoration, steps)
            return None
        last, deadline = self.nit + steps, perf_counter() + _TURN_SECONDS
        try:
            while self.verdict.status is None:
                left = last - self._earlier_steps - self._state.steps
                if self._event != loop.EVALUATE:
                    self._event = self._answer(self._event)
                elif left > 0 and perf_counter() < deadline:
                    self._event = self._evaluate(left)
                else:
                    break
                if self._event == loop.RESUME:
                    break
        finally:
            self._count()
        return self.verdict.status

    def outcome(self) -> Outcome:
        outcome, rows = self.verdict.outcome(), self._state.rows
        if self.verdict.status is None and outcome.cuts is not None:
            point = rows.centre if rows.best.excess == math.inf else rows.best
            outcome.cuts.learned = learned_by(self._state, point)
        return outcome

    def _opened(self, kind: type[Master], start: Start) -> tuple[Schedule, Opening]:
        self._tried.add(kind)
        schedule = Schedule(self.model, start.x, self.settings, self.options, kind)
        return schedule, Opening(schedule, self.model, start, _LADDER[0][0])

    def _use(self, schedule: Schedule, opening: Opening) -> None:
        self.schedule, self._opening, self._state = schedule, opening, schedule.state
        self.verdict = Verdict(self.model, schedule, opening, self._start.cuts is not None)
        self._event = loop.RESUME
        self._chunk = 1  # steps in one call of the compiled loop
        self._rung = self._retreats = self._retreated_at = self._waits = 0
        self._climbed_at = -math.inf  # the objective then

    def _restore(self, inner: "Bundle", steps: int) -> None:
        """Go on with the least violation, until that is known or is none."""
        before = inner.nit, inner.nfev
        try:
            inner.snapshot()
            is_over = inner.advance(steps) is not None or inner.snapshot().fun <= 0.0
        finally:
            self._earlier_steps += inner.nit - before[0]
            self._earlier_calls += inner.nfev - before[1]
            self._count()
        if is_over:
            self._restoration = None
            self._swap(type(self.schedule.master), inner.verdict)
            self._count()

    def _count(self) -> None:
        self.nit = self._earlier_steps + self._state.steps
        self.nfev = self._earlier_calls + self._state.cuts.now

    def _swap(self, kind: type[Master], source: Verdict | None = None) -> None:
        """Go on with another master problem, from the best point and with all the cuts."""
        state, start = self._state, self._start
        if self._opening.is_done:
            found = (source or self.verdict).outcome(is_final=False)
            start = replace(start, x=found.x, memory=found.memory, cuts=found.cuts, is_default=True)
        schedule, opening = self._opened(kind, replace(start, x=start.x.copy()))
        opening.is_swap = True
        accuracy = schedule.evaluator.accuracy
        accuracy |= {
            a: each for a, each in self.schedule.evaluator.accuracy.items() if a in accuracy
        }
        opening.evaluate()
        schedule.state.goal.lower_bound = self.verdict.lower_bound()
        schedule.state.goal.spread = state.goal.spread
        schedule.state.size_limit = state.size_limit or schedule.state.size_limit
        self._earlier_steps += state.steps + 1
        self._earlier_calls += state.cuts.now
        self._use(schedule, opening)

    def _evaluate(self, steps: int) -> int:
        state = self._state
        if not self._opening.is_done:
            state.steps += 1
            self._opening.evaluate()
            return loop.RESUME
        if not self.schedule.evaluator.is_compiled:
            return self.schedule.step()
        first, began = state.steps, perf_counter()
        event = loop.run(state, first + min(steps, self._chunk))
        rate = (state.steps - first) / max(perf_counter() - began, 1e-9)
        self._chunk = max(1, min(4 * self._chunk, int(_TURN_SECONDS * rate)))
        return event

    def _answer(self, event: int) -> int:
        """Do what the event asks, and return the next."""
        state, schedule, verdict = self._state, self.schedule, self.verdict
        if event == loop.SOLVE:
            schedule.recovery.make_room()
            event = schedule.master.solve()
        if event == loop.CROWDED:
            schedule.recovery.make_room()
        elif event in (loop.RAY, loop.INFEASIBLE_STEP):
            return self._resolve_conflict(event)
        elif event == loop.OVERFLOW:
            self._retreat()
        elif event in (loop.CONVERGED, loop.STUCK, loop.FAILED):
            self._climb(event)
        elif event == loop.BOUND:
            proven = schedule.master.raise_bound()
            state.bounded_at, state.is_probing_bounded = state.cuts.now, state.goal.is_probing
            if proven:
                verdict.meet_bound(*proven)
        elif event == loop.REVIEW:
            if kind := next_master(schedule.master, self.options, self._tried):
                self._swap(kind)
        elif event == loop.SUSPECT:
            verdict.test_suspect()
        elif event == loop.NOT_FINITE and schedule.master.is_exact:
            self._swap(CompiledMaster)
        elif event == loop.NOT_FINITE:
            verdict.leave_domain()
        elif event == loop.ORACLE_FAILED:
            try:
                schedule.evaluator.raise_oracle_failure(state.failed_instruction)
            except OracleError as error:
                if not isinstance(error.__cause__, OverflowError):
                    raise
            return loop.go_on(state, loop.judge(state, False))
        if verdict.status is not None or verdict is not self.verdict:
            return loop.RESUME
        return loop.propose(state) if self._opening.is_done else self._opening.project()

    def _resolve_conflict(self, event: int) -> int:
        """End if the cuts prove that no point is feasible; else look afar, or overlook more."""
        state, solution, tol = self._state, self._state.solution, self.settings.tol
        master = self.schedule.master
        if not isinstance(master, CompiledMaster):  # the structured engines have proven it
            self.verdict.test_conflict(Conflict.of_aggregate(solution.aggregate))
            return loop.RESUME
        solver = state.cutter.master
        columns = solver.active.column[: solver.active.size]
        weights: Array = state.cuts.multiplier[columns]
        weights = solver.direction[: len(columns)] if event == loop.RAY else weights
        combination = Combination.of_active(state.cuts, columns, weights)
        if not (conflict := combination.conflict()):
            combination = combination.refined()
            conflict = combination.conflict()
        is_slack_spent = solution.slack >= _MOST_SLACK * tol
        if conflict and (conflict.margin > tol or is_slack_spent):
            self.verdict.test_conflict(conflict, combination)
            if self.verdict.status is not None:
                return loop.RESUME
        master.forget_multipliers()
        reach = master.steepest_step() if self._opening.is_done else 1.0
        is_short, is_vast = reach <= _SHORT_REACH, reach > LONGEST_REACH
        lead = None if is_vast else combination.lead(tol)
        if lead is None and is_slack_spent and is_short and np.isfinite(solution.step).all():
            lead = _SCOUTING_SHARE * solution.step  # only new cuts can make this conflict a proof
        self._scouted += lead is not None and self._opening.is_done and state.rows.best.excess > 0
        if self._scouted == _MOST_SCOUTING and (model := violation_model(self.model)):
            settings, start = replace(self.settings, target=0.0), Start(state.rows.best.x.copy())
            self._restoration = Bundle(model, start, settings, self.options, CuttingMaster)
            self._scouted += 1
            return loop.RESUME
        if lead is not None:
            self.schedule.recovery.make_room()
            self.schedule.aim(lead)
            state.is_scouting = self._opening.is_done
            return loop.EVALUATE
        if is_slack_spent or is_vast:
            self._retreat()
        else:
            slack = min(_SLACK_GROWTH * max(solution.slack, LEAST_SLACK * tol), _MOST_SLACK * tol)
            solution.slack = solution.least_slack = slack
        return loop.RESUME

    def _retreat(self) -> None:
        """Rounding has defeated the compiled master problem."""
        state, master = self._state, self.schedule.master
        assert isinstance(master, CompiledMaster)
        self._retreats = self._retreats + 1 if self._retreated_at == state.steps else 1
        self._retreated_at = state.steps
        if self._retreats > _MOST_RETREATS:
            self._climb(loop.STUCK)
        else:
            master.retreat()

    def _climb(self, event: int) -> None:
        """End the run if there is a verdict; else take the next rung."""
        state, goal, master = self._state, self._state.goal, self.schedule.master
        # The exact master's probes are too rough to rule out a slight slope, if another can.
        is_in_doubt = master.leaves_slope() and len(state.rows.move) <= LARGEST_DENSE
        if event == loop.CONVERGED and not is_in_doubt:
            self.verdict.conclude()
        else:
            goal.has_slope |= master.leaves_slope()
            self.verdict.settle()
        if self.verdict.status is not None:
            return
        fun = state.rows.centre.objective
        if fun < self._climbed_at - _REAL_PROGRESS * goal.tolerance:
            self._rung = 0  # each kind of step deserves another turn from here
        self._climbed_at = fun
        is_learning = goal.has_slope and len(state.proximal.metric.basis) and not self._rung
        if master.is_exact:
            self._swap(CompiledMaster)
        elif is_learning and self._waits < _MOST_WAITS and state.patience.left < 0:
            # Null steps are dilating the metric towards the slope, and a new rung would undo that.
            self._waits, state.patience.left = self._waits + 1, state.patience.steps
        elif self._rung + 1 < len(_LADDER) and self._opening.is_done:
            self._rung, self._retreats, state.rough = self._rung + 1, 0, 0
            state.patience.left = state.patience.steps
            goal.probed_from, goal.floor = math.inf, 0.0
            max_condition, goal.fineness = _LADDER[self._rung]
            state.proximal.metric.may_be_smooth = False
            master.restart(max_condition)
        else:
            self.verdict.give_up()
