"""The outer loop: multiplier updates, each followed by a check of the largest eigenvalue."""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.certifier.factored import FAR, FactoredCertifier
from subgrad.methods.conic.factored.dual import Dual, DualBounds
from subgrad.methods.conic.factored.form import PencilForm
from subgrad.methods.conic.stagnation import Stagnation
from subgrad.methods.engine import Start
from subgrad.methods.low_rank import rank, scaling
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
# The repair of the dual point may take one product for so many steps.
_STEPS_A_PRODUCT = 4
# An eigenvalue this many times the relative gradient shows a missing column.
_SADDLE = 10
# An eigenvalue below this share of the matrix's norm shows that a solution is near.
_NEAR = 1e-2
# The run has stalled after this many subproblems that leave more than this share of the error.
_PATIENCE, _PROGRESS = 60, 0.9
# A subproblem that leaves more than this share of the dual residual is slow.
_SLOW = 0.7
# Infeasibility is looked into whenever the dual matrix has grown by this factor.
_SUSPICIOUS = 10
# Growth of x or of the dual matrix that ends the run.
_TOO_FAR = 1e40


class FactorIteration:
    """The state of one run.

    Attributes
    ----------
    x : ndarray
        The form's variables.
    certifier : FactoredCertifier
        What its points have proven.
    runs_away : bool
        Whether x has grown as if the objective fell without limit.
    """

    def __init__(self, form: PencilForm, start: Start, tol: float, first_rank: int | None) -> None:
        self.form = form
        self.steps = self.evaluations = 0
        self.runs_away = False
        self._tol, self._penalty = tol, _LEAST_PENALTY
        self._generator = np.random.default_rng(2)
        self._bounds = DualBounds(form)
        self.x = form.lift(start.x)
        factor = rank.first_factor(form, first_rank, self._generator)
        self._factor = rank.warm_factor(form, start.arrays, factor)
        given = start.multipliers
        self._multipliers = np.zeros(form.kept.size) if given is None else given[form.kept - 1]
        dual = self._bounds.evaluate(self._factor, self._multipliers)
        top = next(self._lanczos_stages()).upper_bound()
        self.certifier = FactoredCertifier(form, self.x, top, dual, tol)
        self._first_size = self._suspect_size = dual.size

    def run(self) -> Iterator[Status | None]:
        """Yield None after each short piece of work, and at last how the run ended."""
        progress, residual_before = Stagnation(_PROGRESS), np.inf
        while progress.idle < _PATIENCE:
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
            is_slow = residual > _SLOW * residual_before
            if status := (yield from self._verdict(dual, self.x - centre if is_slow else None)):
                yield status
            self._adapt_penalty(inner.steps, is_slow)
            self._leave_saddle(top, sigma)
            progress.record(self.certifier.latest.error)
            residual_before = residual
            del inner  # frees the L-BFGS pairs before the next ones are made
        yield self.certifier.status or Status.STALLED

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
        dual = yield from self.certifier.check_bound(dual, 1 + steps // _STEPS_A_PRODUCT)
        assess = partial(self.certifier.assess, self.x, dual=dual, units=units)
        for run in self._lanczos_stages():
            safe, hopeful = assess(run.upper_bound()), assess(run.value)
            is_enough = safe.error < 2 * hopeful.error or run.steps > _CHECK_SHARE * steps
            if safe.error <= self._tol or (hopeful.error > self._tol and is_enough):
                break
            yield None
        self.evaluations += 1
        self.certifier.record(safe)
        return run

    def _verdict(self, dual: Dual, drift: Array | None) -> Generator[None, None, Status | None]:
        certifier = self.certifier
        if certifier.is_accurate:
            return certifier.status
        if dual.size > _SUSPICIOUS * self._suspect_size:
            self._suspect_size = dual.size
            if (yield from certifier.check_infeasible(dual)):
                return certifier.status
        growth = certifier.growth(self.x)
        self.runs_away = growth > FAR and self.form.cost @ self.x < 0
        if drift is not None:
            certifier.check_ray(drift)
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
        column, is_near = np.sqrt(weight) * vector, top.value < _NEAR * top.norm
        self._factor = rank.widened(self.form, factor, column, self._generator, is_near)

    def _lanczos_stages(self) -> Iterator[Lanczos]:
        pencil = self.form.pencil
        start = self._generator.standard_normal(pencil.order)
        return lanczos_stages(pencil, pencil.entries(self.x), start)
