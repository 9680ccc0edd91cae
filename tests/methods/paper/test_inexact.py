"""The paper's methods on oracles that answer with `Cut` and `Infeasible`."""

import numpy as np
import pytest
from scipy.optimize import linprog

import subgrad as sg
from tests.methods.paper.test_lower_bound import PUBLISHED, RESTARTED

each_method = pytest.mark.parametrize(("method", "options"), PUBLISHED + RESTARTED)


def sloppy_maximum(G, h, slack, count):
    """max(Gz + h), from the first `count` pieces within `slack` of the largest."""

    def fn(z):
        values = G @ z + h
        near = np.flatnonzero(values >= values.max() - slack)[:count]
        return [sg.Cut(values[i], G[i], error=slack) for i in near]

    return fn


@each_method
@pytest.mark.parametrize(("slack", "count"), [(2, 1), (0.3, 3), (1e-4, 1)])
def test_the_bounds_enclose_the_optimum(method, options, slack, count):
    rng = np.random.default_rng(0)
    G, h, A = rng.normal(size=(40, 3)), rng.normal(size=40), rng.normal(size=(6, 3))
    b = 0.1 + slack + A @ np.ones(3)
    rows = np.block([[G, -np.ones((40, 1))], [A, np.zeros((6, 1))]])
    optimum = linprog([0, 0, 0, 1], rows, np.r_[-h, b], bounds=(-9, 9)).fun
    x = sg.Variable(3, -9, 9)
    limit = sg.oracle(sloppy_maximum(A, -b, slack, count), x) <= 0
    problem = sg.Problem(sg.oracle(sloppy_maximum(G, h, slack, count), x), [limit])
    result = problem.solve(method, tol=1e-2, max_iter=1000, **options)
    assert -np.inf < result.lower_bound <= optimum <= result.upper_bound + 1e-9
    assert result.fun >= (G @ result.x + h).max()
    assert result.status in (["optimal"] * (slack < 1e-2) + ["iteration_limit"])


@each_method
@pytest.mark.parametrize(("error", "status"), [(1.0, "stalled"), (1e-9, "optimal")])
def test_a_flat_cut_proves_only_what_its_error_allows(method, options, error, status):
    flat = sg.oracle(lambda z: sg.Cut(5.0, np.zeros(2), error=error), sg.Variable(2))
    result = sg.Problem(flat).solve(method, **options)
    assert (result.status, result.lower_bound, result.fun) == (status, 5, 5 + error)
    assert ("errors" in result.message) == (status == "stalled")


@pytest.mark.parametrize(("value", "status"), [(-0.5, "stalled"), (0.5, "infeasible")])
def test_only_a_cut_can_prove_a_row_infeasible(value, status):
    x = sg.Variable(2)
    row = sg.oracle(lambda z: sg.Cut(value, np.zeros(2), error=1.0), x) <= 0
    assert sg.Problem(sg.sum(x), [row]).solve("sg").status == status


@each_method
def test_a_feasibility_cut_is_named_with_the_method_that_takes_it(method, options):
    def cost(z):
        return (z.sum(), np.ones(2)) if z.sum() >= 4 else sg.Infeasible(4 - z.sum(), -np.ones(2))

    problem = sg.Problem(sg.oracle(cost, sg.Variable(2, 0, 9)))
    with pytest.raises(sg.OracleError, match=r"'cost' returned Infeasible.*bundle"):
        problem.solve(method, **options)
    result = problem.solve(method, x0=[3, 3], max_iter=500, **options)
    assert not result.success and "Infeasible" in result.message and "bundle" in result.message
    assert result.lower_bound <= 4 <= result.fun <= 6
