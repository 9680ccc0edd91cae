"""Tall terms whose rows are those of Dask arrays. Only users of Dask load this module."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import OracleError
from subgrad.methods.screening.losses import MOST_COLUMNS, as_pinball, columns_used
from subgrad.methods.screening.rows import Reply, Rows
from subgrad.methods.screening.terms import Origin, TallLinearSum, TallMax, TallSum, TallTerm, Task
from subgrad.model.atoms.largest import Max
from subgrad.model.atoms.piecewise import Maximum
from subgrad.model.block import Block
from subgrad.model.chunked import steps
from subgrad.model.chunked.arrays import streamed
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable


class _NotPiecewiseLinearError(Exception):
    pass


class _Window(NamedTuple):
    """Some entries of a reduction's argument, as `block` of the variable plus `offset`."""

    block: Block
    offset: Array


class _Kink(NamedTuple):
    argument: "_Column"
    quantile: float
    weights: Any


class _Column(NamedTuple):
    """A value for each row: Σ blocks · x + offset + Σ weights · pinball(argument, quantile)."""

    blocks: tuple[Block, ...] = ()
    offset: Any = None
    kinks: tuple[_Kink, ...] = ()

    def plus(self, other: "_Column") -> "_Column":
        offsets = [each.offset for each in (self, other) if each.offset is not None]
        offset = sum(offsets[1:], offsets[0]) if offsets else None
        return _Column(self.blocks + other.blocks, offset, self.kinks + other.kinks)

    def times(self, factor: Any) -> "_Column":
        return _Column(
            tuple(block.scaled(factor) for block in self.blocks),
            None if self.offset is None else self.offset * factor,
            tuple(kink._replace(weights=kink.weights * factor) for kink in self.kinks),
        )

    def rows(self, height: int, weights: Any = 1.0) -> Rows:
        if self.kinks:
            raise _NotPiecewiseLinearError
        zeros = np.zeros(height)
        return Rows(
            self.blocks, zeros + (0.0 if self.offset is None else self.offset), zeros + weights
        )


class _Reader(NamedTuple):
    """Turns a chunk of each array into the `Rows` of a reduction's terms."""

    plan: steps.Plan
    windows: list[_Window]

    def parts(self, *chunks: Any) -> list[tuple[Any, Rows]]:
        """Each term's rows, after its quantile, or `Max`, or None if it is linear."""
        height, plan = chunks[0].shape[0], self.plan
        values: list[Any] = [*chunks, *plan.numbers, *self.windows]
        for operation, inputs in plan.steps[:-1]:
            values.append(_column(operation, height, *(values[index] for index in inputs)))
        operation, (last,) = plan.steps[-1]
        column = values[last]
        if isinstance(operation, steps.Applied) and operation.kind is Max:
            return [(Max, column.rows(height))]
        if operation is not steps.summed:
            raise _NotPiecewiseLinearError
        parts: list[tuple[Any, Rows]] = [
            (kink.quantile, kink.argument.rows(height, kink.weights)) for kink in column.kinks
        ]
        if column.blocks or column.offset is not None:
            parts.append((None, column._replace(kinks=()).rows(height)))
        return parts


def _column(operation: Any, height: int, *inputs: Any) -> _Column:
    if operation is steps.given:
        return _Column(offset=inputs[0])
    if operation is steps.added:
        return inputs[0].plus(inputs[1])
    if operation is steps.scaled:
        return inputs[0].times(inputs[1])
    if operation is steps.repeated:
        return _column(steps.product, height, np.ones((height, 1)), inputs[0])
    if operation is steps.product:
        matrix, (block, offset) = inputs
        matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix)
        return _Column((block.multiplied(matrix),), matrix @ offset if offset.any() else None)
    if operation.kind is Maximum and len(inputs) == 2:
        linear, other = sorted(inputs, key=lambda column: len(column.blocks))
        return linear.plus(_Column(kinks=(_Kink(other.plus(linear.times(-1.0)), 1.0, 1.0),)))
    if (loss := as_pinball(operation.kind, operation.parameters)) is None:
        raise _NotPiecewiseLinearError
    return _Column(kinks=(_Kink(inputs[0], *loss),))


def _windows(z: Expression, windows: Sequence[slice]) -> list[_Window]:
    rows, columns, values = map(np.concatenate, zip(*(b.triplets() for b in z.blocks), strict=True))
    whole = sparse.csr_array((values, (rows, columns)), shape=(z.size, columns.max(initial=0) + 1))
    found = []
    for window in windows:
        part = whole[window]
        start, end = (part.indices.min(), part.indices.max() + 1) if part.nnz else (0, 1)
        if end - start > MOST_COLUMNS:
            raise _NotPiecewiseLinearError
        matrix = part[:, start:end].toarray()
        is_identity = np.array_equal(matrix, np.eye(len(matrix)))
        block = Block(None, int(start), int(end - start), None if is_identity else matrix)
        found.append(_Window(block, z.offset[window]))
    return found


def terms_of(reduction: Any) -> list[TallTerm] | None:
    """The terms that add up to a reduction, or None if it is not piecewise linear and narrow."""
    (z,) = reduction.args
    if not z.blocks or not all(isinstance(block.source, Variable) for block in z.blocks):
        return None
    try:
        if z.size > MOST_COLUMNS:
            raise _NotPiecewiseLinearError
        reader = _Reader(reduction.plan, _windows(z, reduction.plan.windows))
        parts = reader.parts(*(np.ones((1, *shape)) for shape in reduction.held.row_shapes))
    except _NotPiecewiseLinearError:
        return None
    terms: list[TallTerm] = []
    for position, (kind, rows) in enumerate(parts):
        if kind is not None and not rows.blocks:
            return None
        chunks = [(reader, position, arrays) for arrays in reduction.held.chunks]
        source = Origin(chunks, reduction.held.heights, columns_used(rows.blocks))
        if kind is None:
            terms.append(TallLinearSum(source))
        else:
            terms.append(TallMax(source) if kind is Max else TallSum(source, kind))
    return terms


def run(jobs: Sequence[tuple[Task, Any]]) -> list[Reply]:
    """Do each task on its chunk. Terms that share a chunk share one reading of it."""
    calls = []
    for task, chunk in jobs:
        if isinstance(chunk, Rows):
            calls.append(task(chunk))
            continue
        reader, position, arrays = chunk
        function = partial(_on_chunk, task, reader, position)
        calls.append(dask.delayed(function, name="subgrad", pure=False, traverse=False)(*arrays))
    lazy = [call for call in calls if not isinstance(call, Reply)]
    try:
        replies = iter(streamed(lazy))
    except Exception as error:
        raise OracleError(
            f"a pass over a Dask array raised {type(error).__name__}: {error}"
        ) from error
    return [call if isinstance(call, Reply) else next(replies) for call in calls]


def _on_chunk(task: Task, reader: _Reader, position: int, *arrays: Any) -> Reply:
    with np.errstate(all="ignore"):
        return task(reader.parts(*arrays)[position][1])
