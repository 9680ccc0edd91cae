"""The outer loop: multiplier updates, each followed by a check of the largest eigenvalue."""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.engine import Start
from subgrad.methods.low_rank import rank, rays, scaling
from subgrad.methods.low_rank.assessment import Assessment, Assessor
from subgrad.methods.low_rank.dual import Dual, DualBounds
from subgrad.methods.low_rank.form import PencilForm
from subgrad.methods.low_rank.subproblem import FactorSubproblem
from subgrad.methods.status import Status
from subgrad.model.spectral.lanczos import Lanczos
from subgrad.model.spectral.top import lanczos_stages

_LEAST_PENALTY, _MOST_PENALTY = 3.0, 1e10
# A subproblem is solved once its gradient is this small beside the movement of x.
_INEXACTNESS = 0.3
_FEWEST_STEPS, _EASY_STEPS, _MOST_STEPS = 3, 40, 300
# A subproblem whose gradient has grown this much may have no minimum.
_DIVERGENCE = 1e6
# Products that an eigenvalue check may take for each L-BFGS step, unless it might end the run.
_CHECK_SHARE = 4
# An eigenvalue this many times the relative gradient shows a missing column.
_SADDLE = 10
# The run has stalled after this many subproblems without a tenth less error.
_PATIENCE = 60
# Growth of x that suggests a ray, and growth of x or of the dual matrix that ends the run.
_FAR, _TOO_FAR = 1e4, 1e40


class Iteration:
    """The state of one run.

    Attributes
    ----------
    x : ndarray
        The form's variables.
    latest, best : Assessment
        The last point checked, and the one to return.
    lower_bound : float
        The highest proven bound on the optimum.
    has_ray, runs_away : bool
        Whether the objective is proven to fall without limit from any feasible point, and whether
        x has grown as if it did.
    """

    def __init__(self, form: PencilForm, start: Start, tol: float, first_rank: int | None) -> None:
        self.form = form
        self.steps = self.evaluations = 0
        self.lower_bound = -np.inf
        self.has_ray = self.runs_away = False
        self._tol, self._penalty = tol, _LEAST_PENALTY
        self._generator = np.random.default_rng(2)
        self._bounds, self._assessor = DualBounds(form), Assessor(form)
        self.x = form.lift(start.x)
        factor = rank.first_factor(form, first_rank, self._generator)
        self._factor = rank.warm_factor(form, start.arrays, factor)
        given = start.multipliers
        self._multipliers = np.zeros(form.kept.size) if given is None else given[form.kept - 1]
        dual = self._bounds.evaluate(self._factor, self._multipliers)
        top = next(self._lanczos_stages()).upper_bound()
        first = self._assessor.assess(self.x, top, dual, -np.inf, np.abs(self.x))
        self.latest = self.best = self._least_violating = first._replace(gap=np.inf, own_gap=np.inf)
        self._x_sizes = np.maximum(rays.typical_sizes(form), np.abs(self.x))
        self._first_size = self._suspect_size = dual.size

    @property
    def feasible(self) -> Assessment | None:
        """A point at which every row holds, if there has been one."""
        point = self._least_violating
        return point if point.relative_infeasibility <= self._tol else None

    @property
    def is_surely_feasible(self) -> bool:
        """Rows that no point satisfies may still fail by less and less as x grows."""
        point = self.feasible
        return point is not None and (not point.infeasibility or self._growth(point.x) <= _FAR)

    def _growth(self, x: Array) -> float:
        """How many times larger x is than the data and the start suggest."""
        return float(np.linalg.norm(x) / np.linalg.norm(self._x_sizes))

    def run(self) -> Iterator[Status | None]:
        """Yield None after each short piece of work, and at last how the run ended."""
        record, waited, residual_before = np.inf, 0, np.inf
        while waited < _PATIENCE:
            curvature = scaling.row_curvature(self.form, self.x)
            unit = scaling.unit_penalties(self.form, self._factor, curvature)
            centre, sigma = self.x, self._penalty * unit
            inner = FactorSubproblem(
                self.form, self._factor, self._multipliers, centre, sigma, curvature
            )
            yield from self._minimise(inner)
            if not np.isfinite(inner.gradient_norm + inner.movement):
                yield Status.NUMERICAL_ERROR
            self.x, self._factor, self._multipliers = inner.x, inner.factor, inner.multipliers
            dual = self._bounds.evaluate(self._factor, self._multipliers)
            top = yield from self._check(dual, unit * dual.magnitude, inner.steps)

            residual = inner.movement / np.sqrt(self._penalty)
            is_slow = residual > 0.7 * residual_before
            if status := (yield from self._verdict(dual, self.x - centre if is_slow else None)):
                yield status
            self._adapt_penalty(inner.steps, is_slow)
            self._leave_saddle(top, sigma)
            improved = self.latest.error < 0.9 * record
            record, waited = (self.latest.error, 0) if improved else (record, waited + 1)
            residual_before = residual
            del inner  # frees the L-BFGS pairs before the next ones are made
        meets_tol = max(self.best.gap, self.best.relative_infeasibility) <= self._tol
        yield Status.OPTIMAL if meets_tol else Status.STALLED

    def _minimise(self, inner: FactorSubproblem) -> Iterator[None]:
        first = inner.gradient_norm
        while inner.steps < _FEWEST_STEPS or (
            inner.steps < _MOST_STEPS and inner.gradient_norm > _INEXACTNESS * inner.movement
        ):
            found_minimum = inner.step()
            self.steps += 1
            self.evaluations += 1
            yield None
            if not found_minimum or inner.gradient_norm > _DIVERGENCE * first:
                return

    def _check(self, dual: Dual, units: Array, steps: int) -> Generator[None, None, Lanczos]:
        """Assess the current point, bounding its eigenvalues as closely as is worthwhile."""
        bound, dual = yield from self._bounds.proven(dual, 1 + steps // 4)
        self.lower_bound = max(self.lower_bound, bound)
        assess = partial(
            self._assessor.assess, self.x, dual=dual, lower_bound=self.lower_bound, units=units
        )
        for run in self._lanczos_stages():
            safe, hopeful = assess(run.upper_bound()), assess(run.value)
            is_enough = safe.error < 2 * hopeful.error or run.steps > _CHECK_SHARE * steps
            if safe.error <= self._tol or (hopeful.error > self._tol and is_enough):
                break
            yield None
        self.evaluations += 1
        self.latest = safe
        if safe.error <= self.best.error:
            self.best = safe
        if safe.relative_infeasibility < self._least_violating.relative_infeasibility:
            self._least_violating = safe
        return run

    def _verdict(self, dual: Dual, drift: Array | None) -> Generator[None, None, Status | None]:
        if self.latest.error <= self._tol:
            return Status.OPTIMAL
        if self.feasible is None and dual.size > 10 * self._suspect_size:
            self._suspect_size = dual.size
            if proof := (yield from rays.farkas_proof(self.form, dual)):
                multipliers = self.form.model_multipliers(proof.factor, proof.multipliers)
                self.best = self._least_violating._replace(
                    gap=np.inf, dual=proof, multipliers=multipliers
                )
                self.lower_bound = np.inf
                return Status.INFEASIBLE
        growth = self._growth(self.x)
        self.runs_away = growth > _FAR and self.form.cost @ self.x < 0
        self.has_ray = drift is not None and rays.proves_unbounded(self.form, dual, drift)
        return Status.STALLED if max(growth, dual.size / self._first_size) > _TOO_FAR else None

    def _adapt_penalty(self, steps: int, is_slow: bool) -> None:
        if steps >= _MOST_STEPS:
            self._penalty = max(self._penalty / 2, _LEAST_PENALTY)
        elif is_slow and steps <= _EASY_STEPS:
            self._penalty = min(2 * self._penalty, _MOST_PENALTY)

    def _leave_saddle(self, top: Lanczos, sigma: Array) -> None:
        """Add the top eigenvector to the factor if the gradient is too small to account for it."""
        pencil, factor = self.form.pencil, self._factor
        gradient = pencil.to_sparse(pencil.entries(self.x)) @ factor
        if top.value * np.linalg.norm(factor) <= _SADDLE * np.linalg.norm(gradient):
            return
        vector = top.vector()
        response = pencil.adjoint(vector[pencil.rows] * vector[pencil.columns])
        stiffness = float(response @ (sigma * response))
        # The subproblem is least at this multiple of the vector's outer product.
        weight = top.value / stiffness if stiffness else 1.0
        column, is_near = np.sqrt(weight) * vector, top.value < top.norm / 100
        self._factor = rank.widened(self.form, factor, column, self._generator, is_near)

    def _lanczos_stages(self) -> Iterator[Lanczos]:
        pencil = self.form.pencil
        start = self._generator.standard_normal(pencil.order)
        return lanczos_stages(pencil, pencil.entries(self.x), start)
