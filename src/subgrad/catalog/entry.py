"""One problem of the catalog."""

from dataclasses import dataclass

from subgrad.arrays import Array
from subgrad.solve.problem import Problem


@dataclass(frozen=True, eq=False)
class Entry:
    """A problem with its standard start.

    Attributes
    ----------
    problem : Problem
    x0 : ndarray of shape (n,)
    optimum : float or None
        The published optimum; None where there is none.
    feasible_point : ndarray of shape (n,) or None
        A point that satisfies the constraints, where the problem has any.
    """

    problem: Problem
    x0: Array
    optimum: float | None = None
    feasible_point: Array | None = None
