"""MultiDSG and PDS on batches. Whatever is reported comes from a full pass at their average."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.methods.chain import solve_structured
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start, not_finite_at_start
from subgrad.methods.paper import loop
from subgrad.methods.paper.bound import Minorant
from subgrad.methods.paper.engine import NO_FEASIBILITY_CUTS, NOISY
from subgrad.methods.paper.run import PaperRun
from subgrad.methods.paper.scaling import Equilibration
from subgrad.methods.paper.stepper import Evaluation, Stepper
from subgrad.methods.sampled.batches import Batches, Mode
from subgrad.methods.sampled.passes import FullPass
from subgrad.methods.sampled.rule import DISTANCE, BatchRule
from subgrad.methods.status import Status
from subgrad.model.atoms.sums import sum_squares
from subgrad.model.graph import atoms_of, values_at
from subgrad.model.model import Model
from subgrad.model.substitution import substituted

_TURN_SECONDS = 0.05  # the driver gets a turn this often; the steps do not depend on it
# A full pass comes after so many on batches, and whenever their number has doubled. Under a budget
# it starts later, and leaves out one that would come shortly before the last.
_FIRST_CHECK, _FIRST_BUDGETED_CHECK, _LAST_CHECK_SHARE = 2, 10, 2 / 3
_FEW_ROWS = 32  # whose norms are found exactly
_MOST_FAILURES, _RETREAT = 40, 0.25  # steps that meet NaN or inf, and what each does to D
_DRIFT, _MOST_BOOST = 0.5, 16.0  # of the multipliers' move in the pass before; and of ρ
_RUNAWAY = 1e20  # times the first D
_ROUNDING = 1e-12  # of a sum over the samples
_PROBES = 2  # batches that test whether answers repeat


class Plan(NamedTuple):
    """What a run on batches is given."""

    passes: list[FullPass]
    steps: int  # in a pass
    seed: int
    is_lazy: bool  # MultiDSG's projection, not PDS's
    scale: float
    rho: float
    length: float  # the passes on batches after which it ends, if the budget allows so many


class OnBatches(Engine):
    """Its answer, and its sequence, is the best average that a full pass has seen."""

    takes_many_steps = True
    default_max_iter = 100_000

    def __init__(self, model: Model, start: Start, settings: Settings, plan: Plan) -> None:
        super().__init__(model, start, settings, plan)
        self._atoms = [Batches(each, plan.steps, plan.seed) for each in plan.passes]
        twin = substituted(model, {atom.full.atom: atom for atom in self._atoms})
        self.rule = BatchRule(twin, start.x, plan.steps, plan.scale, plan.is_lazy)
        self._stepper = stepper = Stepper(twin, self.rule, start.x, None)
        given = np.zeros(len(stepper.order) - 1) if start.multipliers is None else start.multipliers
        self.rule.multipliers[:] = given = given[stepper.order[1:] - 1]
        self._run, self._scaling = PaperRun(stepper, given), _RowScaling(stepper)
        self._slope_squares = np.zeros(len(start.x))  # of the objective, in the first pass
        self._multipliers, self._drift, self._boost = given, np.zeros(len(given)), 1.0
        self._most_distance = _RUNAWAY * self.rule.state[DISTANCE]
        self._is_budgeted = math.isfinite(plan.passes[0].most)
        self._next_check = _FIRST_BUDGETED_CHECK if self._is_budgeted else _FIRST_CHECK
        self._next_scaling = self._failures = self._full_passes = 0
        self._best: Evaluation | None = None
        self._checked_at, self._chunk = -1, 1
        self._is_repeatable: bool | None = None

    @property
    def multipliers(self) -> Array:
        return self._stepper.in_model_order(np.append(1.0, self._run.duals().multipliers))[1:]

    def advance(self, steps: int) -> Status | None:
        stop, deadline, status = self.nit + steps, perf_counter() + _TURN_SECONDS, None
        while status is None and self.nit < stop and (began := perf_counter()) < deadline:
            ticks, per_pass = self._atoms[0].ticks, self.options.steps
            if (left := self._steps_left()) <= 0:
                return Status.ITERATION_LIMIT
            if ticks >= self._next_check * per_pass:
                self._next_check *= 2
                if ticks <= _LAST_CHECK_SHARE * (ticks + left) and left > per_pass:
                    return self._check()
            if not (ticks or self._begin()):
                return Status.NUMERICAL_ERROR
            if ticks and ticks >= self._next_scaling:
                self._rescale(ticks)
            status = self._step(min(stop - self.nit, left, self._next_scaling - ticks, self._chunk))
            is_quick = perf_counter() - began < _TURN_SECONDS / 4
            self._chunk = min(2 * self._chunk, per_pass) if is_quick else max(1, self._chunk // 2)
        return status

    def snapshot(self) -> Snapshot:
        if (best := self._best) is None:
            return Snapshot(self.rule.mean, np.nan, np.nan, is_estimate=True)
        infeasibility, run = self._stepper.infeasibility(best.rows), self._run
        return Snapshot(best.x, float(best.rows[0]), infeasibility, run.gap(best), run.bound.value)

    def finish(self) -> Status | None:
        """The last full pass, unless it has been made."""
        return None if self._checked_at == self.nit else self._check()

    def outcome(self) -> Outcome:
        # After an oracle's failure, or a second Ctrl-C, there may be no pass to be had.
        with suppress(OracleError, KeyboardInterrupt):
            self.finish()
        stepper, run = self._stepper, self._run
        best = self._best or Evaluation(self.rule.mean, np.full(len(stepper.order), np.nan))
        duals = run.duals()
        return Outcome(
            x=best.x.copy(),
            multipliers=self.multipliers,
            rows=stepper.in_model_order(best.rows),
            gap=run.gap(best),
            lower_bound=run.bound.value,
            message=NOISY if self._is_repeatable is False else "",
            arrays=duals.arrays,
        )

    def _steps_left(self) -> int:
        plan = self.options
        passes = min(plan.length, plan.passes[0].most - self._full_passes - 1, 2**40)
        reserved = _PROBES * (self._is_budgeted and self._may_claim)
        return int(passes * plan.steps) - reserved - self._atoms[0].ticks

    @property
    def _may_claim(self) -> bool:
        return self._run.bound.is_provable or self.settings.target is not None

    def _step(self, steps: int) -> Status | None:
        stepper, rule = self._stepper, self.rule
        try:
            code = stepper.run(steps)
        finally:
            self.nit, self.nfev = stepper.steps, self._full_passes + self._atoms[0].ticks
        if code == loop.NOT_FINITE:
            if not self._can_go_on(stepper.evaluator.rows):
                return Status.NUMERICAL_ERROR
            # The step was too long. By convexity the average is finite, if the points in it were.
            self._failures += 1
            rule.state[DISTANCE] *= _RETREAT
            if self._failures > _MOST_FAILURES // 2 and self._best is not None:
                rule.mean[:] = self._best.x
            stepper.evaluator.x[:] = rule.z[:] = rule.mean
        is_lost = self._failures > _MOST_FAILURES or not rule.state[DISTANCE] < self._most_distance
        return Status.NUMERICAL_ERROR if is_lost else None

    def _can_go_on(self, rows: Array) -> bool:
        """After rows that are not finite. If not, and no other method is to follow, say why."""
        oracle = self._stepper.excluding_oracle
        if (self.nit and oracle is None) or self.options.length < math.inf:
            return bool(self.nit) and oracle is None
        if oracle is not None:
            raise OracleError(NO_FEASIBILITY_CUTS.format(oracle))
        raise not_finite_at_start(self.model, self._stepper.in_model_order(rows))

    def _begin(self) -> bool:
        """Take the first batch, set the scales from it, and leave it for the first step."""
        stepper = self._stepper
        if stepper.observe() == loop.NOT_FINITE:
            return self._can_go_on(stepper.evaluator.rows)
        self.rule.shorten_first_step(stepper.evaluator.rows[0], self._objective_slope())
        self._rescale(0)
        with self._in_mode(Mode.FROZEN):
            stepper.evaluate(stepper.evaluator.x)
            stepper.observe()
        return True

    def _rescale(self, ticks: int) -> None:
        """At steps 0, 1, 2, 4 and so on, and after each pass: scale the rows, and set ρ."""
        stepper, rule, scaling, per_pass = (
            self._stepper,
            self.rule,
            self._scaling,
            self.options.steps,
        )
        self._next_scaling = min(max(2 * ticks, 1), per_pass * (ticks // per_pass + 1))
        np.clip(rule.z, stepper.lower, stepper.upper, out=rule.z)
        if not len(scaling.rows):
            return
        h, root = np.sqrt(rule.squares), math.sqrt(len(rule.z))
        with self._in_mode(Mode.FROZEN), np.errstate(all="ignore"):
            point = stepper.evaluate(stepper.evaluator.x)
            if not stepper.is_finite(point.rows):
                return
            if ticks <= per_pass:  # later estimates have lost their noise, and may be near 0
                change = np.nan_to_num(self._objective_slope() ** 2 - self._slope_squares)
                self._slope_squares += change / 2 if ticks else change
            scaling.columns = 1 / np.sqrt(np.where(h > 0, h / h.mean(), 1.0))
            multipliers = rule.multipliers * scaling.rows
            scaling.update_rows(point, rule.state[DISTANCE] * root)
        rule.multipliers[:] = multipliers / scaling.rows
        stepper.scale_rows(scaling.rows)
        size = math.sqrt(self._slope_squares @ scaling.columns**2) / root or 1.0
        outside = float(np.linalg.norm(scaling.rows * stepper.violations(point.rows))) / root
        if ticks and not ticks % per_pass:
            self._adapt(multipliers)
        rule.pull(self._boost * self.options.rho * size, 0.0 if ticks else outside)

    def _adapt(self, multipliers: Array) -> None:
        """After a pass: raise ρ if the multipliers still drift, and lower it if they swing."""
        earlier, move = self._drift, multipliers - self._multipliers
        self._drift, self._multipliers = move, multipliers
        move, earlier = move / self._scaling.rows, earlier / self._scaling.rows
        if move @ earlier > _DRIFT * (earlier @ earlier):
            self._boost = min(2 * self._boost, _MOST_BOOST)
        elif move @ earlier < 0:
            self._boost = max(self._boost / 2, 1.0)

    def _objective_slope(self) -> Array:
        return self._stepper.subgradient(np.append(1.0, np.zeros(len(self._scaling.rows))))

    def _check(self) -> Status | None:
        """A full pass at the average, which gives its rows and a cut of the Lagrangian."""
        stepper, run = self._stepper, self._run
        x = self._on_linear_rows(self.rule.mean)
        if self._is_repeatable is None and self._may_claim and self._steps_left() >= 0:
            with self._in_mode(Mode.PROBE):
                self._is_repeatable = stepper.repeats(stepper.evaluate(x), self.settings.tol)
        self._full_passes, self.nfev = self._full_passes + 1, self.nfev + 1
        weights = np.append(1.0, run.duals().multipliers)
        with self._in_mode(Mode.FULL):
            point = stepper.evaluate(x)
        self._checked_at = self.nit
        if not stepper.is_finite(point.rows):
            return None if self._can_go_on(point.rows) else Status.NUMERICAL_ERROR
        if run.bound.is_provable and self._is_repeatable:
            with self._in_mode(Mode.FULL):
                if any(answer.cuts for answer in stepper.evaluator.answers.values()):
                    stepper.evaluator.replay(0)
            rows, slope = stepper.evaluator.rows, stepper.subgradient(weights)
            value = weights @ rows - _ROUNDING * np.abs(weights) @ np.abs(rows)
            run.bound.add(Minorant(point.x, value, slope, _ROUNDING * np.abs(slope)))
        if self._best is None or self._merit(point, weights) < self._merit(self._best, weights):
            self._best = point
        holds = self.model.holds(stepper.in_model_order(self._best.rows), self.settings.tol)
        if holds and run.gap(self._best) <= self.settings.tol:
            return Status.OPTIMAL
        target = self.settings.target
        is_met = target is not None and self._best.rows[0] <= target and self._is_repeatable
        return Status.TARGET_REACHED if holds and is_met else None

    def _merit(self, point: Evaluation, weights: Array) -> float:
        """An exact penalty function."""
        return point.rows[0] + 2 * np.abs(weights[1:]) @ self._stepper.violations(point.rows)

    def _on_linear_rows(self, x: Array) -> Array:
        """The nearest point that meets them, in the steps' metric."""
        model, tol = self.model, self.settings.tol
        rows = [each for each in model.constraints if not atoms_of([each.expression])]
        values = values_at([each.expression for each in rows], x)
        if all((each.violation(v) <= tol / 10).all() for each, v in zip(rows, values, strict=True)):
            return x
        metric = 1 / (self._scaling.columns * self.rule.state[DISTANCE])
        nearest = Model(sum_squares(metric * (model.variable - x)), rows)
        status, found = solve_structured(nearest, Settings(min(tol / 10, 1e-8)))
        return found.x if status is Status.OPTIMAL else x

    @contextmanager
    def _in_mode(self, mode: Mode) -> Iterator[None]:
        try:
            for atom in self._atoms:
                atom.mode = mode
            yield
        finally:
            for atom in self._atoms:
                atom.mode = Mode.STEP


class _RowScaling(Equilibration):
    def _squared_slopes(self, point: Evaluation, length: float) -> Array:
        if len(self.rows) > _FEW_ROWS:
            return super()._squared_slopes(point, length)
        slopes = (self.columns * self._transposed(row) for row in np.eye(len(self.rows)))
        return np.nan_to_num([slope @ slope for slope in slopes], posinf=0.0)
