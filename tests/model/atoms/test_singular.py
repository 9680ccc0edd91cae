import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.methods.conic.terms.singular import SingularValueCone


@pytest.mark.parametrize("shape", [(32, 32), (5, 40), (40, 5)])
def test_denoising_with_the_nuclear_norm_shrinks_the_singular_values(shape):
    noisy, X = np.random.default_rng(0).normal(size=shape), sg.Variable(shape)
    result = sg.Problem(sg.sum_squares(X - noisy) / 2 + 6 * sg.norm(X, "nuc")).solve(tol=1e-8)
    left, values, right = np.linalg.svd(noisy, full_matrices=False)
    assert (result.status, result.method) == ("optimal", "alm") and result.nit < 60
    assert result.value(X) == pytest.approx((left * np.maximum(values - 6, 0)) @ right, abs=1e-4)


@pytest.mark.parametrize("method", ["alm", "clarabel", "interior_point"])
def test_a_bound_on_sigma_max_clips_the_singular_values(method):
    noisy, X = np.random.default_rng(0).normal(size=(6, 4)), sg.Variable((6, 4))
    bound = sg.sigma_max(X) <= 1.5
    result = sg.Problem(sg.sum_squares(X - noisy), [bound]).solve(method)
    excess = np.maximum(np.linalg.svd(noisy, compute_uv=False) - 1.5, 0)
    assert result.status == "optimal" and result.fun == pytest.approx(excess @ excess, rel=1e-5)
    assert result.dual(bound) == pytest.approx(2 * excess.sum(), rel=1e-3)


@pytest.mark.parametrize("method", ["alm", "clarabel", "interior_point"])
def test_infeasible_and_unbounded(method):
    X = sg.Variable((3, 3))
    nuclear = sg.norm(X, "nuc")
    assert sg.Problem(0, [nuclear <= 2, sg.trace(X) == 3]).solve(method).status == "infeasible"
    assert sg.Problem(nuclear - 1.1 * sg.trace(X)).solve(method).status == "unbounded"
    assert sg.Problem(nuclear - 0.9 * sg.trace(X)).solve(method).status == "optimal"


@pytest.mark.parametrize("head", [-30.0, -2.0, 2.0, 30.0])
@pytest.mark.parametrize("shape", [(3, 3), (2, 5), (5, 2)])
@pytest.mark.parametrize("is_nuclear", [True, False])
def test_the_jacobian_of_the_projection_matches_differences(is_nuclear, shape, head):
    cone, rng = SingularValueCone(shape, is_nuclear), np.random.default_rng(0)
    v, sigma = np.append(head, rng.normal(size=shape)), np.full(cone.size, 0.7)
    steps = 1e-6 * np.eye(cone.size)
    expected = np.array(
        [cone.dual_prox(v + h, sigma) - cone.dual_prox(v - h, sigma) for h in steps]
    )
    cone.dual_prox(v, sigma)
    assert cone.gram(sparse.eye_array(cone.size).tocsr()) == pytest.approx(
        expected / 2e-6, abs=1e-6
    )
    assert cone.apply(v) == pytest.approx(v @ expected / 2e-6, abs=1e-5)
