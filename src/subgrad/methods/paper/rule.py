"""What one of the paper's methods supplies to the shared loop."""

from typing import Any, ClassVar

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.paper import slots
from subgrad.model.model import Model


class StepRule:
    """A method as two compiled functions, `weigh` and `move`, with their buffers; see `slots`."""

    weigh: ClassVar[Any]
    move: ClassVar[Any]
    # Whether each row has a multiplier of its own. Otherwise the method sees only the worst row.
    weighs_each_row: ClassVar[bool]
    # Whether the method's sequence is the weighted average of its iterates.
    averages: ClassVar[bool] = False

    def __init__(self, model: Model, options: Any) -> None:
        self.scalars = np.zeros(slots.COUNT)
        self.scalars[slots.SUMS_NORMS] = self.weighs_each_row
        self.multipliers = np.zeros(sum(model.sizes[1:]) if self.weighs_each_row else 1)
        self.state = np.empty(0)

    def start(self, x: Array, multipliers: Array, length: float, k: int = 0) -> None:
        """Begin at x and the rows' multipliers, as at step k, with a first step of `length`."""
        raise NotImplementedError

    def average(self) -> Array:
        """The weighted average of the iterates, for a method that `averages`."""
        raise NotImplementedError
