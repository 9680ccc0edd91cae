"""A plain oracle that draws its own batches must not pass for a function."""

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import subgrad as sg

X, Y = load_breast_cancer(return_X_y=True)
SIGNED = (2 * Y - 1)[:, None] * (X - X.mean(axis=0)) / X.std(axis=0)
OPTIMUM = 0.0675577
RUNS = [
    ("bundle", {}), ("sg", {}), ("single_dsg", {}), ("pds", {}), ("multi_dsg", {}),
    ("pds", {"restart": True}), ("multi_dsg", {"restart": True}),
]  # fmt: skip


def hinge(w, A=SIGNED):
    margins = 1 - A @ w
    return np.maximum(margins, 0).mean() + 0.005 * w @ w, 0.01 * w - (margins > 0) @ A / len(A)


def on_own_batches(seed):
    rng, w = np.random.default_rng(seed), sg.Variable(30, lower=-2, upper=2)
    return sg.Problem(sg.oracle(lambda z: hinge(z, SIGNED[rng.integers(len(X), size=32)]), w))


@pytest.mark.parametrize(("method", "options"), RUNS)
@pytest.mark.parametrize("target", [None, 0.9 * OPTIMUM])
@pytest.mark.parametrize("seed", range(2))
def test_it_is_noticed_and_nothing_is_claimed(method, options, target, seed):
    result = on_own_batches(seed).solve(method, max_iter=1500, tol=1e-3, target=target, **options)
    assert result.status in ("iteration_limit", "stalled")
    assert "samples=" in result.message
    assert result.lower_bound == -np.inf


def test_the_answer_is_the_last_point_and_not_the_luckiest():
    result = on_own_batches(0).solve("pds", max_iter=500)
    assert (result.x == result.last).all()


def test_declared_samples_give_the_optimum():
    w = sg.Variable(30, lower=-2, upper=2)
    problem = sg.Problem(sg.oracle(lambda z, index: hinge(z, SIGNED[index]), w, samples=len(X)))
    assert problem.solve().fun == pytest.approx(OPTIMUM, abs=1e-6)
    assert OPTIMUM <= problem.solve("pds", max_passes=100).fun <= OPTIMUM + 2e-3


def test_rounding_that_varies_is_not_noise():
    rng, w = np.random.default_rng(0), sg.Variable(2, lower=-1, upper=1)
    f = sg.oracle(lambda z: (np.abs(z - 0.3).sum() + 1e-9 * rng.random(), np.sign(z - 0.3)), w)
    assert sg.Problem(f).solve("pds", restart=True, tol=1e-3).status == "optimal"


@pytest.mark.parametrize("seed", range(4))
def test_bundle_asks_again_for_a_value_that_meets_the_target(seed):
    result = on_own_batches(seed).solve(target=0.25)
    assert (result.status, "samples=" in result.message) == ("stalled", True)
