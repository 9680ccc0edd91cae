"""A reduction over chunked rows as an oracle: z goes out, a value and a subgradient come back."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.chunked.arrays import Held, held_chunks
from subgrad.model.chunked.steps import Operation, Plan, Step
from subgrad.model.curvature import Curvature, Sign
from subgrad.model.deferred import is_dask
from subgrad.model.expression import Expression


class Node(NamedTuple):
    """An operation on nodes, Dask arrays, floats and affine expressions. Compared by `id`."""

    operation: Operation
    inputs: tuple[Any, ...]


class Reduction(Oracle):
    """An oracle that Dask evaluates, so it is never sent to an executor."""

    travels = False
    plan: Plan
    held: Held

    def __str__(self) -> str:
        return "a reduction over a Dask array"


def reduced(root: Node, curvature: Curvature, sign: Sign) -> Expression:
    """The scalar expression of a convex or affine `root`, whose operation is a reduction."""
    items = _inputs_first(root)
    arrays = [item for item in items if is_dask(item)]
    numbers = [item for item in items if isinstance(item, float)]
    arguments = [item for item in items if isinstance(item, Expression)]
    nodes = [item for item in items if isinstance(item, Node)]
    places = {id(item): place for place, item in enumerate([*arrays, *numbers, *arguments, *nodes])}
    steps = [Step(node.operation, tuple(places[id(i)] for i in node.inputs)) for node in nodes]
    z, windows = _stacked(arguments)
    plan, held = Plan(numbers, windows, steps), held_chunks(arrays)
    function = partial(_linearise, plan, held.chunks)
    if curvature is Curvature.AFFINE:
        constant, slope = function(np.zeros(z.size))
        return z @ slope + constant
    atom = Reduction(function, z, size=None)
    atom.sign, atom.plan, atom.held = sign, plan, held
    return atom.expression()


def _linearise(plan: Plan, chunks: list[tuple[Any, ...]], z: Array) -> tuple[float, Array]:
    task = dask.delayed(partial(plan.linearise, z), name="subgrad", pure=False, traverse=False)
    partials = dask.compute(*(task(*row) for row in chunks), optimize_graph=False)
    return plan.combine(np.array(partials))


def _inputs_first(root: Node) -> list[Any]:
    """Every node and input below `root`, once, each after its own inputs."""
    ordered: dict[int, Any] = {}
    stack: list[tuple[Any, Iterator[Any]]] = [(root, iter(root.inputs))]
    while stack:
        item, below = stack[-1]
        unseen = next((each for each in below if id(each) not in ordered), None)
        if unseen is None:
            ordered[id(item)] = stack.pop()[0]
        else:
            stack.append((unseen, iter(unseen.inputs if isinstance(unseen, Node) else ())))
    return list(ordered.values())


def _stacked(parts: list[Expression]) -> tuple[Expression, list[slice]]:
    """The parts as one vector, and where each lies in it."""
    ends = np.cumsum([part.size for part in parts]).tolist()
    windows = [slice(end - part.size, end) for part, end in zip(parts, ends, strict=True)]
    if len(parts) == 1:
        return (parts[0].shaped((1,)) if parts[0].ndim == 2 else parts[0]), windows
    identity = sparse.eye_array(ends[-1], format="csc")
    placed = [identity[:, window] @ part for part, window in zip(parts, windows, strict=True)]
    return sum(placed[1:], placed[0]), windows
