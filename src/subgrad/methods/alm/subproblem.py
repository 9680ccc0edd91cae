"""Minimising the proximal augmented Lagrangian by a semismooth Newton method."""

from collections.abc import Callable, Iterator

import numpy as np

from subgrad.arrays import Array
from subgrad.methods.alm.newton.hessian import Hessian, NewtonSolver
from subgrad.methods.conic.form import Form

SolverChoice = Callable[[Form, Hessian], NewtonSolver]

# A line search ends where the slope is this fraction of the first one.
_FLAT_ENOUGH = 0.2
_MOST_TRIALS = 40
# The rows at a kink are few if there are at most this many for each variable.
_FEW_KINKS = 3
# A row counts as near its kink if reaching it is worth this fraction of the last step's progress.
_BLUR = 1e-3
# A few rounding errors, beside the terms of a row.
_BIAS = 1e-15


class Subproblem:
    """Minimise cost'x + sum(tau (x - centre)**2) / 2 + the terms' Moreau envelopes at v.

    Here v = u + anchor / sigma. It moves with each step and is not recomputed from x: rounding
    then acts as a fixed error in the offset, which large penalties do not turn into noise in y.
    """

    def __init__(self, form: Form, x: Array, y: Array, choose_solver: SolverChoice) -> None:
        self.form, self.x, self.y = form, x, y
        self._choose_solver = choose_solver
        self._solver: NewtonSolver | None = None
        self.refresh()

    def refresh(self) -> None:
        """Recompute what steps only update."""
        self.u = self.form.rows_at(self.x)
        self.pull = self.form.matrix.transposed(self.y)

    def lean(self) -> None:
        """Recompute the rows with a bias, so that rounding leaves each on its kink's cheap side.

        On the steep side of a hinge of large weight, rounding alone can exceed the tolerance.
        """
        form, term = self.form, self.form.piecewise
        self.refresh()
        sizes = np.abs(form.offset) + np.sqrt(form.matrix.times(self.x**2, squared=True))
        y = self.y[: term.size]
        side = np.nan_to_num(np.sign((term.high - y) - (y - term.low)))
        self.u[: term.size] += _BIAS * side * sizes[: term.size]

    def recentre(self) -> None:
        """Start a new subproblem at the present x and y. `reweigh` must follow."""
        self.anchor = self.y
        self._was_at_kink = self.form.piecewise.slopes > 0
        self.shift = np.zeros_like(self.x)  # x - centre
        self.steps = 0

    def reweigh(self, sigma: Array, tau: Array, blur: float) -> None:
        """Set the rows' penalties, the proximal weights, and the next step's blur of the kinks."""
        self.sigma, self.tau, self._blur = sigma, tau, blur
        self._v = self.u + self.anchor / sigma
        self._accept(self.form.dual_prox(self._v, sigma))

    def drop_shift(self, factor: float) -> None:
        """Move the centre to x and multiply the proximal weights by `factor`."""
        self.shift, self.tau = np.zeros_like(self.x), factor * self.tau
        self.gradient = self.form.cost + self.pull

    @property
    def is_direct(self) -> bool:
        """Whether Newton systems are solved to rounding."""
        return self._solver is None or self._solver.is_direct

    def lagrangian(self) -> float:
        return self.form.lagrangian(self.x, self.u, self.y)

    def residuals(self) -> Array:
        """Return how far each row is from a point at which y is a subgradient."""
        return (self.y - self.anchor) / self.sigma

    def movement(self) -> tuple[float, float]:
        """Return the squared lengths of the moves of x and y, in units of the objective."""
        change = self.y - self.anchor
        return float(self.shift @ (self.tau * self.shift)), float(change @ (change / self.sigma))

    def step(self) -> float:
        """Take a Newton step; return the squared Newton decrement at its start."""
        self.steps += 1
        self.length = 1.0
        descent = -self.gradient
        if not descent.any():
            return 0.0
        if self._solver is None:
            self._solver = self._choose_solver(self.form, Hessian(self.form, self.tau))
        for slopes, right in self._models(descent, self._solver.spare_rows):
            dx = self._solver.solve(Hessian(self.form, self.tau, slopes), right)
            if 0 < (decrement := float(descent @ dx)) < np.inf:
                break
        else:
            return 0.0
        du = self.form.matrix.times(dx)
        self.length, y = self._search(du, -decrement, float(dx @ (self.tau * dx)))
        self._blur = _BLUR * decrement * self.length
        self.x = self.x + self.length * dx
        self.shift += self.length * dx
        du *= self.length
        self.u += du
        self._v += du
        self._accept(self.form.dual_prox(self._v, self.sigma) if y is None else y)
        return decrement

    def correction(self) -> Array:
        """Return the change of y that cancels the dual residual to first order.

        A step would not achieve it: the penalty magnifies the rounding in the new response.
        """
        if self._solver is None:
            return np.zeros_like(self.y)
        hessian = Hessian(self.form, self.tau)
        hessian.tau = self.tau + 1e-12 * hessian.diagonal()
        dx = self._solver.solve(hessian, -(self.form.cost + self.pull))
        return hessian.weigh(self.form.matrix.times(dx))

    def _models(self, descent: Array, spare_rows: int) -> Iterator[tuple[Array, Array]]:
        """Yield the piecewise rows' slopes and the right-hand side of a Newton system, best first.

        With few rows at a kink, plain Newton steps find the others one at a time.
        """
        term = self.form.piecewise
        v, sigma = self._v[: term.size], self.sigma[: term.size]
        if np.count_nonzero(term.slopes) < _FEW_KINKS * len(descent):
            if self._blur:
                yield term.blurred_slopes(v, sigma, self._blur, spare_rows), descent
            elif (lost := self._was_at_kink & (term.slopes == 0)).any():
                # A larger penalty throws rows off their kinks, and most of them will return.
                slopes, overshoot = term.held(v, sigma, lost)
                padded = np.pad(overshoot, (0, len(self.y) - term.size))
                yield slopes, descent - self.form.matrix.transposed(padded)
        yield term.slopes, descent

    def _accept(self, y: Array) -> None:
        if self.form.matrix.panels or len(y) > 10_000:
            self.pull = self.pull + self.form.matrix.transposed(y - self.y)
        else:
            self.pull = self.form.matrix.transposed(y)
        self.y = y
        self.gradient = self.form.cost + self.pull + self.tau * self.shift

    def _search(self, du: Array, slope: float, bend: float) -> tuple[float, Array | None]:
        """Return the step length, and the response there if the search computed it."""
        if len(self.form.terms) == 1:
            return self.form.piecewise.line_minimum(self._v, du, self.sigma, slope, bend), None
        # Regula falsi on the derivative. An end that survives twice has its value halved.
        low, high, at_low, at_high, length, side = 0.0, np.inf, slope, np.inf, 1.0, 0
        for trial in range(_MOST_TRIALS):
            y = self.form.dual_prox(self._v + length * du, self.sigma)
            value = slope + bend * length + float((y - self.y) @ du)
            if _FLAT_ENOUGH * slope <= value <= -_FLAT_ENOUGH * slope or trial == _MOST_TRIALS - 1:
                break
            if value < 0:
                low, at_low, at_high = length, value, at_high / (2 if side < 0 else 1)
            else:
                high, at_high, at_low = length, value, at_low / (2 if side > 0 else 1)
            side = -1 if value < 0 else 1
            if high == np.inf:
                length *= 3
                continue
            length = low + (high - low) * at_low / (at_low - at_high)
            if trial % 2 or not low < length < high:
                middle = np.sqrt(low * high) if low else high / 8
                length = min(max(length, middle), (low + high) / 2) if length > low else middle
        return length, y
