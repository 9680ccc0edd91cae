"""The multiplier method on the dual of a semidefinite program (Burer and Monteiro 2003).

For "minimise c'x with C + B(x) <= 0", the dual matrix is Y = R R' with few columns. Each round is

    R+ = argmin -<C, R R'> - x'r + sum(sigma r**2) / 2,   r = c + B*(R R'),   x+ = x - sigma r,

by L-BFGS. R gains a column whenever C + B(x) has a positive eigenvalue that R does not explain.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subgrad.methods.engine import Engine, Outcome, Settings, Snapshot, Start
from subgrad.methods.low_rank.search import LowRankSearch
from subgrad.methods.status import Status
from subgrad.model.atoms.eigenvalue import LambdaMax
from subgrad.model.data import whole_number
from subgrad.model.model import Model
from subgrad.model.spectral.pencil import Pencil

# From this order on, a sparse block with about one variable a row is quicker in low rank.
_LARGE_ORDER, _ABOUT_ONE = 200, 1.5
# Beyond this order, or this many variables, the dense factorisations of the others take too long.
_HUGE_ORDER, _MANY_VARIABLES = 700, 5000
_SPARSE_SHARE = 0.25


@dataclass(frozen=True)
class LowRankOptions:
    """`rank` is the factor's first number of columns; by default it follows the size."""

    rank: int | None = None

    def __post_init__(self) -> None:
        if self.rank is not None:
            object.__setattr__(self, "rank", whole_number(self.rank, "the option rank", least=1))


class LowRank(Engine):
    """The multiplier method on a factor of the dual matrix. A step is one of L-BFGS."""

    Options = LowRankOptions
    default_max_iter = 200_000

    def __init__(self, model: Model, start: Start, settings: Settings, options: Any) -> None:
        super().__init__(model, start, settings, options)
        self._search = LowRankSearch(model, start, settings.tol, options.rank)
        self._work = self._search.run()

    @classmethod
    def declines(cls, model: Model) -> str | None:
        for atom in model.atoms:
            if not isinstance(atom, LambdaMax):
                return str(atom)
        return None if model.atoms else "a problem without lambda_max"

    @classmethod
    def suits(cls, model: Model) -> bool:
        pencils = [atom.pencil for atom in model.atoms if isinstance(atom, LambdaMax)]
        largest = max(pencils, key=lambda pencil: pencil.order)
        if largest.density >= _SPARSE_SHARE or largest.order <= _LARGE_ORDER:
            return False
        few_variables = sum(model.sizes) <= _ABOUT_ONE * largest.order
        is_huge = largest.order >= _HUGE_ORDER or model.variable.size > _MANY_VARIABLES
        return is_huge or (few_variables and _is_diagonal(largest))

    def advance(self, steps: int) -> Status | None:
        goal, iterations = self.nit + steps, self._search.iterations
        while True:
            with np.errstate(all="ignore"):
                status, before = next(self._work), self.nit
            self.nit = sum(each.steps for each in iterations)
            self.nfev = sum(each.evaluations for each in iterations)
            if status or not before < self.nit < goal:
                return status

    def snapshot(self) -> Snapshot:
        latest = (certifier := self._search.main.certifier).latest
        return Snapshot(
            latest.x, latest.fun, latest.infeasibility, latest.gap, certifier.lower_bound
        )

    def outcome(self) -> Outcome:
        iteration = self._search.main
        best = iteration.certifier.answer
        return Outcome(
            best.x,
            best.multipliers,
            best.rows,
            gap=best.gap,
            lower_bound=iteration.certifier.lower_bound,
            arrays=iteration.form.atom_factors(best.dual.factor),
        )


def _is_diagonal(pencil: Pencil) -> bool:
    """Whether the variables enter only the diagonal, as they do in relaxations of cut problems."""
    varies = pencil.coefficients.indptr[1:] > pencil.coefficients.indptr[:-1]
    return bool((pencil.rows[varies] == pencil.columns[varies]).all())
