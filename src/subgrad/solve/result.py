"""What a solve returns."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.methods.status import Status
from subgrad.model.atoms.base import Atom
from subgrad.model.constraint import Constraint
from subgrad.model.expression import Expression, as_expression
from subgrad.model.graph import atoms_of, values_at, variable_of
from subgrad.solve.history import History
from subgrad.solve.keyed import Keyed
from subgrad.solve.saved import read_fields, write_fields


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The outcome of `Problem.solve`.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The point returned.
    fun, infeasibility : float
        The objective, and the largest violation of any row, at `x`.
    status : Status
        How the run ended; a string.
    message : str
        One sentence on what happened and what to try.
    lower_bound : float
        A bound on the optimum that holds up to rounding; -inf where none is proven.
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
        Arrays `iteration`, `nfev`, `time`, `fun` and `infeasibility` along that sequence.
    """

    x: Array
    fun: float
    infeasibility: float
    status: Status
    message: str
    lower_bound: float
    gap: float
    method: str
    nit: int
    nfev: int
    time: float
    last: Array
    history: History
    _multipliers: Keyed
    _arrays: Keyed
    _memory: dict[str, float]

    @property
    def success(self) -> bool:
        """Whether the status is `optimal` or `target_reached`."""
        return self.status in (Status.OPTIMAL, Status.TARGET_REACHED)

    def __repr__(self) -> str:
        lines = {
            "status": f"{self.status}: {self.message}",
            "fun": f"{self.fun:.10g}",
            "infeasibility": f"{self.infeasibility:.3g}",
            "gap": f"{self.gap:.3g}",
            "lower_bound": f"{self.lower_bound:.10g}",
            "method": f"{self.method}: {self.nit} steps, {self.nfev} calls, {self.time:.3g} s",
            "x": np.array2string(self.x, 84, 6, threshold=24, prefix=" " * 15),
        }
        return "\n".join(f"{name:>13}  {text}" for name, text in lines.items())

    def dual(self, constraint: Constraint | int) -> Any:
        """The multipliers of a constraint, or of the one at that position in the problem.

        They are ≥ 0 for an inequality, and ν in f₀ + νᵀ(left − right) for an equality. A scalar
        constraint gives a float.
        """
        if isinstance(constraint, int | np.integer):
            return _plain(_at(self._multipliers, constraint, "constraints"))
        if not isinstance(constraint, Constraint):
            raise ModelError(f"dual takes a constraint or its position, not {constraint!r:.60}")
        missing = "this constraint is not in the problem that was solved"
        return _plain(_only(self._multipliers.of_alike(constraint), missing))

    def value(self, expression: Expression) -> Any:
        """Any expression at `x`: a float for a scalar, else an array."""
        expression = as_expression(expression)
        variable = variable_of([expression], atoms_of([expression]))
        if variable is not None and variable.size != len(self.x):
            raise ModelError(
                f"the expression has {variable.size} variables and the result {len(self.x)}"
            )
        return _plain(values_at([expression], self.x)[0].reshape(expression.shape))

    def recovered(self, oracle_expression: Expression | Constraint | int) -> Array:
        """The arrays that an oracle returned as a third item, averaged with the final weights.

        For a Lagrangian relaxation this is the primal solution.
        """
        missing = "nothing was recovered for this oracle: its fn must return a third item, an array"
        return self._array_of(oracle_expression, "oracle", missing).copy()

    def dual_factor(self, block: Expression | Constraint | int) -> Array:
        """R, of shape (order, rank), where R @ R.T is the dual matrix of a `lambda_max`.

        `block` is the `lambda_max` expression or the constraint that holds it.
        """
        missing = f"method {self.method!r} gave no dual matrix for this block; alm and low_rank do"
        return self._array_of(block, "lambda_max", missing).copy()

    def dual_matrix(self, block: Expression | Constraint | int) -> Array:
        """The dual matrix of a `lambda_max`, dense. For a large block use `dual_factor`."""
        factor = self.dual_factor(block)
        require_memory(8.0 * len(factor) ** 2, "the dual matrix", "use dual_factor")
        return factor @ factor.T

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result as JSON, atomically. `load_result` reads it."""
        write_fields(path, vars(self))

    def _array_of(self, holder: Expression | Constraint | int, kind: str, missing: str) -> Array:
        if isinstance(holder, int | np.integer):
            return _at(self._arrays, holder, "such arrays")
        return _only(self._arrays.of_alike(_only_atom(holder, kind)), missing)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a file written by `Result.save`. The result can be used as a `warm_start`."""
    return Result(**read_fields(path))


def _at(keyed: Keyed, position: Any, kind: str) -> Array:
    if not -len(keyed.arrays) <= position < len(keyed.arrays):
        raise ModelError(f"there is no position {position} among {len(keyed.arrays)} {kind}")
    return keyed.arrays[position]


def _only_atom(holder: Expression | Constraint, kind: str) -> Atom:
    expression = holder.expression if isinstance(holder, Constraint) else as_expression(holder)
    atoms = [atom for atom in atoms_of([expression]) if atom.name == kind]
    if len(atoms) != 1:
        raise ModelError(f"give an expression with exactly one {kind}; this has {len(atoms)}")
    return atoms[0]


def _only(matches: list[Array], missing: str) -> Array:
    if not matches:
        raise ModelError(missing)
    if len(matches) > 1:
        raise ModelError(f"{len(matches)} parts of the problem look like this one; ask by position")
    return matches[0]


def _plain(array: Array) -> Any:
    return array.copy() if array.ndim else float(array)
