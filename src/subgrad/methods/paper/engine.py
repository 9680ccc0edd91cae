"""The Python side of the paper's methods: buffers, the two loops, and what a run returns."""

from typing import Any, ClassVar

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator
from subgrad.evaluate.kernels import address
from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start, not_finite_at_start
from subgrad.methods.paper import loop, slots
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
from subgrad.model.model import Model


class PaperEngine(Engine):
    """A method given by two compiled functions, `weigh` and `move`; see `slots`."""

    default_max_iter = 100_000
    runs_in_chunks = True
    weigh: ClassVar[Any]
    move: ClassVar[Any]
    sums_norms: ClassVar[bool]
    # Whether the method's sequence is the weighted average of its iterates.
    averages: ClassVar[bool] = False

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        # The kernels want the inequalities first: `_order` lists the model's rows that way.
        by_kind = sorted(model.constraints, key=lambda constraint: constraint.is_equality)
        self._order = np.append(0, 1 + np.argsort(model.equality_mask(), kind="stable"))
        expressions = [model.objective, *(constraint.expression for constraint in by_kind)]
        self._evaluator = Evaluator(model.variable, expressions, settings.executor)
        self._evaluator.x[:] = start.x
        self._best_x, self._best_rows = start.x.copy(), np.full(len(self._order), np.nan)
        self._weight_sums = np.zeros(len(self._order))
        self._extra_sums: dict[Atom, Array] = {}
        self._multipliers = np.zeros(len(self._order) - 1)
        if start.multipliers is not None:
            self._multipliers = start.multipliers[self._order[1:] - 1]
        self.scalars = np.zeros(slots.COUNT)
        self.scalars[slots.BEST_INFEASIBILITY] = np.inf
        self.scalars[slots.TARGET] = -np.inf if settings.target is None else settings.target
        self.scalars[slots.SUMS_NORMS] = self.sums_norms
        self.scalars[slots.KEEPS_BEST] = not self.averages
        self.state = self.prepare(start.x, self._multipliers.copy())
        self._link_frame()
        self._observed: int | None = None  # `observe`'s code, while the tape is at the iterate
        self._latest: Snapshot | None = None
        self._latest_step = -1
        self._is_optimal = False

    def prepare(self, x0: Array, multipliers: Array) -> Array:
        """Write the options in `scalars`, and return the method's `state`."""
        raise NotImplementedError

    def average(self) -> Array:
        """The weighted average of the iterates, for a method that `averages`."""
        raise NotImplementedError

    def advance(self, steps: int) -> Status | None:
        code, self._observed = self._observed, None
        try:
            if code in (None, loop.CONTINUE):
                run = self._run_compiled if self._evaluator.is_compiled else self._run_hosted
                code = run(steps, is_observed=code is not None)
            if code == loop.CONTINUE and not self.averages:
                code = self._observed = self._evaluate()
            elif code in (loop.TARGET_REACHED, loop.ZERO_DIRECTION):
                self._observed = code
        finally:
            self._count()
        if code == loop.ZERO_DIRECTION:
            return self._judge_zero_direction()
        if code == loop.NOT_FINITE:
            return Status.NUMERICAL_ERROR
        return Status.TARGET_REACHED if code == loop.TARGET_REACHED else None

    def snapshot(self) -> Snapshot:
        if self._latest is not None and self._latest_step == self.nit and not self._is_optimal:
            return self._latest
        x = self._evaluator.x
        iterate = x.copy()
        is_averaged = self.averages and self.nit > 0 and not self._is_optimal
        try:
            if is_averaged:
                variable = self.model.variable
                x[:] = np.clip(self.average(), variable.lower, variable.upper)  # against rounding
            code = self._evaluate() if self._observed is None else self._observed
            self._observed = None if is_averaged else code
            return self._record(is_finite=code != loop.NOT_FINITE)
        finally:
            x[:] = iterate
            self._count()

    def outcome(self) -> Outcome:
        total = self._weight_sums[0]
        if self._is_optimal:
            weights = self._evaluator.weights
            extras = {atom: answer.extra for atom, answer in self._evaluator.answers.items()}
        else:
            weights = self._weight_sums / total if total else np.append(1.0, self._multipliers)
            extras = {atom: summed / total for atom, summed in self._extra_sums.items() if total}
        return Outcome(
            x=self._best_x.copy(),
            multipliers=self._in_model_order(weights)[1:],
            rows=self._in_model_order(self._best_rows),
            gap=0.0 if self._is_optimal else np.inf,
            lower_bound=float(self._best_rows[0]) if self._is_optimal else -np.inf,
            arrays={atom: extra for atom, extra in extras.items() if extra is not None},
        )

    def _link_frame(self) -> None:
        evaluator, variable = self._evaluator, self.model.variable
        self._excess = np.zeros(len(self._multipliers))
        is_bounded = np.isfinite(variable.lower).any() or np.isfinite(variable.upper).any()
        frame = np.zeros(len(loop.FRAME), dtype=np.int64)
        frame[[loop.N, loop.M, loop.L]] = self.model.sizes
        frame[[loop.WEIGH, loop.MOVE]] = self.weigh.address, self.move.address
        buffers = {
            loop.X: evaluator.x,
            loop.ROWS: evaluator.rows,
            loop.WEIGHTS: evaluator.weights,
            loop.GRADIENT: evaluator.gradient,
            loop.EXCESS: self._excess,
            loop.STATE: self.state,
            loop.SCALARS: self.scalars,
            loop.BEST_X: self._best_x,
            loop.BEST_ROWS: self._best_rows,
            loop.WEIGHT_SUMS: self._weight_sums,
        }
        if is_bounded:
            buffers |= {loop.LOWER: variable.lower, loop.UPPER: variable.upper}
        for position, buffer in buffers.items():
            frame[position] = address(buffer)
        self._frame, self._frame_address = frame, address(frame)

    def _run_compiled(self, steps: int, is_observed: bool) -> int:
        evaluator = self._evaluator
        sizes = len(evaluator.program.table), evaluator.program.rows.start
        code = loop.run_steps(self._frame_address, *evaluator.addresses, *sizes, steps, is_observed)
        if code >= loop.ORACLE_FAILED:
            evaluator.raise_oracle_failure(code - loop.ORACLE_FAILED)
        return code

    def _run_hosted(self, steps: int, is_observed: bool) -> int:
        evaluator, frame = self._evaluator, self._frame_address
        for step in range(steps):
            if step or not is_observed:
                evaluator.forward()
                if code := loop.observe(frame):
                    return code
            evaluator.backward()
            if code := loop.move(frame):
                return code
            for atom, answer in evaluator.answers.items():
                if answer.extra is not None:
                    share = self.scalars[slots.STEPS_TAKEN] * self.scalars[slots.STEP]
                    self._extra_sums[atom] = self._extra_sums.get(atom, 0.0) + share * answer.extra
        return loop.CONTINUE

    def _evaluate(self) -> int:
        self._evaluator.forward()
        return loop.observe(self._frame_address)

    def _count(self) -> None:
        self.nit = int(self.scalars[slots.STEPS_TAKEN])
        self.nfev = int(self.scalars[slots.EVALUATIONS])

    def _record(self, is_finite: bool) -> Snapshot:
        """The snapshot of the point on the tape."""
        x, rows = self._evaluator.x, self._evaluator.rows
        if not is_finite and self._latest is None:
            raise not_finite_at_start(self.model, self._in_model_order(rows))
        if is_finite and self.averages:
            self._best_x[:], self._best_rows[:] = x, rows
        infeasibility = float(self.scalars[slots.INFEASIBILITY]) if is_finite else np.nan
        self._latest = Snapshot(x.copy(), float(rows[0]), infeasibility)
        self._latest_step = self.nit
        return self._latest

    def _judge_zero_direction(self) -> Status:
        """The iterate minimises the weighted rows over the whole space: say what that proves."""
        evaluator = self._evaluator
        if evaluator.gradient.any():  # too short to square, and not zero
            return Status.STALLED
        holds = self.model.holds(self._in_model_order(evaluator.rows), self.settings.tol)
        if not evaluator.weights[0]:
            return Status.STALLED if holds else Status.INFEASIBLE
        if not holds:
            return Status.STALLED
        self._is_optimal = True
        self._best_x[:], self._best_rows[:] = evaluator.x, evaluator.rows
        return Status.OPTIMAL

    def _in_model_order(self, rows: Array) -> Array:
        ordered = np.empty(len(rows))
        ordered[self._order] = rows
        return ordered
