"""Walking the atoms below expressions, and evaluating them in plain NumPy."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.model.atoms.base import Atom
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable


def sources(expressions: Iterable[Expression]) -> Iterator[Any]:
    """The variable and the atoms that the expressions use directly."""
    return (block.source for expression in expressions for block in expression.blocks)


def atoms_of(expressions: Iterable[Expression]) -> list[Atom]:
    """Every atom below the expressions, once, each after the atoms in its arguments."""
    ordered: dict[Atom, None] = {}
    # An explicit stack, since a maximum built in a loop nests deeper than Python recurses.
    stack: list[tuple[Atom | None, Iterator[Any]]] = [(None, sources(expressions))]
    while stack:
        atom, below = stack[-1]
        unseen = next((s for s in below if isinstance(s, Atom) and s not in ordered), None)
        if unseen is not None:
            stack.append((unseen, sources(unseen.args)))
            continue
        stack.pop()
        if atom is not None:
            ordered[atom] = None
    return list(ordered)


def variable_of(expressions: Sequence[Expression], atoms: Iterable[Atom]) -> Variable | None:
    """The one Variable that the expressions and their `atoms` use; None if they are constant."""
    everything = [*expressions, *(argument for atom in atoms for argument in atom.args)]
    variables = {id(s): s for s in sources(everything) if isinstance(s, Variable)}
    if len(variables) > 1:
        raise ModelError(
            f"the model uses {len(variables)} different Variables, and a problem has one: make "
            "one Variable and slice it for the parts"
        )
    return next(iter(variables.values()), None)


def values_at(expressions: Sequence[Expression], x: Array) -> list[Array]:
    """The rows of each expression at x, independently of the compiled kernels."""
    known: dict[Atom, Array] = {}

    def rows(expression: Expression) -> Array:
        total = expression.offset.copy()
        for block in expression.blocks:
            total += block.matvec(known[block.source] if isinstance(block.source, Atom) else x)
        return total

    with np.errstate(all="ignore"):
        for atom in atoms_of(expressions):
            z = np.concatenate([rows(argument) for argument in atom.args])
            known[atom] = np.reshape(atom.value(z), -1)
        return [rows(expression) for expression in expressions]
