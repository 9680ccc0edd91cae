"""Limited-memory BFGS directions with a diagonal preconditioner.

On large factors the time goes into reading the stored pairs. So they are kept in single precision,
and the recursion runs on their inner products, which reads them twice a step.
"""

import numpy as np

from subgrad.arrays import Array

#: Pairs kept. Longer memories saved fewer iterations on max-cut problems than they cost.
MEMORY = 5


class Lbfgs:
    """The last few steps and changes of gradient, in variables scaled by the preconditioner."""

    def __init__(self, diagonal: Array, gradient: Array) -> None:
        scales = 1 / np.sqrt(diagonal)
        #: The last gradient's norm in the preconditioner's metric.
        self.gradient_norm = float(np.linalg.norm(scales * gradient))
        # Keeps the stored numbers within the range of single precision.
        self._unit = self.gradient_norm or 1.0
        self._inward, self._outward = scales / self._unit, scales * self._unit
        # The rows are the steps, the changes and the gradient; `_products` is their Gram matrix,
        # apart from the products of two steps and of a step with an older change.
        self._vectors = np.zeros((2 * MEMORY + 1, gradient.size), np.float32)
        self._products = np.zeros((2 * MEMORY + 1, 2 * MEMORY + 1))
        self._vectors[-1] = self._inward * gradient
        self._slots: list[int] = []
        self._stretch = 1.0

    def direction(self) -> Array:
        """Return a direction of descent."""
        products, weights, shares = self._products, np.zeros(2 * MEMORY + 1), np.empty(MEMORY)
        weights[-1] = -1.0
        for step in reversed(self._slots):
            shares[step] = products[step] @ weights / products[step, MEMORY + step]
            weights[MEMORY + step] = -shares[step]
        weights *= self._stretch
        for step in self._slots:
            change = MEMORY + step
            weights[step] = shares[step] - products[change] @ weights / products[step, change]
        self._direction = weights.astype(np.float32) @ self._vectors
        return self._direction * self._outward

    def remember(self, length: float, gradient: Array) -> None:
        """Record a step along the last direction; start afresh if it met no curvature."""
        vectors, products = self._vectors, self._products
        step = self._slots.pop(0) if len(self._slots) == MEMORY else len(self._slots)
        change = MEMORY + step
        np.multiply(self._direction, np.float32(length), out=vectors[step])
        vectors[change] = vectors[-1]
        np.multiply(self._inward, gradient, out=vectors[-1], casting="same_kind")
        np.subtract(vectors[-1], vectors[change], out=vectors[change])
        with_gradient = vectors @ vectors[-1]
        with_change = with_gradient - products[-1]
        with_change[[step, change]] = (
            vectors[step] @ vectors[change],
            vectors[change] @ vectors[change],
        )
        products[change] = products[:, change] = with_change
        products[-1] = products[:, -1] = with_gradient
        self.gradient_norm = self._unit * float(np.sqrt(with_gradient[-1]))
        if with_change[step] > 0 and with_change[change] > 0:
            self._slots.append(step)
            self._stretch = with_change[step] / with_change[change]
        else:
            self._slots, self._stretch = [], 1.0
