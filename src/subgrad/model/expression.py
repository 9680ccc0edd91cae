"""Expressions: a constant plus linear maps of the variable and of atoms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.model.block import Block, merged
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.data import Matrix, finite_matrix, finite_number, finite_vector
from subgrad.model.deferred import Deferred, deferring, is_dask_matrix, product


class Expression:
    """A scalar or vector function of the variable, known to be affine, convex or concave.

    Its value is ``offset + sum(blocks)``. A scalar has shape ``()`` and one row.
    """

    __array_ufunc__ = None  # NumPy's operators then defer to ours.
    __pandas_priority__ = 5000
    __hash__ = object.__hash__

    def __init__(
        self, blocks: tuple[Block, ...], offset: Array, curvature: Curvature, is_scalar: bool
    ) -> None:
        self.blocks = blocks
        self.offset = offset
        self.curvature = curvature
        self.shape: tuple[int, ...] = () if is_scalar else offset.shape

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.offset)

    def __repr__(self) -> str:
        return f"<{self.curvature} expression of shape {self.shape}>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # One opaque object: SciPy's sparse types then defer to __rmatmul__ instead of iterating.
        if dtype not in (None, object):
            raise TypeError("an expression is not a constant")
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        # Left to itself, NumPy would compute with the opaque object and return nonsense.
        if function is np.dot:
            return args[0] @ args[1]
        if function in (np.shape, np.ndim):
            return self.shape if function is np.shape else len(self.shape)
        raise ModelError(
            f"numpy.{function.__name__} cannot take an expression; use @ and subgrad's own "
            "functions, such as sum, max and norm2"
        )

    def __bool__(self) -> bool:
        raise ModelError("an expression has no truth value")

    def __float__(self) -> float:
        raise ModelError("an expression is not a number; after solving, use result.value(...)")

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar expression has no length")
        return self.size

    def __iter__(self) -> Iterator["Expression"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, key: Any) -> "Expression":
        if not self.shape:
            raise ModelError("a scalar expression cannot be indexed")
        rows, is_scalar = _selected_rows(key, self.size)
        return self._taken(rows, is_scalar)

    @deferring
    def __add__(self, other: Any) -> "Expression":
        left, right = broadcast(self, as_expression(other))
        blocks = left.blocks + right.blocks
        return Expression(
            merged(blocks) if left.blocks and right.blocks else blocks,
            left.offset + right.offset,
            left.curvature.plus(right.curvature),
            not left.shape,
        )

    __radd__ = __add__

    def __neg__(self) -> "Expression":
        return self._scaled(-1.0)

    def __pos__(self) -> "Expression":
        return self

    @deferring
    def __sub__(self, other: Any) -> "Expression":
        return self + -as_expression(other)

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    @deferring
    def __mul__(self, other: Any) -> "Expression":
        factor = finite_vector(constant_operand(other), "the factor")
        if not factor.ndim:
            return self._scaled(float(factor))
        expanded, factors = broadcast(self, as_expression(factor))
        return expanded._scaled(factors.offset)

    __rmul__ = __mul__

    @deferring
    def __truediv__(self, other: Any) -> "Expression":
        divisor = finite_vector(constant_operand(other), "the divisor")
        if not divisor.all():
            raise ModelError("an expression is divided by zero")
        return self * (1.0 / divisor)

    def __rtruediv__(self, other: Any) -> "Expression":
        raise ModelError("dividing by an expression is not convex")

    def __rmatmul__(self, other: Any) -> "Expression":
        if is_dask_matrix(other):
            return product(other, self)
        return self._multiplied(finite_matrix(constant_operand(other), "the matrix"))

    def __matmul__(self, other: Any) -> "Expression":
        if is_dask_matrix(other):
            return product(other.T, self)
        matrix = finite_matrix(constant_operand(other), "the matrix").T
        if isinstance(matrix, np.ndarray):
            return self._multiplied(np.asarray(matrix, order="C"))
        return self._multiplied(matrix.tocsr())

    def __pow__(self, exponent: Any) -> "Expression":
        from subgrad.model.atoms.smooth import power

        exponent = finite_number(exponent, "the exponent")
        if exponent == 1:
            return self
        if exponent < 1 or exponent % 2:
            raise ModelError(
                f"e ** {exponent:g} is not convex on the whole line: ** takes even exponents, "
                "and power(e, p) is |e| ** p for any p >= 1"
            )
        return power(self, exponent)

    def __abs__(self) -> "Expression":
        from subgrad.model.atoms.piecewise import abs as absolute

        return absolute(self)

    @deferring
    def __le__(self, other: Any) -> Constraint:
        return _at_most(self, as_expression(other))

    @deferring
    def __ge__(self, other: Any) -> Constraint:
        return _at_most(as_expression(other), self)

    @deferring
    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        right = as_expression(other)
        if not self.curvature is right.curvature is Curvature.AFFINE:
            raise ModelError(
                f"{self.curvature} == {right.curvature} is not a convex constraint: both sides "
                "of == must be affine"
            )
        return Constraint(self - right, is_equality=True)

    def __lt__(self, other: Any) -> Constraint:
        raise ModelError("<, > and != do not define closed convex sets; use <=, >= or ==")

    __gt__ = __ne__ = __lt__  # type: ignore[assignment]

    def _scaled(self, factor: float | Array) -> "Expression":
        blocks = tuple(block.scaled(factor) for block in self.blocks)
        curvature = self.curvature.times(factor)
        return Expression(blocks, self.offset * factor, curvature, not self.shape)

    def _taken(self, rows: slice | Indices, is_scalar: bool) -> "Expression":
        blocks = tuple(block.taken(rows) for block in self.blocks)
        return Expression(blocks, self.offset[rows], self.curvature, is_scalar)

    def _multiplied(self, matrix: Matrix) -> "Expression":
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != self.size:
            raise ModelError(
                f"cannot multiply a matrix of shape {matrix.shape} and an expression of shape "
                f"{self.shape}"
            )
        left = matrix if matrix.ndim == 2 else matrix[None, :]
        blocks = merged(block.multiplied(left) for block in self.blocks)
        offset = left @ self.offset if self.offset.any() else np.zeros(left.shape[0])
        return Expression(blocks, offset, self.curvature.times(left), matrix.ndim == 1)


def as_expression(operand: Any) -> Expression:
    """An expression as it is, and a number or vector as a constant expression."""
    if isinstance(operand, Expression):
        return operand
    if isinstance(operand, Deferred):
        raise ModelError(
            "the rows of a Dask array stay on its workers, and this needs them in memory; reduce "
            "them with sum, mean, max, log_sum_exp or a norm, or compute() the array"
        )
    if isinstance(operand, Constraint):
        raise ModelError("a constraint cannot be used as an expression")
    if isinstance(operand, list | tuple) and any(isinstance(e, Expression) for e in operand):
        raise ModelError(
            "a list of expressions is not a vector; use maximum(e1, e2, ...), Python's sum(), "
            "or one constraint for each"
        )
    constant = finite_vector(operand, "the constant")
    return Expression((), constant.reshape(-1), Curvature.AFFINE, not constant.ndim)


def broadcast(*expressions: Expression) -> tuple[Expression, ...]:
    """The expressions with one common shape; a single row is repeated."""
    shapes = {expression.shape for expression in expressions}
    if len(shapes) == 1:
        return expressions
    lengths = {shape[0] for shape in shapes if shape} - {1}
    if len(lengths) > 1:
        listed = " and ".join(str(expression.shape) for expression in expressions)
        raise ModelError(f"the shapes {listed} do not match")
    length = lengths.pop() if lengths else 1
    repeated = slice(0, 1) if length == 1 else np.zeros(length, dtype=np.intp)
    return tuple(e if e.shape == (length,) else e._taken(repeated, False) for e in expressions)


def _at_most(smaller: Expression, larger: Expression) -> Constraint:
    if smaller.curvature is Curvature.CONCAVE or larger.curvature is Curvature.CONVEX:
        raise ModelError(
            f"{smaller.curvature} <= {larger.curvature} is not a convex constraint: the smaller "
            "side must be convex and the larger side concave"
        )
    return Constraint(smaller - larger, is_equality=False)


def constant_operand(operand: Any) -> Any:
    """A factor or divisor as data; an error if it depends on the variable."""
    if not isinstance(operand, Expression | Deferred):
        return operand
    if isinstance(operand, Deferred) or operand.blocks:
        raise ModelError(
            "a product or quotient of two expressions is not convex in general; use square, "
            "sum_squares or quad_form"
        )
    return operand.offset.reshape(operand.shape)


def _selected_rows(key: Any, size: int) -> tuple[slice | Indices, bool]:
    """The rows that an index picks, and whether the result is a scalar."""
    if isinstance(key, int | np.integer):
        if not -size <= key < size:
            raise IndexError(f"index {key} is out of range for an expression of length {size}")
        return slice(int(key) % size, int(key) % size + 1), True
    if isinstance(key, slice) and key.step in (None, 1):
        start, stop, _ = key.indices(size)
        return slice(start, max(start, stop)), False
    rows = np.arange(size)[key]
    if rows.ndim > 1:
        raise ModelError(f"an index of shape {rows.shape} would give a matrix, not a vector")
    return rows.reshape(-1), not rows.ndim
