"""subgrad as one of CVXPY's cone solvers: capabilities, options and duals."""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy import settings
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.interfaces.cvxpy import internals
from subgrad.interfaces.cvxpy.internals import ConicSolver, Solution
from subgrad.interfaces.cvxpy.program import ConeProgram, ProgramTranslation
from subgrad.interfaces.cvxpy.statuses import NAME, statistics_of, status_of
from subgrad.interfaces.stopping import StopWatcher
from subgrad.model.data import finite_number
from subgrad.solve.result import Result
from subgrad.version import __version__


class _Answer(NamedTuple):
    status: str
    x: Array
    z: Array | None
    result: Result


class SubgradSolver(ConicSolver):
    """A CVXPY solver for quadratic programs and for all of its cones, with or without integers.

    Further keywords of CVXPY's `solve`, such as `tol`, `max_iter` and `time_limit`, go to
    `subgrad.Problem.solve`. Its Result is ``problem.solver_stats.extra_stats``.

    Parameters
    ----------
    method : str
        subgrad's method. It is given here because CVXPY's `solve` has a `method` of its own.
    **options
        Defaults for those further keywords. With ``qcp=True`` CVXPY passes none on.
    """

    SUPPORTED_CONSTRAINTS = (
        cp.Zero,
        cp.NonNeg,
        cp.SOC,
        *[internals.SvecPSD] * internals.exists(internals.SvecPSD, internals.UPPER_TRIANGLE),
        cp.ExpCone,
        cp.PowCone3D,
    )
    MIP_CAPABLE = True
    EXP_CONE_ORDER = (0, 1, 2)
    BOUNDED_VARIABLES = True
    # CVXPY goes down the columns, so its upper triangle is the lower one row by row.
    PSD_TRIANGLE_KIND = internals.UPPER_TRIANGLE
    PSD_SQRT2_SCALING = True

    def __init__(self, method: str = "auto", **options: Any) -> None:
        super().__init__()
        self._method, self._options = method, options

    # CVXPY keeps a compiled problem, and its warm start, only while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SubgradSolver) or type(other) is not type(self):
            return False
        ours, theirs = ({k: id(v) for k, v in each._options.items()} for each in (self, other))
        return other._method == self._method and ours == theirs

    def __hash__(self) -> int:
        return hash(self._method)

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def supports_quad_obj(self) -> bool:
        internals.adjust_compilation(NAME)  # no other method is called at the right moment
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
        # The counts under the names that CVXPY's QP solvers give them.
        data["n_eq"], data["n_ineq"] = data[self.DIMS].zero, data[self.DIMS].nonneg
        for key, kind in ((settings.BOOL_IDX, "boolean_idx"), (settings.INT_IDX, "integer_idx")):
            data[key] = [int(each[0]) for each in getattr(problem.x, kind)]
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
        options = {"verbose": verbose, **self._options, **solver_opts}
        options.pop("use_quad_obj", None)
        if options.get("target") is not None:
            options["target"] = reduced_target(options["target"], internals.running_reductions())
        watcher = StopWatcher(options.pop("callback", None))
        translation = ProgramTranslation(_cone_program(data), self._method)
        earlier = cache.pop(NAME, None) if warm_start else None
        result = translation.problem.solve(
            self._method, warm_start=earlier, callback=watcher.callback, **options
        )
        status = status_of(result)
        cache[NAME] = result
        watcher.pass_on_interrupt(result)
        return _Answer(status, translation.primal(result), translation.dual(result), result)

    def invert(self, solution: _Answer, inverse_data: Any) -> Any:
        status, x, z, result = solution
        statistics = statistics_of(result)
        duals = {}
        if z is not None and status != settings.UNBOUNDED:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = internals.get_dual_values(z, internals.extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return internals.failure_solution(status, statistics, duals)
        return Solution(status, result.fun, {inverse_data[self.VAR_ID]: x}, duals, statistics)


def reduced_target(target: Any, reductions: list[Any]) -> float:
    """A value of the user's objective, as one of the objective that `reductions` make of it."""
    target = finite_number(target, "target")
    for reduction in reductions:
        if isinstance(reduction, internals.FlipObjective):
            target = -target
        elif isinstance(reduction, internals.Dgp2Dcp):
            if target <= 0:
                raise ModelError(f"the target of a geometric program is positive, not {target:g}")
            target = math.log(target)
    return target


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
        exponential=cones.exp,
        power=list(cones.p3d),
        lower=data.get(settings.LOWER_BOUNDS),
        upper=data.get(settings.UPPER_BOUNDS),
        P=sparse.csr_array(data[settings.P]) if settings.P in data else None,
        integer=data.get(settings.INT_IDX, ()),
        boolean=data.get(settings.BOOL_IDX, ()),
    )
