"""Digests of the arrays that functions hold, to tell two functions of one name apart.

Single numbers and strings are left out, since they are as often a clock, a count or a path.
"""

import dis
import sysconfig
import zlib
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_MOST_OBJECTS = 5000  # that are looked at for one function
_MOST_ENTRIES = 2**24  # a larger array is sampled
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_OPAQUE = (str, bytes, int, float, type(None), np.generic, ModuleType)


def data_digests(functions: Mapping[str, Any]) -> dict[str, int]:
    """By the function's key and the way from it to the array, as in ``key: self.costs[3]``."""
    digests: dict[str, int] = {}
    seen: dict[int, Any] = {}
    for key, function in functions.items():
        queue, limit = deque([("", function)]), len(seen) + _MOST_OBJECTS
        while queue and len(seen) < limit:
            path, item = queue.popleft()
            if isinstance(item, _OPAQUE) or id(item) in seen:
                continue
            seen[id(item)] = item
            # The user's objects may refuse anything, or change in another thread.
            with suppress(Exception):
                if (array := _numbers(item)) is None:
                    queue.extend([(path + step, part) for step, part in _parts(item)])
                else:
                    digests[f"{key}: {path.lstrip('.')}"] = _digest(array)
    return digests


def _numbers(item: Any) -> Any:
    if isinstance(item, list | tuple) and len(item) > 1 and isinstance(item[0], int | float):
        item = np.array(item) if all(isinstance(each, int | float) for each in item) else item
    elif isinstance(item, dict) and len(item) > 1 and all(type(v) is float for v in item.values()):
        item = np.array(list(item.values()))
    elif type(item).__module__.startswith(("pandas", "polars")) and hasattr(item, "to_numpy"):
        item = item.to_numpy()
    return item if isinstance(item, np.ndarray) and item.dtype.kind in "biuf" else None


def _digest(array: Any) -> int:
    """In single precision, since data worked out on another machine is rounded otherwise."""
    sample = array.flat[:: 1 + array.size // _MOST_ENTRIES]
    with np.errstate(over="ignore"):
        return zlib.crc32((np.asarray(sample, "<f4") + 0.0).data, array.size % 2**32)


def _parts(item: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(item, list | tuple):
        yield from ((f"[{k}]", part) for k, part in enumerate(item[:_MOST_OBJECTS]))
    elif isinstance(item, dict):
        yield from ((f"[{k!r}]", part) for k, part in item.items() if isinstance(k, str | int))
    elif isinstance(item, partial):
        yield from (("", item.func), (".args", item.args), (".keywords", item.keywords))
    elif isinstance(item, MethodType):
        yield from ((".self", item.__self__), ("", item.__func__))
    elif isinstance(item, FunctionType):
        yield from _named_by(item)
    elif isinstance(item, type):
        for kind in item.__mro__:
            yield from ((f".{name}", part) for name, part in vars(kind).items() if _is_users(part))
    elif "py_func" in (attributes := getattr(item, "__dict__", {})):  # compiled by Numba
        yield "", attributes["py_func"]
    else:
        slots = getattr(type(item), "__slots__", ())
        yield from ((f".{name}", getattr(item, name, None)) for name in slots)
        yield from ((f".{name}", part) for name, part in attributes.items())
        yield "", type(item)


def _named_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is empty
            yield f".{name}", cell.cell_contents
    yield from ((".defaults", function.__defaults__), (".defaults", function.__kwdefaults__))
    for name in _globals_of(code) if _is_users(function) else ():
        yield f".{name}", function.__globals__.get(name)


@lru_cache(maxsize=256)
def _globals_of(code: CodeType) -> list[str]:
    names = [each.argval for each in dis.get_instructions(code) if each.opname == "LOAD_GLOBAL"]
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return names + [name for each in inner for name in _globals_of(each)]


def _is_users(item: Any) -> bool:
    """Whether it is an array, or a function from outside the installed libraries."""
    if isinstance(item, FunctionType):
        return not item.__code__.co_filename.startswith(_LIBRARIES)
    return isinstance(item, np.ndarray)
