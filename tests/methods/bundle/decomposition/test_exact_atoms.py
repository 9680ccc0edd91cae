"""Oracles beside atoms that the master problem keeps exact."""

import numpy as np
import pytest

import subgrad as sg
from tests.methods.bundle.decomposition import problems
from tests.methods.bundle.decomposition.problems import squares
from tests.methods.bundle.well_posed import WellPosed

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_matches(problem, twin, most_calls, **options):
    result, expected = problem.solve(**options), twin.solve(tol=1e-8)
    assert (result.status, result.method) == ("optimal", "bundle")
    assert result.fun == pytest.approx(expected.fun, rel=2e-6, abs=2e-6)
    assert result.lower_bound <= expected.fun + 1e-7 * (1 + abs(expected.fun))
    assert result.nfev <= most_calls
    return result, expected


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.trial) for s in (1, 2, 3))]
)
@pytest.mark.parametrize(
    ("name", "most_calls"),
    [("lasso", 30), ("sparse_logistic", 80), ("deblurring", 80), ("constrained_fit", 40)],
)
def test_mixed_models_cost_about_the_calls_of_their_oracle(name, most_calls, seed):
    assert_matches(*getattr(problems, name)(seed), most_calls)


def test_a_matrix_inequality_gives_its_dual_matrix():
    rng = np.random.default_rng(0)
    X, C = sg.Variable((12, 12), symmetric=True), rng.normal(size=(12, 12))
    rows, near = [X >> 0, sg.trace(X) == 1], sg.diag(X)[:4] - 0.3
    fits = sg.oracle(lambda z: (z @ z, 2 * z), near), sg.sum_squares(near)
    pair = [sg.Problem(9 * fit + sg.sum(sg.multiply(C, X)), rows) for fit in fits]
    result, expected = assert_matches(*pair, 40)
    np.testing.assert_allclose(result.dual(rows[0]), expected.dual(rows[0]), atol=2e-2)
    assert result.dual(rows[1]) == pytest.approx(expected.dual(rows[1]), abs=1e-2)


def test_a_default_start_outside_the_domains_of_an_atom_and_an_oracle():
    def barrier(z):
        return (-np.log(z).sum(), -1 / z) if z.min() > 0 else (np.inf, z)

    A, x = np.random.default_rng(0).normal(size=(4, 9)), sg.Variable(9)
    rest = sg.sum_squares(x) - sg.sum(sg.log(A @ x - 3))
    assert_matches(
        sg.Problem(sg.oracle(barrier, x[:3]) + rest), sg.Problem(rest - sg.sum(sg.log(x[:3]))), 60
    )


@pytest.mark.parametrize("seed", range(12))
def test_random_mixtures(seed):
    rng = np.random.default_rng(seed)
    n, k = rng.integers(35, 90), rng.integers(1, 9)
    x, A, D = (
        sg.Variable(n, *[(None, None), (-1, 2)][seed % 2]),
        rng.normal(size=(2 * n, n)),
        rng.normal(size=(k + 3, k)),
    )
    e, unit = rng.normal(size=(k, n)) @ x - 1 if seed % 3 else x[:k] - 1, 10 ** rng.uniform(-3, 3)
    r = A @ x - rng.normal(size=2 * n)
    rest = [sg.norm1(r), sg.sum(sg.huber(r)), sg.norm_inf(r), sg.norm2(r) + sg.norm1(x)][seed % 4]
    if rng.random() < 0.5:
        own = sg.oracle(squares(D, 0), e), sg.sum_squares(D @ e)
    else:
        own = sg.oracle(lambda z: (np.abs(D @ z).sum(), np.sign(D @ z) @ D), e), sg.norm1(D @ e)
    if rng.random() < 0.5:
        pair = [sg.Problem(unit * (rest + f), [sg.sum(x) == 1]) for f in own]
    else:
        pair = [sg.Problem(unit * rest, [f <= 0.5]) for f in own]
    assert_matches(*pair, 20 + 10 * k)


@pytest.mark.parametrize(
    "seed", [*range(15, 21), *(pytest.param(s, marks=pytest.mark.trial) for s in range(500, 800))]
)
def test_well_posed_problems(seed):
    case = WellPosed(seed)
    result = case.solve(exact_atoms=case.n <= 30)
    assert (result.status, result.fun) == ("optimal", pytest.approx(case.optimum, 2e-6, 2e-6))


@pytest.mark.parametrize(
    ("fn", "bound", "status", "hint"),
    [
        (lambda z: (np.abs(z - 2).sum(), -np.sign(z - 2)), 5, "not_convex", "sign"),
        (lambda z: (-5 * z[0], [-5, 0, 0]), None, "stalled", "unbounded"),
        (lambda z: (z @ z + 1e-2 * np.sin(1e6 * z[0]), 2 * z), 5, "not_convex", "check_oracle"),
    ],
)
def test_trouble_is_named_as_by_the_compiled_master(fn, bound, status, hint):
    x = sg.Variable(40, 0, bound)
    result = sg.Problem(sg.oracle(fn, x[:3]) + 0.1 * sg.norm1(x - 1)).solve()
    assert result.status == status
    assert hint in result.message


def test_limits_failures_and_refusals():
    problem, _ = problems.lasso()
    assert problem.solve(max_iter=3).nfev == 4
    assert problem.solve(target=2500).status == "target_reached"
    calls = []

    def tiring(z):
        calls.append(z)
        return (z @ z, 2 * z) if len(calls) < 4 else 1 / 0

    x = sg.Variable(40)
    with pytest.raises(sg.OracleError, match="tiring") as caught:
        sg.Problem(sg.oracle(tiring, x[:3] - 5) + sg.norm1(x)).solve()
    assert caught.value.result.fun < 75
    with pytest.raises(sg.ModelError, match="exact_atoms"):
        sg.Problem(sg.norm1(x)).solve("bundle", exact_atoms=True)
