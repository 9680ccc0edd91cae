"""Newton steps by conjugate gradients, which need only products."""

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm.newton.dense import DenseSolver
from subgrad.methods.alm.newton.hessian import Hessian, NewtonSolver, conjugate_gradients

_TOLERANCE = 0.1
# A step gives up after about this many operations, so that limits are noticed in time.
_STEP_FLOPS = 1e9
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 20, 500


class IterativeSolver(NewtonSolver):
    """Conjugate gradients with a diagonal preconditioner.

    Given a `direct` solver, it changes to that for good once `budget` products are too few.
    """

    def __init__(self, direct: DenseSolver | None = None, budget: int = _MOST_PRODUCTS) -> None:
        self._direct, self._budget = direct, min(budget, _MOST_PRODUCTS)
        self.is_direct = False

    def solve(self, hessian: Hessian, right: Array) -> Array:
        self.spare_rows = len(right) // 3
        if not self.is_direct:
            step, is_solved = self._iterate(hessian, right)
            self.is_direct = not is_solved and self._direct is not None
        if self.is_direct and self._direct is not None:
            return self._direct.solve(hessian, right)
        return step

    def _iterate(self, hessian: Hessian, right: Array) -> tuple[Array, bool]:
        inverse = 1.0 / hessian.diagonal()
        times, entries = hessian.times, hessian.matrix.counts.sum()
        if not (hessian.rank_ones or hessian.opaque):
            # Only the rows at a kink matter, and on tall data they are few.
            product = hessian.matrix.gram_product(hessian.weights)
            entries = hessian.matrix.counts @ (hessian.weights != 0)

            def times(dx: Array) -> Array:
                return hessian.tau * dx + product(dx)

        affordable = int(np.clip(_STEP_FLOPS / (4 * entries + 1), _FEWEST_PRODUCTS, _MOST_PRODUCTS))
        most = min(affordable, self._budget)
        return conjugate_gradients(times, inverse.__mul__, right, _TOLERANCE, most)
