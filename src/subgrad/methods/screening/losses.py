"""Which rows are tall, and which atoms are losses with one kink."""

from collections.abc import Sequence
from typing import Any

from subgrad.model.atoms.base import Atom, HostAtom
from subgrad.model.atoms.piecewise import Abs, Pinball, Pos
from subgrad.model.block import Block
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable

# Rows are tall from this many, and this many for each column, if the columns are no more than this.
LEAST_ROWS, _LEAST_ROWS_PER_COLUMN, MOST_COLUMNS = 5000, 100, 1000


def columns_used(blocks: Sequence[Block]) -> int:
    return sum(width for _, width in {(block.start, block.width) for block in blocks})


def is_tall(e: Expression) -> bool:
    """Whether `e` is an affine function of the variable with far more rows than columns."""
    if e.size < LEAST_ROWS or not all(isinstance(b.source, Variable) for b in e.blocks):
        return False
    return 0 < columns_used(e.blocks) <= min(e.size / _LEAST_ROWS_PER_COLUMN, MOST_COLUMNS)


def is_lazy(atom: Atom) -> bool:
    """Whether the atom is a reduction over a Dask array."""
    return isinstance(atom, HostAtom) and hasattr(atom, "plan")


def as_pinball(kind: Any, parameters: Any) -> tuple[float, float] | None:
    """The quantile and the factor with which a kind of atom is a pinball loss."""
    if kind is Pinball:
        return float(parameters[0]), 1.0
    return {Abs: (0.5, 2.0), Pos: (1.0, 1.0)}.get(kind)
