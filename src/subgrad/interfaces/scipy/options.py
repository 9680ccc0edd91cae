"""The options and callbacks of SciPy's methods, as arguments of `Problem.solve`."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from subgrad.errors import ModelError
from subgrad.methods.registry import engine_class
from subgrad.methods.status import Status
from subgrad.model.data import whole_number
from subgrad.model.model import Model
from subgrad.solve.choice import choose
from subgrad.solve.history import Progress
from subgrad.solve.problem import Problem
from subgrad.solve.result import Result

_COUNTERPARTS = {
    "maxiter": "max_iter",
    "disp": "verbose",
    "maxfev": "maxfun",
    "fatol": "ftol",
    "f_target": "target",
}
# These are arguments of `minimize` itself.
_NOT_OPTIONS = {"self", "x0", "callback", "options"}
# The level of `minimize`'s caller, seen from `solve_arguments`.
_CALLER = 3


def solve_arguments(model: Model, tol: float | None, options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `Problem.solve`, and `maxfun`. As in SciPy, other options only warn."""
    options = {**(options.pop("options", None) or {}), **options}
    for name in ("hess", "hessp"):
        if options.pop(name, None) is not None:
            warnings.warn(f"subgrad does not use {name}", RuntimeWarning, stacklevel=_CALLER)
    for theirs, ours in _COUNTERPARTS.items():
        if theirs in options and ours in options:
            raise ModelError(f"give only one of {theirs} and {ours}")
    arguments = {_COUNTERPARTS.get(name, name): value for name, value in options.items()}
    for name, no_limit in (("max_iter", np.inf), ("maxfun", np.inf), ("target", -np.inf)):
        if np.isscalar(arguments.get(name)) and arguments[name] == no_limit:
            del arguments[name]
    # In SciPy a method's own tolerance overrides `tol`, and 0 switches it off.
    tol = arguments.pop("ftol", None) or arguments.pop("tol", tol)
    if tol is not None:
        arguments["tol"] = tol

    engine = engine_class(choose(model, arguments.get("method", "auto"), {}).name)
    known = {*inspect.signature(Problem.solve).parameters, "maxfun"} - _NOT_OPTIONS
    known |= {option.name for option in fields(engine.Options)}
    if unknown := [name for name in arguments if name not in known]:
        listed = ", ".join(_with_hint(name, [*known, *_COUNTERPARTS]) for name in unknown)
        warnings.warn(f"Unknown solver options: {listed}", OptimizeWarning, stacklevel=_CALLER)
    return {name: value for name, value in arguments.items() if name in known}


def _with_hint(name: str, known: list[str]) -> str:
    if name in ("gtol", "xtol", "xatol", "xrtol"):
        return f"{name} (subgrad stops on the gap in the objective, which tol or ftol sets)"
    close = get_close_matches(str(name), known, n=1, cutoff=0.8)
    return f"{name} (did you mean {close[0]!r}?)" if close else str(name)


class CallLimit:
    """SciPy's `maxfun`. As there, the step that reaches it is finished."""

    def __init__(
        self, most: Any, callback: Callable[[Progress], Any] | None, calls: Callable[[int], int]
    ) -> None:
        self.most = whole_number(most, "maxfun", least=0)
        self._callback, self._calls = callback, calls
        self._is_reached = False

    def __call__(self, progress: Progress) -> bool:
        if self._callback is not None and self._callback(progress):
            return True
        self._is_reached = self._calls(progress.nfev) >= self.most
        return self._is_reached

    def reported(self, result: Result) -> Result:
        """The result, as a limit if this is what stopped the run."""
        is_stopped = result.status is Status.INTERRUPTED and self._is_reached
        if is_stopped or (result.status is Status.ITERATION_LIMIT and result.nit >= self.most):
            message = "Stopped at the limit on calls with no proof of optimality; raise maxfun."
            return replace(result, status=Status.ITERATION_LIMIT, message=message)
        return result


def adapted(callback: Any) -> Callable[[Progress], bool] | None:
    """SciPy hands a custom method the user's callback as it is, in any of its signatures."""
    if callback is None:
        return None
    if not callable(callback):
        raise ModelError(f"callback must be a function, not {type(callback).__name__}")
    try:
        parameters = list(inspect.signature(callback).parameters.values())
    except (TypeError, ValueError):  # a built-in need not have one
        parameters = []
    names = [each.name for each in parameters]
    takes_state = len(parameters) > 1 and _is_for_state(parameters[1])

    def should_stop(progress: Progress) -> bool:
        state = OptimizeResult(vars(progress))
        state["maxcv"] = state.pop("infeasibility")
        try:
            if names[:1] == ["intermediate_result"] and not takes_state:
                callback(intermediate_result=state)
            elif not takes_state:
                callback(progress.x)
            elif parameters[1].kind is inspect.Parameter.KEYWORD_ONLY:
                return bool(callback(progress.x, **{names[1]: state}))
            else:
                return bool(callback(progress.x, state))
        except StopIteration:
            return True
        return False

    return should_stop


def _is_for_state(second: inspect.Parameter) -> bool:
    """Any other default binds the user's own data, as in ``lambda x, log=log: ...``."""
    if second.kind in (second.VAR_POSITIONAL, second.VAR_KEYWORD):
        return False
    if second.name in ("state", "intermediate_result") or second.default is second.empty:
        return True
    return second.default is None and second.kind is not second.KEYWORD_ONLY
