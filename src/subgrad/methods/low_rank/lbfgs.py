"""Limited-memory BFGS directions with a diagonal preconditioner."""

import numpy as np
from scipy.linalg.blas import daxpy

from subgrad.arrays import Array

#: Pairs kept. Longer memories saved fewer iterations on max-cut problems than they cost.
MEMORY = 5


class Lbfgs:
    """The last few steps and changes of gradient, and the directions that they give."""

    def __init__(self, inverse_diagonal: Array) -> None:
        self._inverse_diagonal = inverse_diagonal
        self._steps = np.empty((MEMORY, inverse_diagonal.size))
        self._changes = np.empty_like(self._steps)
        self._curvatures = np.empty(MEMORY)
        self._count = 0
        self._scale = 1.0

    def norm(self, gradient: Array) -> float:
        """Return the gradient's norm in the preconditioner's metric."""
        return float(np.sqrt(gradient @ (self._inverse_diagonal * gradient)))

    def direction(self, gradient: Array) -> Array:
        """Return a direction of descent."""
        direction = -gradient
        slots = [age % MEMORY for age in range(max(0, self._count - MEMORY), self._count)]
        weights = np.empty(MEMORY)
        for slot in reversed(slots):
            weights[slot] = self._steps[slot] @ direction / self._curvatures[slot]
            direction = daxpy(self._changes[slot], direction, a=-weights[slot])
        direction *= self._inverse_diagonal
        direction *= self._scale
        for slot in slots:
            correction = self._changes[slot] @ direction / self._curvatures[slot]
            direction = daxpy(self._steps[slot], direction, a=weights[slot] - correction)
        return direction

    def remember(self, step: Array, before: Array, after: Array) -> None:
        """Record a step and the gradients at its ends; start afresh if it met no curvature."""
        slot = self._count % MEMORY
        self._steps[slot] = step
        change = np.subtract(after, before, out=self._changes[slot])
        curvature, size = float(step @ change), self.norm(change) ** 2
        if curvature > 0 and size > 0:
            self._curvatures[slot], self._scale = curvature, curvature / size
            self._count += 1
        else:
            self._count, self._scale = 0, 1.0
