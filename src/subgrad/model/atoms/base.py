"""What every atom provides."""

import math
from collections.abc import Callable, Iterable
from functools import wraps
from inspect import signature
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model import text
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature, Monotonicity, Sign, composed
from subgrad.model.deferred import deferred_among
from subgrad.model.expression import Expression, as_expression
from subgrad.model.indexing import Shape, checked_axis

Function = TypeVar("Function", bound=Callable[..., Any])
Pair = tuple[Expression, Expression]


class ConeBuilder(Protocol):
    """What an atom's `cone_form` may use. The arguments of a cone must be affine."""

    def variable(
        self, like: Expression, of: Callable[[Array], Any] = ..., size: int = ...
    ) -> Expression:
        """A new vector of `size` variables, which start at ``of(value of like)``.

        By default they are as many as the entries of `like`, and start at its value.
        """

    def affine(self, e: Expression) -> Expression:
        """`e` as a vector if it is affine; else variables held above it, or below if concave."""

    def zero(self, e: Expression) -> None:
        """Require ``e == 0``."""

    def rotated(self, a: Expression, b: Expression, tails: Expression, like: Pair) -> None:
        """Require a, b ≥ 0 and that column j of `tails` has a squared norm of at most a[j] b[j].

        `like` is two expressions of the model that have the sizes of a and b at a solution.
        """

    def exponential(self, a: Expression, b: Expression, c: Expression) -> None:
        """Require ``b * exp(a / b) <= c`` with b ≥ 0, entry by entry."""


class Atom:
    """A function of the expressions in `args`, with `size` outputs.

    A subclass declares its `curvature`, `sign` and `monotonicity`, from which one rule derives
    what it may be composed with. It is then defined twice, and the two check each other: `value`
    in NumPy, and `kernel` in loops that Numba compiles. Both see the arguments concatenated as z.

    ``kernel(n, z, m, out, slope, parameters)`` writes the m outputs, and in ``slope[j]`` the
    derivative of ``out[j % m]`` by ``z[j]``. It is given bare pointers, so it can only index
    them, and it must pass a NaN on.
    """

    name: ClassVar[str]
    curvature = Curvature.CONVEX
    sign = Sign.UNKNOWN
    monotonicity = Monotonicity.NONE
    kernel: ClassVar[Any] = None
    # One output for each entry of the arguments; otherwise a scalar, unless it sets its `shape`.
    is_elementwise: ClassVar[bool] = False
    # Affine constraints that a model with this atom must meet too.
    implied: tuple[Constraint, ...] = ()
    # Of an atom with a `domain`: whether it is finite on the edge, where it is then 0, and whether
    # the domain also binds the entries that a model does not use.
    is_finite_on_edge: ClassVar[bool] = False
    binds_unused_entries: ClassVar[bool] = False

    def __init__(self, *args: Any, parameters: tuple[float, ...] = ()) -> None:
        self.args = tuple([as_expression(argument) for argument in args])
        self.parameters = parameters
        self.shape: Shape = self.args[0].shape if self.is_elementwise else ()
        if not (self.is_elementwise or self.curvature is Curvature.AFFINE or self.args[0].size):
            raise ModelError(f"{self.name} of an empty vector is not defined")
        rules = [(self.monotonicity_in(k), argument) for k, argument in enumerate(self.args)]
        self.curvature = composed(self.name, self.curvature, rules, self._text)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return self.name

    def monotonicity_in(self, position: int) -> Monotonicity:
        """How the outputs move with the argument at this position."""
        return self.monotonicity

    def value(self, z: Array) -> Array | float:
        """The outputs at z."""
        raise NotImplementedError

    def cone_form(self, cones: ConeBuilder) -> Expression:
        """An expression in simpler atoms and new variables, whose best value is this atom.

        The best is the least if the atom is convex, and the greatest if it is concave. The few
        atoms that the structured methods know by class need none.
        """
        raise NotImplementedError(f"{type(self).__name__} has no cone form")

    def domain(self) -> Expression | None:
        """What must be positive for the atom and its slope to be finite, if anything."""
        return None

    def edge_margin(self, value_of: Callable[[Expression], Array]) -> float:
        """How far inside its `domain` to move a point of the edge, for a value near the limit."""
        return 0.0

    def data(self) -> Iterable[Any]:
        """The numbers and arrays that tell this atom from another with the same arguments."""
        return (self.size, self.parameters)

    def expression(self) -> Expression:
        """The atom as an expression; a constant one if its arguments are constant."""
        if not all(argument.is_constant for argument in self.args):
            size = self.size
            blocks, offset = (Block(self, 0, size),), np.zeros(size)
            return Expression(blocks, offset, self.curvature, self.shape, self.sign, self._text())
        with np.errstate(all="ignore"):
            value = self.value(np.concatenate([argument.offset for argument in self.args]))
        if not np.isfinite(value).all():
            raise ModelError(f"the constant {self._text()} is not finite")
        return as_expression(np.reshape(value, self.shape))

    def _text(self) -> text.Text:
        return text.call(self.name, self.args)


class ColumnAtom(Atom):
    """One output for each column of a matrix argument, or a scalar for a vector."""

    def __init__(self, e: Any) -> None:
        super().__init__(e)
        self.shape = self.args[0].shape[1:]

    def columns(self, z: Array) -> Array:
        return z.reshape(-1, self.size)


def along(
    reduce: Callable[[Expression], Expression], e: Any, axis: int | None, keepdims: bool
) -> Expression:
    """NumPy's `axis` and `keepdims`, for a function that reduces a vector or each column."""
    e = as_expression(e)
    if axis is not None and e.ndim == 2:
        axis = checked_axis(axis, e.shape)
        result = reduce(e.T.written(e.text) if axis else e)
        return result.shaped((result.size, 1) if axis else (1, result.size)) if keepdims else result
    if axis is not None:
        checked_axis(axis, e.shape)
    result = reduce(e.shaped((e.size,)) if e.ndim == 2 else e)
    return result.shaped((1,) * e.ndim) if keepdims else result


def require_composable(
    name: str, curvature: Curvature, monotonicity: Monotonicity, *arguments: Any
) -> None:
    """Apply the composition rule under the name of a function that is made of other atoms."""
    if deferred_among(*arguments) is None:
        rules = [(monotonicity, as_expression(argument)) for argument in arguments]
        composed(name, curvature, rules, lambda: text.call(name, arguments))


class Linearisation(NamedTuple):
    """What a host atom gives at a point."""

    value: Array | float
    # A vector for a scalar atom; else anything whose `.T @ weights` is a vector.
    derivative: Any
    # The third item of an oracle's answer, for primal recovery.
    extra: Array | None = None
    # Unless an oracle's answer was exact and single: its cuts, the highest first, each with its own
    # value. `derivative` and `extra` are then the first's, and `value` is an upper estimate.
    cuts: tuple[Any, ...] = ()
    # The point is outside the domain: `value` is inf, and the cuts are feasibility cuts.
    is_outside: bool = False
    # For an eigenvalue, its eigenvector as a column.
    factor: Array | None = None


class HostAtom(Atom):
    """An atom that Python evaluates between two runs of the compiled kernels."""

    # Whether `function` may be sent to the user's executor.
    travels: ClassVar[bool] = False

    def function(self) -> Callable[[Array], Any]:
        """The callable for one solve. It may keep state, and is given a fresh z on each call."""
        raise NotImplementedError

    def unpack(self, answer: Any) -> Linearisation:
        """Check an answer of `function`."""
        return Linearisation(*answer)

    def failure(self, error: Exception) -> Exception:
        """The exception to raise when `function` raises `error`."""
        return error

    def linearise(self, function: Callable[..., Any], *arguments: Any) -> Linearisation:
        """The checked answer of ``function(*arguments)``."""
        try:
            answer = function(*arguments)
        except Exception as error:
            failure = self.failure(error)
            if failure is error:
                raise
            raise failure from error
        return self.unpack(answer)

    def value(self, z: Array) -> Array | float:
        return self.linearise(self.function(), z.copy()).value


def printed(function: Function) -> Function:
    """Make the expression that a modelling function returns print as the call of it."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        result = function(*arguments, **named)
        if not isinstance(result, Expression):
            return result
        return result.written(text.call(function.__name__, arguments, named))

    return cast(Function, call)


def deferrable(function: Function) -> Function:
    """As `printed`, and let a Deferred argument take the function over."""
    in_memory = printed(function)

    @wraps(function)
    def dispatch(*arguments: Any, **named: Any) -> Any:
        rows = deferred_among(*arguments, *named.values())
        if rows is None:
            return in_memory(*arguments, **named)
        bound = signature(function).bind(*arguments, **named)
        bound.apply_defaults()
        return rows.apply(dispatch, *bound.args)

    return cast(Function, dispatch)
