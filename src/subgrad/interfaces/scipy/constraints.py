"""Every form of bounds and constraints that `scipy.optimize.minimize` allows."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.interfaces.scipy.functions import VectorFunction
from subgrad.model.atoms.oracle import oracle
from subgrad.model.constraint import Constraint
from subgrad.model.data import finite_matrix, real_array
from subgrad.model.variable import Variable
from subgrad.solve.result import Result


def bounded_variable(bounds: Any, n: int) -> Variable:
    """The Variable with a Bounds object, or a (lower, upper) pair for each entry or for all."""
    if isinstance(bounds, Bounds):
        return Variable(n, bounds.lb, bounds.ub)
    try:
        pairs = [[np.asarray(side).item() for side in (low, high)] for low, high in _listed(bounds)]
    except (TypeError, ValueError):
        raise ModelError("bounds must be a Bounds, or a sequence of (lower, upper) pairs") from None
    return Variable(n, *zip(*pairs, strict=True))


class SignedRows(NamedTuple):
    """Some `rows` of a group as one constraint; `sign` is -1 for their lower bounds."""

    constraint: Constraint
    rows: Indices
    sign: float


class Group:
    """One of SciPy's constraints, ``lower <= c(x) <= upper``, as subgrad's `parts`."""

    def __init__(self, name: str, lower: Any, upper: Any, size: int) -> None:
        self.parts: list[SignedRows] = []
        self._name = name
        self._lower = _limit(lower, f"the lower bound of {name}", size, -np.inf)
        self._upper = _limit(upper, f"the upper bound of {name}", size, np.inf)
        if (self._lower > self._upper).any():
            raise ModelError(f"{name} has a lower bound above its upper bound")

    def multipliers(self, result: Result) -> Array:
        """v in f + v @ c: positive where the upper bound binds, negative where the lower does."""
        multipliers = np.zeros(len(self._lower))
        for constraint, rows, sign in self.parts:
            multipliers[rows] += sign * result.dual(constraint)
        return multipliers

    def unimposed_violation(self, result: Result) -> float:
        """By how much the result fails anything that `parts` does not state exactly."""
        return 0.0

    def _impose_linear(self, matrix: Any, offset: Array, x: Variable, among: Any) -> None:
        is_equality = self._lower == self._upper
        if len(rows := np.flatnonzero(among & is_equality)):
            equality = matrix[rows] @ x + offset[rows] == self._upper[rows]
            self.parts.append(SignedRows(equality, rows, 1.0))
        for sign, limit in ((1.0, self._upper), (-1.0, self._lower)):
            if len(rows := np.flatnonzero(among & ~is_equality & np.isfinite(limit))):
                excess = matrix[rows] @ x + offset[rows] - limit[rows]
                self.parts.append(SignedRows(sign * excess <= 0, rows, sign))


class _Linear(Group):
    def __init__(self, name: str, given: LinearConstraint, x: Variable) -> None:
        matrix = finite_matrix(given.A, f"the matrix of {name}")
        size, columns = matrix.shape
        if columns != x.size:
            raise ModelError(f"{name} has {columns} columns, and x0 has {x.size} entries")
        super().__init__(name, given.lb, given.ub, size)
        self._impose_linear(matrix, np.zeros(size), x, among=True)


class _Nonlinear(Group):
    """A row with one bound is an oracle. One with two is convex only if it is affine, or if one
    bound never binds (as in 0 <= x @ x <= 1), so its shape is probed and the answer checked."""

    def __init__(
        self, function: VectorFunction, lower: Any, upper: Any, x: Variable, x0: Array
    ) -> None:
        values = function.values(x0)
        super().__init__(function.name, lower, upper, len(values))
        self._function = function
        above, below = np.isfinite(self._upper), np.isfinite(self._lower)
        self._is_two_sided = above & below
        self._is_affine = np.zeros_like(above)
        if self._is_two_sided.any():
            up, down = (self._is_two_sided & seen for seen in function.bends(x0))
            self._refuse((up & down) | ((up | down) & (self._lower == self._upper)))
            self._is_affine = self._is_two_sided & ~up & ~down
            above, below = above & ~down & ~self._is_affine, below & ~up & ~self._is_affine
        self._is_relaxed = np.array([below ^ self._is_two_sided, above ^ self._is_two_sided])
        if self._is_affine.any():
            matrix = function.jacobian(x0, len(values))
            self._matrix, self._offset = matrix, values - matrix @ x0
            self._impose_linear(matrix, self._offset, x, among=self._is_affine)
        for sign, limit, among in ((1.0, self._upper, above), (-1.0, self._lower, below)):
            if len(rows := np.flatnonzero(among)):
                fn = self._oracle(rows, sign)
                convex = oracle(fn, x, size=len(rows), subgradient=function.has_jacobian)
                self.parts.append(SignedRows(convex <= sign * limit[rows], rows, sign))

    def unimposed_violation(self, result: Result) -> float:
        if not self._is_two_sided.any():
            return 0.0
        values = self._function.values(result.x)
        violations = np.maximum(self._lower - values, values - self._upper)
        if result.success:
            self._refuse(self._is_two_sided & ~(self._surprise(result.x, values) <= 0))
        return float(violations[self._is_two_sided].max())

    def _surprise(self, point: Array, values: Array) -> Array:
        """Positive where a dropped bound fails, or a row taken as affine is not."""
        is_below = ~self._is_affine & self._is_relaxed[0]
        surprise = np.where(is_below, self._lower - values, values - self._upper)
        size = np.maximum(1.0, np.abs(values))
        if self._is_affine.any():
            error = np.abs(self._matrix @ point + self._offset - values)
            surprise = np.where(self._is_affine, error, surprise)
            size = np.maximum(size, np.abs(self._offset))
        return surprise - 1e-8 * size

    def _oracle(self, rows: Indices, sign: float) -> Any:
        function, size = self._function, len(self._lower)

        def evaluate(z: Array) -> Any:
            values = sign * function.values(z)[rows]
            if not function.has_jacobian:
                return values
            return values, sign * function.jacobian(z, size)[rows]

        evaluate.__name__ = self._name
        return evaluate

    def _refuse(self, is_faulty: Any) -> None:
        for row in np.flatnonzero(is_faulty)[:1]:
            raise ModelError(
                f"row {row} of {self._name} is not convex: an equality must be affine, a function "
                "bounded above convex, and one bounded below concave"
            )


def translated(constraints: Any, x: Variable, x0: Array) -> list[Group]:
    """A Group for each of SciPy's constraints, given alone or in a sequence."""
    return [_group(f"constraint {i}", each, x, x0) for i, each in enumerate(_listed(constraints))]


def _group(name: str, given: Any, x: Variable, x0: Array) -> Group:
    if np.any(getattr(given, "keep_feasible", False)):
        message = f"keep_feasible of {name} is ignored: only bounds hold at every step"
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    if isinstance(given, LinearConstraint):
        return _Linear(name, given, x)
    if isinstance(given, NonlinearConstraint):
        function = VectorFunction(name, given.fun, given.jac, (), x)
        return _Nonlinear(function, given.lb, given.ub, x, x0)
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{name} must be a LinearConstraint, a NonlinearConstraint or a dict, not "
            f"{type(given).__name__}"
        )
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ModelError(f"the 'type' of {name} must be 'eq' or 'ineq', not {given.get('type')!r}")
    args = given.get("args", ())
    args = args if isinstance(args, Iterable) else (args,)
    function = VectorFunction(name, given.get("fun"), given.get("jac"), args, x)
    return _Nonlinear(function, 0.0, 0.0 if kind == "eq" else np.inf, x, x0)


def _listed(given: Any) -> list[Any]:
    if given is None:
        return []
    return (
        list(given) if isinstance(given, Iterable) and not isinstance(given, Mapping) else [given]
    )


def _limit(given: Any, name: str, size: int, absent: float) -> Array:
    limit = real_array(absent if given is None else given, name).reshape(-1)
    if len(limit) not in (1, size):
        raise ModelError(f"{name} has {len(limit)} entries for {size} rows")
    if np.isnan(limit).any() or (limit == -absent).any():
        raise ModelError(f"{name} contains NaN or {-absent}; use {absent} for no bound")
    return np.broadcast_to(limit, size)
