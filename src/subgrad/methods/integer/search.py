"""What the engines for integer variables have in common: an incumbent, a bound and a verdict."""

from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter
from typing import Any, NoReturn

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.status import Status
from subgrad.model.model import Model

# A bound this near a whole number, such as 0.3 / 0.1, stands for that number.
_ROUNDING = 1e-9
_PRICE_MARGIN = 2.0  # multipliers are only near the optimal ones
NO_WHOLE_POINT = "No point with whole values satisfies the constraints"
_NONE_YET = (
    "Stopped before any feasible point with whole values was found; raise the limit, or give one "
    "as x0."
)


class _Ended(Exception):
    pass


class IntegerSearch(Engine):
    """A subclass writes `search`, offers points, and raises `bound`. Every x shown is whole."""

    default_max_iter = 10**8

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self.start, self.integers = start, model.integers
        self.lower, self.upper = model.variable.lower.copy(), model.variable.upper.copy()
        self.lower[self.integers] = np.ceil(self.lower[self.integers] - _ROUNDING)
        self.upper[self.integers] = np.floor(self.upper[self.integers] + _ROUNDING)
        self.bound, self.nodes, self.message = -np.inf, 0, ""
        self.status: Status | None = None
        self.incumbent: Outcome | None = None
        self.shown: Outcome | None = None  # while there is no incumbent
        self._started, self._work = perf_counter(), self._run()

    def search(self) -> Iterator[Status | None]:
        """Pause after each step, or each short piece of one, and give a status at the end."""
        raise NotImplementedError

    def evaluated(self, x: Array) -> Outcome:
        """The model at a whole point, with no multipliers."""
        self.nfev += 1
        rows = self.model.rows_at(x)
        return Outcome(x, np.zeros(len(rows) - 1), rows)

    @property
    def value(self) -> float:
        """The incumbent's."""
        best = self.incumbent
        return np.inf if best is None or best.rows is None else float(best.rows[0])

    @property
    def gap(self) -> float:
        value = self.value
        return max(value - self.bound, 0.0) / (1 + abs(value)) if self.incumbent else np.inf

    def rounded(self, x: Array) -> Array:
        whole = x.copy()
        whole[self.integers] = np.round(x[self.integers])
        return np.clip(whole, self.lower, self.upper) + 0.0

    def limits(self, least: Array, most: Array) -> tuple[Array, Array]:
        """The bounds on x, given those on its integers."""
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[self.integers], upper[self.integers] = least, most
        return lower, upper

    def fixed_at(self, x: Array) -> Model:
        """The continuous model that is left when the integers have their values in `x`."""
        return self.model.relaxed(*self.limits(x[self.integers], x[self.integers]))

    def offer(self, point: Outcome, allowance: float = 0.0, strictness: float = 1.0) -> bool:
        """Keep a whole point if it is feasible and better, or no more than `allowance` worse."""
        assert point.rows is not None
        is_better = point.rows[0] < self.value + allowance and np.isfinite(point.rows[0])
        if is_taken := bool(
            is_better and self.model.holds(point.rows, strictness * self.settings.tol)
        ):
            self.incumbent = point
        return is_taken

    def end(self, status: Status, message: str) -> NoReturn:
        """Leave `search` from any depth."""
        self.status, self.message = status, message
        self.bound = -np.inf if status is Status.NOT_CONVEX else self.bound
        raise _Ended

    def remaining(self) -> Settings:
        """The settings of an inner solve, with the time that is left."""
        limit, spent = self.settings.time_limit, perf_counter() - self._started
        left = None if limit is None else max(limit - spent, 0.0)
        return Settings(self.settings.tol, None, self.settings.executor, left)

    def advance(self, steps: int) -> Status | None:
        with np.errstate(all="ignore"):
            return next(self._work)

    def snapshot(self) -> Snapshot:
        if self.shown is None:
            x, count = self.rounded(self.start.x), sum(self.model.sizes[1:])
            self.shown = Outcome(x, np.zeros(count), np.full(1 + count, np.inf))
            # A default start is not worth a round of calls.
            is_wanted = not (self.start.is_default and self.model.has_oracle)
            if is_wanted and (self.lower <= self.upper).all():
                self.shown = self.evaluated(x)
                self.offer(self.shown)
        point = self._best()
        assert point.rows is not None
        fun, violations = float(point.rows[0]), self.model.violations(point.rows)
        measures = fun, float(violations.max(initial=0.0)), point.gap, point.lower_bound
        price = _PRICE_MARGIN * np.abs(point.multipliers) @ violations if self.incumbent else 0.0
        return Snapshot(point.x, *measures, nodes=self.nodes, price=float(price))

    def outcome(self) -> Outcome:
        return self._best()

    def _best(self) -> Outcome:
        point = self.incumbent or self.shown
        assert point is not None
        return replace(
            point, gap=self.gap, lower_bound=min(self.bound, self.value), nodes=self.nodes,
            message=self.message or ("" if self.incumbent else _NONE_YET), method="", tried=[],
            has_exact_zeros=True,
        )  # fmt: skip

    def _run(self) -> Iterator[Status | None]:
        if (self.lower > self.upper).any():
            self.message = "The bounds of an integer variable have no whole number between them."
            yield Status.INFEASIBLE
        try:
            yield from self.search()
        except _Ended:
            yield self.status
