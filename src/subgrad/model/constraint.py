"""Constraints."""

from typing import TYPE_CHECKING

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError

if TYPE_CHECKING:
    from subgrad.model.expression import Expression


class Constraint:
    """A comparison of expressions with ``<=``, ``>=``, ``==``, ``<<`` or ``>>``.

    Attributes
    ----------
    shape : tuple of int
        The shape of its multipliers.
    """

    # Results saved by version 0.1.0 hold ``e == x``, for a Variable x, as ``x == e``.
    swapped_sides: "tuple[Expression, Expression] | None" = None

    def __init__(self, expression: "Expression", is_equality: bool, text: str = "") -> None:
        # It says ``expression <= 0`` or ``expression == 0``, entry by entry.
        self.expression = expression
        self.is_equality = is_equality
        self.shape = expression.shape
        self._text = text or f"{expression} {'==' if is_equality else '<='} 0"

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"<constraint of shape {self.shape}: {self}>"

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


class MatrixInequality(Constraint):
    """``M << N``, as the one row ``lambda_max(M - N) <= 0``. Its dual is that atom's matrix."""

    def __init__(self, largest: "Expression", order: int, text: str) -> None:
        super().__init__(largest, False, text)
        self.shape = (order, order)
