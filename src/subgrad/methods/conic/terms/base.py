"""What the method needs to know of a convex function g of some rows u = Ax + b."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from subgrad.arrays import Array, Indices

Mask = NDArray[np.bool_]


@dataclass
class Curvature:
    """The matrix D + sum over groups of (plus plus' - D minus minus' D), with D diagonal.

    Group k is the rows ``starts[k]:starts[k + 1]``. In each, minus' D minus <= 1.
    """

    diagonal: Array
    starts: Indices | None = None
    plus: Array | None = None
    minus: Array | None = None


class Term(ABC):
    """A closed convex function g of `size` consecutive rows.

    A term belongs to one solve. It may remember its last `respond`, to which `curvature`
    and `release` refer.
    """

    size: int

    @abstractmethod
    def respond(self, v: Array, sigma: Array) -> Array:
        """Return the multipliers y that maximise y'v - g*(y) - sum(y**2 / (2 sigma))."""

    @abstractmethod
    def curvature(self) -> Curvature:
        """Return a generalised Jacobian of `respond` with respect to v."""

    @abstractmethod
    def release(self, y: Array, rows: Mask) -> float:
        """Zero `y` on `rows`, and wherever else the domain of g* then requires; return g*(y).

        `y` is the last response, perhaps with entries zeroed by an earlier call.
        """

    @abstractmethod
    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        """Return the slope of g far along `du`, and the rows that make it infinite.

        Each entry of `du` may be taken as wrong by its `slack`. The slope omits those rows.
        """

    def tie(self, norms: Array) -> Array:
        """Make the rows' squared norms equal wherever `respond` needs equal `sigma`."""
        return norms

    def tighten(self, solved: bool) -> None:  # noqa: B027
        """Reduce any smoothing of g. Called between subproblems; `solved` describes the last."""

    def magnitude(self, y: Array) -> Array:
        """Return the size against which an error in each multiplier is judged."""
        return np.abs(y)

    def weights(self) -> Array:
        """Return the typical size of each multiplier, or 0 where g does not suggest one."""
        return np.zeros(self.size)

    def outward(self) -> Array:
        """Return a change of u that tightens each constraint that can be approached but not met.

        Linear and quadratic constraints cannot: if their violations tend to 0, a point meets them.
        """
        return np.zeros(self.size)

    def domain(self) -> Self:
        """Return a term that is 0 wherever this one is finite, and infinite elsewhere."""
        return self


class OpaqueTerm(Term):
    """A term whose Jacobian W is too dense to write down.

    The diagonal that its `curvature` returns only preconditions conjugate gradients.
    """

    @abstractmethod
    def apply(self, du: Array) -> Array:
        """Return W du."""

    @abstractmethod
    def gram(self, rows: sparse.csr_array) -> Array:
        """Return the dense matrix rows' W rows. `rows` is the same object in every call."""

    @abstractmethod
    def gram_cost(self, rows: sparse.csr_array) -> float:
        """Estimate the floating-point operations in one `gram`."""

    @abstractmethod
    def apply_cost(self) -> float:
        """Estimate the floating-point operations in one `apply`."""
