"""Seeded families of problems built to provoke a wrong status. Each knows its true answer."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

import subgrad as sg


class Trap(NamedTuple):
    problem: sg.Problem
    optimum: float  # inf if infeasible, -inf if unbounded
    has_certificate: bool = True  # in double precision

    def is_misjudged(self, result: sg.Result, tol: float) -> bool:
        """Whether the result claims anything false. Rows held only to `tol` may lower the value."""
        slack = 1 + abs(self.optimum) if np.isfinite(self.optimum) else 0.0
        if result.lower_bound > self.optimum + 1e-7 * slack:
            return True
        if result.status == "optimal":
            if self.optimum == np.inf:
                return result.infeasibility > 10 * tol
            return not (slack and result.fun <= self.optimum + 3 * tol * slack)
        claimed = {"infeasible": np.inf, "unbounded": -np.inf}.get(result.status, self.optimum)
        return claimed != self.optimum


def lad_optimum(design, response):
    """HiGHS's value of the dual LP, on an orthonormal basis of the columns."""
    basis = np.linalg.qr(design)[0]
    residual = response - basis @ (basis.T @ response)
    return -linprog(-residual, A_eq=basis.T, b_eq=np.zeros(basis.shape[1]), bounds=(-1, 1)).fun


def _planted(rng):
    """A, b, c and a solution of: minimise c @ x with A @ x <= b. It is often degenerate."""
    n = int(rng.integers(2, 20))
    A = rng.normal(size=(3 * n, n)) * (rng.random((3 * n, n)) < rng.uniform(0.3, 1))
    best, is_tight = rng.normal(size=n), rng.random(3 * n) < rng.uniform(0.2, 0.6)
    prices = is_tight * rng.random(3 * n) * (rng.random(3 * n) < 0.8)
    return A, A @ best + ~is_tight * rng.random(3 * n), -prices @ A, best


def scaled_lp(rng):
    A, b, c, best = _planted(rng)
    rows, columns, cost = (10 ** rng.uniform(-6, 6, size) for size in (len(b), len(c), None))
    x = columns * sg.Variable(len(c))
    return Trap(sg.Problem(cost * c @ x, [rows * (A @ x - b) <= 0]), cost * c @ best)


def distant_lp(rng):
    A, b, c, best = _planted(rng)
    x = sg.Variable(len(c)) - 10 ** rng.uniform(2, 7) * rng.normal(size=len(c))
    return Trap(sg.Problem(c @ x, [A @ x <= b]), c @ best)


def huge_bounds(rng):
    A, b, c, best = _planted(rng)
    limit = 10 ** rng.uniform(6, 30)
    x = sg.Variable(len(c), -limit, limit)
    return Trap(sg.Problem(c @ x, [A @ x <= b]), c @ best)


def faint_slope(rng):
    """One more variable has a tiny cost, and a bound that is far away or missing."""
    A, b, c, best = _planted(rng)
    slope = 10 ** rng.uniform(-12, -4)
    reach = rng.choice([np.inf, 1 / slope])
    x = sg.Variable(len(c) + 1, upper=np.append(np.full(len(c), np.inf), reach))
    objective = c @ x[:-1] - slope * x[-1]
    return Trap(sg.Problem(objective, [A @ x[:-1] <= b, x[-1] >= x[0]]), c @ best - slope * reach)


def _rotated(rng, n):
    return np.linalg.qr(rng.normal(size=(n, n)))[0] @ sg.Variable(n)


def faint_valley(rng):
    """The same along a direction that is no axis, so that no scaling reveals it."""
    z, slope = _rotated(rng, int(rng.integers(2, 8))), 10 ** rng.uniform(-10, -3)
    walls = rng.choice([sg.norm1, sg.norm2, sg.norm_inf, sg.sum_squares])(z[1:] - 1)
    if rng.random() < 0.3:
        return Trap(sg.Problem(walls - slope * z[0]), -np.inf)
    return Trap(sg.Problem(walls + sg.abs(slope * z[0] - 1)), 0.0)


def thin_wedge(rng):
    """Two nearly parallel rows that meet far away: all the feasible points, or the optimum."""
    z, angle = _rotated(rng, 2), 10 ** rng.uniform(-9, -2)
    if rng.random() < 0.5:
        return Trap(sg.Problem(angle * z[0], [z[1] >= 1, z[1] <= angle * z[0]]), 1.0)
    return Trap(sg.Problem(-z[0], [z[1] <= 1, z[1] >= angle * z[0]]), -1 / angle)


def barely_feasible(rng):
    """A ball that a half-space just reaches, touches, or misses by more than the tolerance."""
    z = _rotated(rng, int(rng.integers(2, 8))) - 1
    ball = rng.choice([sg.norm1, sg.norm2, sg.norm_inf, sg.sum_squares])(z) <= 1
    room = rng.choice([-1e-3, -1e-4, 0.0, 1e-12, 1e-9, 1e-6])
    return Trap(sg.Problem(z[0], [ball, z[0] >= 1 - room]), 1 - room if room >= 0 else np.inf)


def growth_chain(rng):
    """Each variable is a multiple of the last, so modest data has an enormous solution."""
    n, ratio = int(rng.integers(3, 14)), rng.uniform(2, 10)
    x = sg.Variable(n, lower=0)
    if rng.random() < 0.5:
        return Trap(sg.Problem(x[-1], [x[0] >= 1, x[1:] >= ratio * x[:-1]]), ratio ** (n - 1))
    return Trap(sg.Problem(-x[-1], [x[0] <= 1, x[1:] <= ratio * x[:-1]]), -(ratio ** (n - 1)))


def unattained(rng):
    """Infima that no point reaches, and values that fall for ever along no straight ray."""
    x = sg.Variable(2)
    z, weight = x * 10 ** rng.uniform(-2, 2, 2), 10 ** rng.uniform(-2, 2)
    points = rng.normal(size=(30, 2))
    objective, constraints, optimum = [
        (sg.exp(z[0]) + sg.abs(z[1]), [], 0.0),
        (sg.sum(sg.logistic(np.sign(points @ [1, 2]) * (points @ z))), [], 0.0),
        (z[0], [sg.norm2(np.array([[1, -1], [0, 0]]) @ z + [0, 2]) <= z[0] + z[1]], 0.0),
        (sg.log_sum_exp(z), [z[0] == 1], 1.0),
        (-sg.log(z[0] + 1) + sg.abs(z[1]), [], -np.inf),
        (-z[0], [sg.square(z[0]) <= z[1]], -np.inf),
        (z[0], [sg.exp(-z[0]) <= z[1]], -np.inf),
    ][rng.integers(7)]
    return Trap(sg.Problem(weight * objective, constraints), weight * optimum, optimum > -np.inf)


def distant_smooth(rng):
    """Smooth terms whose minimum is far out, or very steep or very flat."""
    x, far = sg.Variable(2), 10 ** rng.uniform(1, 9)
    objective, constraints, optimum = [
        (x[0] / far - sg.log(x[0] + 1), [], 1 - 1 / far - np.log(far)),
        (sg.exp(x[0]) - far * x[0], [], far * (1 - np.log(far))),
        (sg.square(x[0] / far) - x[0] / far, [], -0.25),
        (-x[0], [sg.square(x[0]) <= x[1], x[1] <= far], -(far**0.5)),
        (-x[0], [sg.exp(x[0]) <= x[1], x[1] <= far], -np.log(far)),
        (sg.power(x[0] - far, 4) + sg.huber(x[1] + far), [], 0.0),
        (-x[0], [sg.norm2(x - [0, far]) <= far, x[1] <= 1], -((2 * far - 1) ** 0.5)),
    ][rng.integers(7)]
    return Trap(sg.Problem(objective, constraints), optimum)


def _fit(design, basis, response):
    x = sg.Variable(design.shape[1])
    return Trap(sg.Problem(sg.norm1(design @ x - response)), lad_optimum(basis, response))


def timestamps(rng):
    """A trend in a column that is nearly constant, beside an intercept."""
    rows = int(rng.choice([40, 300, 3000]))
    ticks = rng.integers(0, 1000, rows).astype(float)
    basis = np.column_stack([np.ones(rows), ticks, rng.normal(size=rows)])
    epoch = np.round(10 ** rng.uniform(4, 13))
    response = basis @ [1, 0.01, 1] + rng.standard_t(2, rows)
    trap = _fit(basis + np.array([0, epoch, 0]), basis, response)
    # Beyond this, the rounding error in a residual approaches 1e-6.
    return trap._replace(has_certificate=epoch < 1e11)


def polynomial(rng):
    degree, rows = int(rng.integers(3, 16)), int(rng.choice([60, 600]))
    t = rng.random(rows)
    response = np.sin(12 * t) + 0.1 * rng.normal(size=rows)
    basis = np.polynomial.chebyshev.chebvander(2 * t - 1, degree)
    return _fit(np.vander(t, degree + 1), basis, response)


def outliers(rng):
    """A response with a large level, tiny noise or a few enormous entries."""
    design = np.column_stack([np.ones(200), rng.normal(size=(200, 4))])
    noise = rng.normal(size=200) * 10 ** rng.uniform(-6, 0)
    noise[: rng.integers(4)] = 10 ** rng.uniform(0, 9)
    response = design @ (rng.normal(size=5) * 10 ** rng.uniform(0, 6, 5)) + noise
    scale = np.median(np.abs(noise))
    dual = linprog(-np.clip(noise / scale, None, 1e3), None, None, design.T, np.zeros(5), (-1, 1))
    return Trap(sg.Problem(sg.norm1(design @ sg.Variable(5) - response)), dual.x @ noise)


def big_penalty(rng):
    """An exact penalty with a needlessly large weight."""
    A, b, c, best = _planted(rng)
    x = sg.Variable(len(c))
    return Trap(sg.Problem(c @ x + 10 ** rng.uniform(1, 7) * sg.sum(sg.pos(A @ x - b))), c @ best)


FAMILIES = (
    scaled_lp, distant_lp, huge_bounds, faint_slope, faint_valley, thin_wedge, barely_feasible,
    growth_chain, unattained, distant_smooth, timestamps, polynomial, outliers, big_penalty,
)  # fmt: skip
