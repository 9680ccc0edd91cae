"""One harness checks each atom: against a naive twin, and the subgradient inequality."""

import math

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator
from subgrad.model.atoms.registry import compiled_atoms
from subgrad.model.atoms.smooth import Log
from subgrad.model.atoms.stacking import Concatenation
from subgrad.model.graph import atoms_of, values_at

N = 6
ROOT = np.random.default_rng(1).normal(size=(3, N))
P = ROOT.T @ ROOT
TRIANGLE, CYCLE = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]), np.arange(70) % N


def wide(e):
    return sg.reshape(e, (2, 3))


def each(function):
    return lambda z: [function(entry) for entry in z]


ATOMS = {
    "abs": (sg.abs, each(abs)),
    "square": (sg.square, each(lambda t: t * t)),
    "power": (lambda e: sg.power(e, 1.5), each(lambda t: abs(t) ** 1.5)),
    "power 1": (lambda e: sg.power(e, 1), each(abs)),
    "fourth power": (lambda e: e**4, each(lambda t: t**4)),
    "exp": (sg.exp, each(math.exp)),
    "log": (lambda e: -sg.log(e + 20), each(lambda t: -math.log(t + 20))),
    "continued log": (
        lambda e: -Log(e, parameters=(0.5,)).expression(),
        each(lambda t: -math.log(t) if t > 0.5 else math.log(2) - 2 * t + 1),
    ),
    "huber": (
        lambda e: sg.huber(e, 0.7),
        each(lambda t: t * t if abs(t) <= 0.7 else 1.4 * abs(t) - 0.49),
    ),
    "logistic": (sg.logistic, each(lambda t: math.log(1 + math.exp(t)))),
    "pinball": (lambda e: sg.pinball(e, 0.3), each(lambda t: max(0.3 * t, -0.7 * t))),
    "pos": (lambda e: sg.pos(e**2 - 1), each(lambda t: max(t * t - 1, 0))),
    "maximum": (
        lambda e: sg.maximum(e, abs(e[0]), 0.5),
        lambda z: [max(t, abs(z[0]), 0.5) for t in z],
    ),
    "max": (sg.max, max),
    "sum": (lambda e: sg.sum(abs(e)), lambda z: sum(map(abs, z))),
    "mean": (sg.mean, lambda z: sum(z) / N),
    "norm1": (sg.norm1, lambda z: sum(map(abs, z))),
    "norm2": (sg.norm2, lambda z: math.hypot(*z)),
    "norm_inf": (sg.norm_inf, lambda z: max(map(abs, z))),
    "sum_squares": (sg.sum_squares, lambda z: sum(t * t for t in z)),
    "quad_form": (lambda e: sg.quad_form(e, P), lambda z: sum((ROOT @ z) ** 2)),
    "sparse quad_form": (
        lambda e: -sg.quad_form(e, -sparse.csr_array(P)),
        lambda z: sum((ROOT @ z) ** 2),
    ),
    "log_sum_exp": (sg.log_sum_exp, lambda z: math.log(sum(map(math.exp, z)))),
    "sum_largest": (lambda e: sg.sum_largest(e, 3), lambda z: sum(sorted(z)[-3:])),
    "part of the largest": (
        lambda e: sg.sum_largest(e, 1.25),
        lambda z: max(z) + 0.25 * sorted(z)[-2],
    ),
    "neg": (sg.neg, each(lambda t: max(-t, 0))),
    "min": (lambda e: -sg.min(e), lambda z: -min(z)),
    "minimum": (lambda e: -sg.minimum(e, 0.5), each(lambda t: -min(t, 0.5))),
    "sqrt": (lambda e: -sg.sqrt(e + 20), each(lambda t: -math.sqrt(t + 20))),
    "inv_pos": (lambda e: sg.inv_pos(e + 20), each(lambda t: 1 / (t + 20))),
    "entr": (lambda e: -sg.entr(e + 20), each(lambda t: (t + 20) * math.log(t + 20))),
    "quad_over_lin": (
        lambda e: sg.quad_over_lin(e[1:], e[0] + 20),
        lambda z: sum(z[1:] ** 2) / (z[0] + 20),
    ),
    "max of rows": (lambda e: sg.max(wide(e), axis=1), lambda z: [max(z[:3]), max(z[3:])]),
    "norms of columns": (lambda e: sg.norm(wide(e), 2, 0), lambda z: np.hypot(z[:3], z[3:])),
    "norm_inf of columns": (
        lambda e: sg.norm(wide(e), "inf", 0),
        lambda z: np.maximum(abs(z[:3]), abs(z[3:])),
    ),
    "log_sum_exp of columns": (
        lambda e: sg.log_sum_exp(wide(e), axis=0),
        lambda z: np.log(np.exp(z[:3]) + np.exp(z[3:])),
    ),
    "nuclear norm": (lambda e: sg.norm(wide(e), "nuc"), lambda z: norm(z.reshape(2, 3), "nuc")),
    "sigma_max": (lambda e: sg.sigma_max(wide(e).T), lambda z: norm(z.reshape(2, 3), 2)),
    "lambda_min": (
        lambda e: -sg.lambda_min(e[TRIANGLE] + np.eye(3)),
        lambda z: -1 - np.linalg.eigvalsh(z[TRIANGLE])[0],
    ),
    "long cumsum": (lambda e: sg.cumsum(abs(e)[CYCLE] + 1), lambda z: np.cumsum(abs(z)[CYCLE] + 1)),
    "joined": (lambda e: Concatenation([abs(e), e[0]]).expression(), lambda z: [*abs(z), z[0]]),
    "composition": (
        lambda e: sg.exp(sg.norm2(sg.pos(e) + 1) / 4) - sg.log(sg.minimum(e + 20, 19.5)),
        lambda z: math.exp(math.hypot(*(z.clip(0) + 1)) / 4) - np.log((z + 20).clip(None, 19.5)),
    ),
}  # fmt: skip


def points(rng, count):
    """Half are on a coarse grid, where kinks and ties are common."""
    return [np.zeros(N), *rng.normal(size=(count, N)), *rng.integers(-2, 3, (count, N)) / 2]


def linearise(expression, x, point, weights):
    evaluator = Evaluator(x, [expression])
    evaluator.x[:] = point
    evaluator.forward()
    evaluator.weights[:] = weights
    evaluator.backward()
    return evaluator.rows, evaluator.gradient


@pytest.mark.parametrize("name", ATOMS)
def test_value_and_subgradient(name):
    build, naive = ATOMS[name]
    rng = np.random.default_rng(0)
    x = sg.Variable(N)
    expression = build(x)
    for point in points(rng, 15):
        weights = rng.uniform(size=expression.size)
        rows, gradient = linearise(expression, x, point, weights)
        expected = np.reshape(naive(point), -1)
        assert rows == pytest.approx(expected, rel=1e-12, abs=1e-12)
        assert values_at([expression], point)[0] == pytest.approx(expected, rel=1e-12, abs=1e-12)
        for step in [*points(rng, 4), *(1e-4 * rng.normal(size=(8, N)))]:
            rise = weights @ (np.reshape(naive(point + step), -1) - expected)
            assert rise >= gradient @ step - 1e-10


@pytest.mark.parametrize("name", ATOMS)
@pytest.mark.parametrize("position", [0, 3, N - 1])
def test_a_nan_is_never_hidden(name, position):
    x = sg.Variable(N)
    point = np.arange(N, dtype=float)
    point[position] = np.nan
    assert np.isnan(linearise(ATOMS[name][0](x), x, point, 1.0)[0]).any()


def test_the_harness_covers_every_registered_atom():
    expressions = [build(sg.Variable(N)) for build, _ in ATOMS.values()]
    # Those of cones.py have no closed form, and tests of their own.
    registered = {kind for kind in compiled_atoms() if not kind.__module__.endswith(".cones")}
    assert {type(atom) for atom in atoms_of(expressions) if atom.kernel} == registered


def test_ties_go_to_the_first_largest_piece_and_the_sign_of_zero_is_zero():
    x = sg.Variable(3)
    assert linearise(sg.max(x), x, [1, 2, 2], 1)[1].tolist() == [0, 1, 0]
    assert linearise(sg.maximum(x[2], x[1]), x, [1, 2, 2], 1)[1].tolist() == [0, 0, 1]
    assert linearise(sg.norm_inf(x), x, [1, -2, 2], 1)[1].tolist() == [0, -1, 0]
    assert linearise(sg.norm1(x), x, [0, -2, 2], 1)[1].tolist() == [0, -1, 1]


def test_large_arguments_do_not_overflow():
    x = sg.Variable(2)
    assert linearise(sg.log_sum_exp(x), x, [1000, -1000], 1)[0] == pytest.approx([1000])
    assert linearise(sg.logistic(x), x, [1000, -1000], 1)[0] == pytest.approx([1000, 0])


def test_atoms_of_constants_are_constants():
    x = sg.Variable(1)
    assert values_at([x[0] * sg.norm2([3, 4]) - sg.max([1, 2])], np.ones(1))[0] == [3]
