"""A custom method for `scipy.optimize.minimize`, which may also be called directly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from subgrad.errors import ModelError
from subgrad.interfaces.scipy.constraints import bounded_variable, translated
from subgrad.interfaces.scipy.objective import Objective
from subgrad.interfaces.scipy.options import CallLimit, adapted, solve_arguments
from subgrad.interfaces.stopping import StopWatcher
from subgrad.methods.status import Status
from subgrad.model.data import finite_array
from subgrad.solve.problem import Problem

# 0 to 4 mean what they do for linprog, and 99 what it does for minimize.
_CODES = {
    Status.OPTIMAL: 0,
    Status.TARGET_REACHED: 0,
    Status.ITERATION_LIMIT: 1,
    Status.TIME_LIMIT: 1,
    Status.INFEASIBLE: 2,
    Status.UNBOUNDED: 3,
    Status.STALLED: 4,
    Status.NUMERICAL_ERROR: 4,
    Status.NOT_CONVEX: 5,
    Status.INTERRUPTED: 99,
}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = True,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a convex function, with the conventions of `scipy.optimize.minimize`.

    It also works as ``scipy.optimize.minimize(fun, x0, method=subgrad.minimize)``.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns ``(value, subgradient)``, or only the value.
    x0 : array of shape (n,)
        The start, moved into the bounds.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable, optional
        ``jac(x, *args)`` returns a subgradient. With no subgradient from either function, cuts come
        from differences, as with ``oracle(..., subgradient=False)``.
    bounds : Bounds or sequence of (lower, upper), optional
        No function is called outside them.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a sequence of them
        A function bounded above must be convex, one bounded below (as in an "ineq" dict)
        concave, and an equality affine.
    tol : float, optional
        As in `Problem.solve`.
    callback : callable, optional
        ``callback(xk)``, ``callback(intermediate_result)`` or ``callback(xk, state)``. Raising
        StopIteration stops the run, and so does returning True from the last form.
    **options
        `maxiter`, `maxfun` or `maxfev`, `ftol` or `fatol`, `f_target`, `disp`, and any argument
        of `Problem.solve`, such as `method`; as keywords, or in a dict named `options`. Any other
        is ignored, with an `OptimizeWarning`.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev`, `njev`, `maxcv`, `gap`,
        `lower_bound`, the multipliers `v`, and subgrad's own Result as `result`.

    Raises
    ------
    KeyboardInterrupt
        After Ctrl-C in a call from SciPy, with the best point so far as its `result`. A direct
        call returns that point, with status 99.
    """
    start = np.atleast_1d(finite_array(x0, "x0"))
    if start.ndim != 1:
        raise ModelError(f"x0 must have one dimension, not shape {start.shape}")
    x = bounded_variable(bounds, len(start))
    inside = np.clip(start, x.lower, x.upper)
    objective = Objective(fun, jac, args if isinstance(args, tuple) else (args,), inside)
    groups = translated(constraints, x, inside)
    rows = [part.constraint for group in groups for part in group.parts]
    problem = Problem(objective.of(x), rows)
    is_called_by_scipy = "hessp" in options  # which it always passes
    arguments = solve_arguments(problem._model, tol, options)
    should_stop, limit = adapted(callback), None
    if (maxfun := arguments.pop("maxfun", None)) is not None:
        should_stop = limit = CallLimit(maxfun, should_stop, objective.calls)
        # Every step makes a call, and the paper's methods do not call back at every step.
        steps = arguments.get("max_iter")
        arguments["max_iter"] = limit.most if steps is None else min(steps, limit.most)
    watcher = StopWatcher(should_stop)
    result = problem.solve(x0=start, callback=watcher.callback, **arguments)
    result = result if limit is None else limit.reported(result)
    unimposed = [group.unimposed_violation(result) for group in groups]
    found = OptimizeResult(
        message=result.message,
        success=result.success,
        status=_CODES[result.status],
        fun=result.fun,
        x=result.x,
        nit=result.nit,
        nfev=objective.calls(result.nfev),
        njev=result.nfev,
        maxcv=max([result.infeasibility, *unimposed]),
        gap=result.gap,
        lower_bound=result.lower_bound,
        v=[group.multipliers(result) for group in groups],
        result=result,
    )
    if is_called_by_scipy:
        watcher.pass_on_interrupt(result, found)
    return found
