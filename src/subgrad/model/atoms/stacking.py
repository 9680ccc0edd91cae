"""Joining expressions."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.model import text
from subgrad.model.atoms.base import Atom, printed
from subgrad.model.block import Block
from subgrad.model.curvature import Curvature, Monotonicity, Sign, composed
from subgrad.model.expression import Expression, as_expression

# Every block has all the rows of its expression, so joining parts with many different sources
# costs their number times the rows. Past both of these, an atom joins them instead.
_MOST_SOURCES, _MOST_BLOCK_ROWS = 32, 2**18
# A block with this share of its entries other than zero is kept dense.
_DENSE_SHARE = 0.6


class Concatenation(Atom):
    name = "concatenation"
    curvature = Curvature.AFFINE
    monotonicity = Monotonicity.INCREASING

    def __init__(self, parts: Sequence[Expression]) -> None:
        super().__init__(*parts)
        self.shape = (sum(part.size for part in parts),)

    def value(self, z: Array) -> Array:
        return z

    @staticmethod
    def kernel(n: int, z: Array, m: int, out: Array, slope: Array, parameters: Array) -> None:
        for i in range(n):
            out[i], slope[i] = z[i], 1.0


def entries_by_source(parts: Iterable[Expression]) -> dict[Any, tuple[Indices, Indices, Array]]:
    """The rows, columns and values with which each source enters the parts, laid end to end."""
    found: dict[Any, list[tuple[Indices, Indices, Array]]] = {}
    first = 0
    for part in parts:
        for block in part.blocks:
            rows, columns, values = block.triplets()
            found.setdefault(block.source, []).append((rows + first, columns, values))
        first += part.size
    joined = (map(np.concatenate, zip(*pieces, strict=True)) for pieces in found.values())
    return {source: (r, c, v) for source, (r, c, v) in zip(found, joined, strict=True)}


def concatenated(parts: Sequence[Expression], name: str = "hstack") -> Expression:
    """The entries of the parts as one vector."""
    rules = [(Monotonicity.INCREASING, part) for part in parts]
    curvature = composed(name, Curvature.AFFINE, rules, lambda: text.call(name, [list(parts)]))
    offset, sign = np.concatenate([part.offset for part in parts]), _common_sign(parts)
    if len(parts) == 1:
        return parts[0].shaped(offset.shape)
    count = len({id(block.source) for part in parts for block in part.blocks})
    if count > _MOST_SOURCES and count * len(offset) > _MOST_BLOCK_ROWS:
        # The constants stay outside, where they set the tolerance of a constraint's rows.
        linear = [Expression(e.blocks, np.zeros(e.size), e.curvature, e.shape) for e in parts]
        blocks: tuple[Block, ...] = (Block(Concatenation(linear), 0, len(offset)),)
    else:
        entries = entries_by_source(parts).items()
        blocks = tuple(_block(source, len(offset), *triplets) for source, triplets in entries)
    return Expression(blocks, offset, curvature, offset.shape, sign)


@printed
def hstack(expressions: Iterable[Any]) -> Expression:
    """Scalars and vectors joined into a vector, or matrices side by side, as in NumPy.

    Parameters
    ----------
    expressions : iterable of Expression or array
        Not both convex and concave ones.

    Returns
    -------
    Expression
        A vector or a matrix.
    """
    parts = _parts(expressions, "hstack")
    if all(part.ndim < 2 for part in parts):
        return concatenated(parts)
    height = len(next(part for part in parts if part.ndim == 2))
    _require(parts, "hstack", all(part.ndim == 2 and len(part) == height for part in parts))
    joined = concatenated(parts)
    ends = np.cumsum([part.size for part in parts])
    pieces = zip(np.split(np.arange(joined.size), ends[:-1]), parts, strict=True)
    positions = np.hstack([piece.reshape(part.shape) for piece, part in pieces])
    return joined.taken(positions.reshape(-1), positions.shape)


@printed
def vstack(expressions: Iterable[Any]) -> Expression:
    """Matrices one above the other, with a vector or a scalar as one row, as in NumPy.

    Parameters
    ----------
    expressions : iterable of Expression or array
        Not both convex and concave ones.

    Returns
    -------
    Expression
        A matrix.
    """
    parts = _parts(expressions, "vstack")
    shapes = [part.shape if part.ndim == 2 else (1, part.size) for part in parts]
    heights, widths = zip(*shapes, strict=True)
    _require(parts, "vstack", len(set(widths)) == 1)
    return concatenated(parts, "vstack").shaped((sum(heights), widths[0]))


def _parts(expressions: Any, name: str) -> list[Expression]:
    if not isinstance(expressions, Iterable) or getattr(expressions, "shape", None) == ():
        raise ModelError(f"{name} takes a list of expressions, not {expressions!r:.60}")
    parts = [as_expression(each) for each in expressions]
    if not parts:
        raise ModelError(f"{name} needs at least one expression")
    return parts


def _require(parts: list[Expression], name: str, do_fit: bool) -> None:
    if not do_fit:
        shapes = " and ".join(map(str, dict.fromkeys(part.shape for part in parts)))
        raise ModelError(f"in {text.call(name, [parts])}, the shapes {shapes} do not match")


def _common_sign(parts: Sequence[Expression]) -> Sign:
    sign = Sign.ZERO
    for part in parts:
        sign = sign.plus(part.sign)
    return sign


def _block(source: Any, height: int, rows: Indices, columns: Indices, values: Array) -> Block:
    start = int(columns.min()) if len(columns) else 0
    width = int(columns.max(initial=0)) + 1 - start
    matrix = sparse.csr_array((values, (rows, columns - start)), shape=(height, width))
    is_dense = matrix.nnz >= _DENSE_SHARE * height * width
    return Block(source, start, width, matrix.toarray() if is_dense else matrix)
