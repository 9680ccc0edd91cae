"""The compiled block algebra against NumPy, at orders on both sides of each threshold."""

import numpy as np
import pytest
from scipy.linalg import block_diag, eigh

import subgrad as sg
from subgrad.methods.conic.lowering.lowered import Lowered
from subgrad.methods.interior_point.hkm import kernels
from subgrad.methods.interior_point.hkm.blocks import Blocks
from subgrad.model.model import Model
from tests.semidefinite import symmetric

ORDERS = np.array([1, 2, 5, 7, 18, 19, 45])


def flat(matrices):
    return np.concatenate([each.ravel() for each in matrices])


def definite(rng, orders):
    return [root @ root.T + np.eye(len(root)) for root in (rng.normal(size=(n, n)) for n in orders)]


def test_inverses_and_products():
    rng = np.random.default_rng(0)
    S, M = definite(rng, ORDERS), [rng.normal(size=(n, n)) for n in ORDERS]
    factors = flat(S)
    assert kernels.factorise(ORDERS, factors)
    kernels.invert(ORDERS, factors, inverse := factors.copy())
    np.testing.assert_allclose(inverse, flat(map(np.linalg.inv, S)), atol=1e-12)
    for is_sparse in (False, True):
        out = np.empty(inverse.size)
        kernels.multiply(ORDERS, np.full(ORDERS.size, is_sparse), flat(M), flat(S), out)
        np.testing.assert_allclose(out, flat(map(np.matmul, M, S)), atol=1e-10)


@pytest.mark.parametrize("block", range(ORDERS.size))
def test_the_boundary_is_found_in_whichever_block_meets_it(block):
    rng = np.random.default_rng(block)
    S, change = definite(rng, ORDERS), [0.01 * symmetric(rng, n) for n in ORDERS]
    change[block] = symmetric(rng, ORDERS[block]) - 20 * np.eye(ORDERS[block])
    expected = eigh(-change[block], S[block], eigvals_only=True)[-1]
    factors = flat(S)
    assert kernels.factorise(ORDERS, factors)
    rate = kernels.boundary_rate(ORDERS, flat(S), factors, flat(change), 0.1, 1e-4)
    assert rate == pytest.approx(expected, rel=1e-2)
    assert kernels.factorise(ORDERS, flat(S) + 0.95 / rate * flat(change))
    assert not kernels.factorise(ORDERS, flat(S) + 1.05 / rate * flat(change))


def test_the_schur_complement_of_dense_sparse_and_rank_one_matrices():
    rng, orders, x = np.random.default_rng(0), [3, 30], sg.Variable(12)

    def coefficient(order, j):
        v = rng.normal(size=order) * (np.arange(order) % (1 + j // 4) == 0)
        sparse = np.triu(symmetric(rng, order) * (rng.random((order, order)) < 1 / order))
        return [symmetric(rng, order), -np.outer(v, v), sparse + sparse.T, np.diag(v)][j % 4]

    B = [np.array([coefficient(order, j) for j in range(12)]) for order in orders]
    row = rng.normal(size=12)
    rows = [row @ x <= 1, *(sg.lambda_max(-np.eye(len(b[0])), b, x) <= 0 for b in B)]
    form = Lowered(Model(sg.sum(x), rows)).form
    blocks = Blocks(form, form.matrix.to_csr(), np.arange(1))
    assert np.count_nonzero(blocks._by_variable[2]) >= 4  # recognised as of rank one
    W, Y = definite(rng, [1, *orders]), definite(rng, [1, *orders])
    blocks.add_schur_complement(flat(W), flat(Y), found := np.zeros((12, 12)))
    A = np.array([block_diag(row[j], B[0][j], B[1][j]) for j in range(12)])
    expected = np.einsum("iab,jab->ij", A, block_diag(*W) @ A @ block_diag(*Y))
    np.testing.assert_allclose(found, np.tril(expected), atol=1e-12 * np.abs(expected).max())
