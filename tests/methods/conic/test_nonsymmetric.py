"""Projections on the exponential and power cones, against the conditions that define them."""

import numpy as np
import pytest

from subgrad.methods.alm.newton.hessian import Hessian
from subgrad.methods.conic.affine import Entries
from subgrad.methods.conic.form import Form
from subgrad.methods.conic.matrix import Matrix
from subgrad.methods.conic.terms.nonsymmetric import ExponentialCones, PowerCones
from subgrad.methods.conic.terms.piecewise import Piecewise

COUNT = 3000


def cones(kind, rng):
    return ExponentialCones(COUNT) if kind == "exp" else PowerCones(rng.uniform(0.02, 0.98, COUNT))


def holds(term, points, room, dual=False):
    """Whether each point is in the cone, or its dual, once moved inwards by `room`."""
    a, b, c = points.reshape(-1, 3).T
    with np.errstate(all="ignore"):
        if isinstance(term, PowerCones):
            alpha = term.exponents
            a, b = ((a + room) / alpha, (b + room) / (1 - alpha)) if dual else (a + room, b + room)
            return a**alpha * b ** (1 - alpha) >= np.abs(c) - room
        a, b, c = a - room, b + room, c + room
        a, b = (a - b, -a) if dual else (a, b)
        return (b > 0) & (b * np.log(c / b) >= a)


@pytest.mark.parametrize("decades", [0, 3, 12])
@pytest.mark.parametrize("kind", ["exp", "power"])
def test_a_point_splits_into_orthogonal_parts_of_the_two_cones(kind, decades):
    rng = np.random.default_rng(decades)
    term = cones(kind, rng)
    v = rng.normal(size=3 * COUNT) * 10 ** rng.uniform(-decades, decades, 3 * COUNT)
    v *= rng.random(3 * COUNT) > 0.05
    y = term.dual_prox(v, np.ones(3 * COUNT))
    sizes = np.linalg.norm(v.reshape(-1, 3), axis=1) + 1e-100
    assert holds(term, y, 1e-12 * sizes, dual=True).all()
    assert holds(term, y - v, 1e-12 * sizes).all()
    assert (np.abs((y * (y - v)).reshape(-1, 3).sum(axis=1)) <= 1e-12 * sizes**2).all()


@pytest.mark.parametrize("kind", ["exp", "power"])
def test_the_jacobian_matches_differences(kind):
    rng = np.random.default_rng(1)
    term, size = cones(kind, rng), 3 * COUNT
    matrix = Matrix(Entries.diagonal(np.ones(size)).to_csr((size, size)), [])
    form = Form(np.zeros(size), 0.0, matrix, np.zeros(size), (Piecewise(*np.zeros((3, 0))), term))
    v, dv = rng.normal(size=(2, size))
    sigma = term.tie(10 ** rng.uniform(-1, 1, size))
    ahead, behind = (form.dual_prox(v + step * dv, sigma) for step in (1e-7, -1e-7))
    form.dual_prox(v, sigma)
    product = Hessian(form, np.ones(size)).weigh(dv)
    np.testing.assert_allclose(product, (ahead - behind) / 2e-7, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", ["exp", "power"])
def test_dropped_and_moved_multipliers_stay_in_the_dual_cone(kind):
    rng = np.random.default_rng(2)
    term, y = cones(kind, rng), rng.normal(size=3 * COUNT)
    term.project(y)
    moved = y + term.moves(y).dot(1e-6 * rng.uniform(-1, 1, y.size), y.size)
    assert holds(term, moved, 1e-10, dual=True).all()
    marked = rng.random(y.size) < 0.3
    term.drop(y, marked)
    assert not y[marked].any()
    assert holds(term, y, 1e-12, dual=True).all()
