"""What an oracle may return in place of a plain value and subgradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subgrad.arrays import Array


@dataclass(frozen=True, eq=False)
class Cut:
    """An oracle's answer at z that is known only up to an error.

    It states that ``value + slope @ (y - z) <= f(y)`` for every y, and that
    ``f(z) <= value + error``. For a concave oracle both inequalities turn round, and the second
    has ``value - error``. A subproblem that is stopped early gives one: its incumbent makes the
    cut, and its gap is the error. An oracle may also return a list of them.

    Parameters
    ----------
    value : float
        Of the cut at z. With ``size=m``, m values.
    slope : array
        In the form of a subgradient.
    error : float
        At least 0. It may be inf for a cut of a list that says nothing of f(z).
    primal : array, optional
        The subproblem's solution, which is averaged into ``Result.recovered``.
    """

    value: Any
    slope: Any
    error: Any = 0.0
    primal: Any = None


@dataclass(frozen=True, eq=False)
class Infeasible:
    """An oracle's answer at a point z outside its function's domain: a feasibility cut.

    It states that the domain lies within ``violation + slope @ (y - z) <= 0``, for a convex and
    for a concave oracle alike. An oracle may also return a list of them.

    Parameters
    ----------
    violation : float
        Greater than 0, so that the cut excludes z.
    slope : array
        In the shape of z; with several arguments, a tuple with one for each.
    """

    violation: Any
    slope: Any


def real_numbers(item: Any) -> Array | None:
    """Part of an answer as float64, or None. It may hold tensors of PyTorch or arrays of JAX."""
    try:
        array = np.asarray(_without_tensors(item))
        # JAX's bfloat16 and shorter floats are not of NumPy's own kinds.
        if array.dtype.kind in "biuf" or array.dtype.name.startswith(("bfloat", "float")):
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, RuntimeError):
        pass
    return None


def _without_tensors(item: Any) -> Any:
    """A tensor may have a graph, be sparse, lie on another device, or have a type NumPy lacks."""
    if isinstance(item, tuple | list):
        return [_without_tensors(each) for each in item]
    if not hasattr(item, "detach"):
        return np.asarray(item) if hasattr(item, "__array__") else item
    tensor = item.detach().cpu().to_dense()
    return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
