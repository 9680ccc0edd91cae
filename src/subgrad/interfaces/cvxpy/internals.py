"""All that is used of CVXPY beyond its documented top-level names.

Any release may move or rename these. One that is missing raises only when it is used, and atoms are
known by name, so that a renamed one merely takes CVXPY's own, slower way to cones.
"""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any, NoReturn

import cvxpy as cp


class _Missing(type):
    """Stands for a name that CVXPY has dropped. It can be subclassed, and any other use raises."""

    path: str

    def _refuse(cls, *_: Any, **__: Any) -> NoReturn:
        raise cp.SolverError(
            f"This needs {cls.path}, which CVXPY {cp.__version__} does not have. Upgrade subgrad, "
            "or install CVXPY 1.9."
        )

    __call__ = __instancecheck__ = _refuse

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        cls._refuse()


def _private(place: str) -> Any:
    """The object at ``module:name`` below `cvxpy`."""
    try:
        return resolve_name(f"cvxpy.{place}")
    except (ImportError, AttributeError):
        return _Missing("Missing", (), {"path": f"cvxpy.{place.replace(':', '.')}"})


def exists(*items: Any) -> bool:
    return not any(isinstance(item, _Missing) for item in items)


Atom = _private("atoms.atom:Atom")
AffAtom = _private("atoms.affine.affine_atom:AffAtom")
Chain = _private("reductions:Chain")
Complex2Real = _private("reductions:Complex2Real")
Dgp2Dcp = _private("reductions:Dgp2Dcp")
EvalParams = _private("reductions:EvalParams")
FlipObjective = _private("reductions:FlipObjective")
Solution = _private("reductions.solution:Solution")
failure_solution = _private("reductions.solution:failure_solution")
ConicSolver = _private("reductions.solvers.conic_solvers.conic_solver:ConicSolver")
extract_dual_value = _private("reductions.solvers.utilities:extract_dual_value")
get_dual_values = _private("reductions.solvers.utilities:get_dual_values")
SvecPSD = _private("constraints:SvecPSD")
PowCone3DApprox = _private("constraints:PowCone3DApprox")
UPPER_TRIANGLE = _private("utilities.psd_utils:TriangleKind.UPPER")
_ApproxCone2Cone = _private("reductions.cone2cone.approx:ApproxCone2Cone")
_CANON_METHODS = _private("reductions.dcp2cone.canonicalizers:CANON_METHODS")
_SolverInfo = _private("utilities.solver_context:SolverInfo")
_SolverStats = _private("problems.problem:SolverStats")
Equality, Inequality = type(cp.Constant(0) == 0), type(cp.Constant(0) <= 0)

# `perspective` compiles its function for a solver that it finds by name. This one packs its cones
# as SubgradSolver does, and is not run.
_SAME_CONES = cp.CLARABEL


def kind(node: Any) -> str:
    """The name of the node's exact class if that is CVXPY's own, and else nothing."""
    return type(node).__name__ if type(node).__module__.startswith("cvxpy.") else ""


def rewritten(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]] | None:
    """CVXPY's affine expression and cone constraints for an atom of affine arguments."""
    # The default geo_mean is built one small cone at a time: many seconds for 200 entries.
    is_mean = kind(atom) == "GeoMeanApprox" and all(atom.w)
    rule = _CANON_METHODS.get(type(atom).__base__ if is_mean else type(atom))
    return rule and rule(atom, arguments, solver_context=_SolverInfo(_SAME_CONES, frozenset()))


def approximated(constraint: Any) -> list[Any] | None:
    """The constraints that define one of CVXPY's quadrature cones."""
    if (rule := _ApproxCone2Cone.CANON_METHODS.get(type(constraint))) is None:
        return None
    first, others = rule(constraint, constraint.args)
    return [first, *others]


def on_rewriting(atom_class: type, action: Callable[[Any], Any]) -> None:
    """Have CVXPY call `action` when it compiles an atom of this class for any solver."""
    if exists(_CANON_METHODS):
        _CANON_METHODS[atom_class] = lambda atom, *_, **__: action(atom)
    # It must count as needing a cone, or solvers that want one decline first, with no reason.
    for name in ("NONPOS_ATOMS", "NONNEG_ATOMS"):
        with suppress(AttributeError):
            getattr(cp.atoms, name).append(atom_class)


def running_reductions() -> list[Any]:
    """The reductions before the solver that CVXPY is now calling, which it is not told of."""
    chain = _among_callers("self", Chain)
    return [] if chain is None else chain.reductions


def adjust_compilation(name: str) -> None:
    """Change two settings of the chain that CVXPY is now building for the solver of this name.

    For a solver that takes bounds, CVXPY also infers bounds for its own new variables. They only
    add constraints, and the inference warns on logarithms and fails on some sparse data.
    """
    context = _among_callers("solver_context", _SolverInfo) if exists(_SolverInfo) else None
    if context is not None and getattr(context, "solver_name", None) == name:
        context.solver_name, context.solver_supports_bounds = _SAME_CONES, False


def _among_callers(name: str, wanted: type) -> Any:
    """CVXPY hands a solver neither its chain nor the sense of the user's objective."""
    frame = inspect.currentframe()
    while frame is not None:
        if name in frame.f_code.co_varnames and isinstance(frame.f_locals.get(name), wanted):
            return frame.f_locals[name]
        frame = frame.f_back
    return None


def solver_cache(problem: Any) -> dict[Any, Any]:
    """Without it, every solve starts afresh."""
    return getattr(problem, "_solver_cache", {})


def store(problem: Any, solution: Any, name: str) -> None:
    """`Problem.unpack`, with the statistics, and without evaluating the objective."""
    for variable in problem.variables():
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if constraint.id in solution.dual_vars:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
    if exists(_SolverStats) and hasattr(problem, "_solver_stats"):
        problem._solver_stats = statistics = _SolverStats.from_dict(solution.attr, name)
        problem._compilation_time = statistics.setup_time
        problem._solve_time = statistics.solve_time
    else:
        warnings.warn(f"subgrad cannot set solver_stats in CVXPY {cp.__version__}", stacklevel=3)
    conclude(problem, solution)


def conclude(problem: Any, solution: Any) -> None:
    fields = {"_status": solution.status, "_value": solution.opt_val, "_solution": solution}
    if fields.keys() <= vars(problem).keys():
        vars(problem).update(fields)
    else:
        problem.unpack(solution)  # public, but it calls the oracles once more
