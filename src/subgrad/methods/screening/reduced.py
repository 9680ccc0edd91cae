"""Solving a reduced model: by the Frisch-Newton method if it is dense, and else by the chain."""

from dataclasses import replace
from time import perf_counter

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.chain import solve_structured
from subgrad.methods.conic.certifier.certifier import Certifier
from subgrad.methods.conic.form import Form
from subgrad.methods.engine import Outcome, Settings, Start
from subgrad.methods.screening.frisch_newton import FrischNewton
from subgrad.methods.status import Status
from subgrad.model.model import Model

# Beyond these, steps that use every row cost more than `alm`'s, which use those near their kinks.
_MOST_COLUMNS, _MOST_ENTRIES = 128, 2e7
# So many of the last multipliers are offered to the certifier: rounding may spoil the very last.
_OFFERED = 4


def solve_reduced(
    model: Model, x: Array, is_close: bool, settings: Settings
) -> tuple[Status, Outcome]:
    """The certifier's verdict, and an outcome with its `rows`. `is_close` says that x is good."""
    started, start = perf_counter(), Start(x.copy(), is_default=not is_close)
    certifier = Certifier(model, start, settings.tol)
    if _is_dense(certifier.form):
        deadline = np.inf if settings.time_limit is None else started + settings.time_limit
        with np.errstate(all="ignore"):
            _propose(certifier, is_close, deadline)
    if certifier.status is Status.OPTIMAL:
        point = certifier.answer
        multipliers = certifier.lowered.multipliers(point.y)
        return Status.OPTIMAL, Outcome(
            point.x, multipliers, point.rows, point.gap, point.lower_bound
        )
    left = None if settings.time_limit is None else settings.time_limit - perf_counter() + started
    return solve_structured(model, replace(settings, time_limit=left), start)


def suits_frisch_newton(height: int, width: int) -> bool:
    return 0 < width <= _MOST_COLUMNS and 0 < height * width <= _MOST_ENTRIES


def _is_dense(form: Form) -> bool:
    has_limits = np.isfinite(form.piecewise.low).any()
    return len(form.terms) == 1 and bool(has_limits) and suits_frisch_newton(*form.matrix.shape)


def _propose(certifier: Certifier, is_close: bool, deadline: float) -> None:
    proposals: list[tuple[Array, Array]] = []
    for proposal in FrischNewton(certifier.form, certifier.first.variables, is_close).points():
        if perf_counter() >= deadline:
            return
        if proposal is not None:
            proposals = [proposal, *proposals[: _OFFERED - 1]]
    if proposals:
        point, earlier = certifier.visit(*proposals[0]), (y for _, y in proposals[1:])
        if not certifier.check_optimum(point, earlier, may_be_inexact=False):
            certifier.check_optimum(point, certifier.repairs(point))
