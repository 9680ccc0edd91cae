import numba
import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.evaluate.evaluator import Evaluator

PAPER_METHODS = ["sg", "single_dsg", "multi_dsg", "pds"]
CENTRE = np.array([1.0, -2.0, 0.5])


def distance(z):
    return np.abs(z - CENTRE).sum(), np.sign(z - CENTRE)


def squares(z):
    return z * z, np.diag(2 * z)


def run(objective, rows=squares, method="pds", **settings):
    x = sg.Variable(3)
    problem = sg.Problem(
        sg.oracle(objective, x) + 0.1 * sg.norm2(x), [sg.oracle(rows, 2 * x, size=3) <= 1]
    )
    return problem.solve(method, **({"x0": [1, 2, 3], "max_iter": 50} | settings))


BUFFER = np.empty(3)


def reusing_a_buffer(z):
    value, BUFFER[:] = distance(z)
    return value, BUFFER


def overwriting(z):
    answer = distance(z)
    z[:] = 99
    return answer


@pytest.mark.parametrize(
    "variant",
    [
        reusing_a_buffer,
        overwriting,
        lambda z: (np.array([distance(z)[0]]), distance(z)[1].tolist()),
        lambda z: [distance(z)[0], distance(z)[1][:, None].astype(np.float32)],
        lambda z: (distance(z)[0], sparse.csr_array(distance(z)[1][None, :].astype(int))),
    ],
)
def test_ordinary_ways_of_answering_give_the_same_run(variant):
    assert run(variant).last.tolist() == run(distance).last.tolist()


def test_a_sparse_jacobian_gives_the_same_run():
    result = run(distance, lambda z: (z * z, sparse.diags_array(2 * z)))
    assert result.last == pytest.approx(run(distance).last, abs=1e-12)


def test_numba_oracles_run_without_python_and_give_the_same_run():
    objective, rows = numba.njit(distance), numba.njit(squares)
    x = sg.Variable(3)
    assert Evaluator(x, [sg.oracle(objective, x), sg.oracle(rows, x, size=3)]).is_compiled
    assert run(objective, rows).last == pytest.approx(run(distance).last, abs=1e-12)


def test_a_numba_oracle_that_raises_or_misreports_is_named():
    @numba.njit
    def fragile(z):
        if z[2] < 2:
            raise ValueError("too low")
        return z[0], np.ones(3 if z[2] < 5 else 2)

    with pytest.raises(
        sg.OracleError, match=r"'fragile' \(number 0\) raised ValueError: too low"
    ) as caught:
        run(fragile)
    assert caught.value.result.x[2] >= 2
    with pytest.raises(sg.OracleError, match=r"\(2,\), not \(3,\)"):
        run(fragile, x0=[0, 0, 6])


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (1.0, r"must return \(value, subgradient\)"),
        (
            (1.0, np.ones(4)),
            r"'broken' \(number 0\) returned a subgradient of shape \(4,\), not \(3,\)",
        ),
        ((1.0, None), "not real numbers"),
        (("one", np.ones(3)), "not real numbers"),
        ((np.ones(3), np.ones(3)), "size=m"),
        ((np.nan, np.ones(3)), "NaN or inf at the start"),
    ],
)
def test_nonsense_is_named(answer, cause):
    def broken(z):
        return answer

    with pytest.raises(sg.OracleError, match=cause):
        run(broken)


def failing_after(calls, failure):
    seen = []

    def function(z):
        seen.append(z)
        return distance(z) if len(seen) <= calls else failure()

    return function


def raising(error):
    def failure():
        raise error

    return failure


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_an_exception_keeps_the_best_result(method):
    with pytest.raises(sg.OracleError, match="KeyError") as caught:
        run(failing_after(30, raising(KeyError("gone"))), method=method)
    result = caught.value.result
    assert isinstance(caught.value.__cause__, KeyError)
    assert result.fun == pytest.approx(distance(result.x)[0] + 0.1 * np.linalg.norm(result.x))
    assert result.infeasibility < run(distance, max_iter=0).infeasibility


@pytest.mark.parametrize("method", PAPER_METHODS)
@pytest.mark.parametrize(
    ("failure", "status"),
    [
        (lambda: (np.nan, np.ones(3)), "numerical_error"),
        (lambda: (np.inf, np.ones(3)), "numerical_error"),
        (lambda: (-np.inf, np.ones(3)), "numerical_error"),
        (raising(KeyboardInterrupt()), "interrupted"),
    ],
)
def test_nan_or_ctrl_c_away_from_the_start_keeps_the_best_point(method, failure, status):
    result = run(failing_after(30, failure), method=method)
    assert result.status == status
    assert result.fun == pytest.approx(distance(result.x)[0] + 0.1 * np.linalg.norm(result.x))
    assert result.infeasibility < run(distance, max_iter=0).infeasibility


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_calls_stay_within_the_bounds_and_are_all_counted(method):
    seen = []
    x = sg.Variable(3, lower=0.1, upper=0.7)
    problem = sg.Problem(sg.oracle(lambda z: (seen.append(z), distance(z))[1], x))
    result = problem.solve(method, x0=[5, -5, 0], max_iter=200)
    assert np.min(seen) >= 0.1
    assert np.max(seen) <= 0.7
    assert len(seen) == result.nfev


def test_the_papers_methods_recover_a_primal_solution():
    def dual(u):  # of: minimise a binary x with 2x >= 1
        x = float(u[0] > 0.5)
        return -(x + u[0] * (1 - 2 * x)), [2 * x - 1], [x]

    bound = sg.oracle(dual, sg.Variable(1, lower=0))
    result = sg.Problem(bound).solve("pds", max_iter=2000)
    assert result.recovered(bound) == pytest.approx([0.5], abs=0.01)
