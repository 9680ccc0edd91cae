"""The active-set master problem's Python side: how it starts, and what follows when it fails."""

import math

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.bundle import loop
from subgrad.methods.bundle.bounds import LinearBounds
from subgrad.methods.bundle.cuts import Cuts
from subgrad.methods.bundle.layout import RowLayout
from subgrad.methods.bundle.masters import active_set
from subgrad.methods.bundle.masters.interface import Master, Proven
from subgrad.methods.bundle.metrics.base import DENSE_LIMIT, LARGEST_DENSE, Metric
from subgrad.methods.bundle.metrics.diagonal import fix_scales, guess_scales
from subgrad.methods.bundle.proximal import lengthen
from subgrad.methods.bundle.stopping import review
from subgrad.methods.engine import Settings
from subgrad.model.model import Model

LONGEST_REACH = 1e10  # times the centre's size: a longer step cannot be cancelled accurately
_RETREAT = 0.01  # of t, when rounding defeats the master problem
_MOST_SLOPES = 300  # of the first cuts, that the first scales are taken from
_MOVE_SHARE = 0.3  # of the start's size, for the first step
_DECREASE_SHARE = 0.1  # or else of the objective, from a start at 0
_CUTS_PER_PAIR = 4  # so `max_cuts` caps the secant metric's memory too
_FLATTENING, _MOST_FLATTENINGS = 1e3, 4


class CompiledMaster(Master):
    is_exact, holds_separable = False, True

    def __init__(self, model: Model, layout: RowLayout, settings: Settings) -> None:
        super().__init__(model, layout, settings)
        self.open_variables = model.variable.size - int(np.count_nonzero(layout.separable.weight))

    def metric(self, cuts: Cuts) -> Metric:
        return Metric(
            cuts.rows.move,
            cuts.slope,
            self.layout.is_dense,
            cuts.capacity // _CUTS_PER_PAIR * (len(cuts.slope) > DENSE_LIMIT),
        )

    def attach(self, state: loop.State) -> None:
        self.state, state.cutter.master = state, active_set.ActiveSetMaster(state.solution)
        if len(state.proximal.metric.probe) or self.layout.linear_rows_count:
            state.review_due = 0
        self._bounds, self._shown = (
            LinearBounds(state, self.layout, each) for each in (False, True)
        )

    def begin(self) -> None:
        cuts, rows, metric = self.state.cuts, self.state.rows, self.state.proximal.metric
        slopes = np.abs(cuts.slopes(np.arange(min(cuts.count, _MOST_SLOPES))))
        slope = slopes[cuts.row[: len(slopes)] < rows.first_constraint].sum(axis=0)
        guess_scales(metric, slope if slope.any() else slopes.sum(axis=0), abs(rows.centre.x))
        cuts.norm[: len(slopes)] = np.linalg.norm(slopes * metric.scale, axis=1)

    def measure_by(self, widths: Array) -> None:
        cuts, metric = self.state.cuts, self.state.proximal.metric
        if not len(metric.basis):
            fix_scales(metric, widths)
            cuts.norm[: cuts.count] = np.sqrt(cuts.sparse_slopes() ** 2 @ metric.scale**2)

    def restart(self, max_condition: float) -> None:
        """The step is as long as the last that mattered."""
        state, centre = self.state, self.state.rows.centre
        state.proximal.metric.reset(max_condition)
        active_set.restart(state.cutter.master, len(centre.terms))
        square = active_set.objective_norm(state.cutter.master) ** 2
        slope = state.rows.separable.slope(centre.x, state.solution.aggregate.slope)
        length = float(np.sqrt(slope @ slope))
        decrease = (
            state.reach * length
            or _MOVE_SHARE * float(np.abs(slope) @ np.abs(centre.x))
            or _DECREASE_SHARE * abs(centre.objective)
            or length
        )
        state.proximal.start(decrease / square if square else 1.0)

    def raise_bound(self) -> Proven | None:
        state, goal, rows, bounds = self.state, self.state.goal, self.state.rows, self._bounds
        fun = rows.centre.objective + rows.constant
        is_near = fun - max(bounds.best, goal.lower_bound) <= goal.tolerance
        is_first_probe = goal.is_probing and not state.is_probing_bounded
        is_wanted = bounds.is_early or (bounds.is_late and goal.is_probing)
        has_proven = is_wanted and bounds.update(is_free=is_near or is_first_probe)
        goal.lower_bound = max(goal.lower_bound, bounds.best)
        state.bound_due = state.cuts.now + bounds.rounds_to_wait() if is_wanted else math.inf
        if has_proven and bounds.master.certificate.anywhere <= goal.tolerance:
            return bounds.master.certificate, bounds.master.aggregate
        return None

    def shown_bound(self, is_final: bool) -> float:
        state, bounds = self.state, self._shown
        may_be_surrounded = state.cuts.count > len(state.rows.move) and not state.goal.is_probing
        if bounds.is_early or (is_final and (bounds.is_late or may_be_surrounded)):
            bounds.update(is_free=is_final)
        return bounds.best

    def seek_bound(self) -> None:
        """Lengthen the step until the aggregate's slope cancels."""
        state = self.state
        for _ in range(_MOST_FLATTENINGS):
            if state.goal.lower_bound > -math.inf:
                break
            lengthen(state.proximal, _FLATTENING)
            loop.begin_turn(state)
            if loop.find_step(state) == loop.EVALUATE:
                review(state.goal, state.solution)

    def forget_multipliers(self) -> None:
        active_set.restart(self.state.cutter.master, self.state.solution.terms)

    def retreat(self) -> None:
        """Start again with a shorter step."""
        self.forget_multipliers()
        if (reach := self.steepest_step()) > LONGEST_REACH:
            self.state.proximal.start(_RETREAT * LONGEST_REACH / reach * self.state.proximal.t)
        else:
            self.state.proximal.retreat(_RETREAT)

    def steepest_step(self) -> float:
        """The length of a step along the objective's steepest cut, over that of the centre.

        It is vast if t was chosen where the objective is all but flat.
        """
        cuts, rows, proximal = self.state.cuts, self.state.rows, self.state.proximal
        norms = cuts.norm[: cuts.count][cuts.row[: cuts.count] < rows.first_constraint]
        size = np.linalg.norm(np.maximum(1.0, np.abs(rows.centre.x)) / proximal.metric.scale)
        return float(proximal.t * norms.max(initial=0.0) / size)


class DilatedMaster(CompiledMaster):
    """With a full metric for more variables, once a run has shown that it pays."""

    dense_limit = LARGEST_DENSE


class CuttingMaster(CompiledMaster):
    """It cuts every term, so that the linear master problem can take over from it."""

    holds_separable = False
