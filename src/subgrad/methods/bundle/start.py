"""The first centre, its cuts, the first metric and the length of the first step."""

from collections.abc import Iterator

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.methods.bundle import step
from subgrad.methods.bundle.accuracy import FIRST_ACCURACY
from subgrad.methods.bundle.carrying import add_kept_cuts
from subgrad.methods.bundle.cuts import compare_cuts
from subgrad.methods.bundle.cutting import objective_norm
from subgrad.methods.bundle.master import restart
from subgrad.methods.bundle.sampler import Sampler
from subgrad.methods.engine import Start, not_finite_at_start
from subgrad.model.model import Model

_MOST_SLOPES = 300  # of the first cuts, that the first scales are taken from
_MOVE_SHARE = 0.3  # of the start's size, for the first step
_DECREASE_SHARE = 0.1  # or else of the objective, from a start at 0
# Where the default start fails, its entries are drawn from these ranges in turn. Most domains that
# miss 0 hold small positive numbers.
_OTHER_STARTS = ((0.5, 1.5), (0.005, 0.015), (-1.5, -0.5), (-1.0, 1.0), (50.0, 150.0))


class Opening:
    """Looks for a point at which every value and slope is finite."""

    def __init__(self, sampler: Sampler, model: Model, start: Start, max_condition: float) -> None:
        self._sampler, self._model, self._start = sampler, model, start
        self._max_condition = max_condition
        bounds = model.variable.lower, model.variable.upper
        self._other_starts = other_starts(start.x, *bounds) if start.is_default else iter(())
        self._failure: Exception | None = None
        self._projections = 0  # onto feasibility cuts
        self.kept = 0  # cuts taken from an earlier run
        accuracy = sampler.state.rows.tol if start.cuts else FIRST_ACCURACY
        sampler.evaluator.accuracy.update(dict.fromkeys(sampler.evaluator.inexact, accuracy))
        self.is_done = False
        sampler.aim(0.0)

    def evaluate(self) -> None:
        """Make the trial the centre, and begin the run from there if everything is finite."""
        sampler, state = self._sampler, self._sampler.state
        cuts, rows = state.cuts, state.rows
        is_finite = sampler.evaluate()
        self._recentre(is_finite)
        count = cuts.count
        if is_finite and sampler.cut_chosen():
            self._begin()
            return
        if sampler.is_outside:
            sampler.cut_domain()
            # Projections near a curved domain from outside only, so every other one goes beyond.
            self._projections += 1
            state.share = 1.0 if self._projections % 2 else step.OVERSHOOT
            return
        cuts.count, rows.best.excess, rows.best.objective = count, np.inf, np.inf
        self._failure = self._failure or self._error()
        if (other := next(self._other_starts, None)) is None:
            raise self._failure
        sampler.aim(other - rows.centre.x)
        self._recentre(False)

    def project(self) -> int:
        """Put the trial at the nearest point that meets the linear rows and the cuts."""
        master = self._sampler.state.master
        master.work_limit = master.active.work + step.WORK_PER_CALL
        return step.find_step(self._sampler.state)

    def _recentre(self, is_finite: bool) -> None:
        rows = self._sampler.state.rows
        rows.trial.values[rows.domain] = 0.0 if is_finite else np.inf
        compare_cuts(self._sampler.state.cuts, -2, True)
        rows.move[:] = 0.0

    def _begin(self) -> None:
        state, start = self._sampler.state, self._start
        cuts, rows = state.cuts, state.rows
        if start.multipliers is not None:
            self._cut_warm_rows(np.abs(start.multipliers))
        state.share, made = 1.0, np.arange(cuts.count)
        slopes = np.abs(cuts.slopes(made[:_MOST_SLOPES]))
        slope = slopes[cuts.row[: len(slopes)] < rows.first_constraint].sum(axis=0)
        state.proximal.guess_scales(
            slope if slope.any() else slopes.sum(axis=0), abs(rows.centre.x)
        )
        cuts.norm[: len(slopes)] = np.linalg.norm(slopes * state.proximal.scale, axis=1)
        state.size_limit = step.RUNAWAY * max(1.0, np.abs(rows.centre.x).max())
        state.reach = start.memory.get("step", 0.0)
        if start.cuts is not None:
            self.kept = add_kept_cuts(self._sampler, self._model, start.cuts)
        begin_afresh(state, self._max_condition)
        if self.kept:
            state.proximal.start(step.KEPT_LENGTHENING * state.proximal.t)
        self.is_done = True

    def _cut_warm_rows(self, sizes: Array) -> None:
        """Cut the rows that a warm start gives multipliers, and price them by those."""
        order, rows = self._sampler.layout.model_order, self._sampler.state.rows
        rows.price[order] = sizes
        sizes = sizes * (rows.last_cut[order] == 0)
        largest = np.argsort(-sizes, kind="stable")[: len(rows.move)]
        for row in order[largest[sizes[largest] > 0.0]].tolist():
            self._sampler.cut(row)

    def _error(self) -> Exception:
        sampler, rows = self._sampler, self._sampler.state.rows
        values = np.append(rows.trial.objective, rows.trial.values[sampler.layout.model_order])
        for atom, (_, slope, *_) in sampler.evaluator.answers.items():
            is_broken = isinstance(slope, np.ndarray) and not np.isfinite(slope).all()
            if is_broken and np.isfinite(values).all():
                return OracleError(
                    f"the subgradient of {atom} is NaN or inf at the start; give an x0 where it "
                    "is finite"
                )
        return not_finite_at_start(self._model, values)


def other_starts(x: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """Points to move onto the linear rows, if the default start x fails. The first is x."""
    yield x
    for seed, span in enumerate(_OTHER_STARTS):
        drawn = np.random.default_rng(seed).uniform(*span, len(x))
        inside = np.minimum(np.abs(drawn), (upper - lower) / 3)
        yield np.clip(drawn, lower + inside, upper - inside)


def begin_afresh(state: step.State, max_condition: float) -> None:
    """Reset the multipliers and the metric, and take a step as long as the last that mattered."""
    proximal, x = state.proximal, state.rows.centre
    proximal.reset(max_condition)
    restart(state.master, len(x.terms))
    square, slope = objective_norm(state.master) ** 2, state.master.aggregate
    length = float(np.sqrt(slope @ slope))
    decrease = (
        state.reach * length
        or _MOVE_SHARE * float(np.abs(slope) @ np.abs(x.x))
        or _DECREASE_SHARE * abs(x.objective)
        or length
    )
    proximal.start(decrease / square if square else 1.0)
