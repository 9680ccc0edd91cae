"""What a problem optimises, and in which direction."""

from typing import Any, ClassVar

from subgrad.errors import ModelError
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.constraint import Constraint
from subgrad.model.curvature import Curvature
from subgrad.model.deferred import Deferred
from subgrad.model.expression import as_expression


class Objective:
    """A scalar `expression`, of which methods minimise `sense` times."""

    sense: ClassVar[int]
    _opposite: ClassVar[str]

    def __init__(self, e: Any) -> None:
        if isinstance(e, Deferred):
            raise ModelError("the objective must be a scalar; take the sum or mean of the rows")
        if isinstance(e, Objective):
            raise ModelError(f"{e!r} is an objective already")
        if e is None or (isinstance(e, list) and any(isinstance(each, Constraint) for each in e)):
            raise ModelError("the objective comes first; use 0 to find any feasible point")
        self.expression = e = as_expression(e)
        if e.size != 1:
            raise ModelError(
                f"the objective must be a scalar, and {e} has shape {e.shape}; use sum, max or a "
                "norm"
            )
        if e.curvature is Curvature(-self.sense):
            has_oracle = any(isinstance(block.source, Oracle) for block in e.blocks)
            hint = ". An oracle is convex unless it has concave=True" if has_oracle else ""
            raise ModelError(
                f"the objective {e} is {e.curvature}, not {Curvature(self.sense)}, so this is "
                f"not a convex problem; {self._opposite} takes it{hint}"
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.expression})"


class Minimize(Objective):
    """The objective of making `e` small. A bare expression means the same.

    Parameters
    ----------
    e : Expression
        A convex scalar.
    """

    sense, _opposite = 1, "Maximize"


class Maximize(Objective):
    """The objective of making `e` large. `fun`, `target` and the history are then values of `e`.

    Parameters
    ----------
    e : Expression
        A concave scalar.
    """

    sense, _opposite = -1, "Minimize"
