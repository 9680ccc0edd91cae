"""CVXPY's side of the bridge: capabilities, options, statuses and duals."""

from typing import Any, NamedTuple

import numpy as np
from cvxpy import settings
from cvxpy.constraints import SOC, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind
from scipy import sparse

from subgrad import __version__
from subgrad.arrays import Array
from subgrad.interfaces.cvxpy.program import ConeProgram, Translation
from subgrad.methods.status import Status
from subgrad.solve.result import Result

_STATUSES = {
    Status.OPTIMAL: settings.OPTIMAL,
    Status.INFEASIBLE: settings.INFEASIBLE,
    Status.UNBOUNDED: settings.UNBOUNDED,
    Status.TARGET_REACHED: settings.USER_LIMIT,
    Status.ITERATION_LIMIT: settings.USER_LIMIT,
    Status.TIME_LIMIT: settings.USER_LIMIT,
    Status.INTERRUPTED: settings.USER_LIMIT,
}
# A stalled run with a gap and violations this small is `optimal_inaccurate`; otherwise it failed.
_NEARLY = 1e-4


class _Answer(NamedTuple):
    status: str
    x: Array
    z: Array | None
    result: Result


class SubgradSolver(ConicSolver):
    """A CVXPY solver for linear, quadratic, second-order cone and semidefinite programs.

    Further keywords of CVXPY's `solve`, such as `tol`, `max_iter` and `time_limit`, go to
    `subgrad.Problem.solve`. Its Result is ``problem.solver_stats.extra_stats``.

    Parameters
    ----------
    method : str
        subgrad's method. It is given here because CVXPY's `solve` has a `method` of its own.
    """

    SUPPORTED_CONSTRAINTS = (*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD)
    # CVXPY goes down the columns, so its upper triangle is the lower one row by row.
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    def __init__(self, method: str = "auto") -> None:
        super().__init__()
        self._method = method

    # CVXPY keeps a compiled problem, and its warm start, only while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(self._method)

    def name(self) -> str:
        return "SUBGRAD"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return (
            "@misc{subgrad,\n"
            "  title = {subgrad: nonsmooth convex optimisation with functional constraints},\n"
            f"  note = {{Python package, version {__version__}}}\n"
            "}\n"
        )

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse_data = super().apply(problem)
        # The gap is relative to the whole objective, its constant included.
        data[settings.OFFSET] = inverse_data[settings.OFFSET]
        return data, inverse_data

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> _Answer:
        cache = {} if solver_cache is None else solver_cache
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        program = _cone_program(data)
        translation = Translation(program)
        earlier = cache.pop(self.name(), None) if warm_start else None
        result = translation.problem.solve(
            self._method, warm_start=earlier, verbose=verbose, **options
        )
        status = _status(result)
        cache[self.name()] = result
        return _Answer(status, translation.primal(result), translation.dual(result), result)

    def invert(self, solution: _Answer, inverse_data: Any) -> Solution:
        status, x, z, result = solution
        statistics = {
            settings.SOLVE_TIME: result.time,
            settings.NUM_ITERS: result.nit,
            settings.EXTRA_STATS: result,
        }
        duals = {}
        if z is not None and status != settings.UNBOUNDED:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = get_dual_values(z, extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals)
        return Solution(status, result.fun, {inverse_data[self.VAR_ID]: x}, duals, statistics)


def _cone_program(data: dict[str, Any]) -> ConeProgram:
    cones = data[ConicSolver.DIMS]
    return ConeProgram(
        c=data[settings.C],
        offset=float(data[settings.OFFSET]),
        A=sparse.csr_array(data[settings.A]),
        b=np.atleast_1d(data[settings.B]),
        zero=cones.zero,
        nonnegative=cones.nonneg,
        second_order=list(cones.soc),
        semidefinite=list(cones.psd),
        P=sparse.csr_array(data[settings.P]) if settings.P in data else None,
    )


def _status(result: Result) -> str:
    if result.status in _STATUSES:
        return _STATUSES[result.status]
    if result.status is Status.STALLED and max(result.gap, result.infeasibility) <= _NEARLY:
        return settings.OPTIMAL_INACCURATE
    # CVXPY would raise the same for `solver_error`, but without the cause.
    raise SolverError(f"Solver 'SUBGRAD' ended with {result.status!r}. {result.message}")
