"""A run of one of the four methods exactly as the paper has it."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.paper import loop
from subgrad.methods.paper.run import PaperRun
from subgrad.methods.paper.stepper import Evaluation, Stepper


class PublishedRun(PaperRun):
    """Its answer is the average of dual averaging, or the best iterate of SG and PDS."""

    violation_share = 0.1  # its multipliers lag, and so understate what a violation gains

    def __init__(
        self, stepper: Stepper, multipliers: Array, scale: float, target: float | None
    ) -> None:
        super().__init__(stepper, multipliers)
        x = stepper.evaluator.x
        stepper.rule.start(x, multipliers, scale)
        self._is_averaged = stepper.rule.averages
        unseen = Evaluation(x.copy(), np.full(1 + len(multipliers), np.nan))
        self.best = unseen if self._is_averaged else stepper.keep_best(target)
        self._latest, self._latest_step = unseen, -1
        self.next_check = np.inf
        if self.bound.is_provable:
            stepper.sum_cuts()
            self.next_check = self.interval()

    def advance(self, steps: int) -> int:
        code = self.stepper.run(steps)
        # The last iterate may be the best, or reach the target.
        return self.stepper.observe() if code == loop.CONTINUE and not self._is_averaged else code

    def check(self) -> list[Evaluation]:
        self.update_bound()
        self.next_check = self.stepper.steps + self.interval()
        if self.bound.value == -np.inf:
            return []
        return [self.current()] if self._is_averaged else [self.best, self.current()]

    def current(self) -> Evaluation:
        stepper = self.stepper
        if self._latest_step != stepper.steps:
            if self._is_averaged and stepper.steps:
                self._latest = stepper.evaluate(stepper.rule.average())
            else:
                self._latest = stepper.iterate()
            self._latest_step = stepper.steps
            if self._is_averaged and stepper.is_finite(self._latest.rows):
                self.best = self._latest
        return self._latest

    def newest(self) -> Evaluation:
        return self._latest
