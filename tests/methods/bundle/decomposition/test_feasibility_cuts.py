"""Oracles that answer `Infeasible`, and two-stage programs against their extensive forms."""

import numpy as np
import pytest

import subgrad as sg
from tests.methods.bundle.decomposition.problems import TwoStage

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
BOTH_MASTERS = pytest.mark.parametrize("exact_atoms", [False, True])


def cost(z):
    """2a + 3b where a + b >= 4 and a <= 3."""
    if z.sum() < 4:
        return sg.Infeasible(4 - z.sum(), [-1, -1])
    return sg.Infeasible(z[0] - 3, [1, 0]) if z[0] > 3 else (z @ [2, 3], [2, 3])


@BOTH_MASTERS
@pytest.mark.parametrize("x0", [None, (1, 6), (100, 0), (3, 1), (1e5, 1e5)])
@pytest.mark.parametrize("role", ["objective", "concave", "constraint"])
def test_the_minimum_on_the_edge_is_found_from_any_start(x0, role, exact_atoms):
    x, t = sg.Variable(2, lower=0), sg.Variable()

    def gain(z):
        answer = cost(z)
        return answer if isinstance(answer, sg.Infeasible) else (-answer[0], [-2, -3])

    problem = {
        "objective": sg.Problem(sg.oracle(cost, x)),
        "concave": sg.Problem(sg.Maximize(sg.oracle(gain, x, concave=True))),
        "constraint": sg.Problem(t, [sg.oracle(cost, x) <= t]),
    }[role]
    result = problem.solve(x0=x0 and {x: x0}, exact_atoms=exact_atoms)
    assert (result.status, abs(result.fun)) == ("optimal", pytest.approx(9, rel=2e-6))
    assert not isinstance(cost(result.value(x)), sg.Infeasible)
    assert result.nfev <= 25


def test_a_bare_inf_names_the_remedy():
    def hidden(z):
        return (np.inf, z) if isinstance(cost(z), sg.Infeasible) else cost(z)

    result = sg.Problem(sg.oracle(hidden, sg.Variable(2, lower=0))).solve(x0=(1, 6))
    assert result.status == "stalled"
    assert "Infeasible" in result.message


@BOTH_MASTERS
def test_cuts_that_leave_no_point_prove_it(exact_atoms):
    x = sg.Variable(2, lower=0)
    result = sg.Problem(sg.oracle(cost, x), [x[1] <= 0.5, x[0] <= 50]).solve(
        exact_atoms=exact_atoms
    )
    assert (result.status, result.lower_bound) == ("infeasible", np.inf)
    assert result.dual(0) > 1e3 * result.dual(1) >= 0


@BOTH_MASTERS
@pytest.mark.parametrize("n", [2, 10])
@pytest.mark.parametrize("distance", [0, 1e3])
def test_a_curved_domain(n, distance, exact_atoms):
    costs, centre = np.arange(1.0, n + 1), np.full(n, distance / 3)

    def in_a_ball(z):
        radius = np.linalg.norm(z - centre)
        if radius > 1:
            return sg.Infeasible(radius - 1, (z - centre) / radius)
        return costs @ (z - centre), costs

    problem = sg.Problem(sg.oracle(in_a_ball, sg.Variable(n)))
    result = problem.solve(exact_atoms=exact_atoms)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(-np.linalg.norm(costs), rel=2e-6)
    assert result.nfev <= 50 * n


def test_a_domain_with_no_interior():
    def on_a_line(z):
        miss = z.sum() - 1
        if abs(miss) > 1e-9:
            return sg.Infeasible(abs(miss), np.full(3, np.sign(miss)))
        return z @ z, 2 * z

    result = sg.Problem(sg.oracle(on_a_line, sg.Variable(3))).solve(x0=[5, -1, 2])
    assert (result.status, result.fun) == ("optimal", pytest.approx(1 / 3, rel=2e-6))


def test_several_arguments_several_cuts_and_an_affine_argument():
    def boxed(a, b):
        cuts = [sg.Infeasible(1 - a[i], (-np.eye(3)[i], [0])) for i in np.flatnonzero(a < 1)]
        return cuts or (a.sum() + b @ b, (np.ones(3), 2 * b))

    x, y = sg.Variable(3), sg.Variable(1)
    result = sg.Problem(sg.oracle(boxed, (sg.cumsum(x), y - 2))).solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(3, rel=2e-6))


def test_a_limit_before_the_domain_is_found_claims_nothing():
    result = sg.Problem(sg.oracle(cost, sg.Variable(2, lower=0))).solve(max_iter=0)
    assert (result.status, result.fun, result.upper_bound) == ("iteration_limit", np.inf, np.inf)


@pytest.mark.parametrize(
    ("answer", "complaint"),
    [
        (sg.Infeasible(0.0, [1, 1]), "greater than 0"),
        (sg.Infeasible(np.nan, [1, 1]), "greater than 0"),
        (sg.Infeasible(1.0, [1, 1, 1]), r"shape \(3,\)"),
        (sg.Infeasible(1.0, [1, np.inf]), "NaN or inf"),
        (sg.Cut(1.0, [1, 1], error=-1), "at least 0"),
        (sg.Cut(1.0, [1, 1], error="small"), "not real numbers"),
        ([sg.Cut(1.0, [1, 1]), sg.Infeasible(1.0, [1, 1])], "not all Cut or all Infeasible"),
        ([], "must return"),
    ],
)
def test_a_faulty_answer_is_named(answer, complaint):
    with pytest.raises(sg.OracleError, match=complaint):
        sg.Problem(sg.oracle(lambda z: answer, sg.Variable(2))).solve()


def test_check_oracle_tests_feasibility_cuts():
    def flipped(z):
        answer = cost(z)
        is_outside = isinstance(answer, sg.Infeasible)
        return sg.Infeasible(answer.violation, -np.array(answer.slope)) if is_outside else answer

    assert sg.check_oracle(cost, [1.0, 6.0])
    assert "excludes" in sg.check_oracle(flipped, [1.0, 6.0]).message


def assert_agrees_with_highs(case, **options):
    optimum, result = case.optimum(), case.problem().solve(**options)
    assert result.status == ("optimal" if optimum < np.inf else "infeasible")
    assert result.fun == pytest.approx(optimum, rel=2e-6) or optimum == np.inf
    assert result.lower_bound <= optimum + 1e-8
    assert result.nfev <= 40
    return case.kind, result.status


def test_random_two_stage_programs():
    endings = [assert_agrees_with_highs(TwoStage(seed)) for seed in range(200)]
    assert sum(kind != "complete" for kind, _ in endings) >= 66
    assert sum(status == "infeasible" for _, status in endings) >= 8


@pytest.mark.parametrize("seed", range(200, 215))
def test_random_two_stage_programs_with_the_exact_master(seed):
    assert_agrees_with_highs(TwoStage(seed), exact_atoms=True)


@pytest.mark.trial
@pytest.mark.parametrize("seed", range(1000, 3000))
def test_many_more_two_stage_programs(seed):
    assert_agrees_with_highs(TwoStage(seed), exact_atoms=seed % 10 == 0)
