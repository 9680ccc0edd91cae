"""Large oracles, each with a ceiling on calls."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import subgrad as sg
from subgrad.methods.bundle.metrics import secant
from tests.methods.bundle.large import problems
from tests.methods.bundle.large.problems import calls_to

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
SMOOTH = {
    "logistic": lambda: problems.logistic(0, 200, rows=500),
    "logistic in a box": lambda: problems.logistic(1, 300, decay=0.5, bound=0.2, rows=500),
    "multinomial": lambda: problems.multinomial(2, 40, rows=400),
    "deblurring": lambda: problems.deblurring(3, 24),
    "deblurring in a box": lambda: problems.deblurring(4, 24, is_boxed=True),
    "transport": lambda: problems.transport(5, 150, entropy=3e-3),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_oracles_take_the_calls_of_a_quasi_newton_method(name):
    box, theirs = SMOOTH[name](), []

    def recorded(z):
        theirs.append((answer := box.fn(z))[0])
        return answer

    bounds, options = [(box.lower, box.upper)] * box.n, {"ftol": 1e-12, "gtol": 0}
    least = minimize(
        recorded, np.zeros(box.n), (), "L-BFGS-B", True, bounds=bounds, options=options
    ).fun
    result, values = box.solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(least, rel=1e-6))
    assert calls_to(values, least) <= 1.2 * calls_to(theirs, least)
    assert result.nfev <= 4 * calls_to(theirs, least) + 50


@pytest.mark.parametrize("count", [1, 3, 7])
def test_the_secant_factor_is_that_of_bfgs(count):
    rng, n = np.random.default_rng(count), 12
    metric, hessian = secant.Secant(n, most_pairs=4), np.cov(rng.normal(size=(n, 40)))
    metric.gamma, metric.is_stale, pairs = 0.7, True, []
    metric.coupled[:] = is_coupled = rng.random(n) < 0.8
    for move in rng.normal(size=(count, n)):
        row = secant.next_slot(metric)
        metric.pairs[row : row + 2] = move, hessian @ move
        pairs.append(metric.pairs[row : row + 2] * is_coupled)
    secant.factorise(metric)
    expected = 0.7 * np.eye(n)
    for s, y in pairs[-4:]:
        V = np.eye(n) - np.outer(s, y) / (s @ y)
        expected = V @ expected @ V.T + np.outer(s, s) / (s @ y)
    W, k = metric.pairs[: 2 * metric.count] * is_coupled, metric.count
    B, inverse = (
        np.eye(n) + W[::2].T @ C[:k, : 2 * k] @ W for C in (metric.factor, metric.inverse)
    )
    np.testing.assert_allclose(0.7 * B @ B.T, expected, atol=1e-10)
    np.testing.assert_allclose(B @ inverse, np.eye(n), atol=1e-10)


def test_a_proof_is_kept_when_the_probes_are_cut_short():
    box, gaps = SMOOTH["logistic"](), []

    def stop_in_the_probes(progress):
        gaps.append(progress.gap)
        return min(gaps[:-20], default=1) <= 1e-6

    result, _ = box.solve(callback=stop_in_the_probes)
    assert (result.status, result.gap <= 1e-6) == ("interrupted", True)


def test_a_hinge_loss_on_correlated_features_gets_a_full_metric():
    box = problems.hinge(0, 150, rows=500)
    result, _ = box.solve()
    X = problems.signed_rows(np.random.default_rng(0), 500, 150, 1.0)
    w = sg.Variable(150)
    expected = sg.Problem(sg.sum(sg.pos(1 - X @ w)) + 0.005 * sg.sum_squares(w)).solve(tol=1e-8).fun
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected, rel=2e-6))
    assert result.nfev <= 2500


def test_a_multiclass_hinge_loss_is_as_quick_from_its_tie_at_zero():
    box = problems.multiclass_hinge(0, 60, rows=800)
    x = sg.Variable(box.n)
    problem = sg.Problem(sg.oracle(box.fn, x) + 0.005 * sg.sum_squares(x))
    tied, beside = (
        problem.solve(),
        problem.solve(x0=np.random.default_rng(0).normal(0, 0.01, box.n)),
    )
    assert (tied.status, beside.status) == ("optimal", "optimal")
    assert beside.fun - 2e-6 <= tied.lower_bound <= beside.fun
    assert tied.nfev <= min(1.2 * beside.nfev, 700)


def test_smooth_constraints_cost_few_calls_and_no_overshoot():
    x = sg.Variable(300)
    losses = sg.oracle(problems.class_losses(0, 30, rows=600), x, size=10)
    objective = sg.mean(losses) + 0.005 * sg.sum_squares(x)
    free = sg.Problem(objective).solve()
    result = sg.Problem(objective, [losses <= free.value(losses).mean()]).solve()
    assert (result.status, result.nfev <= 80) == ("optimal", True)
    assert result.history.fun.max() <= 2 * np.log(10)
    relaxed = objective + result.dual(0) @ (losses - free.value(losses).mean())
    assert sg.Problem(relaxed).solve().fun == pytest.approx(result.fun, rel=1e-5)


@pytest.mark.parametrize("exact_atoms", [None, True])
@pytest.mark.parametrize("n", [130, 400])
def test_a_smooth_loss_beside_norm1_takes_few_calls(n, exact_atoms):
    (fn, A), x = problems.sparse_logistic(0, n), sg.Variable(n)
    result = sg.Problem(sg.oracle(fn, x) + 0.5 * sg.norm1(x)).solve(exact_atoms=exact_atoms)
    expected = sg.Problem(sg.sum(sg.logistic(-A @ x)) + 0.5 * sg.norm1(x)).solve(tol=1e-8)
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected.fun, rel=2e-6))
    assert result.nfev <= 80


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(s, marks=pytest.mark.trial) for s in range(100, 300))]
)
def test_ridge_and_lasso_terms_with_bounds_and_rows_agree_with_clarabel(seed):
    rng = np.random.default_rng(seed)
    n, is_smooth = rng.integers(129, 150), seed % 2
    A, b = rng.normal(size=(rng.choice([10, 30]), n)), rng.normal(size=30)
    b, shift, weights = b[: len(A)], rng.normal(size=n) * (seed % 3), rng.uniform(0, 1, n)
    bounds = [(-np.inf, np.inf), (-0.5, 1.0), (0.0, np.inf)][rng.integers(3)]
    ridge, lasso, has_row = rng.random() < 0.7, rng.random() < 0.7, rng.random() < 0.5

    def fn(z):
        r = A @ z - b
        return (r @ r, 2 * r @ A) if is_smooth else (np.abs(r).sum(), np.sign(r) @ A)

    def written(m, x, loss):
        loss += weights @ m.abs(2 * x - shift) if lasso else 0
        loss += m.sum_squares(x[3:] - 1) / 9 + m.sum_squares(x[:50]) if ridge or not lasso else 0
        return m.Problem(m.Minimize(loss), [m.sum(x) == 7] if has_row else [])

    x, y = sg.Variable(n, *bounds), cp.Variable(n, bounds=list(bounds))
    result = written(sg, x, sg.oracle(fn, x)).solve(exact_atoms=False)
    twin = written(cp, y, (cp.sum_squares if is_smooth else cp.norm1)(A @ y - b))
    expected = twin.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected, rel=2e-6))
    assert result.lower_bound <= expected + 1e-8 * (1 + abs(expected))


def test_flows_take_a_level_methods_rounds(every_master):
    flows = problems.Flows(0, edges=60, commodities=4)
    problem = flows.problem()
    result = problem.solve(x0=dict.fromkeys(flows.shares, flows.start))
    assert (result.status, result.fun) == ("optimal", pytest.approx(flows.optimum(), rel=2e-6))
    assert result.nfev <= 35
