import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator
from subgrad.model.graph import values_at

SPARSE_TYPES = [
    getattr(sparse, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "lil", "dok", "bsr")
    for kind in ("array", "matrix")
]


def random_step(rng, e, value):
    """One random affine operation, on an expression and on its value as a dense (J | c) matrix."""
    k = e.size
    M, v = rng.normal(size=(rng.choice([1, 3, 70]), k)), rng.normal(size=k)
    picked = rng.integers(-k, k, size=rng.integers(1, 80))
    shift = np.zeros_like(value)
    shift[:, -1] = v
    operations = [
        lambda: (M @ e, M @ value),
        lambda: (e @ M.T, M @ value),
        lambda: (SPARSE_TYPES[rng.integers(12)](M * (M > 0)) @ e, (M * (M > 0)) @ value),
        lambda: (sg.affine(aslinearoperator(M), e), M @ value),
        lambda: (v * e, v[:, None] * value),
        lambda: (e / v, value / v[:, None]),
        lambda: (v - 2 * e, shift - 2 * value),
        lambda: (e[picked], value[picked]),
        lambda: (e[k // 3 :], value[k // 3 :]),
        lambda: (e[::-2], value[::-2]),
        lambda: (e[v >= v[0]], value[v >= v[0]]),
        lambda: (e - e[-1], value - value[-1]),
        lambda: (e + v * (e @ v), value + np.outer(v, v @ value)),
        lambda: (e + e[::-1], value + value[::-1]),
    ]
    return operations[rng.integers(len(operations))]()


@pytest.mark.parametrize("seed", range(60))
def test_affine_algebra_matches_dense_matrices(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 4, 90])
    e = x = sg.Variable(n)
    value = np.eye(n, n + 1)
    for _ in range(6):
        e, value = random_step(rng, e, value)
    point, weights = rng.normal(size=n), rng.normal(size=e.size) * (rng.random(e.size) < seed / 50)
    evaluator = Evaluator(x, [e])
    evaluator.x[:], evaluator.weights[:] = point, weights
    evaluator.forward()
    evaluator.backward()
    close = {"rel": 1e-10, "abs": 1e-10 * (1 + np.abs(value).max())}
    assert evaluator.rows == pytest.approx(value @ np.append(point, 1), **close)
    assert values_at([e], point)[0] == pytest.approx(evaluator.rows, **close)
    assert evaluator.gradient == pytest.approx(weights @ value[:, :-1], **close)


def test_the_slack_form_keeps_its_blocks_apart():
    x = sg.Variable(120)
    dense, identity = (np.ones((100, 20)) @ x[:20] - x[20:]).blocks
    assert (dense.matrix.shape, identity.matrix) == ((100, 20), None)


def test_a_recurrence_does_not_grow_and_deep_nesting_does_not_overflow():
    x = sg.Variable(3)
    state, peak = x, x[0]
    for step in range(1500):
        state, peak = state + 1e-3 * np.eye(3) @ state, sg.maximum(peak, step)
    assert len(state.blocks) == 2
    assert sg.Problem(peak).solve("pds", max_iter=0).fun == 1499


def test_a_buffer_reused_while_building_does_not_change_the_model():
    x, row = sg.Variable(2), np.ones(2)
    first = row @ x
    row[:] = 5
    assert values_at([first], np.ones(2))[0] == [2]


def test_empty_constraints_are_allowed():
    x = sg.Variable(2)
    empty = np.zeros((0, 2)) @ x == np.zeros(0)
    result = sg.Problem(sg.norm1(x), [empty, abs(x[2:]) <= 1]).solve("pds")
    assert (result.status, result.dual(empty).shape) == ("optimal", (0,))


X, Y = sg.Variable(3), sg.Variable(3)
ONE_WAY = LinearOperator((3, 3), matvec=lambda v: v, dtype=float)
MISMATCHED = LinearOperator((3, 3), matvec=np.cumsum, rmatvec=np.cumsum, dtype=float)
BAD_MODELS = [
    (lambda: np.ones((2, 4)) @ X, r"\(2, 4\).*\(3,\)"),
    (lambda: X + np.ones(4), r"\(3,\) and \(4,\)"),
    (lambda: X - np.ones((3, 1, 1)), "two dimensions"),
    (lambda: X + np.array([1, np.nan, 2]), r"NaN at index \[1\]"),
    (lambda: np.array([[1, np.inf, 2]]) @ X, r"inf at index \[0, 1\]"),
    (lambda: sparse.csr_array([[0, 0, np.nan]]) @ X, r"NaN at index \[0, 2\]"),
    (lambda: 1j * X, "real numbers"),
    (lambda: X + "1", "real numbers"),
    (lambda: X / 0, "zero"),
    (lambda: X * X, "not convex"),
    (lambda: X**3, "even exponents"),
    (lambda: sg.power(X, 0.5), "p >= 1"),
    (lambda: sg.pinball(X, 2), "quantile"),
    (lambda: sg.huber(X, -1), "M > 0"),
    (lambda: sg.sum_largest(X, 4), "k <= 3"),
    (lambda: sg.norm2(X) - sg.norm1(X), "not convex"),
    (lambda: abs(X) @ [1, -1, 1], "both signs"),
    (lambda: sg.norm2(X) >= 1, "not a convex constraint"),
    (lambda: sg.norm2(X) == 1, "must be affine"),
    (lambda: sg.norm1(abs(X) - 1), "norm1 needs an affine"),
    (lambda: sg.max(sg.log(X)), "concave"),
    (lambda: sg.max([X[0], X[1]]), "maximum"),
    (lambda: sg.quad_form(X, np.diag([1, -1, 1])), "indefinite"),
    (lambda: sg.quad_form(X, np.diag([1e8, -1e-3, 1])), "indefinite"),
    (lambda: sg.quad_form(X, sparse.csr_array(1 - np.eye(3))), "indefinite"),
    (lambda: sg.quad_form(X, np.tri(3)), "symmetric"),
    (lambda: sg.affine(ONE_WAY, X), "needs rmatvec"),
    (lambda: sg.affine(MISMATCHED, X), "not the transpose"),
    (lambda: 0 <= X <= 1, "chained"),
    (lambda: X < 1, "<="),
    (lambda: sg.Variable(2, lower=[0, 2], upper=1), "lower > upper at index 1"),
    (lambda: sg.Variable(2, lower=np.nan), "NaN"),
    (lambda: sg.Variable(2, upper=[1, 2, 3]), r"\(3,\)"),
    (lambda: sg.Variable(0), "at least 1"),
    (lambda: sg.Problem(sg.norm1(X), [Y <= 1]).variable, "problem.variables"),
    (lambda: sg.Problem(X), "scalar"),
    (lambda: sg.Problem(-sg.norm1(X)), "concave"),
    (lambda: sg.Problem(X[0], [True]), "constraint 0"),
    (lambda: sg.Problem(1.0), "no Variable"),
    (lambda: sg.oracle(X, abs), "function first"),
]


@pytest.mark.parametrize(("build", "cause"), BAD_MODELS, ids=[cause for _, cause in BAD_MODELS])
def test_a_bad_model_names_its_cause(build, cause):
    with pytest.raises(sg.ModelError, match=cause):
        build()


def test_a_variable_too_large_for_memory_is_refused_with_an_estimate():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        sg.Variable(10**13)


def test_numpy_multiplies_an_expression_or_refuses_it():
    x, matrix = sg.Variable(2), np.array([[1.0, 2.0], [3.0, 4.0]])
    result = sg.Problem(sg.norm1(x)).solve("pds", x0=[1, 1], max_iter=0)
    np.testing.assert_array_equal(result.value(np.dot(matrix, x)), [3, 7])
    np.testing.assert_array_equal(result.value(np.dot(x, matrix)), [4, 6])
    with pytest.raises(sg.ModelError, match=r"numpy\.norm cannot take an expression"):
        np.linalg.norm(x)
