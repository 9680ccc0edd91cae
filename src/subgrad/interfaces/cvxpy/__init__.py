"""subgrad for CVXPY's models: `solve`, functions given as code with `oracle`, and a cone solver.

Importing this module registers ``problem.solve(method="subgrad")``.
"""

from subgrad.extras import require

require("cvxpy", "cvxpy")

from subgrad.interfaces.cvxpy.expression import oracle  # noqa: E402
from subgrad.interfaces.cvxpy.method import solve  # noqa: E402
from subgrad.interfaces.cvxpy.solver import SubgradSolver  # noqa: E402

__all__ = ["SubgradSolver", "oracle", "solve"]
