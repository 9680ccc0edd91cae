"""The paper's steps on an equilibrated problem, in epochs that restart from their averages.

This is ours, not the paper's. An epoch starts at the last one's averages of x and of the rows'
weights, in which step t of T counts t·(T + 1 − t)·STEP. It takes its variables and rows from
`scaling`, and its step length and primal weight from `step_size`. Its steps are the method's own
but for three things:

- they begin at k = 2T for an epoch of T steps, where the method's step lengths fall slowly;
- F is max(f, −λ/(ρs)), not max(f, 0), so that a multiplier can fall as well as rise. For s = 2 this
  makes L the augmented Lagrangian (Rockafellar 1973). SingleDSG keeps max(f̄, 0), and starts each
  epoch at twice the sum of the multipliers, which makes it an exact penalty;
- entries of the subgradient that point out of the bounds are dropped.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from subgrad.arrays import Array
from subgrad.methods.paper import loop, slots
from subgrad.methods.paper.run import PaperRun
from subgrad.methods.paper.scaling import Equilibration
from subgrad.methods.paper.step_size import Extent, Movement, StepSize
from subgrad.methods.paper.stepper import Averages, Duals, Evaluation, Stepper

_FIRST_K = 2  # times the epoch's length
_EXACT_PENALTY = 2.0  # times the multipliers; a penalty is exact above 1
_MOST_FAILURES = 40  # epochs in a row that reach a point where a function is not finite


class _Epoch(NamedTuple):
    averages: Averages
    start: Evaluation
    start_multipliers: Array


class RestartedRun(PaperRun):
    """Its answer, and its sequence, is the best of the epochs' averages under an exact penalty."""

    def __init__(self, stepper: Stepper, multipliers: Array, scale: float) -> None:
        super().__init__(stepper, multipliers)
        stepper.sum_cuts()
        stepper.scalars[slots.IS_SIGNED] = stepper.rule.weighs_each_row
        self.next_check = self.interval()
        self._x0, self._first_scale = stepper.evaluator.x.copy(), scale
        self._scaling = Equilibration(stepper)
        self._step_size: StepSize | None = None  # until the first step
        # Where this epoch began, and the best such point with the multipliers that it had.
        self._centre = Evaluation(self._x0, np.full(1 + len(multipliers), np.nan))
        self._duals = self._start_duals
        self._incumbent, self._incumbent_multipliers = self._centre, multipliers
        self.best, self._best_step = self._centre, -1
        self._first_step = 0  # of this epoch
        self._failures = 0
        self._last_move = np.zeros(len(self._x0))
        self._is_over = False  # whether the next step starts an epoch
        self._whole_epoch: _Epoch | None = None  # the last one, unless it was cut short

    def advance(self, steps: int) -> int:
        stepper = self.stepper
        if self._step_size is None:
            self._start_epoch(self._first_step_size())
        elif self._is_over:
            if self._whole_epoch is None:
                self._step_size.shorten()
            else:
                self._adapt(self._step_size, self._whole_epoch)
            self._start_epoch(self._step_size)
        code = stepper.run(steps)
        if code != loop.NOT_FINITE:
            return code
        # The last step was too long, if there was one. By convexity the average is finite.
        self._failures += 1
        can_go_on = self._failures <= _MOST_FAILURES and self._end_epoch(is_whole=False)
        return loop.CONTINUE if can_go_on else code

    def check(self) -> list[Evaluation]:
        self._end_epoch(is_whole=True)
        return [self._incumbent, self._centre]

    def current(self) -> Evaluation:
        stepper = self.stepper
        if self._best_step < 0:
            self.best = self._incumbent = self._centre = stepper.evaluate(self._x0)
        elif self._best_step != stepper.steps:
            self.best = self._incumbent
            # The epoch's average so far never becomes the incumbent, so looking changes nothing.
            is_half_done = 2 * stepper.steps >= self._first_step + self.next_check
            if (is_half_done or not self._first_step) and (averages := stepper.averages()):
                point = stepper.evaluate(averages.x)
                if self._beats_incumbent(point, super().duals().multipliers):
                    self.best = point
        self._best_step = stepper.steps
        return self.best

    def newest(self) -> Evaluation:
        return self._centre

    def duals(self) -> Duals:
        """Those of the last whole epoch, since the average of a few steps is noise."""
        return super().duals() if self._duals is self._start_duals else self._duals

    def _first_step_size(self) -> StepSize:
        self.stepper.evaluate(self._x0)
        gradient = self.stepper.subgradient(np.append(1.0, np.zeros(len(self._scaling.rows))))
        with np.errstate(over="ignore"):
            slope = norm(gradient)
        self._scaling.update_rows(self._centre, self._first_scale)
        self._step_size = StepSize(self._first_scale, float(np.nan_to_num(slope)), self._extent())
        return self._step_size

    def _start_epoch(self, step_size: StepSize) -> None:
        stepper, scaling, weight = self.stepper, self._scaling, step_size.primal_weight
        steps = self.interval()
        self._first_step, self.next_check = stepper.steps, stepper.steps + steps
        self._is_over, self._whole_epoch = False, None
        row_scale = scaling.rows * np.sqrt(weight)
        multipliers = self._duals.multipliers / row_scale
        if not stepper.rule.weighs_each_row:
            multipliers *= _EXACT_PENALTY
        length = step_size.scale * np.sqrt(weight / steps)
        if not stepper.steps:
            stepper.scalars[slots.PENALTY_UNIT] = length
        stepper.restart(self._centre.x, scaling.columns**2 / weight, row_scale)
        first_k = _FIRST_K * steps
        stepper.rule.start(self._centre.x, multipliers, length, first_k)
        stepper.scalars[[slots.FIRST_K, slots.END_K]] = first_k, first_k + steps + 1

    def _end_epoch(self, is_whole: bool) -> bool:
        """Move to the epoch's averages. False, with no move, if it has no finite ones."""
        stepper = self.stepper
        averages, duals = stepper.averages(), stepper.duals()
        self.next_check = stepper.steps + self.interval()
        self._is_over, self._whole_epoch = True, None
        if averages is None or duals is None:
            return False
        self.bound.add(averages.cut)
        point = stepper.evaluate(averages.x)
        if not (stepper.is_finite(point.rows) and np.isfinite(duals.multipliers).all()):
            return False
        if is_whole:
            self._whole_epoch = _Epoch(averages, self._centre, self._duals.multipliers)
            self._duals, self._failures = duals, 0
        self._centre = point
        if self._beats_incumbent(point, duals.multipliers):
            self._incumbent, self._incumbent_multipliers = point, self._duals.multipliers
        self.best, self._best_step = self._incumbent, stepper.steps
        return True

    def _adapt(self, step_size: StepSize, epoch: _Epoch) -> None:
        """Equilibrate again, and adapt the steps to what the epoch did."""
        scaling, centre, averages = self._scaling, self._centre, epoch.averages
        multipliers = self._duals.multipliers
        is_worse = self._merit(centre, multipliers) > self._merit(epoch.start, multipliers)
        before = norm(scaling.columns * averages.slope_size)
        scaling.update_columns(averages, self.stepper.steps - self._first_step)
        scaling.update_rows(centre, step_size.probe_length)
        rescaled = norm(scaling.columns * averages.slope_size) / before if before else 1.0
        last, self._last_move = self._last_move / scaling.columns, centre.x - epoch.start.x
        move = self._last_move / scaling.columns
        moved = Movement(
            primal=float(norm(move)),
            dual=float(norm((multipliers - epoch.start_multipliers) / scaling.rows)),
            gradient=float(averages.gradient_norm * np.sqrt(step_size.primal_weight) * rescaled),
            cosine=float(move @ last / (norm(move) * norm(last) or 1.0)),
            is_worse=is_worse,
        )
        step_size.update(moved, self._extent(), self.interval(), len(move))
        # A penalty of any power is then as stiff as the quadratic one, at the usual excess.
        self.stepper.scalars[slots.PENALTY_UNIT] = averages.excess_norm or 1.0

    def _extent(self) -> Extent:
        stepper, columns, (x, rows) = self.stepper, self._scaling.columns, self._centre
        return Extent(
            least=float(norm(self._scaling.rows * stepper.violations(rows))),
            most=float(norm((stepper.upper - stepper.lower) / columns)),
            size=float(max(norm(x / columns), norm((x - self._x0) / columns))),
        )

    def _merit(self, point: Evaluation, *multipliers: Array) -> float:
        """f₀ + 2‖λ‖‖v‖ + ω‖v‖²/2 for the scaled violation v, with the largest of these λ."""
        rows = self._scaling.rows
        price = _EXACT_PENALTY * max(float(norm(each / rows)) for each in multipliers)
        weight = self._step_size.primal_weight if self._step_size else 0.0
        violation = float(norm(rows * self.stepper.violations(point.rows)))
        return float(point.rows[0]) + (price + weight * violation / 2) * violation

    def _beats_incumbent(self, point: Evaluation, multipliers: Array) -> bool:
        both = multipliers, self._incumbent_multipliers
        return self._merit(point, *both) < self._merit(self._incumbent, *both)
