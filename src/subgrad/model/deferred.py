"""Handing an operation over to `subgrad.model.chunked` when its data is a Dask array.

Dask is recognised by its protocol, so it is imported only by those who already use it.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ClassVar, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


class Deferred:
    """A vector expression over data held elsewhere, which takes over operators and atoms."""

    # Loads the module with `product` and `constant`, which make such expressions.
    implementation: ClassVar[Callable[[], Any]]

    def alike(self, operand: Any) -> "Deferred":
        """`operand` as a Deferred with the same rows."""
        raise NotImplementedError

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """``function(*arguments)``, for a modelling function."""
        raise NotImplementedError


def is_dask(data: Any) -> bool:
    """Whether `data` is a Dask array, data frame or series."""
    kind: Any = type(data)
    return _is_dask_type(kind)


@cache
def _is_dask_type(kind: type) -> bool:
    return hasattr(kind, "__dask_graph__") and (
        hasattr(kind, "rechunk") or hasattr(kind, "to_dask_array")
    )


def is_dask_matrix(data: Any) -> bool:
    return is_dask(data) and data.ndim == 2


def product(matrix: Any, e: Any) -> Any:
    """``matrix @ e`` for a Dask matrix."""
    return Deferred.implementation().product(matrix, e)


def deferred_among(*operands: Any) -> Deferred | None:
    """The rows on which an operation has to be done, if they are not in memory.

    A Dask vector that meets a vector expression is no longer than it, and is simply computed.
    """
    vector = None
    for operand in operands:
        if isinstance(operand, Deferred):
            return operand
        if is_dask(operand) and operand.ndim == 1 and getattr(operand, "chunks", 0) != ((1,),):
            vector = operand
    if vector is None or {each.size for each in operands if hasattr(each, "curvature")} != {1}:
        return None
    return Deferred.implementation().constant(vector)


def deferring(method: Method) -> Method:
    """Let rows that are not in memory take over a binary operator of expressions."""

    @wraps(method)
    def operate(self: Any, other: Any) -> Any:
        rows = deferred_among(self, other)
        if rows is None:
            return method(self, other)
        return getattr(rows.alike(self), method.__name__)(other)

    return cast(Method, operate)
