"""The standard form: minimise cost @ x + constant + the sum of terms of u = matrix @ x + offset."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.conic.affine import Entries
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.terms.base import Mask, Term
from subgrad.methods.conic.terms.piecewise import Piecewise
from subgrad.methods.conic.terms.sums import Sum


@dataclass(frozen=True)
class Form:
    """The terms take consecutive rows. The first is `Piecewise`, though it may be empty."""

    cost: Array
    constant: float
    matrix: Matrix
    offset: Array
    terms: tuple[Term, ...]

    @cached_property
    def parts(self) -> list[tuple[Term, slice]]:
        """Each term with its rows."""
        ends = np.cumsum([term.size for term in self.terms]).tolist()
        return [(t, slice(end - t.size, end)) for t, end in zip(self.terms, ends, strict=True)]

    @property
    def piecewise(self) -> Piecewise:
        first = self.terms[0]
        assert isinstance(first, Piecewise)
        return first

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([term.weights() for term in self.terms])

    @cached_property
    def is_in_cone(self) -> Mask:
        """Which rows belong to a curved cone."""
        kinds = [not isinstance(term, Piecewise | Sum) for term in self.terms]
        return np.repeat(kinds, [term.size for term in self.terms])

    def rows_at(self, x: Array) -> Array:
        u = self.matrix.times(x)
        u += self.offset
        return u

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        if len(self.terms) == 1:
            return self.piecewise.dual_prox(v, sigma)
        return np.concatenate([term.dual_prox(v[rows], sigma[rows]) for term, rows in self.parts])

    def project(self, y: Array) -> None:
        for term, rows in self.parts:
            term.project(y[rows])

    def drop(self, y: Array, marked: Mask) -> None:
        for term, rows in self.parts:
            term.drop(y[rows], marked[rows])

    def moves(self, y: Array) -> Entries:
        parts = ((term.moves(y[rows]), rows.start) for term, rows in self.parts)
        return Entries.join([own.shifted(first, first) for own, first in parts if own is not None])

    def lagrangian(self, x: Array, u: Array, y: Array) -> float:
        """Return the lower bound that `y`, within its domain, gives on the objective at x."""
        conjugate = sum(term.conjugate(y[rows]) for term, rows in self.parts)
        return float(self.cost @ x + self.constant + u @ y - conjugate)

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        answers = [term.recession(du[rows], slack[rows]) for term, rows in self.parts]
        return sum(slope for slope, _ in answers), np.concatenate([rows for _, rows in answers])

    def magnitude(self, y: Array) -> Array:
        return np.concatenate([term.magnitude(y[rows]) for term, rows in self.parts])

    def tie(self, norms: Array) -> Array:
        return np.concatenate([term.tie(norms[rows]) for term, rows in self.parts])

    def outward(self) -> Array:
        return np.concatenate([term.outward() for term in self.terms])

    def without_objective(self) -> "Form":
        """Return the problem of finding any point at which this one is finite."""
        terms = tuple(term.domain() for term in self.terms)
        return replace(self, cost=np.zeros_like(self.cost), constant=0.0, terms=terms)
