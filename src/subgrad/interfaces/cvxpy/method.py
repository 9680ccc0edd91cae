"""`solve`: CVXPY's conventions around a translation and one run."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from subgrad.errors import ModelError, OracleError
from subgrad.interfaces.cvxpy import internals
from subgrad.interfaces.cvxpy.expression import OracleAtom
from subgrad.interfaces.cvxpy.internals import Solution
from subgrad.interfaces.cvxpy.master import translated_master
from subgrad.interfaces.cvxpy.solver import SubgradSolver, reduced_target
from subgrad.interfaces.cvxpy.statuses import NAME, NEARLY, statistics_of, status_of
from subgrad.interfaces.cvxpy.translation import Translation
from subgrad.interfaces.cvxpy.variables import dense
from subgrad.interfaces.stopping import StopWatcher
from subgrad.methods.status import Status
from subgrad.model.data import finite_array
from subgrad.model.objective import Maximize
from subgrad.model.variable import Variable
from subgrad.solve.history import Progress
from subgrad.solve.result import Result

_METHOD = "subgrad"
# These only steer CVXPY's compilation to cones, which does not take place.
_IGNORED = ("enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj", "bibtex")
_OF_BISECTION = ("low", "high", "eps", "max_iters", "max_iters_interval_search")


@dataclass
class _Memory:
    """What a problem keeps of its last solve: also the `values` that its variables were given."""

    result: Result | None = None
    auxiliaries: list[Variable] = field(default_factory=list)
    values: dict[int, Any] = field(default_factory=dict)


def solve(
    problem: Any,
    method: str = "auto",
    *,
    x0: Mapping[Any, Any] | None = None,
    warm_start: bool | Result = True,
    gp: bool = False,
    qcp: bool = False,
    **options: Any,
) -> float:
    """Solve a CVXPY problem, which may hold oracles, keeping its atoms and its data as they are.

    It fills in the problem's `status`, `value` and `solver_stats`, its variables and its duals.
    subgrad's own Result is ``problem.solver_stats.extra_stats``.

    Parameters
    ----------
    problem : cvxpy.Problem
    method : str
        subgrad's method. ``problem.solve(method="subgrad")`` takes it as `solver`.
    x0 : dict, optional
        A start, by CVXPY variable.
    warm_start : bool or Result
        Whether to start from this problem's last result, and from any `value` that a variable has
        been given since; or the Result of another problem that shares variables with this one.
    gp, qcp : bool
        As in CVXPY: solve a geometric program, or a quasiconvex one by bisection.
    **options
        Any other argument of `subgrad.Problem.solve`, such as `tol`, `time_limit`, `target` or
        `keep_cuts`, or the `master` of ``"benders"``, in CVXPY's variables.
        During a `callback` the variables hold the current point.

    Returns
    -------
    float
        The optimal value; infinite if the problem is infeasible or unbounded.

    Raises
    ------
    cvxpy.SolverError
        If the problem has a FiniteSet or breaks CVXPY's rules of convexity, or the run fails.
    KeyboardInterrupt
        After Ctrl-C, once the best point so far has been stored.
    """
    started = perf_counter()
    method = _named_method(method, options)
    _require_solvable(problem, gp, qcp, options)
    if qcp and not problem.is_dcp():
        own = {name: options.pop(name) for name in _OF_BISECTION if name in options}
        verbose = options.pop("verbose", False)
        return problem.solve(
            solver=SubgradSolver(method, **options), qcp=True, verbose=verbose, **own
        )

    reductions = _reductions(problem, gp)
    chain: Any = internals.Chain(reductions=reductions) if reductions else None
    reduced, inverse_data = chain.apply(problem) if chain else (problem, None)
    memory = internals.solver_cache(problem).setdefault((_METHOD, gp), _Memory())
    # The master problem of "benders" is the bundle method's, and its blocks must stay as written.
    like = "bundle" if method == "benders" else method
    translation = Translation(reduced, like, problem.variables(), memory.auxiliaries)
    if method == "benders" and options.get("master") is not None:
        options["master"] = translated_master(options["master"], problem, translation, bool(chain))
    if options.get("target") is not None:
        options["target"] = reduced_target(options["target"], reductions)

    def restored(solution: Any) -> Any:
        return chain.invert(solution, inverse_data) if chain else solution

    def show(x: Any) -> None:
        values = restored(Solution(cp.USER_LIMIT, 0.0, translation.primal(x), {}, {})).primal_vars
        for variable in problem.variables():
            variable.save_value(values[variable.id])

    watcher = StopWatcher(_showing(options.pop("callback", None), show))
    options["callback"], setup_time = watcher.callback, perf_counter() - started
    result = _run(translation, method, _starts(problem, memory, x0, warm_start, chain), options)
    solution = restored(_solution(translation, result, needs_every_dual=bool(chain)))
    solution.attr[cp.settings.SETUP_TIME] = setup_time
    internals.store(problem, solution, NAME)
    memory.result, memory.auxiliaries = result, translation.cones.auxiliaries
    memory.values = {key: dense(value).copy() for key, value in solution.primal_vars.items()}
    for function in translation.oracles:
        function.recover(result)
    watcher.pass_on_interrupt(result)
    message = result.message
    if solution.status in cp.settings.SOLUTION_PRESENT and not translation.oracles:
        tolerance = max(NEARLY, options.get("tol", 0)) if translation.has_rewriting else np.inf
        message = _evaluate(problem, solution, tolerance) or message
    if solution.status in cp.settings.INACCURATE:
        warnings.warn(f"Solution may be inaccurate. {message}", stacklevel=2)
    return problem.value


cp.Problem.register_solve(_METHOD, solve)


def _named_method(method: str, options: dict[str, Any]) -> str:
    """Also takes CVXPY's own keywords out of `options`."""
    for name in _IGNORED:
        options.pop(name, None)
    if "solver_verbose" in options:
        options["verbose"] = options.pop("solver_verbose")
    if (solver := options.pop("solver", None)) is None:
        return "auto" if method in (None, _METHOD) else method
    if method != "auto":
        raise ModelError("give subgrad's method once, as method or as solver")
    return solver


def _require_solvable(problem: Any, gp: bool, qcp: bool, options: dict[str, Any]) -> None:
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"solve takes a cvxpy.Problem, not {type(problem).__name__}")
    if gp and qcp:
        raise ModelError("at most one of gp and qcp can be True")
    for name in ("requires_grad", "nlp"):
        if options.pop(name, False):
            raise cp.SolverError(f"subgrad does not support {name}=True.")
    for each in problem.parameters():
        if each.value is None:
            raise cp.error.ParameterError(f"The parameter {each.name()!r} has no value.")
    if any(isinstance(each, cp.FiniteSet) for each in problem.constraints):
        raise cp.SolverError("subgrad cannot take a FiniteSet; write it with boolean variables.")
    if gp and problem.is_mixed_integer():
        raise cp.SolverError("gp=True solves for logarithms, which would not keep integers whole.")
    if problem.is_dgp() if gp else problem.is_dcp():
        return
    has_oracle = OracleAtom in problem.atoms()
    if qcp and problem.is_dqcp():
        if has_oracle:
            raise cp.SolverError("CVXPY's bisection for qcp=True cannot take an oracle.")
        return
    rules = "DQCP" if qcp else "DGP" if gp else "DCP"
    reason = f"subgrad cannot take this problem, since it does not follow CVXPY's {rules} rules."
    if has_oracle:
        reason += " An oracle is convex, or concave with concave=True, and needs affine arguments."
    try:
        problem.get_problem_data(SubgradSolver(), gp=gp)
    except (cp.error.DCPError, cp.error.DGPError) as error:
        raise cp.SolverError(f"{reason}\n{error}") from error
    raise cp.SolverError(reason)


def _reductions(problem: Any, gp: bool) -> list[Any]:
    """CVXPY's own steps to a real problem that follows the DCP rules."""
    leaves = (*problem.variables(), *problem.parameters(), *problem.constants())
    is_complex = any(leaf.is_complex() for leaf in leaves)
    steps = [internals.Complex2Real] * is_complex + [internals.Dgp2Dcp] * gp
    return [step() for step in (internals.EvalParams, *steps)] if steps else []


def _showing(callback: Any, show: Callable[[Any], None]) -> Any:
    def call(progress: Progress) -> Any:
        show(progress.x)
        return callback(progress)

    return call if callable(callback) else callback


def _starts(problem: Any, memory: _Memory, x0: Any, warm_start: Any, chain: Any) -> list[Any]:
    """Pairs of an earlier result and values. A start that was not asked for is followed by none."""
    is_given = isinstance(warm_start, Result)
    if not (is_given or isinstance(warm_start, bool | np.bool_ | int | None)):
        raise ModelError(f"warm_start must be True, False or a Result, not {warm_start!r:.60}")
    asked = warm_start if is_given else None, _checked_start(problem, x0)
    if asked[1] and chain:
        raise ModelError(
            "x0 is for real problems without gp=True; this one is solved in other terms"
        )
    if is_given or not warm_start:
        return [asked]
    values = {} if chain else _changed_values(problem, memory)
    is_cold = memory.result is None and not values
    return [asked] if is_cold else [(memory.result, values | asked[1]), asked]


def _changed_values(problem: Any, memory: _Memory) -> dict[int, Any]:
    with warnings.catch_warnings(action="ignore"):  # CVXPY prefers `value_sparse` where it applies
        values = {
            each.id: dense(each.value) for each in problem.variables() if each.value is not None
        }
    return {
        key: value
        for key, value in values.items()
        if np.isfinite(value).all() and not np.array_equal(value, memory.values.get(key, np.nan))
    }


def _checked_start(problem: Any, x0: Any) -> dict[int, Any]:
    if x0 is not None and not isinstance(x0, Mapping):
        raise ModelError(f"x0 must be a dict by CVXPY variable, not {type(x0).__name__}")
    known, values = {id(each) for each in problem.variables()}, {}
    for variable, given in (x0 or {}).items():
        if id(variable) not in known:
            raise ModelError(f"x0 has the key {variable}, which is no variable of the problem")
        value = finite_array(dense(given), f"x0 for {variable}")
        if value.shape not in ((), variable.shape):
            raise ModelError(f"x0 for {variable} has shape {value.shape}, not {variable.shape}")
        values[variable.id] = value
    return values


def _run(translation: Translation, method: str, starts: list[Any], options: Any) -> Result:
    """From the first start; from the next, if new data has put that outside a function's domain."""
    (earlier, values), *others = starts
    arguments = {**options, "warm_start": earlier, "x0": translation.start(values) or None}
    try:
        result = translation.problem.solve(method, **arguments)
    except OracleError as error:
        if error.result is not None or not others:
            raise
    else:
        if result.status is not Status.NUMERICAL_ERROR or not others:
            return result
    return _run(translation, method, others, options)


def _solution(translation: Translation, result: Result, needs_every_dual: bool) -> Any:
    status = status_of(result)
    duals = {} if status == cp.UNBOUNDED else translation.dual(result)
    if needs_every_dual and len(duals) < translation.stated_count:
        duals = {}
    if status in cp.settings.SOLUTION_PRESENT:
        return Solution(
            status, result.fun, translation.primal(result.x), duals, statistics_of(result)
        )
    sense = -1 if isinstance(translation.problem.objective, Maximize) else 1
    value = sense * (np.inf if status == cp.INFEASIBLE else -np.inf)
    return Solution(status, value, {}, duals, statistics_of(result))


def _evaluate(problem: Any, solution: Any, tolerance: float) -> str | None:
    """Report the objective at the point, as CVXPY does. Say so if the run's value is another.

    A rewritten atom's variable may differ from the atom by more than its cones are violated.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            value = float(np.real(dense(problem.objective.value)).item())
    except (ArithmeticError, AssertionError, TypeError, ValueError, cp.SolverError):
        value = np.nan
    if not np.isfinite(value):  # a rounding error outside a domain
        return None
    found, solution.opt_val = solution.opt_val, value
    is_off = solution.status == cp.OPTIMAL and abs(value - found) > tolerance * (1 + abs(value))
    if is_off:
        solution.status = cp.OPTIMAL_INACCURATE
    internals.conclude(problem, solution)
    return f"The objective is {value:.9g}, but its cone form gives {found:.9g}." if is_off else None
