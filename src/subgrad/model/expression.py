"""Expressions: a constant plus linear maps of variables and of atoms."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.memory import require_memory
from subgrad.model import indexing, text
from subgrad.model.block import Block
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature, Sign, of_product, of_sum
from subgrad.model.data import Matrix, finite_constant, finite_matrix
from subgrad.model.deferred import Deferred, deferring, is_dask_matrix, product
from subgrad.model.frames import refuse_frame
from subgrad.model.indexing import Shape
from subgrad.model.shared import watched
from subgrad.model.summation import BlockSum, merged
from subgrad.model.text import Text

# `abs`, `**` and `<<`, which `subgrad.model.operators` supplies.
NONLINEAR_OPERATORS: dict[str, Callable[..., Any]] = {}

_NO_BLOCKS = BlockSum(())
_NO_TEXT = Text("<expression>")
# A larger matrix is searched for its signs only if it multiplies a curved or signed expression.
_LARGEST_SEARCHED = 2**12
_BYTES_PER_ENTRY = 40


class Expression:
    """A scalar, vector or matrix function of variables, known to be affine, convex or concave.

    Expressions are made from a `Variable` with operators and atoms, and follow NumPy's rules for
    indexing and broadcasting. ``str(e)`` shows how one was written.

    Attributes
    ----------
    shape : tuple of int
    size, ndim : int
    T : Expression
        The transpose.
    """

    __slots__ = ("__weakref__", "_sum", "curvature", "offset", "shape", "sign", "text")
    __array_ufunc__ = None  # NumPy's operators then defer to ours.
    __pandas_priority__ = 5000
    __hash__ = object.__hash__

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        return object.__new__(_Formula if cls is Expression else cls)

    def __init__(
        self,
        blocks: tuple[Block, ...] | BlockSum,
        offset: Array,
        curvature: Curvature,
        shape: Shape | bool,
        sign: Sign = Sign.UNKNOWN,
        text: Text = _NO_TEXT,
    ) -> None:
        # The entries, row by row, are ``offset + sum(blocks)``.
        self._sum = BlockSum(blocks) if isinstance(blocks, tuple) else blocks
        self.offset = offset
        self.curvature = curvature
        self.shape: Shape = shape if isinstance(shape, tuple) else () if shape else offset.shape
        self.sign = sign
        self.text = text

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self._sum.blocks()

    @property
    def is_constant(self) -> bool:
        return not self._sum.count

    @property
    def size(self) -> int:
        return len(self.offset)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "Expression":
        if self.ndim < 2:
            return self
        shape, written = self.shape[::-1], text.suffixed(self.text, ".T")
        if 1 in shape:
            return self.shaped(shape).written(written)
        return self.taken(indexing.transposed(self.shape), shape, written)

    def __str__(self) -> str:
        return self.text.string

    def __repr__(self) -> str:
        return f"<{self.curvature} expression of shape {self.shape}: {self}>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        # One opaque object: SciPy's sparse types then defer to __rmatmul__ instead of iterating.
        if dtype not in (None, object):
            raise TypeError("an expression is not a constant")
        if (caller := sys._getframe(1)).f_code.co_name == "dot":
            refuse_frame(caller.f_globals.get("__name__", ""))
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
            "functions, such as sum, max and norm"
        )

    def __bool__(self) -> bool:
        raise ModelError("an expression has no truth value")

    def __float__(self) -> float:
        raise ModelError("an expression is not a number; after solving, use result.value(...)")

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("a scalar expression has no length")
        return self.shape[0]

    def __iter__(self) -> Iterator["Expression"]:
        return (self[row] for row in range(len(self)))

    def __getitem__(self, key: Any) -> "Expression":
        try:
            rows, shape = indexing.selected(key, self.shape)
        except IndexError:
            if self.shape:
                raise
            raise ModelError(f"{self} is a scalar, and cannot be indexed") from None
        return self.taken(rows, shape, text.indexed(self.text, key))

    @deferring
    def __add__(self, other: Any) -> "Expression":
        other = as_expression(other)
        return self._plus(other, text.binary(self.text, "+", other.text))

    @deferring
    def __radd__(self, other: Any) -> "Expression":
        other = as_expression(other)
        return self._plus(other, text.binary(other.text, "+", self.text))

    def __neg__(self) -> "Expression":
        return self._scaled(-1.0, text.negated(self.text))

    def __pos__(self) -> "Expression":
        return self

    @deferring
    def __sub__(self, other: Any) -> "Expression":
        other = as_expression(other)
        return self._plus(-other, text.binary(self.text, "-", other.text))

    @deferring
    def __rsub__(self, other: Any) -> "Expression":
        other = as_expression(other)
        return (-self)._plus(other, text.binary(other.text, "-", self.text))

    @deferring
    def __mul__(self, other: Any) -> "Expression":
        if self.is_constant and isinstance(other, Expression) and not other.is_constant:
            return other.__rmul__(self)
        factor = self._factor("*", other)
        return self._times(factor, text.binary(self.text, "*", text.of(factor)))

    @deferring
    def __rmul__(self, other: Any) -> "Expression":
        factor = self._factor("*", other)
        return self._times(factor, text.binary(text.of(factor), "*", self.text))

    @deferring
    def __truediv__(self, other: Any) -> "Expression":
        divisor = self._factor("/", other)
        written = text.binary(self.text, "/", text.of(divisor))
        if not np.all(divisor):
            raise ModelError(f"{written} divides by zero")
        return self._times(1.0 / divisor, written)

    def __rtruediv__(self, other: Any) -> "Expression":
        raise ModelError(
            f"dividing by {self.text} is not convex on the whole line; inv_pos(e) is 1 / e for "
            "e > 0"
        )

    def __rmatmul__(self, other: Any) -> "Expression":
        if is_dask_matrix(other):
            return product(other, self)
        matrix = finite_matrix(constant_operand(other, self, "@"), "the matrix")
        return self._product(matrix, 0, text.binary(text.of(matrix), "@", self.text))

    def __matmul__(self, other: Any) -> "Expression":
        if is_dask_matrix(other):
            return product(other.T, self)
        if self.is_constant and isinstance(other, Expression) and not other.is_constant:
            return other.__rmatmul__(self)
        matrix = finite_matrix(constant_operand(other, self, "@"), "the matrix")
        return self._product(matrix, 1, text.binary(self.text, "@", text.of(matrix)))

    def __pow__(self, exponent: Any) -> "Expression":
        return NONLINEAR_OPERATORS["**"](self, exponent)

    def __abs__(self) -> "Expression":
        return NONLINEAR_OPERATORS["abs"](self)

    @deferring
    def __le__(self, other: Any) -> Constraint:
        return _compared(self, "<=", as_expression(other))

    @deferring
    def __ge__(self, other: Any) -> Constraint:
        return _compared(self, ">=", as_expression(other))

    @deferring
    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return _compared(self, "==", as_expression(other))

    def __lt__(self, other: Any) -> Constraint:
        raise ModelError("<, > and != do not define closed convex sets; use <=, >= or ==")

    __gt__ = __ne__ = __lt__  # type: ignore[assignment]

    def __lshift__(self, other: Any) -> Constraint:
        other = as_expression(other)
        return NONLINEAR_OPERATORS["<<"](self, other, f"{self} << {other}")

    def __rshift__(self, other: Any) -> Constraint:
        other = as_expression(other)
        return NONLINEAR_OPERATORS["<<"](other, self, f"{self} >> {other}")

    __rlshift__, __rrshift__ = __rshift__, __lshift__

    def written(self, written: Text) -> "Expression":
        """The same function under another text."""
        return Expression(self._sum, self.offset, self.curvature, self.shape, self.sign, written)

    def shaped(self, shape: Shape) -> "Expression":
        """The same entries, row by row, in another shape."""
        return Expression(self._sum, self.offset, self.curvature, shape, self.sign, self.text)

    def taken(self, rows: slice | Indices, shape: Shape, written: Text = _NO_TEXT) -> "Expression":
        """The entries at these positions, in `shape`."""
        blocks = tuple([block.taken(rows) for block in self.blocks])
        offset = self.offset[rows]
        sign = self.sign if blocks else Sign.of(offset)
        return Expression(blocks, offset, self.curvature, shape, sign, written)

    def mapped(self, left: Matrix, shape: Shape, written: Text = _NO_TEXT) -> "Expression":
        """The matrix `left` times the entries, in `shape`."""
        curvature, sign = self.curvature, self.sign
        is_plain = curvature is Curvature.AFFINE and sign is Sign.UNKNOWN
        if not is_plain or left.size <= _LARGEST_SEARCHED:
            curvature, sign = of_product(self, left, written)
        blocks = merged([block.multiplied(left) for block in self.blocks])
        offset = left @ self.offset if self.offset.any() else np.zeros(left.shape[0])
        return Expression(blocks, offset, curvature, shape, sign, written)

    def mapped_along(self, left: Matrix, axis: int, written: Text = _NO_TEXT) -> "Expression":
        """The matrix `left` times each column (axis 0) or each row (axis 1) of a matrix."""
        count = self.shape[1 - axis]
        shape = (count, left.shape[0]) if axis else (left.shape[0], count)
        if count != 1:
            _require_room(left.size * count, written)
            pair = (sparse.eye_array(count), sparse.csr_array(left))
            left = sparse.csr_array(sparse.kron(*(pair if axis else pair[::-1]), format="csr"))
        return self.mapped(left, shape, written)

    def _plus(self, other: "Expression", written: Text) -> "Expression":
        curvature, sign = of_sum(self, other, written), self.sign.plus(other.sign)
        left, right = (self, other) if self.shape == other.shape else broadcast(self, other)
        blocks, offset = left._sum.plus(right._sum), left.offset + right.offset
        return Expression(blocks, offset, curvature, left.shape, sign, written)

    def _factor(self, symbol: str, other: Any) -> float | Array:
        if _is_plain_number(other):
            return float(other)
        if isinstance(other, np.matrix | sparse.spmatrix):
            raise ModelError(
                f"{symbol} with a {type(other).__name__} is ambiguous: use @ for the matrix "
                "product, or multiply for the elementwise one"
            )
        role = "the factor" if symbol == "*" else "the divisor"
        factor = finite_constant(constant_operand(other, self, symbol), role)
        return factor if factor.ndim else float(factor)

    def _times(self, factor: float | Array, written: Text) -> "Expression":
        if isinstance(factor, float):
            return self._scaled(factor, written)
        expanded, factors = broadcast(self, constant(factor))
        return expanded._scaled(factors.offset, written)

    def _scaled(self, factor: float | Array, written: Text) -> "Expression":
        curvature, sign = of_product(self, factor, written)
        blocks = tuple([block.scaled(factor) for block in self.blocks])
        return Expression(blocks, self.offset * factor, curvature, self.shape, sign, written)

    def _product(self, matrix: Matrix, axis: int, written: Text) -> "Expression":
        """``matrix @ self`` for axis 0, and ``self @ matrix`` for axis 1."""
        inner = self.shape[axis] if self.ndim == 2 else self.size
        if matrix.ndim not in (1, 2) or matrix.shape[axis - 1] != inner:
            first, second = (self.shape, matrix.shape) if axis else (matrix.shape, self.shape)
            raise ModelError(f"in {written}, the shapes {first} and {second} cannot be multiplied")
        left = matrix[None, :] if matrix.ndim == 1 else matrix.T if axis else matrix
        left = np.asarray(left, order="C") if isinstance(left, np.ndarray) else left.tocsr()
        if self.ndim < 2:
            return self.mapped(watched(left), left.shape[: matrix.ndim - 1], written)
        result = self.mapped_along(watched(left), axis, written)
        return result if matrix.ndim == 2 else result.shaped((result.size,))


class _Formula(Expression):
    """Every expression but a Variable.

    Python lets a right operand compare first if its class derives from the left one's. That would
    read ``e == x`` as ``x == e``, whose multipliers have the other sign.
    """

    __slots__ = ()


def constant(array: Array) -> Expression:
    """A checked array as an expression."""
    sign, written = Sign.of(array), text.of(array)
    return Expression(_NO_BLOCKS, array.reshape(-1), Curvature.AFFINE, array.shape, sign, written)


def as_expression(operand: Any) -> Expression:
    """An expression as it is, and a number, vector or matrix as a constant expression."""
    if isinstance(operand, Expression):
        return operand
    if _is_plain_number(operand):
        operand = float(operand)
        sign, written = Sign.of(operand), text.of(operand)
        return Expression(_NO_BLOCKS, np.array([operand]), Curvature.AFFINE, (), sign, written)
    if isinstance(operand, Deferred):
        raise ModelError(
            "the rows of a Dask array stay on its workers, and this needs them in memory; reduce "
            "them with sum, mean, max, log_sum_exp or a norm, or compute() the array"
        )
    if isinstance(operand, Constraint):
        raise ModelError(f"the constraint {operand} cannot be used as an expression")
    is_objects = isinstance(operand, np.ndarray) and operand.dtype == object
    items = operand.flat if is_objects else operand if isinstance(operand, list | tuple) else ()
    if any(isinstance(e, Expression) for e in items):
        raise ModelError(
            "a list or array of expressions is not a vector; use hstack, maximum(e1, e2, ...), "
            "Python's sum(), @ in place of dot, or one constraint for each"
        )
    return constant(finite_constant(operand, "the constant"))


def broadcast(*expressions: Expression) -> tuple[Expression, ...]:
    """The expressions in their common shape."""
    try:
        shape = indexing.common_shape([e.shape for e in expressions])
    except ModelError as error:
        raise ModelError(f"{error}, in {text.of(expressions).string[1:-1]}") from None
    _require_room(math.prod(shape), f"broadcasting to the shape {shape}")
    return tuple(_repeated(e, shape) for e in expressions)


def _repeated(e: Expression, shape: Shape) -> Expression:
    if e.shape == shape:
        return e
    # A slice copies no data. It is taken of a scalar too, as saved fingerprints expect.
    rows = slice(0, e.size) if e.size == math.prod(shape) else indexing.repeated(e.shape, shape)
    return e.taken(rows, shape, e.text)


def constant_operand(operand: Any, beside: Any, symbol: str) -> Any:
    """A factor or divisor of the expression `beside` as data; an error if it is not constant."""
    if not isinstance(operand, Expression | Deferred):
        return operand
    if isinstance(operand, Deferred) or not operand.is_constant:
        hint = "inv_pos or quad_over_lin" if symbol == "/" else "square, sum_squares or quad_form"
        raise ModelError(
            f"{text.binary(beside.text, symbol, text.of(operand))} is a product or quotient of "
            f"two expressions, which is not convex in general; use {hint}"
        )
    return operand.offset.reshape(operand.shape)


def _compared(left: Expression, symbol: str, right: Expression) -> Constraint:
    written = f"{left} {symbol} {right}"
    smaller, larger = (right, left) if symbol == ">=" else (left, right)
    for side, allowed in ((smaller, Curvature.CONVEX), (larger, Curvature.CONCAVE)):
        if side.curvature is Curvature.AFFINE or (side.curvature is allowed and symbol != "=="):
            continue
        rule = "the smaller side must be convex and the larger side concave"
        raise ModelError(
            f"{written} is not a convex constraint: {side} is {side.curvature}, and "
            f"{'both sides of == must be affine' if symbol == '==' else rule}"
        )
    constraint = Constraint(smaller - larger, symbol == "==", written)
    if symbol == "==" and isinstance(left, _Formula) and not isinstance(right, _Formula):
        constraint.swapped_sides = right, left
    return constraint


def _is_plain_number(operand: Any) -> bool:
    return isinstance(operand, float | int) and abs(operand) <= sys.float_info.max


def _require_room(entries: int, purpose: object) -> None:
    require_memory(float(_BYTES_PER_ENTRY * entries), str(purpose))
