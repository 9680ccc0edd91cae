"""A custom method for `scipy.optimize.minimize`, which may also be called directly."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.interfaces.scipy.constraints import bounded_variable, translated
from subgrad.methods.status import Status
from subgrad.model.atoms.oracle import oracle
from subgrad.model.data import finite_array
from subgrad.solve.history import Progress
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
_SCIPY_OPTIONS = {"maxiter": "max_iter", "disp": "verbose"}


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

    It also works as ``scipy.optimize.minimize(fun, x0, jac=True, method=subgrad.minimize)``.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns ``(value, subgradient)``, or the value if `jac` is a function.
    x0 : array of shape (n,)
        The start, moved into the bounds.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : True or callable
        ``jac(x, *args)`` returns a subgradient.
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
        `maxiter`, `disp`, and any argument of `Problem.solve`, such as `method`; as keywords, or
        in a dict named `options`.

    Returns
    -------
    OptimizeResult
        With `x`, `fun`, `success`, `status`, `message`, `nit`, `nfev`, `njev`, `maxcv`, `gap`,
        `lower_bound`, the multipliers `v`, and subgrad's own Result as `result`.
    """
    start = np.atleast_1d(finite_array(x0, "x0"))
    if start.ndim != 1:
        raise ModelError(f"x0 must have one dimension, not shape {start.shape}")
    x = bounded_variable(bounds, len(start))
    objective = oracle(_objective(fun, jac, args if isinstance(args, tuple) else (args,)), x)
    groups = translated(constraints, x, np.clip(start, x.lower, x.upper))
    problem = Problem(objective, [part.constraint for group in groups for part in group.parts])
    result = problem.solve(x0=start, callback=_adapted(callback), **_solve_arguments(tol, options))
    unimposed = [group.unimposed_violation(result) for group in groups]
    return OptimizeResult(
        message=result.message,
        success=result.success,
        status=_CODES[result.status],
        fun=result.fun,
        x=result.x,
        nit=result.nit,
        nfev=result.nfev,
        njev=result.nfev,
        maxcv=max([result.infeasibility, *unimposed]),
        gap=result.gap,
        lower_bound=result.lower_bound,
        v=[group.multipliers(result) for group in groups],
        result=result,
    )


def _objective(fun: Any, jac: Any, args: tuple[Any, ...]) -> Callable[[Array], Any]:
    if not callable(fun):
        raise ModelError(f"fun must be a function, not {type(fun).__name__}")
    if jac is not True and not callable(jac):
        raise ModelError(
            "minimize needs a subgradient, since finite differences are wrong at a kink: pass "
            "jac=True with a fun that returns (value, subgradient), or a function as jac"
        )
    if jac is True and not args:
        return fun  # as it is, so that a Numba function stays compiled

    def objective(x: Array) -> Any:
        return fun(x, *args) if jac is True else (fun(x.copy(), *args), jac(x, *args))

    return objective


def _solve_arguments(tol: float | None, options: dict[str, Any]) -> dict[str, Any]:
    options = {**(options.pop("options", None) or {}), **options}
    for name in ("hess", "hessp"):
        if options.pop(name, None) is not None:
            warnings.warn(f"subgrad does not use {name}", RuntimeWarning, stacklevel=3)
    arguments = {_SCIPY_OPTIONS.get(name, name): value for name, value in options.items()}
    if len(arguments) < len(options):
        raise ModelError("give only one of maxiter and max_iter, and one of disp and verbose")
    return arguments if tol is None else arguments | {"tol": tol}


def _adapted(callback: Any) -> Any:
    """SciPy hands a custom method the user's callback as it is, in any of its signatures."""
    if not callable(callback):
        return callback
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):  # a built-in need not have one
        parameters = inspect.Signature().parameters
    required = [
        each
        for each in parameters.values()
        if each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD
    ]

    def should_stop(progress: Progress) -> bool:
        state = OptimizeResult(vars(progress))
        state["maxcv"] = state.pop("infeasibility")
        try:
            if set(parameters) == {"intermediate_result"}:
                callback(intermediate_result=state)
            elif len(required) == 2:
                return bool(callback(progress.x, state))
            else:
                callback(progress.x)
        except StopIteration:
            return True
        return False

    return should_stop
