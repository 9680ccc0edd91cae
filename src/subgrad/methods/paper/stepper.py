"""The Python side of the shared loop: its buffers, and running it with or without oracles."""

import math
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator
from subgrad.evaluate.kernels import address, run_forward
from subgrad.methods.paper import fused, loop, slots
from subgrad.methods.paper.bound import Minorant
from subgrad.methods.paper.rule import StepRule
from subgrad.model.atoms.base import Atom
from subgrad.model.model import Model

_SUMS = [
    slots.SHARE_SUM, slots.GRADIENT_SQUARES, slots.EXCESS_SQUARES, slots.CUT_VALUE,
    slots.CUT_MAGNITUDE,
]  # fmt: skip
# Σ a·(x − centre), Σ a·g, Σ a·g² and max |g|, for the subgradient g of the weighted rows.
_VECTOR_SUMS = ("offset_sum", "slope_sum", "slope_squares", "slope_peak")
_EPSILON = float(np.finfo(np.float64).eps)
_JITTER = 1e-12, 1e-5  # answers are the same within a tenth of tol, kept between these


class Evaluation(NamedTuple):
    """x, with the objective and the rows there."""

    x: Array
    rows: Array


class Duals(NamedTuple):
    """The rows' multipliers, and the arrays that oracles return for primal recovery."""

    multipliers: Array
    arrays: dict[Atom, Array]


class Averages(NamedTuple):
    """Weighted averages over a stretch of steps; g is the subgradient of the weighted rows."""

    x: Array
    cut: Minorant
    slope_size: Array  # the root mean square of each entry of g
    slope_peak: Array  # the largest size of each entry of g
    gradient_norm: float  # the root mean square of ‖g‖, scaled as the steps saw it
    excess_norm: float  # the same of the rows' excess


class Stepper:
    """Takes a rule's steps on a model, and sums what they see with the loop's weights a.

    Rows are in the kernels' order throughout: the objective, the inequalities, the equalities.
    An inexact oracle's upper estimates judge a point and weigh its rows; its cuts make the step.
    """

    def __init__(self, model: Model, rule: StepRule, x: Array, executor: Executor | None) -> None:
        self.model, self.rule, self.scalars = model, rule, rule.scalars
        self.lower, self.upper = model.variable.lower, model.variable.upper
        _, self.inequalities, self.equalities = model.sizes
        # For each of the kernels' rows, its place among the model's.
        self.order = np.append(0, 1 + np.argsort(model.equality_mask(), kind="stable"))
        by_kind = sorted(model.constraints, key=lambda constraint: constraint.is_equality)
        expressions = [model.objective, *(constraint.expression for constraint in by_kind)]
        self.evaluator = evaluator = Evaluator(model.variable, expressions, executor)
        evaluator.x[:] = x
        self._weight_sums = np.zeros(len(self.order))  # Σ a·weights
        self._array_sums: dict[Atom, Array] = {}  # Σ a·(the third item of an oracle's answer)
        self._row_scale = np.ones(len(self.order) - 1)
        self._frame = np.zeros(len(loop.FRAME), dtype=np.int64)
        self._frame[[loop.N, loop.M, loop.L]] = model.sizes
        self._frame[[loop.WEIGH, loop.MOVE]] = rule.weigh.address, rule.move.address
        self._address = address(self._frame)
        self._buffers: dict[str, Array] = {}
        self._link(x=evaluator.x, rows=evaluator.rows, weights=evaluator.weights)
        self._link(gradient=evaluator.gradient, direction=evaluator.gradient)
        self._link(multipliers=rule.multipliers, state=rule.state, scalars=rule.scalars)
        self._link(excess=np.zeros(len(self._row_scale)), weight_sums=self._weight_sums)
        if np.isfinite(self.lower).any() or np.isfinite(self.upper).any():
            self._link(lower=self.lower, upper=self.upper)
        self._fused = self._fuse_dense_block()
        # `observe`'s code, for as long as the tape is at the iterate.
        self._observed: int | None = None
        self.cut_rows = evaluator.rows  # the rows' cuts at the iterate, after a zero direction
        self.excluding_oracle: Atom | None = None  # the last to answer `Infeasible`

    @property
    def steps(self) -> int:
        return int(self.scalars[slots.STEPS_TAKEN])

    def keep_best(self, target: float | None) -> Evaluation:
        """Have the loop keep its best iterate in the point returned, and stop at the target."""
        best = Evaluation(self.evaluator.x.copy(), np.full(len(self.order), np.nan))
        self._link(best_x=best.x, best_rows=best.rows)
        self.scalars[[slots.KEEPS_BEST, slots.BEST_INFEASIBILITY]] = True, np.inf
        self.scalars[slots.TARGET] = -np.inf if target is None else target
        return best

    def sum_cuts(self) -> None:
        """Have the loop also sum its iterates and cuts, about the present x as their centre."""
        self._centre = self.evaluator.x.copy()
        self._sums = np.zeros((len(_VECTOR_SUMS), len(self._centre)))
        self._link(centre=self._centre, offset=np.empty(len(self._centre)))
        self._link(**dict(zip(_VECTOR_SUMS, self._sums, strict=True)))

    def averages(self) -> Averages | None:
        """What `sum_cuts` has gathered since the start or the last restart, if anything."""
        total, objective = self.scalars[slots.SHARE_SUM], self._weight_sums[0]
        if not (0 < total < np.inf and objective > 0):
            return None
        offset_sum, slope_sum, slope_squares, slope_peak = self._sums
        gradient, excess, value, magnitude = self.scalars[_SUMS[1:]]
        # A sum of N terms is off by at most N·ε times the sum of their sizes.
        rounding = _EPSILON * (self.scalars[slots.K] + len(self._centre) + len(self.order))
        slope_size = np.sqrt(slope_squares / total)
        cut = Minorant(
            centre=self._centre.copy(),
            value=(value - rounding * magnitude) / objective,
            slope=slope_sum / objective,
            slope_error=slope_peak * (rounding * total / objective),
        )
        norms = np.sqrt([gradient / total, excess / total])
        return Averages(
            self._centre + offset_sum / total, cut, slope_size, slope_peak.copy(), *norms
        )

    def duals(self) -> Duals | None:
        """The averages of the rows' weights and of the oracles' arrays, if a step has given any."""
        if not (total := self._weight_sums[0]):
            return None
        arrays = {atom: summed / total for atom, summed in self._array_sums.items()}
        return Duals(self._weight_sums[1:] / total, arrays)

    def restart(self, x: Array, metric: Array, row_scale: Array) -> None:
        """Clear the sums, and go on from x in the variables x/√metric, with the rows scaled."""
        self.scalars[_SUMS] = self._sums[:] = self._weight_sums[:] = 0.0
        self._array_sums, self._observed = {}, None
        self.evaluator.x[:] = self._centre[:] = x
        self._link(metric=metric, direction=np.empty(len(x)))
        self.scale_rows(row_scale)

    def scale_rows(self, row_scale: Array) -> None:
        self._row_scale[:] = row_scale
        self._link(row_scale=self._row_scale)

    def run(self, steps: int) -> int:
        """Take `steps` steps, or fewer and give the loop's code for the reason."""
        code, self._observed = self._observed, None
        if code in (None, loop.CONTINUE):
            run = self._run_compiled if self.evaluator.is_compiled else self._run_hosted
            code = run(steps, is_observed=code is not None)
        if code in (loop.TARGET_REACHED, loop.ZERO_DIRECTION):
            self._observed = code
        return code

    def observe(self) -> int:
        """Put the rows at the iterate on the tape, where the next step will use them too."""
        if self._observed is None:
            if self._fused is None:
                self._forward()
            else:
                table, tape = self._fused.table, self.evaluator.addresses[1]
                if (failed := run_forward(address(table), tape, 0, len(table))) >= 0:
                    self.evaluator.raise_oracle_failure(failed)
            self._observed = loop.observe(self._address)
        return self._observed

    def iterate(self) -> Evaluation:
        """A copy of the iterate and its rows."""
        self.observe()
        return Evaluation(self.evaluator.x.copy(), self.evaluator.rows.copy())

    def evaluate(self, x: Array) -> Evaluation:
        """The rows at the point of the bounds nearest x. The iterate stays as it is."""
        evaluator = self.evaluator
        iterate, self._observed = evaluator.x.copy(), None
        try:
            np.clip(x, self.lower, self.upper, out=evaluator.x)
            self._forward()
            self.scalars[slots.EVALUATIONS] += 1
            return Evaluation(evaluator.x.copy(), evaluator.rows.copy())
        finally:
            evaluator.x[:] = iterate

    def repeats(self, point: Evaluation, tol: float) -> bool:
        """Whether the rows at the point come out the same again. Inexact answers need not."""
        rows = self.evaluate(point.x).rows
        with np.errstate(invalid="ignore"):
            differs = np.abs(rows - point.rows) > np.clip(tol / 10, *_JITTER) * (1 + np.abs(rows))
        return not differs.any() or any(each.cuts for each in self.evaluator.answers.values())

    def subgradient(self, weights: Array) -> Array:
        """A subgradient of ``weights @ rows`` at the point that `evaluate` last took."""
        self.evaluator.weights[:] = weights
        self.evaluator.backward()
        return self.evaluator.gradient.copy()

    def violations(self, rows: Array) -> Array:
        """By how much each constraint row fails."""
        violations = rows[1:].copy()
        inequalities, equalities = violations[: self.inequalities], violations[self.inequalities :]
        np.maximum(inequalities, 0.0, out=inequalities)
        np.abs(equalities, out=equalities)
        return violations

    def infeasibility(self, rows: Array) -> float:
        """The method's own measure, on the unscaled problem; NaN if a row is not finite."""
        violations, m = self.violations(rows), self.inequalities
        if self.rule.weighs_each_row:
            with np.errstate(over="ignore"):
                measure = sum(
                    math.sqrt(part.dot(part)) for part in (violations[:m], violations[m:])
                )
        else:
            measure = violations.max(initial=0.0)
        return float(measure) if math.isfinite(measure) and math.isfinite(rows[0]) else math.nan

    def is_finite(self, rows: Array) -> bool:
        return not math.isnan(self.infeasibility(rows))

    def in_model_order(self, rows: Array) -> Array:
        ordered = np.empty(len(rows))
        ordered[self.order] = rows
        return ordered

    def _link(self, **buffers: Array) -> None:
        self._buffers |= buffers  # keeps them alive
        for name, buffer in buffers.items():
            self._frame[loop.FRAME.index(name)] = address(buffer)

    def _fuse_dense_block(self) -> fused.FusedBlock | None:
        evaluator = self.evaluator
        if not evaluator.is_compiled or self.scalars[slots.POWER] != 2:
            return None
        if (index := fused.largest_block(evaluator, self.equalities)) is None:
            return None
        block = fused.FusedBlock(
            evaluator, index, self.rule.multipliers, self._row_scale, self.scalars
        )
        self._frame[[loop.FUSED_PASS, loop.FUSED_BLOCK]] = (
            fused.fused_pass.address,
            address(block.fields),
        )
        return block

    def _run_compiled(self, steps: int, is_observed: bool) -> int:
        evaluator = self.evaluator
        table, tape, adjoint = evaluator.addresses
        table = table if self._fused is None else address(self._fused.table)
        sizes = len(evaluator.program.table), evaluator.program.rows.start
        code = loop.run_steps(self._address, table, tape, adjoint, *sizes, steps, is_observed)
        if code >= loop.ORACLE_FAILED:
            evaluator.raise_oracle_failure(code - loop.ORACLE_FAILED)
        return code

    def _forward(self) -> None:
        self.evaluator.forward()
        for atom, answer in self.evaluator.answers.items():
            if answer.is_outside:
                self.excluding_oracle = atom

    def _move_along_cuts(self) -> int:
        """A step at which an oracle's value is only an upper estimate, which no cut may use."""
        evaluator = self.evaluator
        upper = evaluator.rows.copy()
        evaluator.replay(0)
        evaluator.backward()
        code = loop.move(self._address)
        self.cut_rows, evaluator.rows[:] = evaluator.rows.copy(), upper
        return code

    def _run_hosted(self, steps: int, is_observed: bool) -> int:
        evaluator, frame = self.evaluator, self._address
        for step in range(steps):
            if step or not is_observed:
                self._forward()
                if code := loop.observe(frame):
                    return code
            if any(answer.cuts for answer in evaluator.answers.values()):
                code = self._move_along_cuts()
            else:
                evaluator.backward()
                code, self.cut_rows = loop.move(frame), evaluator.rows
            if code:
                return code
            for atom, answer in evaluator.answers.items():
                if answer.extra is not None:
                    added = self.scalars[slots.SHARE] * answer.extra
                    self._array_sums[atom] = self._array_sums.get(atom, 0.0) + added
        return loop.CONTINUE
