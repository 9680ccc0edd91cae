"""A checked objective with its constraints."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.oracle import NonconvexOracle, Oracle
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.deferred import Deferred
from subgrad.model.expression import Expression, as_expression
from subgrad.model.graph import atoms_of, values_at, variable_of


class Model:
    """Minimise `objective` subject to `constraints`: what the methods see of a Problem.

    The model's *rows* are one vector: the objective, then the rows of each constraint in order.
    """

    def __init__(self, objective: Any, constraints: Any = ()) -> None:
        self.objective = _checked_objective(objective)
        self.constraints = _checked_constraints(constraints)
        self.expressions = (self.objective, *(each.expression for each in self.constraints))
        self.atoms = atoms_of(self.expressions)
        variable = variable_of(self.expressions, self.atoms)
        if variable is None:
            raise ModelError("the problem has no Variable: everything in it is constant")
        self.variable = variable

    @property
    def has_oracle(self) -> bool:
        return any(isinstance(atom, Oracle) for atom in self.atoms)

    @property
    def is_known_nonconvex(self) -> bool:
        return any(isinstance(atom, NonconvexOracle) for atom in self.atoms)

    @property
    def has_matrices(self) -> bool:
        return any(atom.name == "lambda_max" for atom in self.atoms)

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of variables, inequality rows and equality rows."""
        rows = sum(each.size for each in self.constraints)
        equalities = sum(each.size for each in self.constraints if each.is_equality)
        return self.variable.size, rows - equalities, equalities

    def rows_at(self, x: Array) -> Array:
        """The rows at x, in plain NumPy. It calls each oracle once."""
        return np.concatenate(values_at(self.expressions, x))

    def per_constraint(self, constraint_rows: Array) -> list[Array]:
        """Split one number for each constraint row into one array for each constraint."""
        ends = np.cumsum([each.size for each in self.constraints], dtype=int)
        return np.split(constraint_rows, ends)[:-1]

    def equality_mask(self) -> Any:
        """Which constraint rows are equalities."""
        kinds = np.array([each.is_equality for each in self.constraints], dtype=bool)
        return np.repeat(kinds, [each.size for each in self.constraints])

    def row_scales(self) -> Array:
        """A constraint row holds if its violation is at most tol times this."""
        return np.concatenate([np.empty(0), *(each.row_scale() for each in self.constraints)])

    def violations(self, rows: Array) -> Array:
        """By how much each constraint row fails, given the model's rows."""
        return np.where(self.equality_mask(), np.abs(rows[1:]), np.maximum(rows[1:], 0.0))

    def holds(self, rows: Array, tol: float) -> bool:
        """Whether the model's rows are feasible to `tol`, as `optimal` requires."""
        return bool((self.violations(rows) <= tol * self.row_scales()).all())


def _checked_objective(objective: Any) -> Expression:
    if isinstance(objective, Deferred):
        raise ModelError("the objective must be a scalar; take the sum or mean of the rows")
    objective = as_expression(objective)
    if objective.size != 1:
        raise ModelError(
            f"the objective must be a scalar, not of shape {objective.shape}; use sum, max or a "
            "norm"
        )
    if objective.curvature is Curvature.CONCAVE:
        raise ModelError(
            "the objective is concave, not convex: problems minimise, so to maximise it, "
            "minimise its negative"
        )
    return objective


def _checked_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    is_list = isinstance(constraints, Iterable) and not isinstance(constraints, Expression)
    listed = list(constraints) if is_list else [constraints]
    for position, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise ModelError(
                f"constraint {position} is {constraint!r:.60}, not a comparison of expressions "
                "with <=, >= or =="
            )
    # One constraint listed twice would have two multipliers.
    return tuple(dict.fromkeys(listed))
