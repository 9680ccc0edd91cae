"""What a worker does with its chunk: the rows' values, then a subgradient of their reduction."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom

# The rows of a step, and the map from weights on them to weights on each of its inputs. An input
# that is always data gets None.
Linearised = tuple[Array, Callable[[Array], Sequence[Array | None]]]
Operation = Callable[..., Linearised]

# A large chunk is taken in slabs of this many entries, so that its temporaries stay small.
_SLAB_ENTRIES = 2**19
_POINTER = "CPointer(float64)"
_KERNEL_SIGNATURE = f"void(int64, {_POINTER}, int64, {_POINTER}, {_POINTER}, {_POINTER})"


def product(rows: int, matrix: Any, z: Array) -> Linearised:
    return matrix @ z, lambda weights: (None, matrix.T @ weights)


def given(rows: int, data: Array | float) -> Linearised:
    return np.broadcast_to(data, rows), lambda weights: (None,)


def repeated(rows: int, z: Array) -> Linearised:
    return np.broadcast_to(z, rows), lambda weights: (weights.sum(keepdims=True),)


def added(rows: int, left: Array, right: Array) -> Linearised:
    return left + right, lambda weights: (weights, weights)


def scaled(rows: int, values: Array, factor: Array | float) -> Linearised:
    return values * factor, lambda weights: (weights * factor, None)


def summed(rows: int, values: Array) -> Linearised:
    return values.sum(keepdims=True), lambda weights: (np.broadcast_to(weights, rows),)


class Applied:
    """An atom as an operation, through the kernel that evaluates it in memory."""

    def __init__(self, atom: Atom) -> None:
        self.kind = type(atom)
        self.parameters = np.array(atom.parameters, dtype=np.float64)

    def __call__(self, rows: int, *arguments: Array) -> Linearised:
        z = np.concatenate(arguments)
        out, slope = np.empty(rows if self.kind.is_elementwise else 1), np.empty(len(z))
        compiled, buffers = _compiled(self.kind.kernel), (z, out, slope, self.parameters)
        if hasattr(compiled, "ctypes"):
            call = compiled.ctypes
            z_at, *others_at = (buffer.ctypes.data_as(call.argtypes[1]) for buffer in buffers)
        else:  # NUMBA_DISABLE_JIT
            call, (z_at, *others_at) = compiled.function, buffers
        call(len(z), z_at, len(out), *others_at)
        return out, lambda weights: list(slope.reshape(len(arguments), rows) * weights)


class Step(NamedTuple):
    """An operation, and where its inputs are among the values before it."""

    operation: Operation
    inputs: tuple[int, ...]


class Plan:
    """Steps that end in a reduction to one number.

    Values are numbered: the chunks, the `numbers`, the `windows` of z, then the steps' results.
    """

    def __init__(self, numbers: list[float], windows: list[slice], steps: list[Step]) -> None:
        self.numbers = numbers
        self.windows = windows
        self.steps = steps

    def linearise(self, z: Array, *chunks: Any) -> Array:
        """The reduction over one chunk of rows, followed by its subgradient by z."""
        rows = chunks[0].shape[0]
        is_dense = all(isinstance(chunk, np.ndarray) for chunk in chunks)
        height = max(_SLAB_ENTRIES * rows // sum(c.size for c in chunks), 256) if is_dense else rows
        if rows <= 2 * height:
            return self._linearise_whole(z, *chunks)
        slabs = ([chunk[row : row + height] for chunk in chunks] for row in range(0, rows, height))
        return np.append(*self.combine(np.array([self._linearise_whole(z, *s) for s in slabs])))

    def _linearise_whole(self, z: Array, *chunks: Any) -> Array:
        values = [*chunks, *self.numbers, *(z[window] for window in self.windows)]
        first_result, rows, pullbacks = len(values), chunks[0].shape[0], []
        with np.errstate(all="ignore"):
            for operation, inputs in self.steps:
                value, pullback = operation(rows, *(values[index] for index in inputs))
                values.append(value)
                pullbacks.append(pullback)
            weights = {len(values) - 1: np.ones(1)}
            for number, step in reversed(list(enumerate(self.steps))):
                pulled = pullbacks[number](weights.pop(first_result + number))
                for index, share in zip(step.inputs, pulled, strict=True):
                    if share is not None:
                        weights[index] = weights[index] + share if index in weights else share
        # Only the windows' weights are left.
        return np.concatenate([values[-1], *(weights[index] for index in sorted(weights))])

    def combine(self, partials: Array) -> tuple[float, Array]:
        """The value and subgradient over all rows, from one answer of `linearise` in each row.

        Every reduction offered equals itself applied to the chunks' reductions. The chunks are
        taken in their own order, whichever finished first, so that runs repeat.
        """
        with np.errstate(all="ignore"):
            value, pullback = self.steps[-1].operation(len(partials), partials[:, 0])
            (shares,) = pullback(np.ones(1))
            assert shares is not None
            return float(value[0]), (shares[:, None] * partials[:, 1:]).sum(axis=0)


@cache
def _compiled(kernel: Callable[..., None]) -> Any:
    from subgrad.compiled import plugin

    return plugin(kernel, _KERNEL_SIGNATURE)
