"""What every atom provides."""

from collections.abc import Callable, Iterable
from functools import wraps
from inspect import signature
from typing import Any, ClassVar, NamedTuple, TypeVar, cast

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature
from subgrad.model.deferred import deferred_among
from subgrad.model.expression import Expression, as_expression

Function = TypeVar("Function", bound=Callable[..., Any])


class Atom:
    """A function of the expressions in `args`, with `size` outputs.

    An atom is defined twice, and the two check each other: `value` in NumPy, and `kernel` in
    loops that Numba compiles. Both see the arguments concatenated as z.

    ``kernel(n, z, m, out, slope, parameters)`` writes the m outputs, and in ``slope[j]`` the
    derivative of ``out[j % m]`` by ``z[j]``. It is given bare pointers, so it can only index
    them, and it must pass a NaN on.
    """

    name: ClassVar[str]
    curvature = Curvature.CONVEX
    kernel: ClassVar[Any] = None
    # One output for each entry of the arguments; otherwise a scalar.
    is_elementwise: ClassVar[bool] = False
    # Nondecreasing, so that convex arguments keep it convex; otherwise they must be affine.
    is_monotone: ClassVar[bool] = False

    def __init__(self, *args: Any, parameters: tuple[float, ...] = ()) -> None:
        self.args = tuple(as_expression(argument) for argument in args)
        self.parameters = parameters
        self.shape = self.args[0].shape if self.is_elementwise else ()
        for argument in self.args:
            self._check(argument)

    @property
    def size(self) -> int:
        return self.shape[0] if self.shape else 1

    def __str__(self) -> str:
        return self.name

    def value(self, z: Array) -> Array | float:
        """The outputs at z."""
        raise NotImplementedError

    def data(self) -> Iterable[Any]:
        """The numbers and arrays that tell this atom from another with the same arguments."""
        return (self.size, self.parameters)

    def expression(self) -> Expression:
        """The atom as an expression; a constant one if its arguments are constant."""
        if any(argument.blocks for argument in self.args):
            blocks = (Block(self, 0, self.size),)
            return Expression(blocks, np.zeros(self.size), self.curvature, not self.shape)
        z = np.concatenate([argument.offset for argument in self.args])
        return as_expression(np.reshape(self.value(z), self.shape))

    def _check(self, argument: Expression) -> None:
        if not argument.size and not self.is_elementwise:
            raise ModelError(f"{self.name} of an empty vector is not defined")
        if argument.curvature is Curvature.AFFINE:
            return
        if not self.is_monotone:
            raise ModelError(
                f"{self.name} needs an affine argument to be known {self.curvature}, and this "
                f"one is {argument.curvature}"
            )
        if argument.curvature is Curvature.CONCAVE:
            raise ModelError(f"{self.name} of a concave argument is not convex")


class Linearisation(NamedTuple):
    """What a host atom gives at a point."""

    value: Array | float
    # A vector for a scalar atom; else anything whose `.T @ weights` is a vector.
    derivative: Any
    # The third item of an oracle's answer, for primal recovery.
    extra: Array | None = None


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


def deferrable(function: Function) -> Function:
    """Let a Deferred argument take over a modelling function."""

    @wraps(function)
    def dispatch(*arguments: Any, **named: Any) -> Any:
        rows = deferred_among(*arguments, *named.values())
        if rows is None:
            return function(*arguments, **named)
        return rows.apply(dispatch, *signature(function).bind(*arguments, **named).args)

    return cast(Function, dispatch)
