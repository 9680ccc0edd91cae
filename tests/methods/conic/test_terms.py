"""Each term's response against its definition, and its Jacobian against differences."""

import numpy as np
import pytest
from scipy.optimize import brentq

import subgrad as sg
from subgrad.methods.alm.newton.hessian import Hessian
from subgrad.methods.conic.lowering.lowered import Lowered
from subgrad.methods.conic.terms.piecewise import Piecewise

ATOMS = {
    "abs": sg.abs,
    "pinball": lambda e: sg.pinball(e, 0.3),
    "huber": sg.huber,
    "square": sg.square,
    "exp": sg.exp,
    "log": lambda e: -sg.log(e),
    "logistic": sg.logistic,
    "power 1.3": lambda e: sg.power(e, 1.3),
    "power 5": lambda e: sg.power(e, 5),
}


def form_of(objective, constraints=()):
    return Lowered(sg.Problem(objective, constraints)._model).form


@pytest.mark.parametrize("name", ATOMS)
def test_the_response_is_a_subgradient_at_the_proximal_point(name):
    rng, x = np.random.default_rng(0), sg.Variable(200)
    rows = ATOMS[name](x)
    v, sigma = 3 * rng.normal(size=200), 10 ** rng.uniform(-3, 3, 200)
    form = form_of(sg.sum(rows))
    y = form.dual_prox(v, sigma)

    def values(z):
        return sg.Problem(0, [rows <= 0])._model.rows_at(z)[1:]

    point = v - y / sigma
    for spread in (1e-3, 1):
        other = point * np.exp(spread * rng.normal(size=200))
        assert (values(other) >= values(point) + y * (other - point) - 1e-9).all()
    assert form.terms[-1].conjugate(y) == pytest.approx(
        y @ point - values(point).sum(), rel=1e-8, abs=1e-8
    )


@pytest.mark.parametrize("name", ATOMS)
def test_the_jacobian_matches_differences(name):
    rng, x = np.random.default_rng(1), sg.Variable(6)
    total = sg.sum(ATOMS[name](x))
    form = form_of(total, [total <= 1, sg.norm2(x) <= 1, sg.norm2(x[:2]) <= x[2]])
    for _ in range(10):
        v, dv = 2 * rng.normal(size=(2, len(form.offset)))
        sigma = form.tie(10 ** rng.uniform(-1, 1, len(v)))
        ahead, behind = (form.dual_prox(v + step * dv, sigma) for step in (1e-6, -1e-6))
        form.dual_prox(v, sigma)
        product = Hessian(form, np.ones(6)).weigh(dv)
        np.testing.assert_allclose(product, (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_line_search_is_exact(seed):
    rng = np.random.default_rng(seed)
    low, high = rng.choice([-np.inf, -1, 0], 50), rng.choice([0.5, np.inf], 50)
    term = Piecewise(low, high, rng.choice([0, 0.5], 50))
    v, dv, sigma = rng.normal(size=50), rng.normal(size=50), 10 ** rng.uniform(-2, 2, 50)
    slope, first = -(10 ** rng.uniform(-2, 4)), term.dual_prox(v, sigma)

    def derivative(step):
        return slope + 0.1 * step + (term.dual_prox(v + step * dv, sigma) - first) @ dv

    root = brentq(derivative, 0, 1e6, xtol=1e-15)
    assert term.line_minimum(v, dv, sigma, slope, 0.1) == pytest.approx(root, rel=1e-8)
