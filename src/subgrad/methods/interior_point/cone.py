"""What the path-following method needs of each kind of row."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.methods.interior_point.newton import NewtonMatrix


class ScaledRows(NamedTuple):
    """Some rows of a form, with the typical sizes of their slacks and multipliers."""

    indices: Indices
    matrix: sparse.csr_array
    slack_units: Array
    y_units: Array


class Cone(ABC):
    """Some `rows` of u = A x + b, with slacks and multipliers `y` strictly inside their cones.

    A *pair* stacks slacks on multipliers, in coordinates of the cone's choosing. `pair` is the
    present one. On the path its `degree` products are all equal.
    """

    rows: Indices
    degree: int
    y: Array
    pair: Array
    #: How far u is from the value that the slacks stand for.
    residual: Array

    @abstractmethod
    def violation(self, u: Array) -> float:
        """Return how far u is from the rows' domain, in their units. Call it before `begin`."""

    @abstractmethod
    def begin(self, u: Array, y: Array, depth: float) -> None:
        """Start near u and y, but `depth` units inside the cones."""

    @abstractmethod
    def linearise(self, u: Array) -> None:
        """Compute the residual, and the matrix W for which dy = W du."""

    @abstractmethod
    def add_to(self, matrix: NewtonMatrix) -> None:
        """Add A'WA."""

    @abstractmethod
    def scaled(self, du: Array) -> Array:
        """Return G du, where W = G'G."""

    @abstractmethod
    def wanted(self, target: float, change: Array) -> Array:
        """Return `target` less the products of a change of the pair, as `respond` takes it."""

    @abstractmethod
    def respond(self, du: Array, wanted: Array | float) -> tuple[Array, Array]:
        """Return dy and the pair's change that absorb `du` and add `wanted` to the products."""

    @abstractmethod
    def rates(self, change: Array) -> Array:
        """Return one over the steps that take the slacks, and the multipliers, to the boundary."""

    @abstractmethod
    def move(self, du: Array, dy: Array, change: Array) -> None:
        """Take a step whose slacks absorb `du`. Rounding may raise LinAlgError."""
