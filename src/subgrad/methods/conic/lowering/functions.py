"""Elementwise atoms as rows of the table in `terms.scalar`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.affine import Affine
from subgrad.methods.conic.terms import scalar
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.piecewise import Abs, Pinball, Pos
from subgrad.model.atoms.smooth import Exp, Huber, Log, Logistic, Power, Square


class Function(NamedTuple):
    kind: int
    low: float
    high: float
    shape: float = 0.0

    @property
    def is_polyhedral(self) -> bool:
        return self.kind == scalar.PIECEWISE and not self.shape


class Summands(NamedTuple):
    """Adds weights[k] * function(argument[k]) to row targets[k] of a convex expression."""

    function: Function
    targets: Indices
    weights: Array
    argument: Affine


POS = Function(scalar.PIECEWISE, 0.0, 1.0)
SQUARE = Function(scalar.PIECEWISE, -np.inf, np.inf, 0.5)
EXP = Function(scalar.EXP, 0.0, np.inf)
AT_MOST_ZERO = Function(scalar.PIECEWISE, 0.0, np.inf)
ZERO = Function(scalar.PIECEWISE, -np.inf, np.inf)

# From the atom's parameters. The logarithm is negated, to be convex.
ELEMENTWISE: dict[type[Atom], Callable[..., Function]] = {
    Abs: lambda: Function(scalar.PIECEWISE, -1.0, 1.0),
    Pos: lambda: POS,
    Pinball: lambda q: Function(scalar.PIECEWISE, q - 1.0, q),
    Square: lambda: SQUARE,
    Huber: lambda limit: Function(scalar.PIECEWISE, -2.0 * limit, 2.0 * limit, 0.5),
    Exp: lambda: EXP,
    Log: lambda knot: Function(scalar.NEGATIVE_LOG, -1 / knot if knot else -np.inf, 0.0, knot),
    Logistic: lambda: Function(scalar.LOGISTIC, 0.0, 1.0),
    Power: lambda exponent: Function(scalar.POWER, -np.inf, np.inf, exponent),
}
