"""Blocks of a model as `Affine` maps."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from subgrad.methods.conic.affine import Affine, Entries, Panel
from subgrad.model.block import Block

# A dense matrix with fewer entries joins the sparse part, where it costs fewer calls.
_SMALLEST_PANEL = 4096
# An operator with at most this many entries is written out, which allows a direct solve.
_LARGEST_WRITTEN_OPERATOR = 2**22
# With a side this short, writing out takes fewer products than a few iterative solves.
_THIN = 1000


def variable_block(block: Block, may_hold_slacks: bool = False) -> Affine:
    """Return a block of the variable. Only sparse entries are searched for slack variables."""
    matrix, offset = block.matrix, np.zeros(block.rows)
    if isinstance(matrix, np.ndarray) and matrix.size >= _SMALLEST_PANEL and block.width > 2:
        is_wide = block.rows < block.width
        if not (may_hold_slacks and is_wide and 2 * np.count_nonzero(matrix) < 1.9 * matrix.size):
            mixing = Entries.diagonal(np.full(block.rows, block.scale))
            return Affine(offset, panels=(Panel(mixing, matrix, block.start),))
    return Affine(offset, Entries(*block.triplets()))


def times(matrix: Any, argument: Affine) -> Affine:
    """Return a dense or CSR matrix times `argument`."""
    start = plain_start(argument)
    if start is None:
        return compacted(argument.mixed(Entries.of(matrix), matrix.shape[0]))
    linear = variable_block(Block(None, start, argument.size, matrix))
    return replace(linear, offset=matrix @ argument.offset)


def plain_start(argument: Affine) -> int | None:
    """Return s if `argument` is a constant plus x[s:s + size]."""
    rows, columns, values = argument.entries
    if argument.panels or len(rows) != argument.size or not len(rows):
        return None
    is_plain = (rows == np.arange(len(rows))) & (columns == columns[0] + rows) & (values == 1)
    return int(columns[0]) if is_plain.all() else None


def operator_block(operator: Any, start: int) -> Affine:
    """Return a LinearOperator times the variables from `start` on."""
    height, width = operator.shape
    is_thin = min(height, width) <= _THIN
    if height * width <= _LARGEST_WRITTEN_OPERATOR * (8 if is_thin else 1):
        if width <= height:
            written = np.array([np.array(operator.matvec(e)).ravel() for e in np.eye(width)]).T
        else:
            written = np.array([np.array(operator.rmatvec(e)).ravel() for e in np.eye(height)])
        written = np.ascontiguousarray(written, dtype=np.float64)
        is_sparse = 4 * np.count_nonzero(written) < written.size
        matrix = sparse.csr_array(written) if is_sparse else written
        return variable_block(Block(None, start, width, matrix))
    panel = Panel(Entries.diagonal(np.ones(height)), operator, start)
    return Affine(np.zeros(height), panels=(panel,))


def compacted(rows: Affine) -> Affine:
    """Multiply out the panels in which a row mixes several rows of the matrix."""
    result = replace(rows, panels=())
    for panel in rows.panels:
        targets = panel.mixing.rows
        if (targets[1:] > targets[:-1]).all() or np.bincount(targets).max() == 1:
            result = replace(result, panels=(*result.panels, panel))
            continue
        used, places = np.unique(targets, return_inverse=True)
        mixing = panel.mixing._replace(rows=places).to_csr((len(used), panel.matrix.shape[0]))
        if isinstance(panel.matrix, np.ndarray):
            product = mixing @ panel.matrix
            part = variable_block(Block(None, panel.start, product.shape[1], product))
        else:
            product = aslinearoperator(mixing) @ aslinearoperator(panel.matrix)
            part = operator_block(product, panel.start)
        result += part.mixed(Entries.selection(used).transposed(), rows.size)
    return result
