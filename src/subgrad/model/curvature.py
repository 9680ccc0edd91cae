"""The rules that keep every expression affine, convex or concave."""

from enum import Enum

import numpy as np

from subgrad.errors import ModelError
from subgrad.model.data import Matrix


class Curvature(Enum):
    """What is known of an expression, row by row."""

    CONCAVE = -1
    AFFINE = 0
    CONVEX = 1

    def __str__(self) -> str:
        return self.name.lower()

    def plus(self, other: "Curvature") -> "Curvature":
        """The curvature of a sum."""
        if self.value * other.value < 0:
            raise ModelError(
                "a convex term plus a concave one (or minus a convex one) is not convex"
            )
        return Curvature(self.value or other.value)

    def times(self, coefficients: float | Matrix) -> "Curvature":
        """The curvature after multiplying by numbers, elementwise or as a matrix."""
        if self is Curvature.AFFINE:
            return self
        if isinstance(coefficients, float):
            least = greatest = coefficients
        else:
            entries = coefficients if isinstance(coefficients, np.ndarray) else coefficients.data
            least, greatest = entries.min(initial=0.0), entries.max(initial=0.0)
        if least < 0 < greatest:
            raise ModelError(
                f"a {self} expression times coefficients of both signs is neither convex nor "
                "concave"
            )
        return Curvature(-self.value) if least < 0 else self
