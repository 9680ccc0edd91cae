"""Models of many shapes, on which the rule of `auto` is measured."""

from functools import partial

import numpy as np
from scipy import sparse

import subgrad as sg
from tests.methods.conic.sparse_models import FAMILIES, sparse_model


def _data(rows, columns, per_row=None):
    rng = np.random.default_rng(rows + columns)
    if per_row is None:
        D = rng.normal(size=(rows, columns))
    else:
        D = sparse.random_array((rows, columns), density=per_row / columns, rng=rng, format="csr")
    truth = rng.normal(size=columns) * (rng.random(columns) < 0.3)
    return rng, D, D @ truth + 0.3 * rng.standard_t(3, rows), sg.Variable(columns)


def lad(*shape):
    _, D, w, x = _data(*shape)
    return sg.Problem(sg.norm1(D @ x - w))


def lasso(*shape):
    _, D, w, x = _data(*shape)
    return sg.Problem(sg.sum_squares(D @ x - w) + 0.1 * np.abs(w @ D).max() * sg.norm1(x))


def svm(*shape):
    _, D, w, x = _data(*shape)
    return sg.Problem(sg.sum(sg.pos(1 - np.sign(w) * (D @ x))) + sg.sum_squares(x))


def logistic(*shape):
    _, D, w, x = _data(*shape)
    return sg.Problem(sg.sum(sg.logistic(-np.sign(w) * (D @ x))) + sg.norm1(x))


def minimax(*shape):
    _, D, w, x = _data(*shape)
    return sg.Problem(sg.norm_inf(D @ x - w))


def basis_pursuit(*shape):
    _, D, w, x = _data(*shape)
    return sg.Problem(sg.norm1(x), [sg.norm2(D @ x - w) <= 0.1 * np.linalg.norm(w)])


def packing(*shape):
    rng, D, _, x = _data(*shape)
    return sg.Problem(
        -rng.random(x.size) @ x, [abs(D) @ x <= 1 + rng.random(shape[0]), x >= 0, x <= 1]
    )


def lad_as_a_linear_program(rows, columns):
    _, D, w, _ = _data(rows, columns)
    z = sg.Variable(columns + rows)
    residuals = D @ z[:columns] - w
    return sg.Problem(sg.sum(z[columns:]), [residuals <= z[columns:], -residuals <= z[columns:]])


def portfolio(assets, factors):
    rng, F, _, _ = _data(factors, assets)
    w = sg.Variable(assets, 0)
    risk = sg.sum_squares(F @ w) + rng.random(assets) @ sg.square(w)
    return sg.Problem(risk - rng.normal(size=assets) @ w, [sg.sum(w) == 1])


def transport(sources, sinks):
    rng, flow = np.random.default_rng(0), sg.Variable(sources * sinks, 0)
    sent = sparse.kron(sparse.eye_array(sources), np.ones((1, sinks)), format="csr")
    received = sparse.kron(np.ones((1, sources)), sparse.eye_array(sinks), format="csr")
    rows = [sent @ flow <= 1.2 * sinks / sources, received @ flow >= rng.uniform(0.5, 1.5, sinks)]
    return sg.Problem(rng.random(flow.size) @ flow, rows)


def random_flow(nodes, arcs):
    rng, same = np.random.default_rng(0), sparse.eye_array(nodes, format="csr")
    incidence = (same[rng.integers(nodes, size=arcs)] - same[rng.integers(nodes, size=arcs)]).T
    flow = sg.Variable(arcs, 0, 1)
    return sg.Problem(rng.random(arcs) @ flow, [incidence @ flow == incidence @ rng.random(arcs)])


def fixed_effects(rows, groups):
    rng, D, w, _ = _data(rows, 5)
    dummies = sparse.eye_array(groups, format="csr")[rng.integers(groups, size=rows)]
    design = sparse.hstack([sparse.csr_array(D), dummies], format="csr")
    return sg.Problem(sg.sum(sg.pinball(design @ sg.Variable(5 + groups) - w, 0.7)))


_SHAPES = {
    lad: [(60, 5), (2000, 30), (1200, 400), (5000, 500, 5), (6000, 2000, 4)],
    lasso: [(200, 1500), (3000, 1000, 10), (1000, 8000, 30)],
    svm: [(3000, 50), (5000, 1000, 8), (1000, 13000, 40), (4000, 6000, 10)],
    logistic: [(2000, 40), (3000, 1000, 8)],
    minimax: [(3000, 30), (3000, 500, 5)],
    basis_pursuit: [(150, 600), (500, 3000, 15)],
    packing: [
        (30, 20), (300, 200), (100, 2000), (200, 150, 4), (500, 400, 4), (2000, 1500, 5),
        (500, 5000, 50),
    ],
    lad_as_a_linear_program: [(200, 10), (3000, 20)],
    portfolio: [(500, 20), (5000, 40)],
    transport: [(10, 20), (60, 150)],
    random_flow: [(300, 2000), (2000, 10000)],
    fixed_effects: [(10000, 100), (10000, 1000)],
}  # fmt: skip
MODELS = {
    f"{build.__name__.replace('_', ' ')} {' × '.join(map(str, shape[:2]))}"
    + (f", {shape[2]} a row" if shape[2:] else ""): partial(build, *shape)
    for build, shapes in _SHAPES.items()
    for shape in shapes
} | {
    f"{family.__name__.replace('_', ' ')} {size}": partial(sparse_model, family, size, 0)
    for family in FAMILIES
    for size in (150, 3000)
}
