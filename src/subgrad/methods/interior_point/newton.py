"""The Newton system [[H, E'], [E, 0]], where H = A'WA and E holds the equalities."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices


class NewtonMatrix(ABC):
    """Collects H, then factorises the system with its rows and columns equilibrated."""

    def __init__(self, equalities: sparse.csr_array, x_units: Array) -> None:
        self._equalities, self._x_units = equalities, x_units

    @abstractmethod
    def clear(self) -> None:
        """Set H to zero."""

    @abstractmethod
    def add_rows(self, rows: sparse.csr_array, weights: Array) -> None:
        """Add rows' diag(weights) rows."""

    @abstractmethod
    def add_blocks(self, columns: Indices, blocks: Array) -> None:
        """Add each square block at the rows and columns that its line of `columns` lists."""

    @abstractmethod
    def factorise(self) -> None:
        """Prepare `solve`, or raise LinAlgError."""

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Return dx, followed by dy on the equalities."""

    def _equilibrate(self, diagonal: Array) -> None:
        """Set the scales of the variables and of the equalities, given H's diagonal."""
        curvature = diagonal * self._x_units**2
        # A variable that only equalities hold gets the scale of the others.
        typical = np.median(curvature[curvature > 0]) if (curvature > 0).any() else 1.0
        self._scales = self._x_units / np.sqrt(np.where(curvature > 0, curvature, typical))
        self._row_scales = np.ones(self._equalities.shape[0])
        if self._row_scales.size:
            norms = np.sqrt(self._equalities.power(2) @ self._scales**2)
            self._row_scales /= np.where(norms > 0, norms, 1.0)
