"""The expected cost of a second stage, as an expression."""

import warnings
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from pkgutil import resolve_name
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.decompose.rounds import Rounds, grouped
from subgrad.decompose.scenarios import Scenarios
from subgrad.decompose.subproblem import ScenarioError, UnboundedScenario
from subgrad.decompose.varying import Varying, VaryingMatrix, constant
from subgrad.errors import ModelError, OracleError
from subgrad.methods.linear_program import INFINITE
from subgrad.model import text
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.data import finite_array, finite_matrix, real_array
from subgrad.model.expression import Expression, as_expression
from subgrad.model.variable import entry_mask

_CVXPY_ATOM = "subgrad.interfaces.cvxpy.recourse:atom_of"  # loaded only for CVXPY's own models
_PROBABILITY_ERROR = 1e-3  # of their sum, beyond which a mistake is likely


class UnboundedRecourse(OracleError):
    """One of the scenarios of `atom` is unbounded."""

    atom: Any = None


class Recourse(Oracle):
    """An output for each group of scenarios: the sum of their weighted costs.

    Methods see the relaxation of any integer variables. `value` and `solutions` keep them whole.
    """

    spreads = takes_level = is_trusted = True
    supervisor = "subgrad.decompose.engine:TwoStage"  # the engine that runs `bundle` for it

    def __init__(self, families: Sequence[Scenarios], z: Expression, name: str | None) -> None:
        self.families = families
        size = sum(len(edges) - 1 for edges in grouped(families))
        super().__init__(partial(Rounds, families), z, size, name=name)

    def __str__(self) -> str:
        return f"recourse {self.given_name!r}" if self.given_name else f"recourse{self._numeral()}"

    @property
    def has_integers(self) -> bool:
        return any(each.integer.any() for each in self.families)

    @property
    def used(self) -> Indices:
        """The entries of z that some scenario depends on."""
        columns = (f.seen[np.append(f.T.fixed.indices, f.T.columns)] for f in self.families)
        return np.unique(np.concatenate(list(columns)))

    def whole_values(self, function: Rounds, z: Array, outputs: Indices) -> Array:
        """Some outputs, with the integer variables whole."""
        return self._reporting(lambda z: function.whole_values(z, outputs.tolist()), z)

    def function(self, executor: Executor | None = None) -> Rounds:
        return Rounds(self.families, executor)

    def value(self, z: Array) -> Array | float:
        if not self.has_integers:
            return super().value(z)
        return self._reporting(self.function().whole_values, z)

    def solutions(self, z: Array) -> Array:
        """Each scenario's y, in a row; NaN where there is none."""
        return self._reporting(self.function().solutions, z)[0]

    def scenario_values(self, z: Array) -> Array:
        """Each scenario's least cost; inf where it has no solution."""
        y, cost = self.solutions(z), self.families[0].cost
        changes = cost.values - cost.base[cost.places]
        costs = y @ cost.base + (y[:, cost.places] * changes).sum(axis=1)
        return np.where(np.isnan(costs), np.inf, costs)

    def total(self) -> Expression:
        """The sum of the outputs."""
        return self.expression().mapped(np.ones((1, self.size)), ()).written(self._text())

    def data(self) -> Iterable[Any]:
        yield self.size
        for each in self.families:
            yield from (each.weights, each.integer, each.seen)
            for vector in (each.cost, each.lower, each.upper):
                yield from (vector.base, vector.places, vector.values)
            for matrix in (each.W, each.T):
                yield from (matrix.fixed.data, matrix.fixed.indices, matrix.fixed.indptr)
                yield from (matrix.rows, matrix.columns, matrix.values)

    def failure(self, error: Exception) -> Exception:
        if not isinstance(error, ScenarioError):
            return super().failure(error)
        message = f"{self.describe(error.args[0])} {error.args[1]}"
        if not isinstance(error, UnboundedScenario):
            return OracleError(message)
        failure = UnboundedRecourse(message)
        failure.atom = self
        return failure

    def describe(self, scenario: int) -> str:
        return f"scenario {scenario} of {self}"

    def _text(self) -> text.Text:
        return text.call("recourse", self.args)

    def _reporting(self, function: Any, z: Array) -> Any:
        try:
            return function(z)
        except ScenarioError as error:
            raise self.failure(error) from error


def recourse(
    x: Any,
    cost: Any,
    W: Any,
    T: Any,
    row_lower: Any,
    row_upper: Any,
    lower: Any = 0,
    upper: Any = None,
    probabilities: Any = None,
    integer: Any = False,
    name: str | None = None,
) -> Expression:
    """The expected cost of a linear second stage, as a convex function of the first.

    It is the sum over the scenarios s of ``p[s] * min(cost[s] @ y)``, under
    ``row_lower[s] <= T[s] @ x + W[s] @ y <= row_upper[s]`` and ``lower[s] <= y <= upper[s]``. It
    is infinite where a scenario has no such y. HiGHS solves the scenarios.

    Parameters
    ----------
    x : Expression
        An affine vector. If it is CVXPY's, so is the result, which then has a `recovered`.
    cost, row_lower, row_upper, lower, upper : number, vector or matrix
        One vector for all scenarios, or a row for each. None and inf are no limit.
    W, T : matrix or list of matrices
        Dense or sparse: one for all scenarios, or one for each.
    probabilities : vector, optional
        Equal by default. A scenario with probability 0 must still have a solution.
    integer : bool, mask or list of positions
        The entries of y that are whole numbers. Every variable in `x` must then be boolean.
    name : str, optional
        What messages and saved cuts call it.

    Returns
    -------
    Expression
        A scalar. ``result.recovered`` of it has each scenario's y in a row.
    """
    is_cvxpy = type(x).__module__.startswith(("cvxpy.", "subgrad.interfaces.cvxpy."))
    z = x if is_cvxpy else as_expression(x)
    if z.ndim > 1:
        raise ModelError(f"recourse needs a vector x, not one of shape {z.shape}; use sg.vec(x)")
    if name is not None and not (isinstance(name, str) and name):
        raise ModelError(f"a recourse's name must be a string that is not empty, not {name!r}")
    data = scenarios_of(
        z.size, cost, W, T, row_lower, row_upper, lower, upper, probabilities, integer
    )
    build = partial(_total, data, name)
    return resolve_name(_CVXPY_ATOM)(build, z) if is_cvxpy else build(z)


def _total(data: Scenarios, name: str | None, z: Expression) -> Expression:
    return Recourse([data], z, name).total()


def scenarios_of(
    size: int,
    cost: Any,
    W: Any,
    T: Any,
    row_lower: Any,
    row_upper: Any,
    lower: Any,
    upper: Any,
    probabilities: Any,
    integer: Any,
) -> Scenarios:
    """The checked arguments of `recourse`, for an x of this size."""
    counts: dict[str, int] = {}
    W, T = _matrix(W, "W", counts), _matrix(T, "T", counts)
    m, n = W.shape
    if not n:
        raise ModelError("W has no columns, so there is no second stage; state T's rows directly")
    if T.shape != (m, size):
        raise ModelError(
            f"T has shape {T.shape}, not {(m, size)}: it needs a row for each of W's, and a column "
            "for each entry of x"
        )
    cost = _vector(cost, "cost", n, None, counts)
    lower, upper = _limits(lower, upper, "", n, counts)
    row_lower, row_upper = _limits(row_lower, row_upper, "row_", m, counts)
    if probabilities is not None:
        probabilities = _probabilities(probabilities)
        counts["probabilities"] = len(probabilities)
    count = _common(counts)
    return Scenarios(
        np.full(count, 1 / count) if probabilities is None else probabilities,
        cost,
        W,
        T,
        lower.followed_by(row_lower),
        upper.followed_by(row_upper),
        entry_mask(integer, "integer", (n,)),
        np.arange(size),
        np.arange(count),
    )


def _common(counts: dict[str, int]) -> int:
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
        raise ModelError(f"the arguments of recourse differ in their number of scenarios: {listed}")
    return next(iter(counts.values()), 1)


def _matrix(given: Any, name: str, counts: dict[str, int]) -> VaryingMatrix:
    if isinstance(given, VaryingMatrix):
        counts |= {name: len(given.values)} if given.varies else {}
        return given
    is_listed = isinstance(given, list | tuple) and given
    if not (is_listed and (sparse.issparse(given[0]) or np.ndim(given[0]) == 2)):
        given = finite_matrix(given, name)
        if given.ndim == 2:
            return VaryingMatrix.of_entries(given, [], [], np.empty((1, 0)))
        if given.ndim != 3 or not len(given):
            raise ModelError(
                f"{name} has shape {given.shape}; give one matrix, or a list of one a scenario"
            )
        stack, shape = sparse.coo_array(given.reshape(-1, given.shape[2])), given.shape
    else:
        each = [finite_matrix(matrix, f"{name}[{s}]") for s, matrix in enumerate(given)]
        for s, matrix in enumerate(each):
            if matrix.shape != each[0].shape:
                raise ModelError(
                    f"{name}[{s}] has shape {matrix.shape}, and {name}[0] has {each[0].shape}"
                )
        stack = sparse.vstack([sparse.csr_array(matrix) for matrix in each]).tocoo()
        shape = (len(each), *each[0].shape)
    counts[name] = shape[0]
    scenarios, rows = np.divmod(stack.row, max(shape[1], 1))
    return VaryingMatrix.of_triplets(shape, scenarios, rows, stack.col, stack.data)


def _vector(
    given: Any, name: str, size: int, free: float | None, counts: dict[str, int]
) -> Varying:
    """`free` is the infinity that means no limit; a cost has none."""
    if not isinstance(given, Varying):
        given = free if given is None else given.toarray() if sparse.issparse(given) else given
        if free is not None and isinstance(given, list | tuple | np.ndarray):
            given = _without_none(given, free)
        array = real_array(given, name)
        if array.shape[-1:] not in ((), (size,)) or array.ndim > 2 or 0 in array.shape[:-1]:
            raise ModelError(
                f"{name} has shape {array.shape}; give a number, a vector of {size}, or a row of "
                f"{size} for each scenario"
            )
        counts |= {name: len(array)} if array.ndim == 2 else {}
        given = Varying.of_rows(array) if array.ndim == 2 else constant(np.full(size, array))
    elif len(given.places):
        counts[name] = len(given.values)
    places = np.asarray(given.places, np.intp)
    if not len(places):
        given = constant(given.base)
    base, values = (_checked(each, name, free) for each in (given.base, given.values))
    return Varying(base, places, values)


def _without_none(given: Any, free: float) -> Any:
    try:
        array = np.asarray(given)
    except ValueError:  # ragged, which the caller reports
        return given
    return np.where(np.equal(array, None), free, array) if array.dtype == object else array  # type: ignore[call-overload]


def _checked(array: Array, name: str, free: float | None) -> Array:
    is_usual = np.abs(array) < INFINITE
    if is_usual.all():
        return array
    if free is None or not (np.sign(array[~is_usual]) == np.sign(free)).all():
        bad = next(v for v in array[~is_usual] if free is None or np.sign(v) != np.sign(free))
        allowed = "" if free is None else f"; only {free} or None stands for no limit"
        raise ModelError(f"{name} contains {'NaN' if np.isnan(bad) else bad}{allowed}")
    return np.where(is_usual, array, free)


def _limits(
    lower: Any, upper: Any, prefix: str, size: int, counts: dict[str, int]
) -> tuple[Varying, Varying]:
    lower = _vector(lower, f"{prefix}lower", size, -np.inf, counts)
    upper = _vector(upper, f"{prefix}upper", size, np.inf, counts)
    _common(counts)
    columns = [
        dict(zip(each.places.tolist(), each.values.T, strict=True)) for each in (lower, upper)
    ]
    for place in {*columns[0], *columns[1], *np.flatnonzero(lower.base > upper.base).tolist()}:
        low, high = (
            columns[0].get(place, lower.base[place]),
            columns[1].get(place, upper.base[place]),
        )
        if len(crossed := np.flatnonzero(low > high)):
            raise ModelError(
                f"{prefix}lower is above {prefix}upper at entry {place} of scenario {crossed[0]}"
            )
    return lower, upper


def _probabilities(given: Any) -> Array:
    p = finite_array(given, "probabilities").copy()
    if p.ndim != 1 or not len(p):
        raise ModelError(f"probabilities has shape {p.shape}; give a number for each scenario")
    if p.min() < 0:
        raise ModelError(f"the probability of scenario {p.argmin()} is negative: {p.min():g}")
    if abs(p.sum() - 1) > _PROBABILITY_ERROR:
        message = f"the probabilities add up to {p.sum():g}, not 1; they are used as they are"
        warnings.warn(message, stacklevel=4)
    return p
