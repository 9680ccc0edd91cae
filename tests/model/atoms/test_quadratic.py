import numpy as np
import pytest
from scipy import sparse

import subgrad as sg


def covariance(spread=1.0):
    """Of 20 days and 50 assets, so that it is singular."""
    rng = np.random.default_rng(0)
    return np.cov((rng.normal(size=(20, 50)) * spread ** rng.uniform(-1, 1, 50)).T)


@pytest.mark.parametrize("method", ["auto", "clarabel"])
@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
@pytest.mark.parametrize("spread", [1, 10])
def test_a_singular_covariance_in_single_precision_is_accepted(spread, kind, method):
    exact, w = covariance(spread), sg.Variable(50, lower=0)
    rounded = exact.astype(np.float32)
    assert np.linalg.eigvalsh(rounded.astype(float))[0] < -1e-9
    problems = (
        sg.Problem(sg.quad_form(w, P) - np.sqrt(exact.diagonal()) @ w, [sg.sum(w) == 1])
        for P in (kind(rounded), exact)
    )
    result, twin = (problem.solve(method) for problem in problems)
    assert result.status == "optimal" and result.fun == pytest.approx(twin.fun, rel=1e-5)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_more_than_rounding_is_refused(kind):
    hidden = np.array([[1e6, 0, 0], [0, 1, 1.01], [0, 1.01, 1]])
    for P in (covariance() - 1e-3 * np.eye(50), hidden):
        with pytest.raises(sg.ModelError, match="indefinite"):
            sg.quad_form(sg.Variable(len(P)), kind(P))


def test_a_constant_vector_gives_a_form_that_is_affine_in_the_matrix():
    S = sg.Variable((2, 2), symmetric=True, upper=[[1, 2], [2, 3]])
    assert sg.Problem(sg.Maximize(sg.quad_form([1, 2], S))).solve().fun == pytest.approx(21)
