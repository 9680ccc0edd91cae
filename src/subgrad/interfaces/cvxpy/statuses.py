"""A Result in CVXPY's terms."""

from typing import Any

import cvxpy as cp

from subgrad.methods.status import Status
from subgrad.solve.result import Result

NAME = "SUBGRAD"
# A stalled run with a gap and violations this small is `optimal_inaccurate`; otherwise it failed.
NEARLY = 1e-4
_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.TARGET_REACHED: cp.USER_LIMIT,
    Status.ITERATION_LIMIT: cp.USER_LIMIT,
    Status.TIME_LIMIT: cp.USER_LIMIT,
    Status.INTERRUPTED: cp.USER_LIMIT,
}


def status_of(result: Result) -> str:
    if result.status in _STATUSES:
        return _STATUSES[result.status]
    if result.status is Status.STALLED and result.gap <= NEARLY and result.infeasibility <= NEARLY:
        return cp.OPTIMAL_INACCURATE
    # CVXPY would raise the same for `solver_error`, but without the cause.
    error = cp.SolverError(f"Solver {NAME!r} ended with {result.status!r}. {result.message}")
    error.result = result
    raise error


def statistics_of(result: Result) -> dict[str, Any]:
    return {
        cp.settings.SOLVE_TIME: result.time,
        cp.settings.NUM_ITERS: result.nit,
        cp.settings.EXTRA_STATS: result,
    }
