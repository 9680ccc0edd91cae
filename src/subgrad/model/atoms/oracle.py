"""The user's own functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError, OracleError
from subgrad.model.atoms.base import HostAtom, Linearisation
from subgrad.model.data import whole_number
from subgrad.model.expression import Expression

_FLOAT = np.dtype(np.float64)


class Oracle(HostAtom):
    """A convex function known only through `fn`. The derivative it gives may be fn's own buffer."""

    name = "oracle"
    travels = True

    def __init__(self, fn: Callable[[Array], Any], e: Any, size: int | None) -> None:
        super().__init__(e)
        self.fn = fn
        self.shape = () if size is None else (size,)
        self._derivative_shape = (*self.shape, self.args[0].size)

    def __str__(self) -> str:
        return f"oracle {getattr(self.fn, '__name__', type(self.fn).__name__)!r}"

    def function(self) -> Callable[[Array], Any]:
        return self.fn

    def failure(self, error: Exception) -> Exception:
        return OracleError(f"{self} raised {type(error).__name__}: {error}")

    def unpack(self, answer: Any) -> Linearisation:
        if not isinstance(answer, tuple | list) or len(answer) not in (2, 3):
            raise OracleError(
                f"{self} must return (value, subgradient), not {type(answer).__name__} "
                f"{answer!r:.60}"
            )
        extra = self._numbers(answer[2], "third item").copy() if len(answer) == 3 else None
        return Linearisation(self._value(answer[0]), self._derivative(answer[1]), extra)

    def _value(self, value: Any) -> Array | float:
        # No convex function is -inf, and a maximum would hide it: NaN is always noticed.
        if isinstance(value, float) and not self.shape:
            return value if value > -np.inf else np.nan
        values = self._numbers(value, "value")
        if values.size != self.size:
            raise OracleError(
                f"{self} returned a value of shape {values.shape}, not {self.shape}; "
                "declare m values with size=m"
            )
        values = np.where(values > -np.inf, values, np.nan).reshape(-1)
        return values if self.shape else float(values[0])

    def _derivative(self, derivative: Any) -> Any:
        expected = self._derivative_shape
        if type(derivative) is np.ndarray:
            if derivative.shape == expected and derivative.dtype is _FLOAT:
                return derivative
        elif sparse.issparse(derivative):
            if self.shape and derivative.shape == expected:
                return sparse.csr_array(derivative, dtype=np.float64, copy=True)
            derivative = derivative.toarray()
        kind = "Jacobian" if self.shape else "subgradient"
        array = self._numbers(derivative, kind)
        if np.squeeze(array).shape != tuple(length for length in expected if length != 1):
            raise OracleError(f"{self} returned a {kind} of shape {array.shape}, not {expected}")
        return array.reshape(expected)

    def _numbers(self, item: Any, role: str) -> Array:
        try:
            array = np.asarray(item)
            if array.dtype.kind in "biuf":
                return array.astype(np.float64, copy=False)
        except (TypeError, ValueError, RuntimeError):
            pass
        raise OracleError(f"{self} returned a {role} that is not real numbers: {item!r:.60}")


class NonconvexOracle(Oracle):
    """An oracle that is known not to be convex, so that no certificate applies."""


def oracle(fn: Callable[[Array], Any], e: Any, size: int | None = None) -> Expression:
    """A convex function of an affine `e`, given as code.

    Parameters
    ----------
    fn : callable
        ``fn(z)`` takes a float64 vector and returns ``(value, subgradient)``. An array returned
        as a third item is averaged into ``Result.recovered``. A function compiled with
        ``numba.njit`` is called without going through Python.
    e : Expression
        The argument, of shape (n,), or a scalar, which arrives with shape (1,).
    size : int, optional
        With ``size=m``, `fn` returns m values and an (m, n) Jacobian, dense or sparse.
    """
    if not callable(fn):
        raise ModelError(f"oracle(fn, e) needs a function first, not {type(fn).__name__}")
    size = None if size is None else whole_number(size, "size", least=1)
    return Oracle(fn, e, size).expression()
