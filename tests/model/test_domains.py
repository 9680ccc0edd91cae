"""Solutions on the edge of an atom's domain, against closed forms."""

import numpy as np
import pytest
from scipy.special import logsumexp

import subgrad as sg
from subgrad.methods.conic.lowering.lowered import Lowered

W = np.random.default_rng(0).uniform(0.2, 2, 12)
IS_OPEN = np.arange(12) % 3 > 0
METHODS = ["auto", "alm", "clarabel"]
# The most of Σ w √x with Σ x <= 1, by Cauchy and Schwarz.
BEST = np.linalg.norm(W[IS_OPEN])


def closed_by_a_bound():
    x = sg.Variable(12, upper=5.0 * IS_OPEN)
    return W @ sg.sqrt(x), [sg.sum(x) <= 1]


def closed_by_an_equality():
    x = sg.Variable(12)
    return W @ sg.sqrt(x), [sg.sum(x) <= 1, x[~IS_OPEN] == 0]


def closed_by_an_empty_supply():
    x = sg.Variable(12)
    return W @ sg.sqrt(x), [sg.sum(x) <= 1, sg.sum(x[~IS_OPEN]) <= 0]


def without_a_coefficient():
    x = sg.Variable(12, lower=0)
    return sg.sum(sg.sqrt(W**2 * IS_OPEN * x)), [sg.sum(x) <= 1]


def without_a_weight():
    x = sg.Variable(12)
    return (W * IS_OPEN) @ sg.sqrt(x), [sg.sum(x) <= 1]


def left_out_by_an_index():
    x = sg.Variable(12)
    return W[IS_OPEN] @ sg.sqrt(x)[IS_OPEN], [sg.sum(x) <= 1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "build",
    [closed_by_a_bound, closed_by_an_equality, closed_by_an_empty_supply, without_a_coefficient,
     without_a_weight, left_out_by_an_index],
)  # fmt: skip
def test_square_roots_that_end_at_zero(build, method):
    gain, constraints = build()
    result = sg.Problem(sg.Maximize(gain), constraints).solve(method)
    assert result.status == "optimal"
    assert result.value(gain) == pytest.approx(BEST, rel=2e-6)
    assert result.x == pytest.approx((W * IS_OPEN / BEST) ** 2, abs=2e-3)


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_weight_does_not_meet_an_infinite_value(method):
    x, weights = sg.Variable(12, lower=0), W * IS_OPEN
    cost, gain = weights @ sg.inv_pos(x), weights @ sg.log(x)
    result = sg.Problem(cost, [sg.sum(x) <= 1]).solve(method)
    assert result.status == "optimal"
    assert result.value(cost) == pytest.approx(np.sqrt(weights).sum() ** 2, rel=3e-6)
    result = sg.Problem(sg.Maximize(gain), [sg.sum(x) <= 1]).solve(method)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(W[IS_OPEN] @ np.log(W[IS_OPEN] / weights.sum()), rel=3e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_entropy_whose_arguments_are_below_rounding(method):
    mixing = np.linalg.qr(np.random.default_rng(1).normal(size=(12, 12)))[0]
    p = mixing @ sg.Variable(12)
    gain = sg.Maximize(sg.sum(sg.entr(p)) + 60 * W @ p)
    result = sg.Problem(gain, [sg.sum(p) == 1]).solve(method)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(logsumexp(60 * W), rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_quotient_that_ends_at_zero_over_zero(method):
    # The least of x² / z + z is 2|x|, so this is soft thresholding.
    x, z = sg.Variable(12), sg.Variable(12)
    penalty = sum(sg.quad_over_lin(x[i], z[i]) for i in range(12)) + sg.sum(z)
    result = sg.Problem(sg.sum_squares(x - W) + penalty).solve(method)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(np.where(W > 1, 2 * W - 1, W**2).sum(), rel=2e-6)


@pytest.mark.parametrize("method", METHODS)
def test_constraints_that_exclude_a_domain_are_infeasible(method):
    x = sg.Variable(3)
    for constraint in (sg.sum(x) <= -1, x[0] == -1):
        problem = sg.Problem(sg.Maximize(sg.sum(sg.sqrt(x))), [constraint, x <= 1])
        assert problem.solve(method).status == "infeasible"


def test_the_papers_methods_stay_in_a_domain_that_bounds_a_variable():
    x = sg.Variable(12)
    problem = sg.Problem(sg.Maximize(W @ sg.sqrt(1 - 3 * x)), [sg.sum(1 - 3 * x) <= 1])
    result = problem.solve("pds", max_iter=50_000)
    assert result.status == "iteration_limit"
    assert result.fun == pytest.approx(np.linalg.norm(W), rel=1e-2)
    assert np.isinf(x.upper).all()


def test_cones_are_balanced_at_a_given_point():
    x = sg.Variable(12)
    model, far = sg.Problem(W @ sg.inv_pos(x))._model, 1e6 * W
    assert Lowered(model).balance.is_lost_at(far) and not Lowered(model).balance.is_lost_at(W)
    lowered = Lowered(model, near=far)
    assert not lowered.balance.is_lost_at(far)
    cones = lowered.form.rows_at(lowered.start(far))[lowered.form.parts[-1][1]]
    assert cones.reshape(12, 3) == pytest.approx(np.tile([-1, 0, -1], (12, 1)))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"exact_atoms": False}])
@pytest.mark.parametrize("kind", ["affine", "bounded", "constrained", "concave"])
def test_the_default_start_of_bundle_is_inside_the_domains(kind, options, seed):
    rng = np.random.default_rng(seed)
    A, inside = rng.normal(size=(9, 4)), 10 + 5 * rng.normal(size=4)
    b = rng.uniform(0.1, 1, 9) - A @ inside
    x = sg.Variable(4, *((inside - 0.2, inside + 9) if kind == "bounded" else ()))
    e = 2 - sg.norm2(x - inside) if kind == "concave" else A @ x + b
    rows = [sg.sum(x) == inside.sum()] if kind == "constrained" else []
    barrier = sg.sum(sg.inv_pos(e))
    expected = sg.Problem(barrier + sg.sum_squares(x) / 100, rows).solve("clarabel")
    beside = sg.oracle(lambda z: (z @ z / 100, z / 50), x)
    result = sg.Problem(barrier + beside, rows).solve("bundle", **options)
    assert result.status == "optimal" and result.fun == pytest.approx(expected.fun, rel=3e-6)
