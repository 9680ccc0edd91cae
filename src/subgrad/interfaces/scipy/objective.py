"""SciPy's `fun` and `jac` as an oracle."""

from collections.abc import Callable
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.answers import real_numbers
from subgrad.model.atoms.oracle import oracle
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable


class Objective:
    """Without a `jac`, the answer at the start shows whether `fun` gives a subgradient."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], start: Array) -> None:
        if not callable(fun):
            raise ModelError(f"fun must be a function, not {type(fun).__name__}")
        self._fun, self._jac, self._args = fun, jac if callable(jac) else None, args
        self.__name__ = "objective" if args or self._jac else getattr(fun, "__name__", "objective")
        self._calls, self._is_bare = 0, False
        # The start with its answer or exception, which the solve's first call then gets.
        self._first: tuple[Array, Any] | None = None
        if self._jac is None:
            try:
                answer = self(start.copy())
            except (Exception, KeyboardInterrupt) as error:
                answer = error
            numbers = None if isinstance(answer, tuple) else real_numbers(answer)
            self._first, self._is_bare = (start, answer), numbers is not None and numbers.size == 1

    def __call__(self, x: Array) -> Any:
        first, self._first = self._first, None
        if first is not None and np.array_equal(x, first[0]):
            if isinstance(first[1], BaseException):
                raise first[1]
            return first[1]
        self._calls += 1
        if self._jac is None:
            return self._fun(x, *self._args)
        return self._fun(x.copy(), *self._args), self._jac(x, *self._args)

    def of(self, x: Variable) -> Expression:
        is_compiled = hasattr(self._fun, "py_func") and not (self._args or self._jac)
        fn: Callable[..., Any] = self._fun if is_compiled and not self._is_bare else self
        return oracle(fn, x, subgradient=not self._is_bare)

    def calls(self, evaluations: int) -> int:
        """How often `fun` was called in so many evaluations of the model."""
        return max(self._calls, evaluations) if self._is_bare else evaluations
