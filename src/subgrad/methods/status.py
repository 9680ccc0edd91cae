"""The ways a solve can end."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. Each member compares equal to its lower-case name."""

    OPTIMAL = "optimal"
    TARGET_REACHED = "target_reached"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_CONVEX = "not_convex"
    NUMERICAL_ERROR = "numerical_error"

    def __repr__(self) -> str:
        return repr(self.value)
