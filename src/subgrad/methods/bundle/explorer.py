"""What a run knows of the model: its cuts, its metric, the centre and the best point."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import kernels
from subgrad.methods.bundle import tables as at
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.metric import DENSE_LIMIT, DenseMetric, DiagonalMetric
from subgrad.methods.bundle.options import BundleOptions
from subgrad.methods.bundle.penalty import Penalty
from subgrad.methods.bundle.rows import Rows
from subgrad.methods.bundle.sampler import NotFinite, Sampler
from subgrad.methods.engine import Settings
from subgrad.model.model import Model


class Point(NamedTuple):
    x: Array
    values: Array  # of the rows
    objective: float  # without its constant, which would round away small improvements
    fun: float
    violation: float  # the largest
    rank: tuple[float, float]  # feasible points by objective, then the others by violation


class Explorer:
    """Evaluates the trial in `cuts.points`, and keeps everything that is learned there."""

    centre: Point
    best: Point

    def __init__(self, model: Model, settings: Settings, options: BundleOptions) -> None:
        n = model.variable.size
        is_dense = n <= DENSE_LIMIT
        self.rows = rows = Rows(model, settings.executor, with_bounds=is_dense)
        self.capacity = options.capacity(rows, n)
        self.cuts = cuts = Cuts(rows, model.variable, self.capacity, is_dense)
        self.metric = DenseMetric(cuts) if is_dense else DiagonalMetric(cuts)
        self.sampler = Sampler(rows, cuts, self.metric)
        self.penalty = Penalty(rows, cuts, settings.tol) if rows.model_order.size else None

    def evaluate(self) -> Point:
        """The trial, whose affine rows are evaluated already."""
        objective, values = self.sampler.evaluate(), self.sampler.values
        violation, excess = self.penalty.measure(values) if self.penalty else (0.0, 0.0)
        x, fun = self.cuts.points[at.TRIAL].copy(), objective + self.rows.constant
        return Point(x, values.copy(), objective, fun, violation, (excess, objective))

    def visit(self, share: float) -> Point:
        """Go a share of the way to the trial, and evaluate and cut the model there."""
        sampler, penalty = self.sampler, self.penalty
        if kernels.settle_trial(self.cuts.points, share):
            sampler.evaluate_linear()
        trial = self.evaluate()
        if trial.rank < self.best.rank:
            self.best = trial
        sampler.cut_objective()
        if penalty:
            penalty.guess(sampler.cut_nonlinear(penalty.at_trial))
        return trial

    def accept(self, trial: Point) -> None:
        """Make the trial the centre."""
        self.sampler.compare(recentre=True)
        self.centre = trial
        self.metric.recentre()
        if self.penalty:
            self.penalty.recentre()

    def scout(self, move: Array) -> None:
        """Cut the model at the centre plus `move`, which is no candidate for the centre."""
        self.aim(move)
        with suppress(NotFinite):
            self.visit(1.0)
            self.sampler.compare(recentre=False)

    def aim(self, move: Array) -> None:
        """Put the trial at the centre plus `move`, or as near as the bounds allow."""
        points = self.cuts.points
        points[at.TRIAL] = np.clip(self.centre.x + move, points[at.FLOOR], points[at.CEILING])
        points[at.MOVE] = points[at.TRIAL] - self.centre.x
        self.sampler.evaluate_linear()
