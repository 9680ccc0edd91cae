"""Every atom that CVXPY exports, through `solve`, against Clarabel."""

import inspect
import re
from functools import cache
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from subgrad.interfaces.cvxpy import solve
from tests.interfaces.cvxpy_twins import assert_agree, by_clarabel, squares

pytestmark = pytest.mark.filterwarnings("ignore::cvxpy.CvxpyDeprecationWarning")

A = np.random.default_rng(1).normal(size=(6, 6))
CENTRE = np.array([1.9, 0.4, -0.3, 1.1, 0.2, 1.4])
Z = A[:2, :2] + 1j * A[2:4, :2]


def wide(x):
    return cp.reshape(x, (2, 3), order="F")


def deep(x):
    return cp.reshape(cp.hstack([x, A @ x]), (2, 3, 2), order="C")


def symmetric(x, order=3):
    return x[np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])[:order, :order]]


def square(x):
    return cp.reshape(cp.hstack([x, A @ x, x[:4] * 2]), (4, 4), order="C")


def perspective(x, function):
    y, s = cp.Variable(5), cp.Variable(nonneg=True)
    tied = cp.transforms.indicator([y == x[:5], s == x[5]])
    return cp.perspective(function(y), s) + tied


def support(x):
    y = cp.Variable(6)
    return cp.suppfunc(y, [cp.norm(y) <= 1, y >= -0.2, cp.exp(y[0]) <= 1.2])(x)


AFFINE = [
    lambda x: cp.AddExpression([wide(x), wide(A @ x)]) / A[:2, :3] - x[0] + x[:3],
    lambda x: cp.matmul(A[:4, :2], wide(x)) @ sparse.csc_array(A[:3, :2]),
    lambda x: cp.MulExpression(A[0, :2], wide(x)) + wide(x).T @ A[1, :2] + x @ A[:, :3],
    lambda x: A[:4, :3] @ deep(x) @ A[:2, :5],
    lambda x: A.reshape(2, 6, 3) @ deep(x) + A.reshape(2, 6, 3) @ wide(x).T,
    lambda x: cp.multiply(sparse.csr_array(np.triu(A[:2, :3])), wide(x)),
    lambda x: cp.multiply(A[:3, :1], deep(x)),
    lambda x: x[0] * sparse.csc_array(np.triu(A[:2, :3])) + (x[1] + 1) * A[2:4, :3],
    lambda x: cp.vdot(A[:2, :3], wide(x)) + cp.scalar_product(x, A[0]),
    lambda x: cp.outer(x, A[0, :2]),
    lambda x: cp.bmat([[wide(x), A[:2, :1]], [A[:1, :3], x[:1, None]]]),
    lambda x: cp.broadcast_to(wide(x), (2, 2, 3)),
    lambda x: cp.conv(A[0, :3], x) + cp.convolve(A[1, :3], x),
    lambda x: cp.cumsum(wide(x), axis=1) + cp.cumsum(wide(x)),
    lambda x: cp.cumsum(deep(x), axis=1),
    lambda x: cp.cumsum(x[np.arange(80) % 6]) / 40,
    lambda x: cp.diag(x[:3], k=1) + cp.diag(cp.diag(square(x), k=-1), k=-1),
    lambda x: cp.diff(square(x), 2, axis=1),
    lambda x: cp.einsum("ijk,kl->lj", deep(x), A[:2, :4]),
    lambda x: cp.kron(A[:2, :3], wide(x)) + cp.kron(wide(x), A[:2, :3]),
    lambda x: cp.partial_trace(square(x), (2, 2), 1),
    lambda x: cp.partial_transpose(square(x), (2, 2), 0),
    lambda x: cp.promote(x[0], (2, 2)) + wide(x)[[0, 1], [2, 0]],
    lambda x: cp.deep_flatten([wide(x), x[CENTRE > 1], x[::-2], x[3:3]]),
    lambda x: cp.squeeze(deep(x)[:1, :, ::-1]),
    lambda x: cp.concatenate([deep(x), deep(x)[:, 1:]], axis=1),
    lambda x: cp.stack([wide(x), A[:2, :3]], axis=2),
    lambda x: cp.Sum(deep(x), axis=(0, 2)) + cp.sum(wide(x), axis=0) + cp.mean(wide(x).T, axis=1),
    lambda x: cp.trace(A[:4, :4] @ square(x)) + cp.Trace(square(x)),
    lambda x: cp.transpose(deep(x), (1, 2, 0)) + cp.permute_dims(deep(x), (1, 0, 2)),
    lambda x: cp.swapaxes(deep(x), 0, 1) + cp.moveaxis(deep(x), [0], [2]),
    lambda x: cp.vec(cp.upper_tri(square(x)), order="F"),
    lambda x: cp.vec_to_upper_tri(x),
    lambda x: cp.vstack([cp.vec(wide(x), order="C"), x, A[:2]]),
    lambda x: cp.psd_wrap(symmetric(x)) + cp.symmetric_wrap(symmetric(A @ x)),
    lambda x: cp.skew_symmetric_wrap(square(x) - square(x).T),
    lambda x: cp.real(Z @ wide(x)) + cp.imag(cp.conj(Z @ wide(x))),
    lambda x: cp.hermitian_wrap(symmetric(x)),
]  # fmt: skip
CURVED = [
    lambda x: cp.abs(x - 0.5),
    lambda x: cp.abs(Z @ wide(x)),
    lambda x: cp.cummax(wide(x), axis=1),
    lambda x: cp.cvar(A @ x, 0.6),
    lambda x: cp.dotsort(x, [0, 1, 3]),
    lambda x: cp.entr(x),
    lambda x: cp.exp(x),
    lambda x: cp.huber(A @ x, 0.7),
    lambda x: cp.inv_pos(x),
    lambda x: cp.kl_div(x[:3], x[3:]),
    lambda x: cp.log(x),
    lambda x: cp.log1p(cp.minimum(x, 1)),
    lambda x: cp.log_normcdf(x),
    lambda x: cp.loggamma(x[:2] + 1),
    lambda x: cp.logistic(A @ x),
    lambda x: cp.maximum(wide(x), x[:3] * 2, 0.5),
    lambda x: cp.maximum(0.3 * (x - 1), -0.7 * (x - 1)),
    lambda x: cp.minimum(x, A @ x),
    lambda x: cp.neg(x - 0.5) + cp.pos(A @ x),
    lambda x: cp.power(x - 0.5, 3),
    lambda x: cp.power(cp.abs(x) + 0.5, 1.5),
    lambda x: cp.power(x - 0.5, 4) + cp.power(x, 1) + cp.power(x, 0),
    lambda x: cp.PowerApprox(x[:3], 0.3),
    lambda x: cp.Power(x[:3], 0.3),
    lambda x: cp.power(x[:3], -2, approx=False),
    lambda x: cp.rel_entr(x[:3], x[3]),
    lambda x: cp.scalene(A @ x, 2, 0.5),
    lambda x: cp.sqrt(x),
    lambda x: cp.square(cp.pos(x - 0.5)),
    lambda x: cp.square(cp.pnorm(x, 3) + cp.abs(x[0])),
    lambda x: cp.xexp(cp.pos(x[:3])),
    lambda x: cp.geo_mean(x),
    lambda x: cp.GeoMeanApprox(x[:3], [1, 2, 4]),
    lambda x: cp.GeoMean(x[:5], [1, 2, 3, 0.5, 1]),
    lambda x: cp.geo_mean(wide(x), axis=1, approx=False),
    lambda x: cp.harmonic_mean(x),
    lambda x: cp.inv_prod(x[:3]),
    lambda x: cp.lambda_max(symmetric(x)),
    lambda x: cp.lambda_max(wide(x)[:, :2]),
    lambda x: cp.lambda_min(symmetric(x)),
    lambda x: cp.lambda_sum_largest(symmetric(x), 2),
    lambda x: cp.lambda_sum_smallest(symmetric(x), 2),
    lambda x: cp.log_det(symmetric(x)),
    lambda x: cp.log_sum_exp(A @ x),
    lambda x: cp.log_sum_exp(deep(x), axis=1, keepdims=True),
    lambda x: cp.matrix_frac(A[0, :3], symmetric(x)),
    lambda x: cp.MatrixFrac(x[3:5], symmetric(x, 2)),
    lambda x: cp.max(deep(x), axis=(0, 2)) + cp.max(x),
    lambda x: cp.min(wide(x), axis=1) + cp.min(x),
    lambda x: cp.mixed_norm(wide(x), 2, 1),
    lambda x: cp.norm(wide(x), 2, axis=0) + cp.norm2(x) + cp.norm(wide(x), "fro"),
    lambda x: cp.norm1(wide(x) - 1, axis=1) + cp.norm(wide(x), 1),
    lambda x: cp.norm_inf(wide(x) - 1, axis=0) + cp.norm_inf(x),
    lambda x: cp.normNuc(wide(x)),
    lambda x: perspective(x, cp.sum_squares),
    lambda x: perspective(x, lambda y: cp.lambda_max(y[np.array([[0, 1], [1, 2]])])),
    lambda x: cp.PnormApprox(x - 0.5, 3),
    lambda x: cp.Pnorm(x - 0.5, 1.7),
    lambda x: cp.pnorm(x, 0.5) / 6,
    lambda x: cp.quad_form(x, A.T @ A) / 4,
    lambda x: cp.QuadForm(x, -sparse.eye_array(6, format="csc")),
    lambda x: cp.quad_over_lin(wide(x) - 1, x[0]),
    lambda x: cp.quad_over_lin(wide(x) - 1, cp.sqrt(x[0]), axis=0),
    lambda x: cp.sigma_max(wide(x)),
    lambda x: cp.sum_largest(x, 2.5) + cp.sum_largest(x, 6),
    lambda x: cp.sum_largest(wide(x), 2, axis=1),
    lambda x: cp.sum_smallest(x, 2),
    lambda x: cp.sum_squares(wide(x) - 1, axis=1),
    lambda x: cp.tv(x) + cp.tv(square(x)[:3, :3]) / 4,
    lambda x: cp.tr_inv(symmetric(x, 2)),
    lambda x: cp.von_neumann_entr(cp.symmetric_wrap(symmetric(x, 2))),
    lambda x: cp.quantum_rel_entr(cp.symmetric_wrap(symmetric(x, 2)), np.eye(2), (2, 3)),
    lambda x: cp.quantum_cond_entr(cp.symmetric_wrap(symmetric(x, 2)), (2, 1), 0, (2, 3)),
    lambda x: cp.std(x) + cp.var(x),
    lambda x: cp.ptp(wide(x), axis=1),
    lambda x: support(x),
]
GEOMETRIC = [
    lambda x: cp.sum(cp.cumprod(x)),
    lambda x: cp.trace(cp.eye_minus_inv(wide(x)[:, :2] / 9)),
    lambda x: cp.trace(cp.resolvent(wide(x)[:, :2], 9)),
    lambda x: cp.sum(cp.gmatmul(A[:2], x)),
    lambda x: 1 / cp.one_minus_pos(x[0] / 5) + 1 / cp.diff_pos(4 * x[1], x[2]),
    lambda x: cp.pf_eigenvalue(wide(x)[:, :2]),
    lambda x: cp.prod(x[:2]) + cp.Prod(x[1:]),
]
QUASICONVEX = [
    lambda x: cp.ceil(x[0]),
    lambda x: -cp.floor(x[1]),
    lambda x: cp.condition_number(cp.psd_wrap(symmetric(x, 2))),
    lambda x: cp.dist_ratio(x, np.ones(6), np.zeros(6)),
    lambda x: cp.gen_lambda_max(symmetric(x, 2), symmetric(x[::-1], 2)),
    lambda x: cp.length(x - 1),
    lambda x: cp.sign(x[0]),
]


def source(atom):
    return inspect.getsource(atom).strip().removeprefix("lambda x: ")[:60].rstrip(",")


def test_every_exported_atom_has_a_case():
    exported = {
        name
        for name, item in vars(cp.atoms).items()
        if callable(item) and getattr(cp, name, None) is item
    }
    assert len(exported) > 100
    assert exported - set(re.findall(r"cp\.(\w+)\(", Path(__file__).read_text())) == set()


def convex_problem(atom, is_oracle):
    """Each entry has its own weight, so that a wrong order of entries shows."""
    x = cp.Variable(6)
    e = atom(x)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, e.shape) / np.sqrt(e.size)
    term = cp.sum(cp.multiply(weights, e))
    objective = (term if e.is_convex() else -term) + 2 * squares(x - CENTRE, is_oracle)
    return cp.Problem(cp.Minimize(objective), [cp.sum(x) == 5.5, x <= 1.7])


@cache
def reference(atom):
    return by_clarabel(convex_problem(atom, False))


@pytest.mark.parametrize("is_oracle", [False, True], ids=["alone", "beside an oracle"])
@pytest.mark.parametrize("atom", AFFINE + CURVED, ids=source)
def test_value_and_duals(atom, is_oracle):
    if cp.__version__ == "1.9.1" and re.search(r"quantum|geo_mean.*axis", source(atom)):
        pytest.skip("this CVXPY evaluates quantum entropies wrongly, and has no axis in geo_mean")
    problem = convex_problem(atom, is_oracle)
    solve(problem)
    assert_agree(problem, reference(atom), duals=5e-3)


@pytest.mark.parametrize("atom", GEOMETRIC, ids=source)
def test_geometric_programs(atom):
    def build():
        x = cp.Variable(6, pos=True)
        return cp.Problem(cp.Minimize(atom(x) + cp.sum(x**-1)), [cp.sum(x) <= 4])

    problem = build()
    solve(problem, gp=True)
    assert_agree(problem, by_clarabel(build(), gp=True))


@pytest.mark.parametrize("atom", QUASICONVEX, ids=source)
def test_quasiconvex_programs(atom):
    def build():
        x = cp.Variable(6)
        return cp.Problem(
            cp.Minimize(atom(x)), [x >= [1.2, 0.3, 0, 2, 0, 0], x <= [1.5, *[2.5] * 5]]
        )

    problem, search = build(), {"qcp": True, "eps": 1e-3}
    assert solve(problem, **search) == pytest.approx(by_clarabel(build(), **search).value, abs=2e-3)
