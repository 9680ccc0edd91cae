"""The compiled functions that instructions call: atoms' kernels and users' Numba oracles."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from subgrad.compiled import plugin
from subgrad.evaluate.kernels import ATOM_SIGNATURE, ORACLE_SIGNATURE
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.atoms.registry import compiled_atoms

_VECTOR = types.float64[::1]


@cache
def atom_kernel(function: Callable[..., None]) -> Any:
    """An atom's kernel, compiled or loaded on first use."""
    return plugin(function, ATOM_SIGNATURE)


def compile_atoms() -> None:
    """Put every atom's kernel in the cache."""
    for atom in compiled_atoms():
        atom_kernel(atom.kernel)


def compiled_oracle(atom: Oracle) -> Any | None:
    """A wrapper by which kernels call a Numba oracle; None if it has to go through Python."""
    is_callable = is_jitted(atom.fn) and atom.is_flat and not atom.is_inexact
    return _wrapper(atom.fn, bool(atom.shape), float(atom.sense)) if is_callable else None


@lru_cache(maxsize=64)
def _wrapper(fn: Any, is_vector: bool, sense: float) -> Any | None:
    if not _returns_plain_pair(fn, is_vector):
        return None

    # Python repeats a call that fails here, to raise the real exception.
    def call(n: int, z: Any, m: int, out: Any, jacobian: Any) -> int:
        try:
            value, derivative = fn(numba.carray(z, n))
        except Exception:
            return 0
        if is_vector:
            if len(value) != m or derivative.shape[0] != m or derivative.shape[1] != n:
                return 0
            for i in range(m):
                out[i] = sense * value[i] if sense * value[i] > -np.inf else np.nan
                for j in range(n):
                    jacobian[i * n + j] = sense * derivative[i, j]
        else:
            if len(derivative) != n:
                return 0
            out[0] = sense * value if sense * value > -np.inf else np.nan
            for j in range(n):
                jacobian[j] = sense * derivative[j]
        return 1

    try:
        return numba.cfunc(ORACLE_SIGNATURE)(call)
    except NumbaError:
        return None


def _returns_plain_pair(fn: Any, is_vector: bool) -> bool:
    try:
        returned = fn.typingctx.resolve_function_type(numba.typeof(fn), (_VECTOR,), {}).return_type
    except Exception:
        return False
    if not isinstance(returned, types.BaseTuple) or len(returned) != 2:
        return False
    dimensions = tuple(getattr(item, "ndim", None) for item in returned)
    return dimensions == ((1, 2) if is_vector else (None, 1))
