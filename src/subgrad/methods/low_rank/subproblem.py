"""The augmented Lagrangian of the dual problem, as a smooth function of a factor of Y.

With Y = R R' and multipliers nu of the equalities, the dual residual is
r = cost + B*(Y) + rows' nu, and the function minimised is

    -<C, Y> - offsets' nu - min over x in the bounds of (x' r + sum((x - centre)**2 / (2 sigma))).

Its gradient is -2 S(x) R and -(rows x + offsets), at the x that attains the inner minimum.
"""

import numpy as np
from scipy.linalg.blas import daxpy

from subgrad.arrays import Array, Indices
from subgrad.compiled import kernel
from subgrad.methods.conic.factored.form import PencilForm
from subgrad.methods.conic.factored.products import gram_entries, line_entries
from subgrad.methods.low_rank.lbfgs import Lbfgs

# A line search ends at this step, at this relative accuracy, or after so many trials.
_LONGEST_STEP, _LINE_ACCURACY, _MOST_TRIALS = 1e6, 1e-3, 100


class FactorSubproblem:
    """One minimisation by L-BFGS, for fixed `centre` and `sigma`.

    Attributes
    ----------
    x : ndarray
        The primal point that the current dual point suggests.
    residual : ndarray
        The dual residual r.
    steps : int
        The steps taken.
    """

    def __init__(
        self,
        form: PencilForm,
        factor: Array,
        multipliers: Array,
        centre: Array,
        sigma: Array,
        row_curvature: Array,
    ) -> None:
        self._form, self._centre, self._sigma = form, centre, sigma
        self._shape, self._split = factor.shape, factor.size
        self._point = np.concatenate([factor.ravel(), multipliers])
        self._transposed_rows = form.rows.T
        # C R is updated along with R, so a step multiplies by C once and otherwise touches only
        # the entries that depend on x.
        self._constant, self._varying = form.split_pencil
        self._constant_product = self._times_constant(self.factor)
        self.residual = form.dual_residual(gram_entries(form, factor), multipliers)
        self.steps = 0
        curvature = np.concatenate(
            [np.repeat(row_curvature, factor.shape[1]), form.rows.power(2) @ sigma]
        )
        self._lbfgs = Lbfgs(np.where(curvature > 0, curvature, 1.0), self._evaluate())

    @property
    def factor(self) -> Array:
        return self._point[: self._split].reshape(self._shape)

    @property
    def multipliers(self) -> Array:
        return self._point[self._split :]

    @property
    def gradient_norm(self) -> float:
        return self._lbfgs.gradient_norm

    @property
    def movement(self) -> float:
        """How far x is from the centre, in the units of `gradient_norm`."""
        change = self.x - self._centre
        return float(np.sqrt(change @ (change / self._sigma)))

    def step(self) -> bool:
        """Go to a minimum along the L-BFGS direction, and say whether there was one."""
        form, pencil = self._form, self._varying
        direction = self._lbfgs.direction()
        factor_part = direction[: self._split].reshape(self._shape)
        linear, square = line_entries(pencil.rows, pencil.columns, self.factor, factor_part)
        velocity, acceleration = pencil.adjoint(linear), pencil.adjoint(square)
        product = self._times_constant(factor_part)
        slope = 2 * float(np.vdot(self._constant_product, factor_part))
        if form.offsets.size:
            velocity += self._transposed_rows @ direction[self._split :]
            slope += form.offsets @ direction[self._split :]
        length = _line_minimum(
            slope,
            float(np.vdot(product, factor_part)),
            self._centre - self._sigma * self.residual,
            velocity,
            acceleration,
            self._sigma,
            form.lower,
            form.upper,
        )
        daxpy(direction, self._point, a=length)
        daxpy(product.ravel(), self._constant_product.ravel(), a=length)
        self.residual = self.residual + length * (velocity + length * acceleration)
        self._lbfgs.remember(length, self._evaluate())
        self.steps += 1
        return 0 < length < _LONGEST_STEP

    def _times_constant(self, matrix: Array) -> Array:
        product = np.zeros(self._shape)
        _add_product(*self._constant, matrix, product)
        return product

    def _evaluate(self) -> Array:
        """Set x, and return the gradient."""
        form, pencil = self._form, self._varying
        free = self._centre - self._sigma * self.residual
        self.x = np.minimum(np.maximum(free, form.lower), form.upper)
        gradient = np.empty(self._point.size)
        of_factor = gradient[: self._split].reshape(self._shape)
        np.multiply(self._constant_product, -2.0, out=of_factor)
        _add_product(
            pencil.rows, pencil.columns, -2 * pencil.entries(self.x), self.factor, of_factor
        )
        if form.offsets.size:
            gradient[self._split :] = -(form.rows @ self.x + form.offsets)
        return gradient


@kernel("void(i8[::1], i8[::1], f8[::1], f8[:, ::1], f8[:, ::1])")
def _add_product(
    rows: Indices, columns: Indices, entries: Array, factor: Array, out: Array
) -> None:
    """Add S R to `out`, for the symmetric S with these entries in its upper triangle."""
    for k in range(rows.size):
        i, j, entry = np.uint64(rows[k]), np.uint64(columns[k]), entries[k]
        for c in range(factor.shape[1]):
            out[i, c] += entry * factor[j, c]
        if i != j:
            for c in range(factor.shape[1]):
                out[j, c] += entry * factor[i, c]


@kernel("f8(f8, f8, f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def _line_minimum(
    linear: float,
    square: float,
    free: Array,
    velocity: Array,
    acceleration: Array,
    sigma: Array,
    lower: Array,
    upper: Array,
) -> float:
    """Find a zero of the piecewise cubic slope by Newton's method inside a bracket."""
    left, right, t = 0.0, np.inf, 1.0
    for _ in range(_MOST_TRIALS):
        slope, curvature = -linear - 2 * t * square, -2 * square
        for j in range(free.size):
            rate = velocity[j] + 2 * t * acceleration[j]
            x = free[j] - sigma[j] * t * (velocity[j] + t * acceleration[j])
            if x < lower[j]:
                x = lower[j]
            elif x > upper[j]:
                x = upper[j]
            else:
                curvature += sigma[j] * rate * rate
            slope -= x * rate
            curvature -= 2 * x * acceleration[j]
        if slope < 0:
            left = t
        else:
            right = t
        following = t - slope / curvature if curvature > 0 else np.inf
        if abs(following - t) <= _LINE_ACCURACY * t:
            return following
        if left >= _LONGEST_STEP:
            return left
        if not left < following < min(right, 4 * t):
            following = 4 * t if right == np.inf else (left + right) / 2
        t = following
    return left
