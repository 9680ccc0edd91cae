"""Walking the atoms below expressions, and evaluating them in plain NumPy."""

from collections.abc import Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from subgrad.arrays import Array
from subgrad.model.atoms.base import Atom
from subgrad.model.expression import Expression
from subgrad.model.variable import Variable


def sources(expressions: Iterable[Expression]) -> Iterator[Any]:
    """The variables and the atoms that the expressions use directly."""
    return (block.source for expression in expressions for block in expression.blocks)


def atoms_of(expressions: Iterable[Expression], skipped: Container[Any] = ()) -> list[Atom]:
    """Every atom below the expressions, once, each after the atoms in its arguments."""
    ordered: dict[Atom, None] = {}
    # An explicit stack, since a maximum built in a loop nests deeper than Python recurses.
    stack: list[tuple[Atom | None, Iterator[Any]]] = [(None, sources(expressions))]
    while stack:
        atom, below = stack[-1]
        for source in below:
            if isinstance(source, Atom) and source not in ordered and source not in skipped:
                stack.append((source, sources(source.args)))
                break
        else:
            stack.pop()
            if atom is not None:
                ordered[atom] = None
    return list(ordered)


def with_arguments(expressions: Sequence[Expression], atoms: Iterable[Atom]) -> list[Expression]:
    """The expressions, then the arguments of their `atoms`."""
    return [*expressions, *(argument for atom in atoms for argument in atom.args)]


def variables_of(expressions: Sequence[Expression], atoms: Iterable[Atom]) -> list[Variable]:
    """The variables that the expressions and their `atoms` use, in the order of their creation."""
    used = sources(with_arguments(expressions, atoms))
    variables = {id(source): source for source in used if isinstance(source, Variable)}
    return sorted(variables.values(), key=lambda variable: variable.serial)


class Values:
    """Expressions at a point, independently of the compiled kernels. Each atom is evaluated once.

    A variable has its packed value in `known`, or else the value `x`.
    """

    def __init__(self, x: Array) -> None:
        self.x = x
        self.known: dict[Any, Array] = {}

    def of(self, expression: Expression) -> Array:
        """The entries, row by row."""
        with np.errstate(all="ignore"):
            for atom in atoms_of([expression], self.known):
                z = np.concatenate([self._rows(argument) for argument in atom.args])
                self.known[atom] = np.reshape(atom.value(z), -1)
            return self._rows(expression)

    def _rows(self, expression: Expression) -> Array:
        total = expression.offset.copy()
        for block in expression.blocks:
            value = self.known.get(block.source, self.x)
            is_infinite = isinstance(block.source, Atom) and np.isinf(value[block.window]).any()
            total += (block.without_zeros() if is_infinite else block).matvec(value)
        return total


def values_at(expressions: Sequence[Expression], x: Array) -> list[Array]:
    """The entries of each expression, where their only variable is x."""
    return list(map(Values(x).of, expressions))
