"""Exponential and power cones, each of three rows.

By Moreau's theorem a point is p + d, with p in the cone and d in its polar. Where neither is zero,
they are orthogonal rays of the two boundaries, and one scalar equation finds them. The Jacobian of
d then has the eigenvalue 1 along d, 0 along p, and across both a value set by their curvatures.
"""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from subgrad.arrays import Array
from subgrad.compiled import inlined, kernel
from subgrad.methods.conic.affine import Affine, Entries
from subgrad.methods.conic.terms.base import Jacobian, Mask, Term

if TYPE_CHECKING:
    from subgrad.methods.conic.expansion import Expansion

_MOST_ITERATIONS = 200
_TINY = 1e-300
# Beyond this ratio of its entries a ray equals its limit, to rounding.
_WIDEST_RATIO = 1e18
# The lines of a kernel's scratch array: the two parts, and how each turns along its boundary.
_P, _D, _TURN_OF_P, _TURN_OF_D = range(4)


class NonsymmetricCones(Term):
    """Cones that differ from their duals. An exponent of 0 stands for the exponential cone."""

    #: A point inside the cone.
    centre: tuple[float, float, float]

    def __init__(self, exponents: Array) -> None:
        self.exponents = np.ascontiguousarray(exponents, dtype=float)
        self.count, self.size = len(exponents), 3 * len(exponents)

    def dual_prox(self, v: Array, sigma: Array) -> Array:
        self._sigma, self._parts = sigma, self._dual_parts(sigma * v)
        return self._parts[0].copy()

    def jacobian(self) -> Jacobian:
        _, diagonal, plus, minus = self._parts
        diagonal = self._sigma * diagonal
        minus = minus / np.sqrt(np.maximum(diagonal, _TINY))
        return Jacobian(diagonal, 3 * np.arange(self.count + 1), plus * np.sqrt(self._sigma), minus)

    def tie(self, norms: Array) -> Array:
        return norms.reshape(-1, 3).max(axis=1).repeat(3)

    def project(self, y: Array) -> None:
        y[:] = self._dual_parts(y)[0]

    def moves(self, y: Array) -> Entries:
        with np.errstate(all="ignore"):
            along, across = self._dual_directions(*y.reshape(-1, 3).T)
        # Each cone's three moves: along the ray, along the boundary, and towards it.
        values = np.concatenate([y, np.ravel(along, "F"), np.ravel(across, "F")])
        rows, columns = np.tile(np.arange(self.size), 3), np.arange(self.size).repeat(3)
        return Entries(rows, columns, values).where(np.isfinite(values) & (values != 0))

    def recession(self, du: Array, slack: Array) -> tuple[float, Mask]:
        with np.errstate(all="ignore"):
            return 0.0, ~self._nearly_holds(-du.reshape(-1, 3).T, slack.reshape(-1, 3).T).repeat(3)

    def outward(self) -> Array:
        return np.tile(self.centre, self.count)

    def cone_form(self, expansion: "Expansion", u: Affine) -> None:
        expansion.require_cones(self, u)

    def _dual_parts(self, w: Array) -> Array:
        """Return the projection on the dual cones, and the three arrays of its Jacobian."""
        parts = np.zeros((4, self.size))
        _project_on_duals(np.ascontiguousarray(w), self.exponents, parts)
        return parts

    @abstractmethod
    def _dual_directions(self, a: Array, b: Array, c: Array) -> tuple[list[Array], list[Array]]:
        """Return a tangent of the dual cone, and the step from (a, b, c) to its boundary."""

    @abstractmethod
    def _nearly_holds(self, point: Array, slack: Array) -> Mask:
        """Mark the points that a change within `slack` brings into the cone."""


class ExponentialCones(NonsymmetricCones):
    """-u = (a, b, c) with b exp(a / b) <= c. The dual cone is -a exp(b / a - 1) <= c."""

    centre = (-1.0, 1.0, 1.0)

    def __init__(self, count: int) -> None:
        super().__init__(np.zeros(count))

    def drop(self, y: Array, rows: Mask) -> None:
        y[rows] = 0.0
        a, b, c = y.reshape(-1, 3).T
        a[rows[2::3] | (rows[1::3] & (-a > math.e * c))] = 0.0
        b[(a == 0) & (b < 0)] = 0.0

    def _dual_directions(self, a: Array, b: Array, c: Array) -> tuple[list[Array], list[Array]]:
        # The boundary is b = a + a log(c / -a), so far inside only b has much room.
        margin = np.maximum(b - np.where(a < 0, a + a * np.log(c / -a), 0.0), 0.0)
        return [0 * a, a, c], [0 * a, margin, 0 * a]

    def _nearly_holds(self, point: Array, slack: Array) -> Mask:
        a, b, c = point[0] - slack[0], point[1], point[2] + slack[2]
        return ((np.abs(b) <= slack[1]) & (a <= 0) & (c >= 0)) | (
            (b > 0) & (b * np.log(c / b) >= a)
        )


class PowerCones(NonsymmetricCones):
    """-u = (a, b, c) with a**α b**(1 - α) >= |c|. The dual cone has a / α and b / (1 - α)."""

    centre = (1.0, 1.0, 0.0)

    def drop(self, y: Array, rows: Mask) -> None:
        y[rows] = 0.0
        y[2::3][rows[0::3] | rows[1::3]] = 0.0

    def _dual_directions(self, a: Array, b: Array, c: Array) -> tuple[list[Array], list[Array]]:
        alpha = self.exponents
        margin = np.maximum((a / alpha) ** alpha * (b / (1 - alpha)) ** (1 - alpha) - np.abs(c), 0)
        return [(1 - alpha) * a, -alpha * b, 0 * c], [0 * a, 0 * b, margin]

    def _nearly_holds(self, point: Array, slack: Array) -> Mask:
        a, b = point[:2] + slack[:2]
        mean = a**self.exponents * b ** (1 - self.exponents)
        return (a >= 0) & (b >= 0) & (mean >= np.abs(point[2]) - slack[2])


@inlined
def _set(line: Array, x: float, y: float, z: float) -> None:
    line[0], line[1], line[2] = x, y, z


@inlined
def _split_exponential(x: float, y: float, z: float, parts: Array) -> None:
    """Find r with (x, y, z) = a (r, 1, e^r) + b (1, 1 - r, -e^-r) and a, b > 0.

    The first two entries give a and b, and the error in the third increases with r.
    """
    low = max(1.0 - y / x, -_WIDEST_RATIO) if x > 0.0 else -_WIDEST_RATIO
    high = min(x / y, _WIDEST_RATIO) if y > 0.0 else _WIDEST_RATIO
    low, high = min(low, _WIDEST_RATIO), max(high, -_WIDEST_RATIO)
    r = min(max(0.0, low), high)
    for attempt in range(_MOST_ITERATIONS):
        a, b, square = (r - 1.0) * x + y, x - r * y, r * r - r + 1.0
        # Everything is divided by e^|r|, so that nothing overflows.
        unit = math.exp(-abs(r))
        up, down = (1.0, unit * unit) if r > 0.0 else (unit * unit, 1.0)
        error = a * up - b * down - square * z * unit
        slope = (a + x) * up + (b + y) * down - (2.0 * r - 1.0) * z * unit
        low, high = (r, high) if error < 0.0 else (low, r)
        step = error / slope if slope > 0.0 else np.inf
        if min(abs(step), high - low) <= 1e-15 * (1.0 + abs(r)):
            break
        r -= step
        if not low < r < high or attempt % 8 == 7:
            r = math.sinh((math.asinh(low) + math.asinh(high)) / 2)
    unit = math.exp(-abs(r))
    of_p, of_d = (unit, 1.0) if r > 0.0 else (1.0, unit)
    a = max(of_p * (r * x + y) + of_d * z, 0.0) / (of_p**2 * (r * r + 1.0) + of_d**2)
    b = max(of_d * (x + (1.0 - r) * y) - of_p * z, 0.0) / (of_d**2 * (1 + (1 - r) ** 2) + of_p**2)
    _set(parts[_P], a * of_p * r, a * of_p, a * of_d)
    _set(parts[_D], b * of_d, b * of_d * (1.0 - r), -b * of_p)
    _set(parts[_TURN_OF_P], a * of_p * (1.0 - r), -a * of_p, 0.0)
    _set(parts[_TURN_OF_D], b * of_d, -b * of_d * r, 0.0)


@inlined
def _positive_root(x: float, product: float) -> tuple[float, float]:
    """Return the root p > 0 of p (p - x) = product, and 2 p - x."""
    spread = math.sqrt(x * x + 4.0 * product)
    return (x + spread) / 2 if x > 0.0 else 2.0 * product / (spread - x), spread


@inlined
def _split_power(x: float, y: float, z: float, alpha: float, parts: Array) -> None:
    """Share |z| between p and d in the ratio e^t, such that p is on the cone's boundary."""
    size, sign, beta = max(abs(z), 1e-30), math.copysign(1.0, z), 1.0 - alpha
    low, high, t = -200.0, 200.0, 0.0
    for attempt in range(_MOST_ITERATIONS):
        of_p, of_d = size / (1.0 + math.exp(-t)), size / (1.0 + math.exp(t))
        both = of_p * of_d
        a, spread_a = _positive_root(x, alpha * both)
        b, spread_b = _positive_root(y, beta * both)
        error = math.log(of_p) - alpha * math.log(a) - beta * math.log(b)
        share = both * (alpha**2 / (a * spread_a) + beta**2 / (b * spread_b))
        slope = (of_d - share * (of_d - of_p)) / size
        low, high = (t, high) if error < 0.0 else (low, t)
        step = error / slope if slope > 0.0 else np.inf
        if min(abs(step), high - low) <= 1e-14 * (1.0 + abs(t)):
            break
        t -= step
        if not low < t < high or attempt % 8 == 7:
            t = (low + high) / 2
    _set(parts[_P], a, b, sign * of_p)
    _set(parts[_D], -alpha * both / a, -beta * both / b, sign * of_d)
    _set(parts[_TURN_OF_P], beta * a, -alpha * b, 0.0)
    _set(parts[_TURN_OF_D], -beta * parts[_D, 0], alpha * parts[_D, 1], 0.0)


@inlined
def _is_inside(x: float, y: float, z: float, alpha: float) -> bool:
    if alpha:
        return x >= 0.0 and y >= 0.0 and x**alpha * y ** (1.0 - alpha) >= abs(z)
    return y > 0.0 and z > 0.0 and y * math.log(z / y) >= x


@inlined
def _is_in_polar(x: float, y: float, z: float, alpha: float) -> bool:
    if alpha:
        return _is_inside(-x / alpha, -y / (1.0 - alpha), z, alpha)
    return _is_inside(y - x, x, -z, 0.0)


@kernel("void(f8[::1], f8[::1], f8[:, ::1])")
def _project_on_duals(w: Array, exponents: Array, out: Array) -> None:
    """Fill the zeroed `out` with the projection, which is -d at -w, and its Jacobian's arrays."""
    parts = np.empty((4, 3))
    for cone in range(len(exponents)):
        first, alpha = 3 * cone, exponents[cone]
        size = abs(w[first]) + abs(w[first + 1]) + abs(w[first + 2])
        x, y, z = -w[first] / size, -w[first + 1] / size, -w[first + 2] / size
        if size == 0.0 or _is_inside(x, y, z, alpha):
            continue
        # Here the exponential cone's parts lie on flat faces.
        is_flat = not alpha and x <= 0.0 and y <= 0.0
        if is_flat or _is_in_polar(x, y, z, alpha) or not size < np.inf:
            for i in range(first, first + 3):
                if not (is_flat and (i == first or w[i] < 0.0)):
                    out[0, i], out[1, i] = w[i], 1.0
            continue
        if alpha:
            _split_power(x, y, z, alpha, parts)
        else:
            _split_exponential(x, y, z, parts)
        p, d = parts[_P], parts[_D]
        of_p = 1.0 / (math.sqrt(p[0] ** 2 + p[1] ** 2 + p[2] ** 2) + _TINY)
        of_d = 1.0 / (math.sqrt(d[0] ** 2 + d[1] ** 2 + d[2] ** 2) + _TINY)
        turn_of_p = turn_of_d = 0.0
        for i in range(2):
            j, k = i + 1, (i + 2) % 3
            across = (p[j] * of_p) * (d[k] * of_d) - (p[k] * of_p) * (d[j] * of_d)
            turn_of_p += across * parts[_TURN_OF_P, i]
            turn_of_d += across * parts[_TURN_OF_D, i]
        share = abs(turn_of_d) / (abs(turn_of_p) + abs(turn_of_d) + _TINY)
        for i in range(3):
            out[0, first + i], out[1, first + i] = -size * d[i], share
            out[2, first + i] = math.sqrt(1.0 - share) * d[i] * of_d
            out[3, first + i] = p[i] * of_p
