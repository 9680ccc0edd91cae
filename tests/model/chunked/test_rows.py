"""Expressions over Dask arrays against the same expressions in memory."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator
from subgrad.model.chunked import arrays

ROWS, COLUMNS = 60, 3
_rng = np.random.default_rng(0)
IN_MEMORY = SimpleNamespace(
    X=_rng.standard_normal((ROWS, COLUMNS)),
    Z=_rng.integers(-3, 4, (ROWS, 2)),
    y=_rng.standard_normal(ROWS),
    signs=_rng.choice([-1, 1], ROWS),
    weights=_rng.uniform(0.5, 2, ROWS),
)
# No two arrays are chunked alike; one is split by columns too, and one has an empty chunk.
CHUNKS = {"X": ((25, 0, 34, 1), 2), "Z": (17, 2), "y": 13, "signs": ROWS, "weights": 7}
CHUNKED = SimpleNamespace(
    **{name: da.from_array(data, CHUNKS[name]) for name, data in vars(IN_MEMORY).items()}
)


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def residual(d, x):
    return d.X @ x[:3] + x[3] - d.y


FORMS = {
    "norm1": lambda d, x: sg.norm1(residual(d, x)),
    "norm2": lambda d, x: sg.norm2(residual(d, x)),
    "norm_inf": lambda d, x: sg.norm_inf(residual(d, x)),
    "sum_squares": lambda d, x: sg.sum_squares(residual(d, x)),
    "log_sum_exp": lambda d, x: sg.log_sum_exp(300 * residual(d, x)),
    "max": lambda d, x: sg.max(abs(residual(d, x)) + sg.exp(d.Z @ x[1:3])),
    "hinge": lambda d, x: sg.mean(sg.pos(1 - d.signs * (d.X @ x[:3] + x[3]))),
    "pinball": lambda d, x: sg.sum(sg.pinball(q=0.3, e=d.y - sg.affine(d.X, x[:3])) * d.weights),
    "huber": lambda d, x: d.weights @ sg.huber(residual(d, x), M=0.7),
    "logistic": lambda d, x: sg.logistic(-residual(d, x) / d.weights) @ d.weights,
    "power": lambda d, x: sg.sum(sg.power(residual(d, x), 1.5) / 2 + residual(d, x) ** 4),
    "concave": lambda d, x: -sg.sum(sg.log(50 + residual(d, x))),
    "concave rows": lambda d, x: sg.sum(-d.weights * sg.log(50 + residual(d, x))),
    "maximum": lambda d, x: sg.sum(sg.maximum(x[0], r := residual(d, x), -2 * r, d.y, 0.1)),
    "no matrix": lambda d, x: sg.norm1(d.y - x[0]) + sg.sum(sg.maximum(x[1], d.y)),
    "scalar times vector": lambda d, x: sg.norm1(d.weights * x[0] + x[1] / d.weights + x[3:]),
    "NumPy vectors": lambda d, x: sg.norm1(IN_MEMORY.y - IN_MEMORY.weights * (d.X @ x[:3])),
    "transposed": lambda d, x: sg.norm1((2 * x[1:] - 1) @ d.X.T),
    "affine": lambda d, x: sg.square(sg.mean(residual(d, x))),
    "small Dask data": lambda d, x: sg.norm1(x[:3] - d.X.mean(axis=0)) + d.X[0] @ x[1:] + d.y[0],
    "filtered": lambda d, x: sg.mean(abs(d.X[d.y > 0] @ x[:3] - d.y[d.y > 0])),
    "nested": lambda d, x: sg.maximum(sg.norm1(residual(d, x)), sg.sum_squares(x)) + abs(x[0]),
}


def linearised(expression, x, point):
    evaluator = Evaluator(x, [expression])
    evaluator.x[:] = point
    evaluator.forward()
    evaluator.weights[:] = 1.0
    evaluator.backward()
    return np.concatenate([evaluator.rows, evaluator.gradient])


def assert_alike(form, chunked, x):
    ours, twin = form(chunked, x), form(IN_MEMORY, x)
    assert ours.curvature is twin.curvature
    for point in np.random.default_rng(1).standard_normal((2, x.size)):
        np.testing.assert_allclose(linearised(ours, x, point), linearised(twin, x, point), 1e-11)


@pytest.mark.parametrize("name", FORMS)
def test_value_and_subgradient_match_the_model_in_memory(name):
    assert_alike(FORMS[name], CHUNKED, sg.Variable(4))


def test_sparse_chunks():
    X = da.from_array(IN_MEMORY.X, (25, 3)).map_blocks(sparse.csr_matrix)
    assert_alike(FORMS["norm1"], SimpleNamespace(X=X, y=CHUNKED.y), sg.Variable(4))


@pytest.mark.parametrize(("free_bytes", "is_read_again"), [(0, True), (10**9, False)])
def test_data_is_kept_only_if_it_fits(monkeypatch, free_bytes, is_read_again):
    reads = []
    X = da.from_array(IN_MEMORY.X, (30, 3)).map_blocks(lambda chunk: reads.append(1) or chunk)
    monkeypatch.setattr(arrays, "available_bytes", lambda: free_bytes)
    x = sg.Variable(3)
    loss = sg.norm1(X @ x)
    reads.clear()
    assert linearised(loss, x, 1.0)[0] == pytest.approx(np.abs(IN_MEMORY.X.sum(axis=1)).sum())
    assert bool(reads) == is_read_again


@pytest.mark.parametrize("method", ["sg", "single_dsg", "multi_dsg", "pds"])
def test_the_papers_methods_take_the_same_steps(method):
    x = sg.Variable(4)
    ours, twin = (
        sg.Problem(sg.norm1(residual(d, x)), [x[0] >= 1]).solve(method, max_iter=15)
        for d in (CHUNKED, IN_MEMORY)
    )
    np.testing.assert_allclose(ours.last, twin.last, rtol=1e-9)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda d, x: d.X @ x[:3] + x[3] >= d.y,
        lambda d, x: d.y <= d.X @ x[:3] + x[3],
        lambda d, x: x[3] >= abs(d.X @ x[:3] - d.y),
        lambda d, x: x[3] >= d.y,
    ],
)
def test_row_constraints_become_one_with_the_summed_multiplier(constraint):
    x = sg.Variable(4)
    ours, twin = (
        sg.Problem(x[3] + sg.sum_squares(x[:3]), constraint(d, x)).solve(tol=1e-8)
        for d in (CHUNKED, IN_MEMORY)
    )
    assert (ours.status, ours.method) == ("optimal", "bundle")
    assert ours.fun == pytest.approx(twin.fun, rel=1e-6)
    assert ours.dual(0) == pytest.approx(twin.dual(0).sum(), rel=1e-4)


def test_a_reduction_is_not_sent_to_the_executor():
    x = sg.Variable(4)
    problem = sg.Problem(sg.norm1(residual(CHUNKED, x)))
    closed = ThreadPoolExecutor()
    closed.shutdown()
    assert problem.solve("pds", max_iter=3, executor=closed).nit == 3


def with_nan(data, row):
    spoiled = data.copy()
    spoiled[row] = np.nan
    return da.from_array(spoiled, 25)


MISTAKES = {
    "starts at row 25 contains NaN": lambda d, x: sg.norm1(with_nan(IN_MEMORY.X, 30) @ x[:3]),
    "vector that starts": lambda d, x: sg.norm1(d.X @ x[:3] - with_nan(IN_MEMORY.y, 3)),
    "real numbers": lambda d, x: d.X.astype(complex) @ x[:3],
    "cannot multiply a matrix": lambda d, x: d.X @ x,
    "only a vector.*one column at a time": lambda d, x: d.X @ sg.Variable((3, 2)),
    "only an affine": lambda d, x: d.X @ abs(x[:3]),
    "do not match": lambda d, x: d.X @ x[:3] - d.y[1:],
    r"\(60, 1\) do not match": lambda d, x: d.X @ x[:3] - d.y[:, None],
    "both signs": lambda d, x: d.signs * abs(residual(d, x)),
    "minus a convex one": lambda d, x: abs(residual(d, x)) - residual(d, x) ** 2,
    "norm1 needs an affine": lambda d, x: sg.norm1(sg.pos(residual(d, x)) - 1),
    "concave argument": lambda d, x: sg.max(-abs(residual(d, x))),
    "quantile q": lambda d, x: sg.pinball(residual(d, x), 2),
    "not a convex constraint": lambda d, x: abs(residual(d, x)) >= 1,
    "two expressions": lambda d, x: x[0] * residual(d, x),
    "product or quotient": lambda d, x: residual(d, x) * residual(d, x),
    "divided by zero": lambda d, x: residual(d, x) / (d.signs + 1),
    "after the reduction": lambda d, x: residual(d, x) + sg.norm2(x),
    "cannot join": lambda d, x: IN_MEMORY.X @ x[:3] + residual(d, x),
    "multiply the data first": lambda d, x: np.eye(ROWS) @ residual(d, x),
    "needs a vector": lambda d, x: residual(d, x) @ 2.0,
    "index the array": lambda d, x: residual(d, x)[:5],
    "norm_inf of the difference": lambda d, x: d.X @ x[:3] == d.y,
    "one more variable": lambda d, x: sg.sum_largest(residual(d, x), 3),
    "stay on its workers": lambda d, x: sg.oracle(print, residual(d, x)),
    "must be a scalar": lambda d, x: sg.Problem(abs(residual(d, x))),
    "method 'alm' cannot take": lambda d, x: sg.Problem(sg.norm1(residual(d, x))).solve("alm"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises(sg.ModelError, match=message):
        MISTAKES[message](CHUNKED, sg.Variable(4))


def test_a_model_in_memory_does_not_import_dask():
    script = (
        "import sys, subgrad as sg; x = sg.Variable(2); sg.norm1([[1, 2]] @ x - 1) <= 1;"
        "sys.exit('dask' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("atom", [sg.norm1, sg.norm2, sg.max, sg.log_sum_exp, sg.mean])
def test_a_large_chunk_is_taken_in_slabs_to_the_same_answer(atom, monkeypatch):
    monkeypatch.setattr("subgrad.model.chunked.steps._SLAB_ENTRIES", 1)
    X, x = np.random.default_rng(0).normal(size=(1300, 3)), sg.Variable(3)
    ours, twin = (linearised(atom(M @ x - 1), x, [1, 2, 3]) for M in (da.from_array(X), X))
    np.testing.assert_allclose(ours, twin, 1e-11)
