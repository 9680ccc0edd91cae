"""The vector expression that a Dask array gives, and the rules that keep it convex."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from subgrad.errors import ModelError
from subgrad.model import text
from subgrad.model.atoms import largest, norms, piecewise, smooth, sums
from subgrad.model.chunked import steps
from subgrad.model.chunked.arrays import as_rows, extremes
from subgrad.model.chunked.reduction import Node, reduced
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature, Sign, of_product, of_sum
from subgrad.model.deferred import Deferred
from subgrad.model.expression import Expression, constant_operand
from subgrad.model.variable import Variable


class ChunkedRows(Deferred):
    """One row for each row of a Dask array. A reduction turns it into an `Expression`."""

    __array_ufunc__ = None
    __pandas_priority__ = Expression.__pandas_priority__
    __hash__ = object.__hash__
    __array__ = Expression.__array__
    __array_function__ = Expression.__array_function__
    __bool__ = Expression.__bool__
    __pow__ = Expression.__pow__
    __abs__ = Expression.__abs__
    __rtruediv__ = Expression.__rtruediv__
    __lt__ = __gt__ = __ne__ = Expression.__lt__  # type: ignore[assignment]

    def __init__(
        self,
        node: Node,
        size: int,
        curvature: Curvature = Curvature.AFFINE,
        sign: Sign = Sign.UNKNOWN,
    ) -> None:
        self.node = node
        self.size = size
        self.shape = (size,)
        self.curvature, self.sign = curvature, sign
        self.text = text.Text(f"<{size} {curvature} rows of a Dask array>")

    def __repr__(self) -> str:
        return f"<{self.curvature} expression of shape {self.shape} over a Dask array>"

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, key: Any) -> Any:
        raise ModelError("an expression over a Dask array cannot be indexed; index the array")

    def __add__(self, other: Any) -> "ChunkedRows":
        right = self.alike(other)
        curvature = of_sum(self, right, text.binary(self.text, "+", right.text))
        node = Node(steps.added, (self.node, right.node))
        return ChunkedRows(node, self.size, curvature, self.sign.plus(right.sign))

    __radd__ = __add__

    def __neg__(self) -> "ChunkedRows":
        return self._scaled(-1.0)

    def __pos__(self) -> "ChunkedRows":
        return self

    def __sub__(self, other: Any) -> "ChunkedRows":
        return self + -self.alike(other)

    def __rsub__(self, other: Any) -> "ChunkedRows":
        return -self + other

    def __mul__(self, other: Any) -> "ChunkedRows":
        return self._scaled(self._data(constant_operand(other, self, "*"), "the factor"))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "ChunkedRows":
        divisor = self._data(constant_operand(other, self, "/"), "the divisor")
        if not extremes(abs(divisor)).all():
            raise ModelError("an expression is divided by zero")
        return self._scaled(1.0 / divisor)

    def __matmul__(self, other: Any) -> Expression:
        if np.ndim(other) == 2:
            raise ModelError(
                "a matrix cannot multiply an expression over a Dask array; multiply the data first"
            )
        if np.shape(other) in ((), (1,)) and self.size != 1:
            raise ModelError(f"@ needs a vector of shape {self.shape}; use * for a number")
        return (self * other)._sum()

    __rmatmul__ = __matmul__

    def __le__(self, other: Any) -> Constraint:
        return self._compared(operator.le, other)

    def __ge__(self, other: Any) -> Constraint:
        return self._compared(operator.ge, other)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        raise ModelError(
            "== on the rows of a Dask array needs a multiplier for each of them in the client; "
            "compute() the array if it is small, or bound norm_inf of the difference"
        )

    def alike(self, operand: Any) -> "ChunkedRows":
        """A number, a vector or an affine scalar with as many rows as this."""
        if isinstance(operand, ChunkedRows):
            self._check_shape(operand.shape)
            return operand
        if not (isinstance(operand, Expression) and operand.blocks):
            data = self._data(constant_operand(operand, self, "+"), "the constant")
            sign = Sign.of(data) if isinstance(data, float) else Sign.UNKNOWN
            return ChunkedRows(Node(steps.given, (data,)), self.size, sign=sign)
        if operand.size != 1 or operand.curvature is not Curvature.AFFINE:
            raise ModelError(
                f"{operand!r} cannot join the rows of a Dask array: only constants, affine scalars "
                "and other products with Dask arrays can; add it after the reduction"
            )
        return ChunkedRows(Node(steps.repeated, (operand,)), self.size, sign=operand.sign)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if function is largest.sum_largest:
            raise ModelError(
                "sum_largest cannot be computed a chunk at a time; with one more variable t, "
                "k * t + sum(pos(e - t)) has the same minimum"
            )
        count = len(arguments) if function is piecewise.maximum else 1
        operands = [self.alike(argument) for argument in arguments[:count]]
        # The function itself checks its arguments, and picks the atom, on a stand-in.
        model = function(*(each._stand_in() for each in operands), *arguments[count:])
        if function in _COMPOSITES:
            return _COMPOSITES[function](self).shaped(model.shape)
        atom = model.blocks[0].source
        node = Node(steps.Applied(atom), tuple(each.node for each in operands))
        if atom.is_elementwise:
            return ChunkedRows(node, self.size, atom.curvature, atom.sign)
        if function not in _SELF_SIMILAR:
            raise ModelError(f"{atom} cannot be computed a chunk at a time")
        return reduced(node, atom.curvature, atom.sign).shaped(model.shape)

    def _stand_in(self) -> Expression:
        row = Variable(1)
        return Expression(row.blocks, row.offset, self.curvature, row.shape, self.sign, self.text)

    def _sum(self) -> Expression:
        if self.curvature is Curvature.CONCAVE:
            return -(-self)._sum()
        return reduced(Node(steps.summed, (self.node,)), self.curvature, self.sign)

    def _compared(self, comparison: Callable[..., Any], other: Any) -> Constraint:
        """All the rows as one, through the largest violation."""
        right = self.alike(other)
        comparison(self._stand_in(), right._stand_in())
        return largest.max(self - right if comparison is operator.le else right - self) <= 0

    def _scaled(self, factor: Any) -> "ChunkedRows":
        curvature, sign = self.curvature, Sign.UNKNOWN
        if curvature is not Curvature.AFFINE or isinstance(factor, float):
            written = text.binary(self.text, "*", text.of(factor))
            curvature, sign = of_product(self, extremes(factor), written)
        return ChunkedRows(Node(steps.scaled, (self.node, factor)), self.size, curvature, sign)

    def _data(self, operand: Any, name: str) -> Any:
        data = as_rows(operand, name)
        if not isinstance(data, float):
            self._check_shape(data.shape)
        return data

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape:
            raise ModelError(f"the shapes {self.shape} and {shape} do not match")


def product(matrix: Any, e: Expression) -> ChunkedRows:
    """``matrix @ e`` for a two-dimensional Dask array."""
    matrix = as_rows(matrix, "the matrix")
    if e.ndim == 2:
        raise ModelError(
            f"a Dask matrix can multiply only a vector, and {e} has shape {e.shape}; multiply it "
            "by one column at a time, as in sum(norm1(X @ W[:, j] - Y[:, j]) for j in range(k))"
        )
    if matrix.shape[1] != e.size or not matrix.size:
        raise ModelError(
            f"cannot multiply a matrix of shape {matrix.shape} and an expression of shape {e.shape}"
        )
    if e.curvature is not Curvature.AFFINE:
        raise ModelError(f"a Dask array can multiply only an affine expression, not {e!r}")
    return ChunkedRows(Node(steps.product, (matrix, e)), matrix.shape[0])


def constant(vector: Any) -> ChunkedRows:
    """The rows of a one-dimensional Dask array."""
    data = as_rows(vector, "the constant")
    if isinstance(data, float) or not data.size:
        raise ModelError("a Dask vector in a model needs at least two rows; compute() this one")
    return ChunkedRows(Node(steps.given, (data,)), data.shape[0])


# The atoms for which f(rows) is f of the chunks' own f.
_SELF_SIMILAR = (largest.max, largest.log_sum_exp, norms.norm2, norms.norm_inf)
_COMPOSITES: dict[Any, Callable[[ChunkedRows], Expression]] = {
    sums.sum: ChunkedRows._sum,
    sums.mean: lambda rows: rows._sum() / rows.size,
    sums.norm1: lambda rows: sums.sum(piecewise.abs(rows)),
    sums.sum_squares: lambda rows: sums.sum(smooth.square(rows)),
}
