"""Learning about a constraint function from its values, without leaving the bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.answers import real_numbers
from subgrad.model.data import real_array
from subgrad.model.variable import Variable

_ROUNDING = 1e-12
_PROBE_RADII = (0.1, 1.0, 1.0, 3.0, 10.0, 100.0)


class VectorFunction:
    """The `fun` and `jac` of a constraint. `jac` may be missing."""

    def __init__(self, name: str, fun: Any, jac: Any, args: Any, x: Variable) -> None:
        if not callable(fun):
            raise ModelError(f"{name} needs a function as its 'fun'")
        self.name = name
        self._fun: Callable[[Array], Any] = lambda z: fun(z.copy(), *args)
        self._jac = (lambda z: jac(z.copy(), *args)) if callable(jac) else None
        self.has_jacobian = callable(jac)
        self._lower, self._upper = x.lower, x.upper

    def values(self, z: Array) -> Array:
        return _array(self._fun(z), f"the value of {self.name}").reshape(-1)

    def jacobian(self, z: Array, rows: int) -> Any:
        """Dense or CSR, of shape (rows, n). Without `jac` it is right only for affine rows."""
        if self._jac is None:
            return self._chords(z, rows)
        matrix = self._jac(z)
        if not sparse.issparse(matrix):
            matrix = _array(matrix, f"the Jacobian of {self.name}")
        shape = (rows, len(z))
        if [n for n in matrix.shape if n != 1] != [n for n in shape if n != 1]:
            raise ModelError(f"the Jacobian of {self.name} has shape {matrix.shape}, not {shape}")
        matrix = matrix.reshape(shape)
        return sparse.csr_array(matrix) if sparse.issparse(matrix) else matrix

    def bends(self, centre: Array) -> tuple[Any, Any]:
        """Which rows are seen to curve up, and which down, along some chords near `centre`."""
        generator = np.random.default_rng(0)
        seen = []
        for radius in _PROBE_RADII:
            move = radius * generator.standard_normal(len(centre))
            ends = self._moved(centre, move), self._moved(centre, -move)
            # Off the middle, or a function that is odd about the centre would look affine.
            points = (*ends, np.clip(0.3 * ends[0] + 0.7 * ends[1], self._lower, self._upper))
            try:
                with np.errstate(all="ignore"):
                    first, last, between = map(self.values, points)
            except (ArithmeticError, ValueError):  # outside the function's domain
                continue
            noise = 1e3 * _ROUNDING * (np.abs(first) + np.abs(last) + np.abs(between))
            with np.errstate(invalid="ignore"):
                sag = 0.3 * first + 0.7 * last - between
            seen.append((sag > noise + _ROUNDING, sag < -noise - _ROUNDING))
        if not seen:
            raise ModelError(f"{self.name} fails near x0; give bounds within which it is defined")
        up, down = np.any(seen, axis=0)
        return up, down

    def _chords(self, z: Array, rows: int) -> Array:
        lows, highs, slopes = self._moved(z, -1.0), self._moved(z, 1.0), np.zeros((rows, len(z)))
        for j in np.flatnonzero(highs > lows):
            below, above = z.copy(), z.copy()
            below[j], above[j] = lows[j], highs[j]
            slopes[:, j] = (self.values(above) - self.values(below)) / (highs[j] - lows[j])
        return slopes

    def _moved(self, z: Array, move: Array | float) -> Array:
        return np.clip(z + move * np.maximum(1.0, np.abs(z)), self._lower, self._upper)


def _array(given: Any, name: str) -> Array:
    numbers = real_numbers(given)
    return real_array(given if numbers is None else numbers, name)
