"""Stand-ins that let the kernels run as Python under NUMBA_DISABLE_JIT=1, for a debugger."""

import ctypes
import math
from collections.abc import Callable
from functools import update_wrapper
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

IS_ON = bool(numba.config.DISABLE_JIT)

# Compiled code gives inf or NaN where Python's `math` raises. So do NumPy's functions.
_LIKE_COMPILED = {name: getattr(np, name) for name in ("exp", "log", "log1p", "sinh", "sqrt")}
_MATH = SimpleNamespace(**(vars(math) | _LIKE_COMPILED))
_PLUGINS: list["Plugin"] = []


class Pointer:
    """A bare pointer. Doubles are read as NumPy's, so that dividing by 0 does not raise."""

    def __init__(self, element: Any, address: int) -> None:
        self._entries = ctypes.cast(int(address), ctypes.POINTER(element))
        self._number = np.float64 if element is ctypes.c_double else int

    def __getitem__(self, index: int) -> Any:
        return self._number(self._entries[index])

    def __setitem__(self, index: int, value: Any) -> None:
        self._entries[index] = value


class Plugin:
    """A function that kernels call by its `address`, which is only its place in a list."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.address = interpreted(function), len(_PLUGINS)
        _PLUGINS.append(self)


def call(address: int, arguments: tuple[Any, ...]) -> Any:
    return _PLUGINS[address].function(*arguments)


def interpreted(function: Callable[..., Any]) -> Any:
    """The function, with the arithmetic that it would have compiled."""
    if function.__globals__.get("math") is math:
        function.__globals__["math"] = _MATH

    def quietly(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return update_wrapper(quietly, function)


def foreign(address: int, count: int) -> Callable[..., None]:
    """A library's routine that takes `count` addresses."""
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)
    return lambda *addresses: routine(*map(int, addresses))
