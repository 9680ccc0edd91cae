"""A digest of everything that goes into a kernel's machine code.

Numba checks a cached kernel against its own file only. But it also builds in the constants that
the kernel reads and the helpers that it calls, whichever file they come from.
"""

import hashlib
from collections.abc import Iterator
from enum import EnumMeta
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba import types

# They set the compiler's flags, and say how a field of a Struct is reached.
_COMPILER_FILES = ("compiled.py", "structs.py")
_PLAIN = (bool, int, float, complex, str, bytes, type(None), type(...), np.generic, np.dtype)


def kernel_key(function: Any) -> str:
    """Changes with the function's code, and with every value and function that it can reach."""
    parts = (_compiler_source(), *_parts(function, (), set()))
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()[:12]


@cache
def _compiler_source() -> str:
    files = (Path(__file__).with_name(name) for name in _COMPILER_FILES)
    return "".join(file.read_text("utf-8") for file in files if file.is_file())


def _parts(value: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    """What describes `value`, to code that uses these global and attribute `names`."""
    if isinstance(value, (*_PLAIN, types.Type)):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple | list):
        yield f"{len(value)} {getattr(value, '_fields', '')}"
        for item in value:
            yield from _parts(item, names, seen)
    elif isinstance(value, frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, CodeType):
        yield f"{value.co_code.hex()} {value.co_names}"
        yield from _parts(value.co_consts, (), seen)
    elif isinstance(external := getattr(value, "_numba_type_", None), types.ExternalFunction):
        yield f"{external.symbol} {external.sig}"  # a routine: linked by name, not built in
    elif hasattr(value, "py_func") or hasattr(value, "_defn"):  # a helper, or an intrinsic
        yield from _parts(getattr(value, "py_func", None) or value._defn, (), seen)
    elif not _is_ours(value):
        yield getattr(value, "__name__", None) or (repr(value) if _is_signature(value) else "")
    elif isinstance(value, EnumMeta):
        yield repr(dict(value.__members__))  # shows the values too
    elif isinstance(value, ModuleType | type):
        yield str(getattr(value, "_fields", ""))
        for name in filter(vars(value).__contains__, names):
            yield from _parts(vars(value)[name], tuple(n for n in names if n != name), seen)
    elif isinstance(value, FunctionType) and id(value) not in seen:
        seen.add(id(value))
        used = tuple(dict.fromkeys(_names_in(value.__code__)))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        reached = [value.__globals__.get(name) for name in used]
        yield from _parts((value.__code__, value.__defaults__, cells, reached), used, seen)
    else:
        yield getattr(value, "__name__", None) or repr(getattr(value, "value", ""))


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_ours(value: Any) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return str(module).partition(".")[0] == __package__


def _is_signature(value: Any) -> bool:
    return hasattr(value, "return_type")
