"""The generalised Hessian diag(tau) + A'WA of a subproblem."""

import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array, Indices
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.linear_algebra import conjugate_gradients
from subgrad.methods.conic.terms.base import Jacobian, OpaqueTerm


class RankOnes(NamedTuple):
    """`sign` times the sum over groups of f f', where f is `factors` on one group of `rows`."""

    sign: float
    rows: slice
    starts: Indices
    factors: Array

    def groups(self) -> Indices:
        """Return the group of each row."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))


class Hessian:
    """W is diag(`weights`), plus the `rank_ones`, plus the `opaque` terms' own matrices.

    `slopes` replaces the weights of the piecewise rows.
    """

    def __init__(self, form: Form, tau: Array, slopes: Array | None = None) -> None:
        self.matrix, self.tau = form.matrix, tau
        self.rank_ones: list[RankOnes] = []
        self.opaque: list[tuple[OpaqueTerm, slice]] = []
        self._estimates: list[Array] = []
        diagonals = []
        for term, rows in form.parts:
            if slopes is not None and term is form.piecewise:
                jacobian = Jacobian(slopes)
            else:
                jacobian = term.jacobian()
            self._estimates.append(jacobian.diagonal)
            if isinstance(term, OpaqueTerm):
                self.opaque.append((term, rows))
                diagonals.append(np.zeros(term.size))
                continue
            diagonals.append(jacobian.diagonal)
            if jacobian.starts is not None and jacobian.plus is not None:
                self.rank_ones.append(RankOnes(1.0, rows, jacobian.starts, jacobian.plus))
            if jacobian.starts is not None and jacobian.minus is not None:
                factors = jacobian.diagonal * jacobian.minus
                self.rank_ones.append(RankOnes(-1.0, rows, jacobian.starts, factors))
        self.weights = np.concatenate(diagonals) if len(diagonals) > 1 else diagonals[0]

    def weigh(self, du: Array) -> Array:
        """Return W du."""
        dy = self.weights * du
        for sign, rows, starts, factors in self.rank_ones:
            sums = np.add.reduceat(factors * du[rows], starts[:-1])
            dy[rows] += factors * (sign * sums).repeat(np.diff(starts))
        for term, rows in self.opaque:
            dy[rows] = term.apply(du[rows])
        return dy

    def times(self, dx: Array) -> Array:
        return self.tau * dx + self.matrix.transposed(self.weigh(self.matrix.times(dx)))

    def diagonal(self) -> Array:
        """Return a positive estimate of the diagonal."""
        weights = np.concatenate(self._estimates)
        for sign, rows, _, factors in self.rank_ones:
            if sign > 0:
                weights[rows] += factors**2
        return self.tau + self.matrix.transposed(weights, squared=True)


class NewtonSolver(ABC):
    is_direct = True
    # How many more rows can have a weight before a solve costs much more.
    spare_rows = sys.maxsize

    @abstractmethod
    def solve(self, hessian: Hessian, right: Array) -> Array:
        """Return d with hessian @ d close to `right`, and d @ right > 0."""


class RefinedSolver(NewtonSolver):
    """A factorisation that needs a shifted diagonal. Conjugate gradients remove the shift."""

    SHIFTS = (1e-11, 1e-8, 1e-5, 1e-2)

    def solve(self, hessian: Hessian, right: Array) -> Array:
        diagonal = hessian.diagonal()
        for shift in self.SHIFTS:
            if self.factorise(hessian, hessian.tau + shift * diagonal):
                step, _ = conjugate_gradients(hessian.times, self.backsolve, right, 1e-4, 8)
                if 0 < step @ right < np.inf:
                    return step
        return right / diagonal

    @abstractmethod
    def factorise(self, hessian: Hessian, tau: Array) -> bool:
        """Factorise the Hessian with `tau` in place of its own; return whether that worked."""

    @abstractmethod
    def backsolve(self, right: Array) -> Array:
        """Solve with the last factorisation."""
