"""Constraints."""

from typing import TYPE_CHECKING

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError

if TYPE_CHECKING:
    from subgrad.model.expression import Expression


class Constraint:
    """``expression <= 0`` or ``expression == 0``, row by row. Comparing expressions makes one."""

    def __init__(self, expression: "Expression", is_equality: bool) -> None:
        self.expression = expression
        self.is_equality = is_equality

    def __repr__(self) -> str:
        return f"<constraint: {self.expression!r} {'==' if self.is_equality else '<='} 0>"

    def __bool__(self) -> bool:
        raise ModelError(
            "a constraint has no truth value, so a chained comparison such as 0 <= x <= 1 would "
            "lose one side: write two constraints, or give the Variable bounds"
        )

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.expression.size

    def violation(self, rows: Array) -> Array:
        """By how much each row fails, given the values of `expression`."""
        return np.abs(rows) if self.is_equality else np.maximum(rows, 0.0)

    def row_scale(self) -> Array:
        """A row holds if its violation is at most tol times this."""
        return np.maximum(1.0, np.abs(self.expression.offset))
