"""subgrad as a CVXPY solver: ``problem.solve(solver=SubgradSolver())``."""

from subgrad.extras import require

require("cvxpy", "cvxpy")

from subgrad.interfaces.cvxpy.solver import SubgradSolver  # noqa: E402

__all__ = ["SubgradSolver"]
