"""What the engines and the certifier need to know of a convex function g of rows u = Ax + b.

Multipliers y live in the domain of the conjugate g*, and g(u) >= y'u - g*(y) for every u. A cone K
is the term that is 0 where -u is in K, so its multipliers lie in the dual cone.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from subgrad.arrays import Array, Indices

if TYPE_CHECKING:
    from subgrad.methods.conic.affine import Affine, Entries
    from subgrad.methods.conic.expansion import Expansion

Mask = NDArray[np.bool_]


@dataclass
class Jacobian:
    """The matrix D + sum over groups of (plus plus' - D minus minus' D), with D diagonal.

    Group k is the rows ``starts[k]:starts[k + 1]``. In each, minus' D minus <= 1.
    """

    diagonal: Array
    starts: Indices | None = None
    plus: Array | None = None
    minus: Array | None = None


class Term(ABC):
    """A closed convex function g of `size` consecutive rows.

    A term belongs to one solve. It may remember its last `dual_prox`, to which `jacobian` refers.
    What the certifier calls depends on its arguments alone.
    """

    size: int

    # For the multiplier method.

    @abstractmethod
    def dual_prox(self, v: Array, sigma: Array) -> Array:
        """Return the multipliers y that maximise y'v - g*(y) - sum(y**2 / (2 sigma))."""

    @abstractmethod
    def jacobian(self) -> Jacobian:
        """Return a generalised Jacobian of the last `dual_prox` with respect to v."""

    def tie(self, norms: Array) -> Array:
        """Make the rows' squared norms equal wherever `dual_prox` needs equal `sigma`."""
        return norms

    def tighten(self, solved: bool) -> None:  # noqa: B027
        """Reduce any smoothing of g. Called between subproblems; `solved` describes the last."""

    def weights(self) -> Array:
        """Return the typical size of each multiplier, or 0 where g does not suggest one."""
        return np.zeros(self.size)

    # For the certifier.

    @abstractmethod
    def project(self, y: Array) -> None:
        """Move `y` into the domain of g*, in place. A point of that domain stays where it is."""

    @abstractmethod
    def drop(self, y: Array, rows: Mask) -> None:
        """Zero `y` on `rows`, and wherever else the domain of g* then requires, in place."""

    def conjugate(self, y: Array) -> float:
        """Return g*(y) for a `y` in its domain."""
        return 0.0

    def moves(self, y: Array) -> "Entries | None":
        """Return a square B such that y + B t stays in g*'s domain, to first order, if |t| < 1.

        Where that domain sets no limit, a move has the size of its multiplier.
        """
        return None

    def magnitude(self, y: Array) -> Array:
        """Return the size against which an error in each multiplier is judged."""
        return np.abs(y)

    @abstractmethod
    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        """Return the slope of g far along `du`, and the rows that make it infinite.

        Each entry of `du` may be taken as wrong by its `slack`. The slope omits those rows.
        """

    def outward(self) -> Array:
        """Return a change of u that tightens each constraint that can be approached but not met.

        Linear and quadratic constraints cannot: if their violations tend to 0, a point meets them.
        """
        return np.zeros(self.size)

    def holds(self, u: Array) -> bool:
        """Whether the constraints that `outward` tightens hold at `u`, with no tolerance."""
        return not self.recession(u, np.zeros(self.size))[1][self.outward() != 0].any()

    def domain(self) -> Self:
        """Return a term that is 0 wherever this one is finite, and infinite elsewhere."""
        return self

    # For interior-point methods.

    def cone_form(self, expansion: "Expansion", u: "Affine") -> None:
        """Add g(u) to `expansion` as costs and cones. A term that cannot leaves this alone."""
        raise NotImplementedError

    @property
    def has_cone_form(self) -> bool:
        return type(self).cone_form is not Term.cone_form


class OpaqueTerm(Term):
    """A term whose Jacobian W is too dense to write down.

    The diagonal that its `jacobian` returns only preconditions conjugate gradients.
    """

    @abstractmethod
    def apply(self, du: Array) -> Array:
        """Return W du."""

    @abstractmethod
    def apply_cost(self) -> float:
        """Estimate the floating-point operations in one `apply`."""

    def gram(self, rows: sparse.csr_array) -> Array:
        """Return the dense matrix rows' W rows. `rows` is the same object in every call."""
        columns, gram = rows.T.tocsr(), np.zeros((rows.shape[1],) * 2)
        for j in np.flatnonzero(np.diff(columns.indptr)):
            span = slice(*columns.indptr[j : j + 2])
            column = np.bincount(columns.indices[span], columns.data[span], self.size)
            gram[j] = columns @ self.apply(column)
        return gram

    def gram_cost(self, rows: sparse.csr_array) -> float:
        """Estimate the floating-point operations in one `gram`."""
        return np.unique(rows.indices).size * (self.apply_cost() + 2.0 * rows.nnz)
