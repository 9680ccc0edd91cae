"""The lower bound from the cuts and the linear rows, against SciPy's linear programs."""

import os

import numpy as np
import pytest
from scipy.optimize import linprog

import subgrad as sg

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FIRST = int(os.environ.get("SUBGRAD_TRIAL_SEED", 10_000))


class Polyhedral:
    """A sum of maxima over a bounded region. Its oracles remember the pieces that they gave."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.n, terms = n, _ = rng.integers(2, 25), rng.choice([1, 1, 3, 12])
        unit = 10 ** rng.uniform(-2, 3)
        self.G, self.h = unit * rng.normal(size=(terms, 60, n)), unit * rng.normal(size=(terms, 60))
        self.bounds, self.A, self.b = [
            ((-2, 3), np.zeros((0, n)), np.zeros(0)),
            ((0, None), rng.uniform(0.5, 2, (1, n)), np.array([10.0])),
            (
                (None, None),
                np.vstack([M := rng.normal(size=(n, n)), -M.sum(axis=0)]),
                np.ones(n + 1),
            ),
        ][seed % 3]
        self.steps = rng.integers(0, 3 * n)

    def solve(self, **settings):
        self.seen, x = np.zeros(self.h.shape, bool), sg.Variable(self.n, *self.bounds)

        def largest(term):
            def fn(z):
                piece = (values := self.G[term] @ z + self.h[term]).argmax()
                self.seen[term, piece] = True
                return values[piece], self.G[term, piece]

            return sg.oracle(fn, x)

        rows = [self.A @ x <= self.b] if len(self.b) else []
        return sg.Problem(sum(map(largest, range(len(self.h)))), rows).solve(**settings)

    def least(self, pieces):
        terms, (owners, _) = len(self.h), np.nonzero(pieces)
        cuts = np.hstack([self.G[pieces], -np.eye(terms)[owners]])
        rows = np.vstack([cuts, np.pad(self.A, [(0, 0), (0, terms)])])
        cost, limits = np.repeat([0, 1], [self.n, terms]), np.append(-self.h[pieces], self.b)
        return linprog(
            cost, rows, limits, bounds=[self.bounds] * self.n + [(None, None)] * terms
        ).fun


@pytest.mark.parametrize(
    "seed",
    [*range(30), *(pytest.param(s, marks=pytest.mark.trial) for s in range(FIRST, FIRST + 200))],
)
def test_a_run_that_is_stopped_has_the_bound_that_its_cuts_prove(seed, every_master):
    case = Polyhedral(seed)
    optimum = case.least(np.ones(case.h.shape, bool))
    result = case.solve(max_iter=case.steps if every_master == "compiled" else case.steps // 4)
    proven, blur = case.least(case.seen), 1e-8 * np.abs(case.h).max()
    assert proven - 0.01 * abs(proven) - blur <= result.lower_bound <= optimum + blur
    assert (result.history.lower_bound <= optimum + blur).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_callback_sees_a_true_bound_at_every_round_and_changes_nothing(seed):
    case, seen = Polyhedral(seed), []
    optimum = case.least(np.ones(case.h.shape, bool))
    watched = case.solve(callback=lambda now: seen.append((now.lower_bound, now.upper_bound)))
    lower, upper = np.transpose(seen)
    assert np.isfinite(lower).all()
    assert lower.max() <= optimum + 1e-8 * np.abs(case.h).max()
    assert upper[-1] - lower[-1] <= 3e-6 * max(1, abs(optimum))
    np.testing.assert_array_equal(watched.x, case.solve().x)


@pytest.mark.parametrize("seed", range(4))
def test_bounds_that_meet_end_the_run_with_no_probes(seed):
    rng, x = np.random.default_rng(seed), sg.Variable(20, lower=0)

    def shortage(A, demand):
        return sg.oracle(lambda z: ((demand - A @ z).clip(0).sum(), -1.0 * (demand > A @ z) @ A), x)

    data = [((rng.random((10, 20)) < 0.3) + np.eye(10, 20), rng.gamma(2, 9, 10)) for _ in range(20)]
    problem = sg.Problem(sum(shortage(*each) for each in data) / 20, [sg.sum(x) <= 1000])
    first = problem.solve()
    again = problem.solve(warm_start=first, keep_cuts=True)
    assert (first.status, again.status) == ("optimal", "optimal")
    assert -1e-9 <= again.lower_bound <= again.fun <= 1e-9
    assert first.nfev <= 20
    assert again.nfev <= 2
