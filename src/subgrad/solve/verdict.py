"""The last check of what an engine claims, on the problem as the user wrote it."""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.engine import Engine
from subgrad.methods.status import Status
from subgrad.methods.zeros import with_exact_zeros
from subgrad.model.model import Model
from subgrad.solve.history import History, Progress, ending_at
from subgrad.solve.keyed import Keyed
from subgrad.solve.result import Result

# A row that fails by less than this, beside its scale, holds up to rounding.
_ROUNDING = 1e-13
# The multipliers at an optimum are only near optimal ones.
_MULTIPLIER_MARGIN = 2.0

_MESSAGES = {
    Status.OPTIMAL: "Every row holds and the gap is within the tolerance.",
    Status.TARGET_REACHED: "Reached a feasible point whose value meets the target.",
    Status.ITERATION_LIMIT: (
        "Stopped at the iteration limit with no proof of optimality; raise max_iter, or continue "
        "with warm_start."
    ),
    Status.TIME_LIMIT: (
        "Stopped at the time limit with no proof of optimality; raise time_limit, or continue "
        "with warm_start."
    ),
    Status.STALLED: (
        "Progress stopped before the tolerance was met; rescale the problem, or accept a larger "
        "tol."
    ),
    Status.INTERRUPTED: "Interrupted at the best point so far; warm_start continues from it.",
    Status.INFEASIBLE: "No point satisfies the constraints; the multipliers show which conflict.",
    Status.UNBOUNDED: "The objective falls without limit; a constraint or bound may be missing.",
    Status.NOT_CONVEX: (
        "A subgradient contradicts a function value; test the oracles with check_oracle."
    ),
    Status.NUMERICAL_ERROR: (
        "A value or subgradient was NaN or inf, so x is the best point before that; bound the "
        "Variable to where the functions are finite."
    ),
}
_CANNOT_STOP = (
    "Took all its steps, and cannot tell how close x is; for a certificate give every Variable "
    "finite bounds, or use method='auto'."
)
_NO_CERTIFICATE = "This problem is not convex, so no method can certify x; try other starts."


class Ending(NamedTuple):
    """What the driver knows when a run is over."""

    method: str
    status: Status
    message: str
    latest: Progress
    history: History
    earlier_calls: int = 0  # evaluations that the engine did not make


def conclude(engine: Engine, ending: Ending, started: float) -> Result:
    """The Result of a run. `optimal` survives only if the rows and the gap meet the tolerance."""
    model, tol, target = engine.model, engine.settings.tol, engine.settings.target
    outcome = engine.outcome()
    x, status, message = outcome.x, ending.status, ending.message or outcome.message
    nfev, gap, rows = engine.nfev + ending.earlier_calls, outcome.gap, outcome.rows
    # An iterative eigensolver may have missed the top eigenvalue; `rows_at` does not.
    is_claim = status in (Status.OPTIMAL, Status.TARGET_REACHED)
    is_hurried = model.has_oracle or status in (Status.TIME_LIMIT, Status.INTERRUPTED)
    if rows is None or (model.has_matrices and (is_claim or not is_hurried)):
        rows = model.rows_at(x)
        nfev += model.has_oracle

    if status is Status.TARGET_REACHED and target is not None:
        is_latest_feasible = ending.latest.infeasibility <= tol
        if rows[0] > target or (is_latest_feasible and not model.holds(rows, tol)):
            # The engine's best is not the point that met the target.
            x, gap, nfev = ending.latest.x.copy(), np.inf, nfev + 1
            rows = model.rows_at(x)
    is_earned = np.isfinite(rows[0]) and model.holds(rows, tol) and gap <= tol
    if status is Status.OPTIMAL and not is_earned:
        status, message = Status.STALLED, ""
    if status is Status.OPTIMAL and not outcome.has_exact_zeros:
        zeroed, evaluations = with_exact_zeros(model, replace(outcome, x=x, rows=rows), tol)
        assert zeroed.rows is not None
        x, rows, gap = zeroed.x, zeroed.rows, zeroed.gap
        nfev += evaluations * model.has_oracle
    if status is Status.ITERATION_LIMIT and engine.runs_in_chunks and gap == np.inf:
        message = message or _CANNOT_STOP
    bound = _checked_bound(outcome.lower_bound, status, model, rows, tol)
    if model.is_known_nonconvex:
        bound, gap = -np.inf, np.inf
        if status in (Status.OPTIMAL, Status.ITERATION_LIMIT):
            message = _NO_CERTIFICATE
        status = Status.NOT_CONVEX if status is Status.OPTIMAL else status

    message = message or _MESSAGES[status]
    if outcome.tried:
        message += f" Also tried: {', '.join(outcome.tried)}."
    prices = None if engine.has_rough_multipliers else outcome.multipliers
    atoms = [atom for atom in model.atoms if atom in outcome.arrays]
    upper = _upper_bound(model, rows, prices, status, bound)
    return Result(
        x=x,
        fun=float(rows[0]),
        infeasibility=float(model.violations(rows).max(initial=0.0)),
        status=status,
        message=message,
        lower_bound=float(bound),
        upper_bound=upper,
        gap=float(gap),
        method=outcome.method or ending.method,
        nit=int(engine.nit),
        nfev=int(nfev),
        time=perf_counter() - started,
        last=ending.latest.x,
        history=ending_at(ending.history, bound, upper),
        nodes=int(outcome.nodes),
        _multipliers=_keyed_multipliers(model, outcome.multipliers),
        _arrays=Keyed(atoms, [outcome.arrays[atom] for atom in atoms]),
        _memory={name: float(number) for name, number in outcome.memory.items()},
        _cuts=outcome.cuts,
    )


def unconcluded(model: Model, ending: Ending) -> Result:
    """The Result of the latest point alone, when the engine cannot be asked for its best."""
    latest = ending.latest
    return Result(
        x=latest.x,
        fun=float(latest.fun),
        infeasibility=float(latest.infeasibility),
        status=ending.status,
        message=ending.message,
        lower_bound=latest.lower_bound,
        gap=np.inf,
        method=ending.method,
        nit=int(latest.nit),
        nfev=int(latest.nfev),
        time=latest.time,
        last=latest.x.copy(),
        history=ending.history,
        nodes=latest.nodes,
        _multipliers=_keyed_multipliers(model, np.zeros(sum(model.sizes[1:]))),
        _arrays=Keyed([], []),
        _memory={},
    )


def _checked_bound(bound: float, status: Status, model: Model, rows: Array, tol: float) -> float:
    """A feasible point below the bound disproves it, unless rounding explains that."""
    if status is Status.INFEASIBLE:
        return np.inf
    if bound <= rows[0] or model.violations(rows).any():
        return bound
    return rows[0] if bound - rows[0] <= tol * (1 + abs(rows[0])) else -np.inf


def _upper_bound(model: Model, rows: Array, y: Array | None, status: Status, lower: float) -> float:
    """The value of a feasible point. At an optimum, violations are priced by the multipliers.

    For optimal multipliers y*, the optimum is at most f(x) + |y*| @ violations(x) for every x.
    """
    if status is Status.UNBOUNDED:
        return -np.inf
    if status is Status.INFEASIBLE or not np.isfinite(rows[0]):
        return np.inf
    if status is Status.OPTIMAL and y is not None:
        price = _MULTIPLIER_MARGIN * np.abs(y) @ model.violations(rows)
        return float(max(rows[0] + price, lower))
    return float(max(rows[0], lower)) if model.holds(rows, _ROUNDING) else np.inf


def _keyed_multipliers(model: Model, multipliers: Array) -> Keyed:
    signed = np.where(model.equality_mask(), multipliers, np.maximum(multipliers, 0.0))
    pieces = zip(model.per_constraint(signed), model.constraints, strict=True)
    shaped = [piece.reshape(constraint.expression.shape) for piece, constraint in pieces]
    return Keyed(model.constraints, shaped)
