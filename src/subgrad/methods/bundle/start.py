"""The first centre and its cuts."""

from collections.abc import Iterator

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.methods.bundle import loop
from subgrad.methods.bundle.accuracy import FIRST_ACCURACY
from subgrad.methods.bundle.carrying import add_kept_cuts
from subgrad.methods.bundle.cuts import compare_cuts
from subgrad.methods.bundle.learned import resume
from subgrad.methods.bundle.metrics.base import DENSE_LIMIT
from subgrad.methods.bundle.schedule import Schedule
from subgrad.methods.engine import Start, not_finite_at_start
from subgrad.model.model import Model

# Where the default start fails, its entries are drawn from these ranges in turn. Most domains that
# miss 0 hold small positive numbers.
_OTHER_STARTS = ((0.5, 1.5), (0.005, 0.015), (-1.5, -0.5), (-1.0, 1.0), (50.0, 150.0))
_INFINITE = 1e20
_TIGHT = 1e4  # times the size of the start: a wider box says nothing of the variables' units
_LEVEL_SHARE = 0.3
_OVERSHOOT = 1.5  # times the step to the nearest point that meets the feasibility cuts
_KEPT_LENGTHENING = 1e3  # of the first step, since kept cuts are a good model far and wide
# A run is cut off at this size, short of the 1e20 that solvers of subproblems read as infinite;
# or else at so many times the size of its start, its bounds and its rows.
_RUNAWAY, _RUNAWAY_FACTOR = 1e16, 1e6


class Opening:
    """Looks for a point at which every value and slope is finite."""

    def __init__(
        self, schedule: Schedule, model: Model, start: Start, max_condition: float
    ) -> None:
        self._schedule, self._model, self._start = schedule, model, start
        self._max_condition = max_condition
        bounds = model.variable.lower, model.variable.upper
        self._other_starts = _other_starts(start.x, *bounds) if start.is_default else iter(())
        self._failure: Exception | None = None
        self._projections = 0  # onto feasibility cuts
        self._provisional = 0  # cuts that serve only for a step into the atoms' domains
        self.kept = 0  # cuts taken from an earlier run
        accuracy = schedule.state.rows.tol if start.cuts else FIRST_ACCURACY
        schedule.evaluator.accuracy.update(dict.fromkeys(schedule.evaluator.inexact, accuracy))
        self.is_done = self.is_swap = False  # the latter if it takes over from another master
        schedule.aim(0.0)

    def evaluate(self) -> None:
        """Make the trial the centre, and begin the run from there if everything is finite."""
        schedule, state = self._schedule, self._schedule.state
        cuts, rows = state.cuts, state.rows
        is_finite = schedule.evaluate()
        cuts.count, self._provisional = cuts.count - self._provisional, 0
        self._recentre(is_finite)
        count = cuts.count
        if is_finite and schedule.cut_chosen():
            self._begin()
            return
        if schedule.is_outside:
            schedule.cut_domain()
            # Projections near a curved domain from outside only, so every other one goes beyond.
            self._projections += 1
            state.share = 1.0 if self._projections % 2 else _OVERSHOOT
            return
        has_outputs = np.isfinite(rows.trial.values[: rows.first_summed]).all()
        if (
            not is_finite
            and has_outputs
            and schedule.master.enter_domain()
            and schedule.cut_chosen()
        ):
            state.share, self._provisional = 1.0, cuts.count - count
            return
        cuts.count, rows.best.excess, rows.best.objective = count, np.inf, np.inf
        self._failure = self._failure or self._error()
        if (other := next(self._other_starts, None)) is None:
            raise self._failure
        schedule.aim(other - rows.centre.x)
        self._recentre(False)

    def project(self) -> int:
        """Put the trial at the nearest point that meets the linear rows and the cuts."""
        loop.begin_turn(self._schedule.state)
        return loop.find_step(self._schedule.state)

    def _recentre(self, is_finite: bool) -> None:
        rows = self._schedule.state.rows
        rows.trial.values[rows.domain] = 0.0 if is_finite else np.inf
        compare_cuts(self._schedule.state.cuts, -2, True)
        rows.move[:] = 0.0

    def _begin(self) -> None:
        state, start = self._schedule.state, self._start
        rows, master = state.rows, self._schedule.master
        if start.multipliers is not None:
            self._cut_warm_rows(np.abs(start.multipliers))
        state.share = 1.0
        master.begin()
        self._use_region()
        ends = (np.abs(each) for each in (rows.lower, rows.upper, rows.scale))
        size = max(
            np.abs(rows.centre.x).max(), *(e.max(initial=0.0, where=e < _INFINITE) for e in ends)
        )
        state.size_limit = max(_RUNAWAY, _RUNAWAY_FACTOR * size)
        state.reach = start.memory.get("step", 0.0)
        if start.cuts is not None:
            self.kept = add_kept_cuts(self._schedule, self._model, start.cuts)
        master.restart(self._max_condition)
        if self.kept and not self.is_swap:
            state.proximal.start(_KEPT_LENGTHENING * state.proximal.t)
            # Near a minimum, this is all that remembers how much these same functions vary.
            state.goal.spread = start.memory.get("spread", 0.0)
            resume(state, start.cuts.learned)
        is_large = len(rows.move) > DENSE_LIMIT and not (rows.first_taped or self.kept)
        if is_large and not rows.centre.x.any():
            state.ties = 0
        self.is_done = True

    def _use_region(self) -> None:
        """Many variables in a tight region, with many terms or rows: that suits level steps."""
        schedule, rows = self._schedule, self._schedule.state.rows
        if len(rows.move) <= DENSE_LIMIT or not (
            rows.first_taped > 1 or schedule.layout.linear_rows_count
        ):
            return
        lower, upper = schedule.layout.region
        widths = upper - lower
        if widths.max() <= _TIGHT * max(1.0, np.abs(rows.centre.x).max()) and widths.min() >= 0.0:
            schedule.master.measure_by(widths)
            schedule.state.level_share = _LEVEL_SHARE

    def _cut_warm_rows(self, sizes: Array) -> None:
        """Cut the rows that a warm start gives multipliers, and price them by those."""
        order, rows = self._schedule.layout.model_order, self._schedule.state.rows
        rows.price[order] = sizes
        sizes = sizes * (rows.last_cut[order] == 0) * (not self._schedule.layout.is_exact)
        largest = np.argsort(-sizes, kind="stable")[: len(rows.move)]
        for row in order[largest[sizes[largest] > 0.0]].tolist():
            self._schedule.cut(row)

    def _error(self) -> Exception:
        schedule, rows = self._schedule, self._schedule.state.rows
        values = np.append(rows.trial.objective, rows.trial.values[schedule.layout.model_order])
        for atom, (_, slope, *_) in schedule.evaluator.answers.items():
            is_broken = isinstance(slope, np.ndarray) and not np.isfinite(slope).all()
            if is_broken and np.isfinite(values).all():
                return OracleError(
                    f"the subgradient of {atom} is NaN or inf at the start; give an x0 where it "
                    "is finite"
                )
        return not_finite_at_start(self._model, values)


def _other_starts(x: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """Points to move onto the linear rows, if the default start x fails. The first is x."""
    yield x
    for seed, span in enumerate(_OTHER_STARTS):
        drawn = np.random.default_rng(seed).uniform(*span, len(x))
        inside = np.minimum(np.abs(drawn), (upper - lower) / 3)
        yield np.clip(drawn, lower + inside, upper - inside)
