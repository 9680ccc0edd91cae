"""Cuts with errors, several cuts from a call, and accuracy on demand."""

import numpy as np
import pytest
from scipy.optimize import linprog

import subgrad as sg
from tests.methods.bundle.decomposition.problems import Pieces

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
OPTIMUM = 102.467889


def pieces():
    rng = np.random.default_rng(0)
    return rng.normal(size=(500, 5)), 100 + rng.normal(size=500)


@pytest.mark.parametrize("exact_atoms", [False, True])
@pytest.mark.parametrize("error", [5, 1, 0.1])
def test_a_fixed_error_stalls_with_bounds_that_enclose_the_optimum(error, exact_atoms):
    f = sg.oracle(Pieces(*pieces(), "first", error), sg.Variable(5))
    result = sg.Problem(f).solve(exact_atoms=exact_atoms)
    assert result.status == "stalled"
    assert "errors" in result.message
    assert OPTIMUM - 3 * error <= result.lower_bound <= OPTIMUM + 1e-6
    assert OPTIMUM <= result.fun == result.upper_bound <= OPTIMUM + 3 * error
    assert result.nfev <= 40


@pytest.mark.parametrize("exact_atoms", [False, True])
@pytest.mark.parametrize("manner", ["honest", "first", "lazy"])
def test_accuracy_is_asked_for_only_as_it_is_needed(manner, exact_atoms):
    G, h = pieces()
    f = sg.oracle(fn := Pieces(G, h, manner), sg.Variable(5), inexact=True)
    result = sg.Problem(f).solve(exact_atoms=exact_atoms)
    assert (result.status, result.fun) == ("optimal", pytest.approx(OPTIMUM, rel=1e-6))
    assert np.median(fn.asked) > 1e-4 > min(fn.asked) > 1e-6
    assert result.nfev <= 70
    weights = result.recovered(f)  # a mixture of pieces with no slope
    assert np.abs(weights @ G).max() <= 1e-4
    assert weights @ h == pytest.approx(OPTIMUM, rel=2e-6)


def check_random_problem(seed):
    """Up to 12 maxima in the objective and one in a constraint, in a box."""
    rng = np.random.default_rng(seed)
    n, count, has_row = rng.integers(1, 15), rng.choice([1, 1, 3, 12]), rng.random() < 0.4
    kind, unit = ("honest", "lazy", "floor")[seed % 3], 10 ** rng.uniform(-1, 3)
    floor = unit * 10 ** rng.uniform(-9, 0) * (kind == "floor")
    manner = rng.choice(["honest", "first", "lazy"]) if kind == "floor" else kind
    G, h = unit * rng.normal(size=(count + 1, 40, n)), unit * rng.normal(size=(count + 1, 40))
    h[-1] -= h[-1].max() + 0.5 * unit
    weights, costs = rng.uniform(0.2, 2, count), unit * rng.normal(size=n) * count
    x, sense = sg.Variable(n, -3, 3), rng.choice([1, -1])
    parts = [sg.oracle(Pieces(*p, manner, floor), x, inexact=True) for p in zip(G, h, strict=True)]
    objective = costs @ x + sum(w * part for w, part in zip(weights, parts, strict=False))
    goal = sg.Minimize(objective) if sense > 0 else sg.Maximize(-objective)
    result = sg.Problem(goal, [parts[-1] <= 0] * has_row).solve(exact_atoms=seed % 10 == 9)
    epigraph = np.hstack([G.reshape(-1, n), -np.repeat(np.eye(count + 1, count), 40, axis=0)])
    used, bounds = 40 * (count + has_row), [(-3, 3)] * n + [(None, None)] * count
    best = linprog([*costs, *weights], epigraph[:used], -h.ravel()[:used], bounds=bounds)
    optimum, size = sense * best.fun, max(1.0, abs(best.fun))
    assert result.lower_bound - 1e-9 * size <= optimum <= result.upper_bound + 1e-9 * size
    if result.status == "optimal":
        assert abs(result.fun - optimum) <= 2e-6 * size
        assert not has_row or (G[-1] @ result.x + h[-1]).max() <= 1e-6
    else:
        assert result.status == "stalled"
        assert floor * weights.sum() > 1e-7 * size or (has_row and floor > 1e-7)
        assert "errors" in result.message
    assert result.nfev <= 400


@pytest.mark.parametrize("seed", range(200))
def test_the_bounds_enclose_the_optimum(seed):
    check_random_problem(seed)


@pytest.mark.trial
@pytest.mark.parametrize("seed", range(1000, 4000))
def test_the_bounds_enclose_many_more(seed):
    check_random_problem(seed)


def test_signs_mirror_for_a_concave_oracle():
    convex = Pieces(*pieces(), "first", 0.1)

    def concave(z):
        cut = convex(z)
        return sg.Cut(-cut.value, -cut.slope, cut.error)

    result = sg.Problem(sg.Maximize(sg.oracle(concave, sg.Variable(5), concave=True))).solve()
    assert (
        -OPTIMUM - 0.3 <= result.fun == result.lower_bound <= -OPTIMUM <= result.upper_bound + 1e-6
    )


@pytest.mark.parametrize("exact_atoms", [False, True])
@pytest.mark.parametrize("terms", [1, 10])
def test_a_pool_of_cuts_saves_calls(terms, exact_atoms):
    rng = np.random.default_rng(0)
    Gs, hs, x = rng.normal(size=(terms, 300, 25)), rng.normal(size=(terms, 300)), sg.Variable(25)

    def solve(count):
        def pool(z, G, h):
            values = G @ z + h
            best = np.argsort(values)[-count:]
            return [sg.Cut(values[i], G[i], 0 if i == best[-1] else np.inf) for i in best]

        parts = (
            sg.oracle(lambda z, G=G, h=h: pool(z, G, h), x) for G, h in zip(Gs, hs, strict=True)
        )
        return sg.Problem(sum(parts)).solve(exact_atoms=exact_atoms)

    single, pooled = solve(1), solve(10)
    assert (pooled.status, pooled.fun) == ("optimal", pytest.approx(single.fun, rel=2e-6))
    assert pooled.nit <= (0.75 if exact_atoms else 0.6) * single.nit  # the audit is the same


def test_an_inexact_oracle_under_an_atom():
    G, h = pieces()
    f = sg.oracle(Pieces(G, h - 100, "lazy"), sg.Variable(5), inexact=True)
    result = sg.Problem(sg.exp(f)).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(np.exp(2.4678893), rel=2e-6))
    assert result.value(f) == pytest.approx(2.4678893, rel=2e-6)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("manner", ["first", "lazy"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: sg.maximum(*f),
        lambda f: sum(sg.pos(each - 2) for each in f),
        lambda f: sum(sg.exp(3 * each - 6) for each in f),
        lambda f: sg.square(sg.pos(sg.maximum(*f) - 1)),
    ],
    ids=["maximum", "pos", "exp", "nested"],
)
def test_oracles_that_meet_the_accuracy_asked_are_never_blamed(wrap, manner, seed):
    rng, x = np.random.default_rng(seed), sg.Variable(5, -5, 5)
    data = [(rng.normal(size=(40, 5)), rng.normal(size=40)) for _ in range(3)]
    oracles = [sg.oracle(Pieces(G, h, manner), x, inexact=True) for G, h in data]
    result = sg.Problem(wrap(oracles) + 0.2 * sg.sum(x)).solve()
    twin = sg.Problem(wrap([sg.max(G @ x + h) for G, h in data]) + 0.2 * sg.sum(x))
    optimum = twin.solve("clarabel", tol=1e-8).fun
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6, abs=2e-6))
    assert result.nfev <= 200


def test_check_oracle_allows_for_errors():
    honest = Pieces(*pieces(), "first", 1.0)
    assert sg.check_oracle(honest, np.zeros(5), inexact=True)
    assert not sg.check_oracle(lambda z: sg.Cut((c := honest(z)).value, c.slope), np.zeros(5))
