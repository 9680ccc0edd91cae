"""Rounds that stop once a null step is proven."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import subgrad as sg


def scenarios(seed, calls):
    """A sum of oracles, one of which is in a constraint too, and the same in atoms."""
    rng, x = np.random.default_rng(seed), sg.Variable(20, -5, 5)
    data = list(zip(rng.normal(size=(40, 200, 20)), rng.normal(size=(40, 200)), strict=True))

    def largest(k, G, h):
        def fn(z):
            calls[k] += 1
            return (values := G @ z + h).max(), G[values.argmax()]

        return sg.oracle(fn, x)

    pair = [largest(k, *each) for k, each in enumerate(data)], [sg.max(G @ x + h) for G, h in data]
    return [sg.Problem(sum(terms), [terms[0] <= 9]) for terms in pair]


@pytest.mark.parametrize("seed", range(4))
def test_they_save_calls_and_keep_the_answer(seed):
    problem, twin = scenarios(seed, calls := np.zeros(40, int))
    result, expected = problem.solve(), twin.solve(tol=1e-8).fun
    assert (result.status, result.fun) == ("optimal", pytest.approx(expected, rel=2e-6))
    assert result.lower_bound <= expected * (1 + 1e-8)
    assert calls[0] == result.nfev
    assert calls.mean() <= 0.95 * result.nfev


def test_an_executor_gives_the_same_run():
    problem, _ = scenarios(0, np.zeros(40, int))
    with ThreadPoolExecutor(2) as executor:
        np.testing.assert_array_equal(problem.solve(executor=executor).x, problem.solve().x)
