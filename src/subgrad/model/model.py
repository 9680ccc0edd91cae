"""A checked objective with its constraints."""

from collections.abc import Iterable
from copy import copy
from functools import cached_property
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.atoms.oracle import NonconvexOracle, Oracle
from subgrad.model.atoms.singular import SingularValueNorm
from subgrad.model.atoms.smooth import Power
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.domains import closed_domains, confine, unweighted_domains
from subgrad.model.expression import Expression
from subgrad.model.flattening import Flattening, is_flat
from subgrad.model.graph import atoms_of, values_at, variables_of, with_arguments
from subgrad.model.layout import Layout, Slot
from subgrad.model.objective import Minimize, Objective

Item = TypeVar("Item", Atom, Constraint)


class Model:
    """Minimise `objective` of one flat `variable` under `constraints`: a Problem as methods see it.

    The model's *rows* are one vector: the objective, then the rows of each constraint in order.
    After the user's constraints come any that atoms imply.

    Attributes
    ----------
    sense : int
        1 if the user minimises and -1 if they maximise: their objective is `sense` times this one.
    layout : Layout
        Where the user's variables lie in `variable`.
    stated_constraints : tuple of Constraint
        The user's own.
    """

    def __init__(self, objective: Any, constraints: Any = ()) -> None:
        goal = objective if isinstance(objective, Objective) else Minimize(objective)
        self.sense = goal.sense
        self.objective = goal.expression if goal.sense > 0 else -goal.expression
        self.stated_constraints = stated = _checked_constraints(constraints)
        roots = [self.objective, *(each.expression for each in stated)]
        self.atoms = atoms_of(roots)
        self.constraints = (
            *stated,
            *(each for atom in self.atoms for each in atom.implied),
            *unweighted_domains(with_arguments(roots, self.atoms), self.atoms),
        )
        self.expressions = (self.objective, *(each.expression for each in self.constraints))
        variables = variables_of(self.expressions, self.atoms)
        if not variables:
            raise ModelError("the problem has no Variable: everything in it is constant")
        self.layout = Layout([Slot.of(each) for each in variables], variables)
        self.variable = variables[0]
        self._originals: dict[Any, Any] = {}
        self._copies: Any = WeakKeyDictionary()  # shared with the models that are made from it
        everything = with_arguments(self.expressions, self.atoms)
        if closed_domains(self.atoms) or not is_flat(variables, everything):
            self._flatten(Flattening(variables, self.atoms))

    def _flatten(self, flattening: Flattening) -> None:
        self.variable, self._originals = flattening.variable, flattening.originals
        self.objective = flattening.expression(self.objective)
        self.constraints = tuple(map(flattening.constraint, self.constraints))
        self.expressions = (self.objective, *(each.expression for each in self.constraints))
        self.atoms = atoms_of(self.expressions)
        if domains := closed_domains(self.atoms):
            confine(self.variable, list(domains.values()))

    @cached_property
    def integers(self) -> Indices:
        """The positions in `variable` that must be whole."""
        variables = self.layout.variables
        if not any(each.has_integers for each in variables):
            return np.empty(0, np.intp)
        return np.flatnonzero(np.concatenate([v.packed(1.0 * v.integer) for v in variables]))

    @property
    def has_integers(self) -> bool:
        """Whether a variable must be whole, be it one of an oracle's own subproblems."""
        return bool(self.integers.size) or any(
            getattr(atom, "has_integers", False) for atom in self.atoms
        )

    def relaxed(self, lower: Array, upper: Array) -> "Model":
        """A copy with these bounds and no integer variable. Its `stated` gives the user's too."""
        twin = copy(self)
        twin._flatten(Flattening([self.variable], self.atoms))
        twin.stand_for(self, {each: each for each in twin._originals.values()})
        twin.variable.lower, twin.variable.upper = lower.copy(), upper.copy()
        twin.integers = np.empty(0, np.intp)
        return twin

    def stand_for(self, other: "Model", items: dict[Any, Any]) -> None:
        """Make the stated `items` of this model stand for those of the one it was made from."""
        own = {each: self._originals.get(each, each) for each in (*self.atoms, *self.constraints)}
        self._copies = other._copies
        self._copies.update({a: other.stated(items[b]) for a, b in own.items() if b in items})

    def stated(self, item: Item) -> Item:
        """The user's own object for an atom or a constraint of the model, or of a copy of it."""
        return self._copies.get(item) if item in self._copies else self._originals.get(item, item)

    def name_of(self, position: int) -> str:
        """What a message calls an entry of `variable`."""
        ends = np.cumsum([each.width for each in self.layout.variables])
        variable = self.layout.variables[k := int(np.searchsorted(ends, position, "right"))]
        entry = position - int(ends[k]) + variable.width
        if variable.names:
            return f"column {variable.names[entry]}"
        return f"entry {entry} of {variable}" if variable.size > 1 else str(variable)

    @property
    def has_oracle(self) -> bool:
        return any(isinstance(atom, Oracle) for atom in self.atoms)

    @property
    def is_known_nonconvex(self) -> bool:
        return any(isinstance(atom, NonconvexOracle) for atom in self.atoms)

    @property
    def may_rest_on_signs(self) -> bool:
        """Whether a variable's sign may have let a composition pass, or given `**` its meaning."""
        arguments = (each for atom in self.atoms for each in atom.args)
        is_nested = any(each.curvature is not Curvature.AFFINE for each in arguments)
        return is_nested or any(isinstance(atom, Power) for atom in self.atoms)

    @property
    def has_matrices(self) -> bool:
        return any(isinstance(atom, LambdaMax) for atom in self.atoms)

    @property
    def has_singular_values(self) -> bool:
        return any(isinstance(atom, SingularValueNorm) for atom in self.atoms)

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


def _checked_constraints(constraints: Any) -> tuple[Constraint, ...]:
    if constraints is None:
        return ()
    is_list = isinstance(constraints, Iterable) and not isinstance(constraints, Expression)
    listed = list(constraints) if is_list else [constraints]
    for position, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise ModelError(
                f"constraint {position} is {constraint!r:.60}, not a comparison of expressions "
                "with <=, >=, ==, << or >>"
            )
    # One constraint listed twice would have two multipliers.
    return tuple(dict.fromkeys(listed))
