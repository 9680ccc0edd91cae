"""How kernels are compiled: eagerly, for one signature, and cached on disk.

A fixed set of kernels interprets every problem, so Numba compiles once per install. A kernel's
name in the cache ends in its `kernel_key`, so a change to anything that it uses compiles it again.
"""

import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event

from subgrad import uncompiled
from subgrad.kernel_key import kernel_key

Function = TypeVar("Function", bound=Callable[..., Any])

# Reassociation allows SIMD sums. The other fast-math flags would hide NaN and inf.
_FLAGS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_INSTALLED_AT = int(Path(__file__).stat().st_mtime) if Path(__file__).is_file() else 0
_first_compilation = threading.Event()
_nowhere_to_write = threading.Event()


def kernel(signature: Any) -> Callable[[Function], Function]:
    """Compile a function that Python calls, or load it from the cache. It releases the GIL."""
    if uncompiled.IS_ON:
        return uncompiled.interpreted
    return lambda function: _build(numba.njit, function, signature, nogil=True)


def inlined(function: Function) -> Function:
    """Mark a helper that only kernels call."""
    return helper(function)


def helper(function: Function, **options: Any) -> Function:
    """A function with no entry from Python, compiled when its first caller is."""
    hidden = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**hidden, **options, **_FLAGS)(function)


def plugin(function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    """Compile a function that kernels call through its `.address`."""
    if uncompiled.IS_ON:
        return uncompiled.Plugin(function)
    return _build(numba.cfunc, function, signature, **options)


def is_cache_new() -> bool:
    """Whether the cache is writable and has not been asked this since the install."""
    if uncompiled.IS_ON:
        return False
    probe: Any = kernel("int64()")(_probe)
    return bool(probe.stats.cache_misses) and not _nowhere_to_write.is_set()


def _probe() -> int:
    return _INSTALLED_AT


def _build(decorator: Any, function: Callable[..., Any], signature: Any, **options: Any) -> Any:
    # Numba names the cache's files after the function.
    function.__qualname__ = f"{function.__qualname__.partition('__k')[0]}__k{kernel_key(function)}"
    try:
        with event.install_listener("numba:run_pass", _Announcer(function)):
            return decorator(signature, cache=True, **options, **_FLAGS)(function)
    except (RuntimeError, OSError) as error:
        if isinstance(error, RuntimeError) and "cannot cache" not in str(error):
            raise
    if not _nowhere_to_write.is_set():
        _nowhere_to_write.set()
        warnings.warn(
            "subgrad has no writable folder for its compiled kernels and compiles them in every "
            "process; set NUMBA_CACHE_DIR to a writable folder",
            stacklevel=1,
        )
    return decorator(signature, **options, **_FLAGS)(function)


class _Announcer(event.Listener):
    """Says, once, why the first run is slow. A cache hit runs no compiler pass on the kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__qualname__

    def on_start(self, compiler_pass: Any) -> None:
        if compiler_pass.data["qualname"] == self._name and not _first_compilation.is_set():
            _first_compilation.set()
            print("subgrad: compiling its kernels, once for this install...", file=sys.stderr)

    def on_end(self, compiler_pass: Any) -> None:
        pass
