"""What a solve returns."""

import os
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.methods.status import Status
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression, as_expression
from subgrad.model.graph import Values, atoms_of, variables_of
from subgrad.model.layout import Layout, Slot
from subgrad.model.objective import Objective
from subgrad.solve.history import History
from subgrad.solve.keyed import Keyed
from subgrad.solve.saved import read_fields, write_fields

Match = TypeVar("Match")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `Problem.solve`.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The point returned: the variables in the order of their creation, each row by row.
    fun, infeasibility : float
        The objective, and the largest violation of any row, at `x`.
    status : Status
        How the run ended; a string.
    message : str
        One sentence on what happened and what to try.
    lower_bound, upper_bound : float
        Bounds on the optimum, whichever the sense; -inf and inf where there is none. One comes
        from the multipliers. The other is `fun` if `x` is feasible; at an optimum that meets its
        constraints only to `tol`, it is `fun` moved by twice the price of those violations.
    gap : float
        The relative gap in the method's stopping test; inf where it has none.
    method : str
        The method that ran.
    nit, nfev : int
        Steps, and evaluations of the model.
    time : float
        Seconds.
    last : ndarray of shape (n,)
        The end of the method's own sequence.
    history : History
        Arrays `iteration`, `nfev`, `time`, `fun`, `infeasibility`, `lower_bound` and
        `upper_bound` along that sequence.
    nodes : int
        The size of the branch-and-bound tree; 0 without integer variables.
    """

    x: Array
    fun: float
    infeasibility: float
    status: Status
    message: str
    lower_bound: float
    upper_bound: float = np.inf
    gap: float
    method: str
    nit: int
    nfev: int
    time: float
    last: Array
    history: History
    nodes: int = 0
    _multipliers: Keyed
    _arrays: Keyed
    _memory: dict[str, float]
    _cuts: Any = None  # the bundle method's: KeptCuts, or SavedCuts from a file
    _layout: Layout = field(default_factory=lambda: Layout(()))
    # By a matrix inequality's position, that of its factor in `_arrays`, if the method gave one.
    _matrices: dict[int, int | None] = field(default_factory=dict)
    _recourses: tuple[Any, ...] = ()  # atoms that find their arrays on demand

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recourses": ()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # What earlier versions did not pickle. The first had one vector.
        earlier = {"_layout": Layout([Slot(None, state["x"].shape)]), "_matrices": {}}
        earlier |= {"upper_bound": np.inf, "nodes": 0, "_cuts": None}
        vars(self).update(earlier | state)

    @property
    def success(self) -> bool:
        """Whether the status is `optimal` or `target_reached`."""
        return self.status in (Status.OPTIMAL, Status.TARGET_REACHED)

    def __repr__(self) -> str:
        counts = f"{self.nit} steps, {self.nfev} calls" + f", {self.nodes} nodes" * (self.nodes > 0)
        lines = {
            "status": f"{self.status}: {self.message}",
            "fun": f"{self.fun:.10g}",
            "infeasibility": f"{self.infeasibility:.3g}",
            "gap": f"{self.gap:.3g}",
            "lower_bound": f"{self.lower_bound:.10g}",
            "upper_bound": f"{self.upper_bound:.10g}",
            "method": f"{self.method}: {counts}, {self.time:.3g} s",
            "x": np.array2string(self.x, 84, 6, threshold=24, prefix=" " * 15),
        }
        return "\n".join(f"{name:>13}  {text}" for name, text in lines.items())

    def dual(self, constraint: Constraint | int) -> Any:
        """The multipliers of a constraint.

        Parameters
        ----------
        constraint : Constraint or int
            The constraint, or its position in the problem.

        Returns
        -------
        float or ndarray
            In the constraint's shape. They are ≥ 0 for an inequality, a positive semidefinite
            matrix for ``<<`` and ``>>``, and ν in f₀ + νᵀ(left − right) for an equality. Under
            `Maximize`, f₀ is the objective negated.
        """
        if isinstance(constraint, int | np.integer):
            _at(self._multipliers.arrays, constraint, "constraints")
            position = int(constraint) % len(self._multipliers.arrays)
        elif isinstance(constraint, Constraint):
            missing = f"the constraint {constraint} is not in the problem that was solved"
            positions = self._multipliers.positions_of_alike(constraint)
            if not positions and (sides := constraint.swapped_sides):
                swapped = self._multipliers.of_alike(sides[0] == sides[1])
                return 0.0 - _plain(_only(swapped, missing))
            position = _only(positions, missing)
        else:
            raise ModelError(f"dual takes a constraint or its position, not {constraint!r:.60}")
        if position not in self._matrices:
            return _plain(self._multipliers.arrays[position])
        if (block := self._matrices[position]) is None:
            raise ModelError(self._no_dual_matrix())
        return self.dual_matrix(block)

    def value(self, expression: Expression | Objective) -> Any:
        """An expression at `x`.

        Parameters
        ----------
        expression : Expression, Minimize or Maximize
            Any expression in the problem's variables.

        Returns
        -------
        float or ndarray
            A float for a scalar, and else an array of its shape.
        """
        if isinstance(expression, Objective):
            expression = expression.expression
        e = as_expression(expression)
        values, taken = Values(self.x), set[int]()
        for variable in variables_of([e], atoms_of([e])):
            position = self._layout.position_of_alike(variable)
            if position is None or position in taken:
                raise ModelError(
                    f"{variable}, with {variable.size} variables, is not in the problem that was "
                    "solved; to find a Variable of a model that was built again, give it a name"
                )
            taken.add(position)
            values.known[variable] = variable.packed(self.x[self._layout.span(position)])
        return _plain(values.of(e).reshape(e.shape))

    def recovered(self, oracle_expression: Expression | Constraint | int) -> Array:
        """The arrays that an oracle returned as a third item, averaged with the final weights.

        For a Lagrangian relaxation this is the primal solution. For a `recourse` it is each
        scenario's solution at `x`, in a row, or NaN where there is none.

        Parameters
        ----------
        oracle_expression : Expression, Constraint or int
            An expression or a constraint with that one oracle, or its position among those that
            return such arrays; each `recourse` comes after those.

        Returns
        -------
        ndarray
            In the shape that the oracle returned.
        """
        missing = "nothing was recovered for this oracle: its fn must return a third item, an array"
        if isinstance(oracle_expression, int | np.integer):
            hint = "" if self._layout.variables else "; for a recourse, pass problem.objective"
            found = _at(
                [*self._arrays.arrays, *self._recourses], oracle_expression, f"such arrays{hint}"
            )
        elif not hasattr(found := _only_atom(oracle_expression, "oracle"), "solutions"):
            found = _only(self._arrays.of_alike(found), missing)
        if isinstance(found, np.ndarray):
            return found.copy()
        return found.solutions(np.reshape(self.value(found.args[0]), -1))

    def cuts(self, oracle: Expression | Constraint) -> tuple[Any, Array]:
        """The cuts of an oracle that the bundle method held at the end.

        Parameters
        ----------
        oracle : Expression or Constraint
            An expression or a constraint with that one oracle.

        Returns
        -------
        slopes, offsets : ndarray
            A row for each cut: ``slopes @ z + offsets <= f(z)``, or ``>=`` if f is concave, for
            every value z that the oracle's argument can take. Each slope has the form in which
            `fn` returns one, so with several arguments `slopes` is a tuple.
        """
        from subgrad.solve.own_cuts import cuts_of

        return cuts_of(self._held_cuts(), _only_atom(oracle, "oracle"))

    def columns(self, oracle: Expression | Constraint) -> tuple[Array, Array]:
        """The third items that the multipliers use, such as a column generation's patterns.

        Parameters
        ----------
        oracle : Expression or Constraint
            An expression or a constraint with that one oracle.

        Returns
        -------
        weights, arrays : ndarray
            A row for each distinct array, the heaviest first. The weights are those of the primal
            solution: they add up to the oracle's factor in the objective, or in a constraint to
            that times the multiplier.
        """
        from subgrad.solve.own_cuts import columns_of

        return columns_of(self._held_cuts(), _only_atom(oracle, "oracle"))

    def dual_factor(self, block: Expression | Constraint | int) -> Array:
        """A factor of the dual matrix of a `lambda_max` or a matrix inequality.

        Parameters
        ----------
        block : Expression, Constraint or int
            The `lambda_max` expression, the constraint that holds it, or its position among them.

        Returns
        -------
        ndarray of shape (order, rank)
            R, where R @ R.T is the dual matrix.
        """
        if isinstance(block, int | np.integer):
            return _at(self._arrays.arrays, block, "such arrays").copy()
        matches = self._arrays.of_alike(_only_atom(block, "lambda_max"))
        return _only(matches, self._no_dual_matrix()).copy()

    def dual_matrix(self, block: Expression | Constraint | int) -> Array:
        """The dual matrix of a `lambda_max` or a matrix inequality.

        Parameters
        ----------
        block : Expression, Constraint or int
            The `lambda_max` expression, the constraint that holds it, or its position among them.

        Returns
        -------
        ndarray of shape (order, order)
            Dense. For a large block use `dual_factor`.
        """
        factor = self.dual_factor(block)
        require_memory(8.0 * len(factor) ** 2, "the dual matrix", "use dual_factor")
        return factor @ factor.T

    def save(self, path: str | os.PathLike[str], cuts: bool = False) -> None:
        """Write the result as JSON, atomically. `load_result` reads it.

        Parameters
        ----------
        path : str or path
            A file that is there already is replaced.
        cuts : bool
            Also save the bundle method's cuts, if it ran, for `keep_cuts`, `cuts` and `columns`.
        """
        write_fields(path, vars(self), cuts)

    def _held_cuts(self) -> Any:
        if self._cuts is None:
            raise ModelError(
                "this result has no cuts: method 'bundle' keeps them unless they contradict each "
                "other, a file has them if saved with cuts=True, and a pickle has none"
            )
        return self._cuts

    def _no_dual_matrix(self) -> str:
        return (
            f"method {self.method!r} gave no dual matrix for this block; the structured engines, "
            "such as alm and low_rank, do"
        )


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a file written by `Result.save`.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Result
        It can be a `warm_start`, and it finds the variables and constraints of the same model
        when that is built again.
    """
    return Result(**read_fields(path))


def _at(items: list[Any], position: Any, kind: str) -> Any:
    if not -len(items) <= position < len(items):
        raise ModelError(f"there is no position {position} among {len(items)} {kind}")
    return items[position]


def _only_atom(holder: Any, kind: str) -> Any:
    holder = getattr(holder, "translated", holder)  # an oracle of the CVXPY interface
    is_holder = isinstance(holder, Constraint | Objective)
    expression = holder.expression if is_holder else as_expression(holder)
    atoms = [atom for atom in atoms_of([expression]) if atom.name == kind]
    if len(atoms) != 1:
        raise ModelError(f"give an expression with exactly one {kind}; this has {len(atoms)}")
    return atoms[0]


def _only(matches: list[Match], missing: str) -> Match:
    if not matches:
        raise ModelError(missing)
    if len(matches) > 1:
        raise ModelError(f"{len(matches)} parts of the problem look like this one; ask by position")
    return matches[0]


def _plain(array: Array) -> Any:
    return array.copy() if array.ndim else float(array)
