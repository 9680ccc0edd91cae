"""All that is used of CVXPY beyond its top-level names. A new release breaks this file first."""

import inspect
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom as AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression as DivExpression
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote as Promote
from cvxpy.atoms.affine.unary_operators import NegExpression as NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.atom import Atom as Atom
from cvxpy.constraints import Equality as Equality
from cvxpy.constraints import Inequality as Inequality
from cvxpy.constraints import SvecPSD as SvecPSD
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions import Chain as Chain
from cvxpy.reductions import Complex2Real as Complex2Real
from cvxpy.reductions import Dgp2Dcp as Dgp2Dcp
from cvxpy.reductions import EvalParams as EvalParams
from cvxpy.reductions import FlipObjective as FlipObjective
from cvxpy.reductions.cone2cone.approx import ApproxCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.solution import Solution as Solution
from cvxpy.reductions.solution import failure_solution as failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver as ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value as extract_dual_value
from cvxpy.reductions.solvers.utilities import get_dual_values as get_dual_values
from cvxpy.transforms import indicator as indicator
from cvxpy.transforms.partial_optimize import PartialProblem as PartialProblem
from cvxpy.utilities.psd_utils import TriangleKind as TriangleKind
from cvxpy.utilities.solver_context import SolverInfo

# Each output of these atoms is one entry of an argument.
SELECTIONS = (index, special_index, cp.transpose, cp.broadcast_to, diag_mat, cp.upper_tri)
STACKS = (Hstack, Vstack, Concatenate)
IDENTITIES = (*Wrap.__subclasses__(), cp.real, cp.conj)
# `perspective` compiles its function for a solver that it finds by name. This one packs its cones
# as SubgradSolver does, and is not run.
_SAME_CONES = cp.CLARABEL


def rewritten(atom: Any, arguments: list[Any]) -> tuple[Any, list[Any]] | None:
    """CVXPY's affine expression and cone constraints for an atom of affine arguments."""
    # The default geo_mean is built one small cone at a time: many seconds for 200 entries.
    is_mean = isinstance(atom, cp.GeoMean) and all(atom.w)
    rule = CANON_METHODS.get(cp.GeoMean if is_mean else type(atom))
    return rule and rule(atom, arguments, solver_context=SolverInfo(_SAME_CONES, frozenset()))


def approximated(constraint: Any) -> list[Any] | None:
    """The constraints that define one of CVXPY's quadrature cones."""
    if (rule := ApproxCone2Cone.CANON_METHODS.get(type(constraint))) is None:
        return None
    first, others = rule(constraint, constraint.args)
    return [first, *others]


def on_rewriting(kind: type, action: Callable[[Any], Any]) -> None:
    """Have CVXPY call `action` when it compiles an atom of this class for any solver."""
    CANON_METHODS[kind] = lambda atom, arguments, solver_context=None: action(atom)
    # It must count as needing a cone, or solvers that want one decline first, with no reason.
    cp.atoms.NONPOS_ATOMS.append(kind)


def running_reductions() -> list[Any]:
    """The reductions before the solver that CVXPY is now calling, which it is not told of."""
    chain = _among_callers("self", Chain)
    return [] if chain is None else chain.reductions


def adjust_compilation(name: str) -> None:
    """Change two settings of the chain that CVXPY is now building for the solver of this name.

    For a solver that takes bounds, CVXPY also infers bounds for its own new variables. They only
    add constraints, and the inference warns on logarithms and fails on some sparse data.
    """
    context = _among_callers("solver_context", SolverInfo)
    if context is not None and context.solver_name == name:
        context.solver_name, context.solver_supports_bounds = _SAME_CONES, False


def _among_callers(name: str, kind: type) -> Any:
    frame = inspect.currentframe()
    while frame is not None:
        if name in frame.f_code.co_varnames and isinstance(frame.f_locals.get(name), kind):
            return frame.f_locals[name]
        frame = frame.f_back
    return None


def solver_cache(problem: Any) -> dict[Any, Any]:
    return problem._solver_cache


def store(problem: Any, solution: Solution, name: str) -> None:
    """`Problem.unpack`, with the statistics, and without evaluating the objective."""
    for variable in problem.variables():
        variable.save_value(solution.primal_vars.get(variable.id))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if constraint.id in solution.dual_vars:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
    problem._solver_stats = SolverStats.from_dict(solution.attr, name)
    problem._compilation_time = problem._solver_stats.setup_time
    problem._solve_time = problem._solver_stats.solve_time
    conclude(problem, solution)


def conclude(problem: Any, solution: Solution) -> None:
    problem._status, problem._value, problem._solution = solution.status, solution.opt_val, solution
