"""The serious and null steps, and the certificate, over the exact master problem."""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.evaluate.evaluator import Evaluator
from subgrad.methods.bundle import accuracy, proximal, step
from subgrad.methods.bundle.exact.master import ExactMaster, MasterSolution
from subgrad.methods.bundle.exact.metric import Coordinates
from subgrad.methods.bundle.exact.pool import CutPool
from subgrad.methods.bundle.outputs import Outputs
from subgrad.methods.bundle.penalty import DISCOUNT, MARKUP, REPAIR_WORTH
from subgrad.methods.bundle.start import other_starts
from subgrad.methods.engine import Settings, Start
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.graph import atoms_of
from subgrad.model.model import Model

_FIRST_DECREASE = 0.3  # of the objective, that the first step aims at
_FLAT_SHARE = 1e-2  # of the largest objective: the size given to one near 0
_LENGTHENING, _QUICK_LENGTHENINGS, _MOST_LENGTHENINGS = 4.0, 2, 20
_WIDE_STEP = 0.3  # of the box: a step so long shows that the box may hold nothing lower
_FAR = 1e3  # times the box: without probes, the certificate must reach so far
_PROBES, _PROBE_GAIN, _REAL_FALL = 4, 10.0, 2.0  # the last two in tolerances
_NOTICEABLE_NOISE = 0.01  # of the tolerance
_UPHILL_STEP, _FEW_CALLS = 0.01, 10  # a run too short to show a wrong sign takes such a step
_MARGIN_GROWTH, _SLIGHT_VIOLATION = 4.0, 1e-7  # of a feasibility cut's size
_MOST_FAILURES, _RETREAT = 10, 0.1  # values that are not finite, and what each does to t
_PATIENCE = 40  # steps in which neither the centre nor the predicted decrease falls
_SHRINKAGE = 0.7
_MOST_ACTIVE = 120  # dense cuts, beside two for each output: then the compiled master is cheaper


class Trouble(Exception):
    """The compiled method should go on from here. It knows noise, domains and slight slopes."""


class Visit(NamedTuple):
    """An evaluated point. Values are upper estimates."""

    x: Array
    rows: Array
    outputs: Array
    violations: Array
    excess: float  # the largest violation over what is allowed, or 0; inf if a value is


class ExactSearch:
    """`run` yields after each evaluation, and returns the status."""

    def __init__(self, model: Model, start: Start, settings: Settings) -> None:
        self._model, self._start, self._tol = model, start, settings.tol
        oracles: list[Atom] = [atom for atom in model.atoms if isinstance(atom, Oracle)]
        self._evaluator = Evaluator(model.variable, model.expressions, settings.executor)
        self._outputs = Outputs(oracles, model.variable.size)
        self._outputs.attach(self._evaluator)
        self.pool, self._space = CutPool(model, self._outputs), Coordinates(self._outputs.arguments)
        self.master = ExactMaster(model, self.pool, settings)
        has_oracle = [
            any(isinstance(atom, Oracle) for atom in atoms_of([each.expression]))
            for each in model.constraints
        ]
        # The other rows hold at every trial.
        self._is_cut = np.repeat(has_oracle, [each.size for each in model.constraints]).astype(bool)
        self._allowed, self._prices = self._tol * model.row_scales(), np.zeros(len(self._is_cut))
        self.calls = self._kept = self._failures = 0
        self.error = self._largest = 0.0
        self._floor = self._inset = self._predicted = 0.0  # as in the compiled step
        self._last: tuple[Array, Array, sparse.csr_array] | None = None  # x, values and slopes
        self.centre: Visit
        self.best: Visit | None = None
        self.proof: MasterSolution | None = None  # the latest in a box, or of infeasibility
        self.latest: MasterSolution | None = None
        self.least = self.lower_bound = -np.inf  # in the box of `proof`, and anywhere
        self.recovered: dict[Atom, Array] = {}

    @property
    def tolerance(self) -> float:
        return max(self._tol * self.master.unit, self._floor)

    def run(self) -> Generator[None, None, Status]:
        if not (yield from self._enter_domain()):
            return self._infeasible()
        patience, record = _PATIENCE, (np.inf, np.inf)
        while patience and self._failures <= _MOST_FAILURES:
            found = self._propose(step.NEGLIGIBLE, may_prove=True)
            if found is None:
                if (yield from self._probe()):
                    continue
                self._audit()
                allowed = self._tol * max(1.0, abs(self.centre.rows[0]))
                is_near = self.centre.rows[0] - self.least <= allowed
                if not is_near:  # an inexact oracle's floor: the bound is then what users have
                    self._bound_everywhere()
                return Status.OPTIMAL if is_near else Status.STALLED
            if found.status is Status.INFEASIBLE:
                return self._infeasible()
            self._take_step(found)
            yield
            fun, patience = self.centre.rows[0], patience - 1
            if abs(fun - record[0]) > self.tolerance or self._predicted < _SHRINKAGE * record[1]:
                record, patience = (fun, self._predicted), _PATIENCE
        raise Trouble

    def _probe(self) -> Generator[None, None, bool]:
        """After a proof in the box, whether longer steps find the objective falling beyond it."""
        proven, least, tolerance = self.centre, self.least, self.tolerance
        for _ in range(0 if self._is_proven_afar() else _PROBES):
            try:
                found = self._propose(_PROBE_GAIN, may_prove=False)
            except Trouble:  # so long a step is beyond the master problem's accuracy
                break
            if found is None or found.status is not Status.OPTIMAL:
                break
            self._take_step(found)
            yield
            if self._merit(self.centre) < self._merit(proven) - _REAL_FALL * tolerance:
                return True
        self.centre, self.least = proven, least
        return False

    def _enter_domain(self) -> Generator[None, None, bool]:
        """Find a point where every oracle has a value, by projections onto what is known."""
        evaluator, start, x, variable = (
            self._evaluator,
            self._start,
            self._start.x,
            self._model.variable,
        )
        first = self._tol if start.cuts else accuracy.FIRST_ACCURACY
        evaluator.accuracy.update(dict.fromkeys(evaluator.inexact, first))
        others = other_starts(x, variable.lower, variable.upper) if start.is_default else iter(())
        while True:
            self.centre, answers = self._visit(x), evaluator.answers
            if any(atom.shape and answers[atom].extra is not None for atom in self._outputs.atoms):
                raise Trouble  # one third item for all outputs needs one multiplier for all
            is_finite = self.pool.cut(x) and np.isfinite(self.centre.outputs).all()
            if is_finite:
                break
            share = 1.0 if self.calls % 2 else step.OVERSHOOT
            if not self._is_outside():
                share, x = 1.0, next(others, x[:0])
                if not len(x):
                    raise Trouble
            yield
            found = self._checked(self.master.step(x, self._space.root(), with_objective=False))
            if found.status is Status.INFEASIBLE:
                return False
            x = np.clip(x + share * (found.x - x), variable.lower, variable.upper)
        self._learn_curvature(x, np.zeros(self.pool.count))
        evaluator.weights[0] = 1.0
        evaluator.backward()
        square, fun = self._space.squared_norm(evaluator.gradient), abs(self.centre.rows[0])
        t = _FIRST_DECREASE * fun / square if 0.0 < square < np.inf and 0.0 < fun < np.inf else 1.0
        if start.cuts is not None:
            self._kept = self.pool.add_kept(start.cuts, x)
        self._space.proximal.start(t * (step.KEPT_LENGTHENING if self._kept else 1.0))
        self._recentre(self.centre)
        yield
        return True

    def _is_crowded(self) -> bool:
        lengths = np.diff(self.pool.slopes.indptr)[self.pool.is_active]
        is_dense = lengths.sum() > _MOST_ACTIVE * len(self._space.seen)
        return bool(is_dense and len(lengths) > _MOST_ACTIVE + 2 * self.pool.count)

    def _is_outside(self) -> bool:
        return any(answer.is_outside for answer in self._evaluator.answers.values())

    def _propose(self, least_gain: float, may_prove: bool) -> MasterSolution | None:
        """A step that predicts at least so many tolerances, or None if the box holds none."""
        centre, is_tried = self.centre, not may_prove
        for lengthenings in range(_MOST_LENGTHENINGS):
            self.latest = found = self._checked(self.master.step(centre.x, self._space.root()))
            if found.status is Status.INFEASIBLE:
                return found
            self.pool.weigh(found.weights)
            if self._is_crowded():
                raise Trouble
            self._prices = np.maximum(self._prices, MARKUP * np.abs(found.multipliers))
            self._predicted = self._merit(centre) - found.value
            is_wide = (np.abs(found.x - centre.x) > _WIDE_STEP * self._radius())[
                self._space.seen
            ].any()
            if self._predicted < self.tolerance and not centre.excess and not is_tried:
                is_tried = is_wide or lengthenings >= _QUICK_LENGTHENINGS
                if is_tried and self._prove():
                    return None
            if self._predicted >= least_gain * self.tolerance or centre.excess:
                return found
            if not may_prove and lengthenings >= _QUICK_LENGTHENINGS:
                return found
            self._space.lengthen(_LENGTHENING)
        raise Trouble  # no step gains anything, and yet there is no proof

    def _take_step(self, found: MasterSolution) -> None:
        """Call the oracles, and take a serious or null step."""
        centre, space, metric, pool = self.centre, self._space, self._space.proximal, self.pool
        is_forced = not np.isfinite(self._merit(centre))  # a start that the atoms' rows exclude
        share = 1.0 if is_forced else 1.0 - self._inset
        expected, move = share * self._predicted, share * (found.x - centre.x)
        if self._evaluator.inexact:
            self._request_accuracy(expected)
        aggregate = found.weights * ~pool.is_domain @ pool.slopes
        totals = np.bincount(pool.owner, found.weights, pool.count)[: pool.count]
        due = float(np.sum((space.root() @ (found.x - centre.x)) ** 2))
        variable = self._model.variable
        trial = self._visit(np.clip(centre.x + move, variable.lower, variable.upper))
        rounding = pool.domain_violation(trial.x)  # only that lets a trial fail a known cut
        is_finite = pool.cut(trial.x) and np.isfinite(self._merit(trial))
        if self._is_outside():
            self.master.margin += _MARGIN_GROWTH * min(rounding, _SLIGHT_VIOLATION)
            self._inset = step.next_inset(self._inset)
            return
        if not is_finite:
            metric.retreat(_RETREAT)
            self._failures += 1
            return
        self._inset = 0.0
        self._test_cuts(totals, trial)
        self._evaluator.replay(0)
        self.error = self._merit(trial) - self._merit(self._measured(trial.x))
        ratio = (self._merit(centre) - self._merit(trial)) / expected if expected > 0.0 else 0.0
        change = self._learn_curvature(trial.x, totals) - aggregate
        metric.move[:], metric.change[:] = space.matrix @ move, space.slope(change)
        if is_forced or ratio > step.SERIOUS:
            if not is_forced:
                proximal.after_serious_step(metric, ratio, share, due)
            if expected > step.SLIGHT * self.tolerance:
                space.trust_curvature()
            self._prices *= DISCOUNT
            self._recentre(trial)
        else:
            ratio += self.error / expected if expected > 0.0 else 0.0
            if ratio > step.UNINFORMED and self.error:
                self._floor = step.FLOOR_GROWTH * expected
            is_slight = expected < step.SLIGHT * self.tolerance
            proximal.after_null_step(metric, 0.0 if is_slight else ratio, share, np.inf)
        pool.drop_idle()

    def _learn_curvature(self, x: Array, weights: Array) -> Array:
        """Compare the outputs' cuts at x with the last ones. Returns their weighted slope."""
        values, slopes, _ = self._outputs.cuts(sparse.eye_array(len(weights), format="csr"))
        if self._last is not None:
            move, old_slope = x - self._last[0], weights @ self._last[2]
            error = weights @ (values - self._last[1]) - old_slope @ move
            self._space.learn(move, weights @ slopes - old_slope, error)
        self._last = x, values, slopes
        return weights @ slopes

    def _prove(self) -> bool:
        """Whether no point in the box is lower than the centre by more than the tolerance."""
        centre, variable, radius = self.centre, self._model.variable, self._radius()
        is_open = (centre.x - radius > variable.lower) | (centre.x + radius < variable.upper)
        boxed = self._space.seen[is_open[self._space.seen]]
        found = self.master.least(centre.x, boxed, radius[boxed])
        if found.status is not Status.OPTIMAL:
            return False
        self.proof, self.least = found, found.value - found.error
        self.recovered = self.pool.recovered(found.weights)
        if not len(boxed):
            self.lower_bound = max(self.lower_bound, found.lower_bound)
        shortfall = np.abs(found.multipliers) @ centre.violations
        return bool(max(centre.rows[0] - self.least, shortfall) <= self.tolerance)

    def _is_proven_afar(self) -> bool:
        """If the box hardly binds, take it away for a lower bound."""
        assert self.proof is not None
        if _FAR * self.proof.pull > self.tolerance:
            return False
        self._bound_everywhere()
        return True

    def _bound_everywhere(self) -> None:
        if self.lower_bound == -np.inf:
            found = self.master.least(self.centre.x, np.zeros(0, np.intp), np.zeros(0))
            self.lower_bound = found.lower_bound if found.status is Status.OPTIMAL else -np.inf

    def _audit(self) -> None:
        """With a wrong sign, a start on a bound looks like the answer: so go uphill, and see."""
        if self.calls <= _FEW_CALLS and not self._kept:
            x, variable = self.centre.x, self._model.variable
            uphill = np.sign(self.pool.slopes[~self.pool.is_domain].sum(axis=0))
            move = _UPHILL_STEP * np.maximum(1.0, np.abs(x)) * uphill
            trial = self._visit(np.clip(x + move, variable.lower, variable.upper))
            self._test_cuts(np.ones(self.pool.count), trial)

    def _infeasible(self) -> Status:
        if np.isfinite(self.centre.outputs).all():
            self._audit()
        return Status.INFEASIBLE

    def _test_cuts(self, weights: Array, trial: Visit) -> None:
        """No cut may exceed a value by an amount that matters, at the trial or the centre."""
        for visit in (trial, self.centre):
            excess = self.pool.contradiction(visit.x, visit.outputs)
            if weights @ excess > _NOTICEABLE_NOISE * self.tolerance:
                self.least = self.lower_bound = -np.inf
                raise Trouble

    def _checked(self, found: MasterSolution) -> MasterSolution:
        if found.status is Status.INFEASIBLE:
            self.proof = found
        elif found.status is not Status.OPTIMAL:
            raise Trouble
        return found

    def _visit(self, x: Array) -> Visit:
        self.calls += 1
        self._evaluator.x[:] = x
        self._evaluator.forward()
        visit, best = self._measured(x), self.best
        if best is None or (visit.excess, visit.rows[0]) < (best.excess, best.rows[0]):
            self.best = visit
        return visit

    def _measured(self, x: Array) -> Visit:
        rows = np.nan_to_num(self._evaluator.rows, nan=np.inf, posinf=np.inf, neginf=np.inf)
        violations = self._model.violations(rows)
        excess = float((violations / self._allowed).max(initial=0.0))
        excess = excess * (excess > 1.0) if np.isfinite(rows).all() else np.inf
        return Visit(x, rows, self._outputs.values(), violations, excess)

    def _merit(self, visit: Visit) -> float:
        """The penalty function; inf where a value is, or a row without oracles fails."""
        if visit.excess == np.inf or (visit.violations > self._allowed)[~self._is_cut].any():
            return np.inf
        failures = self.centre.violations
        is_failing = (failures > self._allowed) & np.isfinite(failures)
        repair = REPAIR_WORTH * self.tolerance / np.where(is_failing, failures, np.inf)
        return float(
            visit.rows[0] + (np.maximum(self._prices, repair) * self._is_cut) @ visit.violations
        )

    def _recentre(self, visit: Visit) -> None:
        self.centre, self._floor, self.least = visit, 0.0, -np.inf
        if np.isfinite(fun := abs(visit.rows[0])):
            self._largest = max(self._largest, fun)
            self.master.unit = max(fun, min(1.0, _FLAT_SHARE * self._largest)) or 1.0
        if np.abs(visit.x).max() > step.RUNAWAY**0.5 * max(1.0, np.abs(self._start.x).max()):
            raise Trouble

    def _radius(self) -> Array:
        x = self.centre.x
        return np.maximum(np.abs(x), max(1.0, np.sqrt(x @ x / len(x))))

    def _request_accuracy(self, expected: float) -> None:
        predicted = max(expected if expected < np.inf else self.master.unit, self.tolerance)
        values = self.centre.rows[1:]
        weights = accuracy.constraint_weights(self._prices, values, self._allowed, predicted)
        accuracy.Accuracy(self._evaluator).request(np.append(1.0, weights), predicted)
