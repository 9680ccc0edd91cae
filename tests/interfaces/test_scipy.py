"""`minimize`, called directly and by SciPy, against `linprog` and closed forms."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import subgrad as sg

CENTRE = np.array([2.0, 1.0, -3.0])
START = np.zeros(3)


def distance(x, centre=CENTRE):
    return np.abs(x - centre).sum(), np.sign(x - centre)


def through_scipy(fun, x0, jac=True, method=None, **arguments):
    return optimize.minimize(fun, x0, jac=jac, method=sg.minimize, **arguments)


@pytest.fixture(params=[sg.minimize, through_scipy])
def minimize(request):
    return request.param


def test_the_result_has_scipys_fields(minimize):
    calls = []
    found = minimize(lambda x: calls.append(1) or distance(x), [0, 0, 0])
    assert isinstance(found, optimize.OptimizeResult)
    assert (found.success, found.status, found.result.status) == (True, 0, "optimal")
    np.testing.assert_allclose(found.x, CENTRE, atol=1e-5)
    assert 0 < len(calls) <= found.nfev


@pytest.mark.parametrize("args", [(CENTRE + 1,), CENTRE + 1])
def test_a_separate_jac_and_arguments(minimize, args):
    value, slope = (lambda x, c: distance(x, c)[0]), (lambda x, c: distance(x, c)[1])
    found = minimize(value, START, jac=slope, args=args)
    np.testing.assert_allclose(found.x, CENTRE + 1, atol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 1), (None, 0.5), (-1, None)], [1, 0.5, -1]),
        (np.array([(0, 1), (-np.inf, 0.5), (-1, np.inf)]), [1, 0.5, -1]),
        (Bounds([0, -np.inf, -1], [1, 0.5, np.inf]), [1, 0.5, -1]),
        (Bounds(0, 1.5), [1.5, 1, 0]),
        ([(0, 1.5)], [1.5, 1, 0]),
        ([(5, 5), (None, None), (None, None)], [5, 1, -3]),
    ],
)
def test_every_form_of_bounds(minimize, bounds, expected):
    np.testing.assert_allclose(minimize(distance, START, bounds=bounds).x, expected, atol=1e-5)


ROW = np.array([[1.0, 2.0, -4.0]])


@pytest.mark.parametrize(
    ("constraints", "multiplier"),
    [
        (LinearConstraint(ROW, ub=8), 0.25),
        ([LinearConstraint(sparse.csr_array(ROW), 8, 8)], 0.25),
        (LinearConstraint(-ROW[0], -8, 50), -0.25),
        ({"type": "ineq", "fun": lambda x: 8 - ROW @ x}, -0.25),
        ({"type": "ineq", "fun": lambda x, b: b - ROW @ x, "jac": lambda x, b: -ROW, "args": (8,)},
         -0.25),
        (({"type": "eq", "fun": lambda x: ROW[0] @ x - 8},), 0.25),
        (NonlinearConstraint(lambda x: ROW @ x, -np.inf, 8, jac=lambda x: ROW), 0.25),
        (NonlinearConstraint(lambda x: ROW @ x, 0, 8), 0.25),
    ],
)  # fmt: skip
def test_every_form_of_constraint(minimize, constraints, multiplier):
    found = minimize(distance, START, constraints=constraints)
    assert found.success
    np.testing.assert_allclose(found.x, [2, 1, -1], atol=1e-4)
    np.testing.assert_allclose(found.v[0], [multiplier], atol=1e-4)


@pytest.mark.parametrize(
    "ball",
    [
        NonlinearConstraint(lambda x: x @ x, 0, 4, jac=lambda x: 2 * x),
        NonlinearConstraint(np.linalg.norm, -np.inf, 2),
        {"type": "ineq", "fun": lambda x: 4 - x @ x},
    ],
)
def test_a_curved_constraint(ball):
    found = sg.minimize(lambda x: (CENTRE @ x, CENTRE), START, constraints=ball)
    assert found.success
    assert found.fun == pytest.approx(-2 * np.linalg.norm(CENTRE), rel=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_kinked_constraints_without_a_jacobian_match_linprog(seed):
    rng = np.random.default_rng(seed)
    A, c = rng.normal(size=(12, 4)), rng.normal(size=4)
    inside = {"type": "ineq", "fun": lambda x: 1 - (A @ x).max()}
    found = sg.minimize(lambda x: (c @ x, c), np.zeros(4), bounds=[(-5, 5)], constraints=inside)
    assert found.success
    assert found.fun == pytest.approx(optimize.linprog(c, A, np.ones(12), bounds=(-5, 5)).fun, 1e-5)


def test_conflicting_constraints_are_infeasible(minimize):
    rows = [{"type": "ineq", "fun": f} for f in (lambda x: x[0] - 1, lambda x: 0.5 - x[0])]
    found = minimize(distance, START, constraints=rows)
    assert (found.success, found.status) == (False, 2)
    assert found.maxcv >= 0.25


def test_both_callback_signatures(minimize):
    points, states = [], []

    def stop_at_the_third(intermediate_result):
        states.append(intermediate_result)
        if len(states) == 3:
            raise StopIteration

    finished = minimize(distance, START, callback=lambda xk: points.append(xk))
    assert len(points) == finished.nit and points[0].shape == (3,)
    stopped = minimize(distance, START, callback=stop_at_the_third)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 3)
    assert states[-1].fun == distance(states[-1].x)[0]


def test_options_in_a_dict(minimize):
    found = minimize(distance, START, tol=1e-3, options={"maxiter": 7, "method": "pds"})
    assert (found.status, found.nit, found.result.method) == (1, 7, "pds")


def bowl(x):
    value, slope = distance(x)
    return x @ x + value**2, 2 * x + 2 * value * slope


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ftol", "fatol"])
def test_a_tolerance_on_the_objective_overrides_tol(minimize, name):
    found = minimize(bowl, START, tol=1e-9, options={name: 1e-2})
    assert found.success and found.nfev == minimize(bowl, START, tol=1e-2).nfev
    assert found.nfev < minimize(bowl, START, tol=1e-9, options={name: 0}).nfev


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "pds"])
@pytest.mark.parametrize("name", ["maxfun", "maxfev"])
def test_a_limit_on_calls(minimize, name, method):
    found = minimize(bowl, START, options={name: 6, "method": method, "maxiter": np.inf})
    assert (found.status, found.result.status) == (1, "iteration_limit")
    assert "maxfun" in found.message and 6 <= found.nfev <= 9


def test_a_limit_that_is_not_reached_and_a_target(minimize):
    assert minimize(distance, START, options={"maxfun": 10_000, "f_target": -np.inf}).success
    assert minimize(distance, START, options={"f_target": 1.0}).result.status == "target_reached"


@pytest.mark.parametrize(
    ("name", "hint"),
    [("gtol", "gap"), ("eps", ""), ("maxcor", ""), ("restart", ""), ("max_itr", "'max_iter'")],
)
def test_other_options_only_warn(minimize, name, hint):
    with pytest.warns(optimize.OptimizeWarning, match=f"Unknown solver options: {name}.*{hint}"):
        assert minimize(distance, START, options={name: 1}).success


def test_an_optional_state_is_filled_and_bound_data_is_not(minimize):
    seen = []
    for callback in (
        lambda x, state=None: seen.append(state.nit),
        lambda x, result=None, other=2: seen.append(result.nit),
        lambda x, *, state=None: seen.append(state.nit),
        lambda x, log=seen: log.append(len(log) + 1),
    ):
        seen.clear()
        found = minimize(distance, START, callback=callback)
        assert seen == list(range(1, found.nit + 1))
    assert minimize(distance, START, callback=lambda x, state=None: state.nit == 2).nit == 2


def interrupted_at(call, calls):
    def fun(x):
        calls.append(x)
        if len(calls) == call:
            raise KeyboardInterrupt
        return distance(x)

    return fun


def test_ctrl_c_stops_scipys_outer_loop_and_keeps_the_point():
    calls, local = [], {"method": sg.minimize, "jac": True}
    with pytest.raises(KeyboardInterrupt) as caught:
        optimize.basinhopping(interrupted_at(3, calls), START, niter=5, minimizer_kwargs=local)
    assert len(calls) <= 4
    assert caught.value.result.fun == distance(caught.value.result.x)[0]


def test_ctrl_c_in_a_direct_call_returns_the_point():
    assert sg.minimize(interrupted_at(3, []), START).status == 99


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"bounds": [(0, 1), (0, 1)]}, "lower"),
        ({"bounds": [1, 2, 3]}, "pairs"),
        ({"constraints": {"type": "leq", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": LinearConstraint(np.ones((1, 2)), 0, 1)}, "2 columns"),
        ({"constraints": {"type": "eq", "fun": lambda x: x @ x - 1}}, "not convex"),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 20, 30)}, "not convex"),
        ({"maxiter": 3, "max_iter": 4}, "only one"),
        ({"maxfun": -1}, "maxfun"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(sg.ModelError, match=cause):
        sg.minimize(distance, START, **arguments)
