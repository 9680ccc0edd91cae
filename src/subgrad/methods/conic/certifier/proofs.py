"""What has been proven in one solve, and so its status, whichever way the model is stored."""

from typing import Generic, Protocol, TypeVar

from subgrad.methods.status import Status


class HasGap(Protocol):
    @property
    def gap(self) -> float: ...


Judged = TypeVar("Judged", bound=HasGap)


class Proofs(Generic[Judged]):
    """No structured engine ends `optimal`, `infeasible` or `unbounded` but through `status`.

    Attributes
    ----------
    checked : point or None
        The feasible point with the least checked gap.
    has_ray : bool
        Whether the objective is proven to fall without limit if any point is feasible.
    """

    def __init__(self, tol: float) -> None:
        self.tol = tol
        self.checked: Judged | None = None
        self.has_ray = False
        self._conflict: Judged | None = None  # a point whose multipliers prove infeasibility
        self._feasible: Judged | None = None  # a point from which a ray may start

    @property
    def status(self) -> Status | None:
        if self._conflict:
            return Status.INFEASIBLE
        if self.has_ray:
            return Status.UNBOUNDED if self._feasible else None
        return Status.OPTIMAL if self.checked and self.checked.gap <= self.tol else None
