import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.model.spectral.lanczos import Lanczos
from tests.semidefinite import diagonal_units, random_graph_laplacian, symmetric

FORMS = {
    "list": list,
    "array": np.array,
    "sparse list": lambda B: [sparse.csc_matrix(each) for each in B],
    "mixed": lambda B: [B[0].tolist(), *map(sparse.dok_array, B[1:])],
    "flattened": lambda B: sparse.csr_array(B.reshape(len(B), -1)),
    "sparse stack": sparse.coo_array,
}


def atom_of(expression):
    return expression.blocks[0].source


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_the_matrices_gives_the_eigenvalue_and_its_gradient(form):
    rng = np.random.default_rng(0)
    C, B, z = symmetric(rng, 6), symmetric(rng, 6, 3), rng.normal(size=3)
    atom = atom_of(sg.lambda_max(C, form(B), sg.Variable(3)))
    values, vectors = np.linalg.eigh(C + np.tensordot(z, B, 1))
    value, gradient, *_ = atom.function()(z)
    assert value == pytest.approx(values[-1], rel=1e-13)
    assert atom.value(z) == pytest.approx(values[-1], rel=1e-13)
    np.testing.assert_allclose(gradient, B @ vectors[:, -1] @ vectors[:, -1], atol=1e-12)


def test_a_scalar_argument_takes_one_matrix():
    atom = atom_of(sg.lambda_max(np.diag([1, 5]), np.diag([2, 0]), sg.Variable(2)[1]))
    assert atom.value(np.array([3.0])) == pytest.approx(7)


def test_asymmetry_by_rounding_is_accepted():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 9)))[0]
    atom = atom_of(sg.lambda_max(Q * np.arange(9) @ Q.T, [np.eye(9)], sg.Variable(1)))
    assert atom.value(np.ones(1)) == pytest.approx(9)


EYE, UPPER = np.eye(2), np.array([[1.0, 2.0], [0.0, 1.0]])


@pytest.mark.parametrize(
    ("C", "B", "message"),
    [
        (UPPER, [EYE, EYE], r"C is not symmetric: its entries \[0, 1\] and \[1, 0\]"),
        (EYE, [1e9 * EYE, sparse.csr_array(1e-9 * UPPER)], r"B\[1\] is not symmetric"),
        (EYE, sparse.csr_array([UPPER.ravel(), EYE.ravel()]), r"B\[0\] is not symmetric"),
        (np.ones((2, 3)), [EYE, EYE], "square"),
        (np.zeros((0, 0)), [EYE, EYE], "square"),
        (0.0, [EYE, EYE], "square"),
        (EYE, [EYE], "1 matrices in B for an expression of length 2"),
        (EYE, [EYE, np.eye(3)], r"B\[1\] has shape \(3, 3\)"),
        (EYE, sparse.eye_array(2), r"must have shape \(2, 4\)"),
        (EYE, EYE, "list of 2 matrices"),
        (EYE, None, "list of 2 matrices"),
        (EYE * np.nan, [EYE, EYE], "C contains NaN"),
        (EYE, [EYE, sparse.diags_array([1, np.inf])], r"B\[1\] contains inf at index \[1, 1\]"),
        (EYE, [EYE, 1j * sparse.eye_array(2)], "real numbers"),
    ],
)
def test_bad_matrices_are_named(C, B, message):
    with pytest.raises(sg.ModelError, match=message):
        sg.lambda_max(C, B, sg.Variable(2))


def test_the_argument_must_be_affine():
    with pytest.raises(sg.ModelError, match="affine"):
        sg.lambda_max(EYE, [EYE, EYE], sg.abs(sg.Variable(2)))


def test_warm_starts_follow_the_top_eigenvalue_across_a_crossing():
    n = 400
    atom = atom_of(sg.lambda_max(sparse.csr_array((n, n)), diagonal_units(n), sg.Variable(n)))
    function, z = atom.function(), np.linspace(-1, 0, n)
    for leader in (n - 1, 0, 7):
        z[leader] = z.max() + 1e-6
        value, gradient, *_ = function(z)
        assert value == pytest.approx(z[leader], abs=1e-10)
        assert gradient[leader] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(6))
def test_the_lanczos_bound_is_above_a_cluster_at_every_stage_and_closes(seed):
    rng = np.random.default_rng(seed)
    values = np.concatenate([-(10.0 ** -rng.uniform(2, 9, 20)), -rng.random(600)])
    run = Lanczos(sparse.diags_array(values, format="csr"), rng.normal(size=values.size))
    while run.steps < 4000:
        run.extend()
        assert run.value - 1e-13 <= values.max() <= run.upper_bound() + 1e-13
    assert run.upper_bound() - values.max() < 1e-9


@pytest.mark.parametrize("scale", [0.0, 1e-200, -3.0, 1e200])
def test_multiples_of_a_large_identity(scale):
    identity = sparse.eye_array(300)
    atom = atom_of(sg.lambda_max(0 * identity, [identity], sg.Variable(1)))
    z = np.array([scale])
    assert atom.value(z) == pytest.approx(scale, rel=1e-12, abs=1e-15 * (scale == 0))
    assert atom.function()(z)[1] == pytest.approx([1])


@pytest.mark.parametrize("order", [3, 300])
def test_nan_passes_through(order):
    atom = atom_of(sg.lambda_max(np.eye(order), [np.eye(order)], sg.Variable(1)))
    assert np.isnan(atom.value(np.array([np.nan])))
    assert np.isnan(atom.function()(np.array([np.nan]))[0])


@pytest.mark.parametrize("method", ["sg", "single_dsg", "multi_dsg", "pds"])
def test_a_large_sparse_block_stays_sparse(method):
    n = 5000
    x = sg.Variable(n)
    block = sg.lambda_max(random_graph_laplacian(n, 3 * n) / 4, -diagonal_units(n), x)
    problem = sg.Problem(sg.sum(x), [block <= 0])
    problem.solve(method, max_iter=1)
    tracemalloc.start()
    result = problem.solve(method, max_iter=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.nit == 3
    assert peak < 8 * n * n / 20


@pytest.mark.parametrize("method", ["sg", "single_dsg", "multi_dsg", "pds"])
def test_the_papers_methods_approach_a_known_optimum(method):
    # [[x0, 1], [1, x1]] is positive semidefinite where x0 * x1 >= 1.
    x = sg.Variable(2)
    block = sg.lambda_max([[0, -1], [-1, 0]], -diagonal_units(2), x)
    result = sg.Problem(x[0] + x[1], [block <= 0]).solve(method, max_iter=4000)
    assert result.fun == pytest.approx(2, abs=0.15)
    assert result.infeasibility < 0.1
