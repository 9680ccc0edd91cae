"""Newton steps by conjugate gradients, which need only products."""

from time import perf_counter

from subgrad.arrays import Array
from subgrad.methods.alm.newton.dense import DenseSolver
from subgrad.methods.alm.newton.hessian import Hessian, NewtonSolver
from subgrad.methods.conic.linear_algebra import conjugate_gradients

_TOLERANCE = 0.1
_MOST_PRODUCTS = 500


class IterativeSolver(NewtonSolver):
    """Conjugate gradients with a diagonal preconditioner.

    Given a `direct` solver, it changes to that for good once `budget` products are too few.
    """

    def __init__(
        self, deadline: float, direct: DenseSolver | None = None, budget: int = _MOST_PRODUCTS
    ) -> None:
        self._deadline = deadline
        self._direct, self._budget = direct, min(budget, _MOST_PRODUCTS)
        self.is_direct = False

    def solve(self, hessian: Hessian, right: Array) -> Array:
        self.spare_rows = len(right) // 3
        if not self.is_direct:
            step, is_solved = self._iterate(hessian, right)
            has_time = perf_counter() < self._deadline
            self.is_direct = not is_solved and has_time and self._direct is not None
        if self.is_direct and self._direct is not None:
            return self._direct.solve(hessian, right)
        return step

    def _iterate(self, hessian: Hessian, right: Array) -> tuple[Array, bool]:
        inverse = 1.0 / hessian.diagonal()
        times = hessian.times
        if not (hessian.rank_ones or hessian.opaque):
            # Only the rows at a kink matter, and on tall data they are few.
            product = hessian.matrix.gram_product(hessian.weights)

            def times(dx: Array) -> Array:
                return hessian.tau * dx + product(dx)

        return conjugate_gradients(
            times, inverse.__mul__, right, _TOLERANCE, self._budget, self._deadline
        )
