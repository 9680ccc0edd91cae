"""What a search among whole points does with limits, starts, mistakes and hard cases."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import subgrad as sg
from subgrad.methods.registry import ENGINES
from tests.io.smps_files import CORE, STOCH, extensive_optimum, write
from tests.methods.integer.problems import facility_location

both = pytest.mark.parametrize("method", ["highs", "branch_and_cut"])
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(9, 6)), 3 * RNG.normal(size=9)
POINTS = np.array(list(product(range(-2, 3), repeat=6)))
LEAST = np.abs(POINTS @ A.T - B).sum(axis=1).min()


def misfit(z):
    residual = A @ z - B
    return np.abs(residual).sum(), np.sign(residual) @ A, z.copy()


def lattice(function=misfit):
    x = sg.Variable(6, -2, 2, integer=True)
    return sg.Problem(sg.oracle(function, x, name="misfit") if function else sg.norm1(A @ x - B))


def test_entries_are_chosen_by_a_mask_or_by_positions():
    x = sg.Variable((2, 2), upper=7, integer=[3], boolean=np.eye(2, k=1, dtype=bool))
    assert x.integer.tolist() == [[False, True], [False, True]]
    result = sg.Problem(sg.norm1(x - 2.4)).solve()
    assert result.x == pytest.approx([2.4, 1, 2.4, 2])
    assert pickle.loads(pickle.dumps(sg.Problem(sg.norm1(x - 2.4)))).solve().fun == result.fun
    for wrong in ([1, 0, 1], [5], [0.5], [True, False], "yes"):
        with pytest.raises(sg.ModelError, match="integer must be True, False, a mask"):
            sg.Variable(3, integer=wrong)


@pytest.mark.parametrize(
    "method", sorted({*ENGINES, "subgradient"} - {"highs", "branch_and_cut", "benders"})
)
def test_other_methods_refuse_integers(method):
    with pytest.raises(sg.ModelError, match="cannot take integer variables; use method='highs'"):
        lattice(None).solve(method)


def test_the_result_has_whole_values_a_bound_the_nodes_and_the_recovered_array(capsys):
    result = lattice().solve(verbose=True)
    assert (result.status, result.method) == ("optimal", "branch_and_cut")
    assert (result.fun, result.lower_bound) == pytest.approx((LEAST, LEAST), rel=1e-6)
    assert result.recovered(0).tolist() == result.x.tolist() == result.x.round().tolist()
    assert f"{result.nodes} nodes" in capsys.readouterr().err
    assert 1 < result.nodes < 300
    assert lattice().solve(callback=lambda progress: False).nit == result.nit


@both
def test_multipliers_are_those_with_the_integers_fixed(method):
    n, y = sg.Variable(lower=0, upper=9, integer=True), sg.Variable(lower=0)
    need = 2 * n + y >= 5
    result = sg.Problem(3 * n + 2 * y, [need]).solve(method)
    assert (*result.x, result.dual(need)) == pytest.approx((2, 1, 2), abs=1e-5)


def test_a_limit_or_an_interrupt_leaves_the_best_whole_point():
    full, calls = lattice().solve(), []

    def impatient(z):
        calls.append(z)
        if len(calls) == full.nfev - 2:
            raise KeyboardInterrupt
        return misfit(z)

    stopped = lattice(impatient).solve(), lattice().solve(max_iter=full.nit // 2)
    assert [each.status for each in stopped] == ["interrupted", "iteration_limit"]
    for each in stopped:
        assert not (each.x % 1).any()
        assert -np.inf < each.lower_bound < LEAST <= each.upper_bound + 1e-9
        assert each.fun == each.upper_bound == pytest.approx(misfit(each.x)[0])
    early = lattice().solve(max_iter=1)
    assert (early.fun, early.upper_bound) == (np.inf, np.inf)
    assert "before any feasible point" in early.message


def test_highs_is_stopped_with_its_best_point_and_a_bound():
    rng, x = np.random.default_rng(0), sg.Variable(40, boolean=True)
    shares = rng.integers(100, size=(5, 40))  # a market split, which no solver finishes soon
    problem = sg.Problem(sg.norm1(shares @ x - shares.sum(axis=1) // 2))
    limited = problem.solve(max_iter=30)
    stopped = problem.solve(callback=lambda progress: progress.nodes > 5)
    assert (limited.status, stopped.status) == ("iteration_limit", "interrupted")
    for each in (limited, stopped):
        assert -np.inf < each.lower_bound < each.upper_bound == each.fun < 200
        assert not (each.x % 1).any()


@pytest.mark.parametrize("function", [misfit, None])
def test_x0_is_the_first_incumbent(function):
    best = POINTS[np.abs(POINTS @ A.T - B).sum(axis=1).argmin()]
    result = lattice(function).solve(x0=best + 0.2, max_iter=0)
    assert (result.x.tolist(), result.upper_bound) == (best.tolist(), pytest.approx(LEAST))
    assert lattice(function).solve(x0=best).status == "optimal"


def test_a_checkpoint_keeps_the_incumbent_and_the_cuts(tmp_path):
    cold = lattice().solve()
    first = lattice().solve(max_iter=cold.nit - 3, checkpoint=tmp_path / "run.json")
    saved = sg.load_result(tmp_path / "run.json")
    assert (saved.fun, saved.nodes) == (first.fun, first.nodes)
    resumed = lattice().solve(warm_start=saved, keep_cuts=True)
    assert (resumed.status, resumed.fun) == ("optimal", pytest.approx(LEAST))
    assert resumed.history.upper_bound[0] == first.fun
    assert resumed.nfev < lattice().solve(warm_start=saved).nfev


@both
def test_no_whole_point_is_told_from_no_point(method):
    x = sg.Variable(2, -5, 5, integer=True)
    odd, conflict = [2 * x[0] + 4 * x[1] == 3], [x[0] + x[1] >= 2, x[0] + x[1] <= 1]
    assert sg.Problem(x[0], odd).solve(method).status == "infeasible"
    result = sg.Problem(x[0], conflict).solve(method)
    assert (result.status, result.dual(0) > 0) == ("infeasible", True)
    narrow = sg.Problem(sg.Variable(lower=0.2, upper=0.8, integer=True)).solve(method)
    assert (narrow.status, "no whole number" in narrow.message) == ("infeasible", True)


def test_an_unbounded_model_is_proven_so_or_asks_for_bounds():
    x = sg.Variable(2, 0, integer=True, name="x")
    problem = sg.Problem(sg.Maximize(x[0]), [x[0] <= 1.5 * x[1]])
    assert problem.solve().status == "unbounded"
    result = problem.solve("branch_and_cut")
    assert (result.status, result.upper_bound) == ("stalled", np.inf)
    assert "give finite bounds to entry 0 of x" in result.message


def test_an_endless_search_asks_for_bounds(monkeypatch):
    monkeypatch.setattr("subgrad.methods.integer.tree._MOST_OPEN_BRANCHINGS", 50)
    x = sg.Variable(2, 0, integer=True, name="x")
    result = sg.Problem(x[0], [2 * x[0] - 2 * x[1] == 1]).solve("branch_and_cut")
    assert result.status == "stalled"
    assert "of x finite bounds" in result.message


@pytest.mark.parametrize("as_oracle", [False, True])
def test_integers_without_bounds_are_surrounded_by_cuts(as_oracle):
    x, M, b = sg.Variable(3, integer=True), A[:, :3], 40 * A[:, 0] + B

    def squares(z):
        return np.sum((M @ z - b) ** 2), 2 * (M @ z - b) @ M

    result = sg.Problem(sg.oracle(squares, x) if as_oracle else sg.sum_squares(M @ x - b)).solve()
    least = min(squares(np.add(each, [40, 0, 0]))[0] for each in product(range(-6, 7), repeat=3))
    assert (result.status, result.fun) == ("optimal", pytest.approx(least))


@both
def test_a_large_coefficient_cannot_hide_a_fraction(method):
    on, flow = sg.Variable(boolean=True), sg.Variable(lower=0, upper=1e8)
    result = sg.Problem(10 * on + 30 * sg.pos(1 - flow) + flow, [flow <= 1e8 * on]).solve(method)
    assert (result.status, result.fun, result.x[0]) == ("optimal", pytest.approx(11), 1)


@both
def test_tiny_costs_are_still_told_apart(method):
    x = sg.Variable(6, -2, 2, integer=True)
    assert sg.Problem(1e-9 * sg.norm1(A @ x - B)).solve(method).fun == pytest.approx(
        1e-9 * LEAST, 1e-6, 0
    )


@pytest.mark.parametrize("utility", [sg.log, sg.sqrt, sg.entr])
def test_atoms_that_are_infinite_or_steep_at_whole_points(utility):
    x, weights = sg.Variable(3, 0, 7, integer=True), np.array([0.1, 1, 2.3])
    problem = sg.Problem(sg.Maximize(weights @ utility(x) + 0.1 * x[0]), [[3, 2, 1] @ x <= 9])
    result, values = problem.solve(), []
    for point in product(range(8), repeat=3):
        if np.dot([3, 2, 1], point) <= 9:
            values.append(problem._model.rows_at(np.array(point, float))[0])
    assert (result.status, result.fun) == ("optimal", pytest.approx(-min(values)))


def test_a_ridge_on_many_variables_is_cut_like_any_term():
    x, wanted = sg.Variable(140, -3, 3, integer=[0, 1]), np.linspace(-2.8, 2.8, 140)
    result = sg.Problem(sg.oracle(lambda z: (-wanted @ z, -wanted), x) + sg.sum_squares(x)).solve()
    best = np.append((wanted[:2] / 2).round(), wanted[2:] / 2)
    assert (result.status, result.fun) == ("optimal", pytest.approx(best @ (best - wanted), 2e-6))


def test_many_oracles_are_not_all_called_at_points_that_are_ruled_out():
    x, calls = sg.Variable(4, -2, 2, integer=True), []
    rng = np.random.default_rng(1)
    rows, sides = rng.normal(size=(40, 4)), 2 * rng.normal(size=40)

    def term(a, b):
        return sg.oracle(lambda z: calls.append(0) or (abs(a @ z - b), np.sign(a @ z - b) * a), x)

    result = sg.Problem(sum(map(term, rows, sides))).solve()
    least = np.abs(POINTS[:, :4] @ rows.T - sides).sum(axis=1).min()
    assert (result.status, result.fun) == ("optimal", pytest.approx(least))
    assert len(calls) < 40 * result.nfev


def test_a_wrong_subgradient_is_noticed():
    result = lattice(lambda z: (misfit(z)[0], 3 * misfit(z)[1])).solve()
    assert (result.status, result.lower_bound) == ("not_convex", -np.inf)


def test_a_noisy_oracle_proves_nothing():
    rng = np.random.default_rng(0)
    result = lattice(lambda z: (misfit(z)[0] + 1e-3 * rng.normal(), misfit(z)[1])).solve()
    assert (result.status, result.lower_bound) == ("stalled", -np.inf)
    assert result.fun == pytest.approx(LEAST, abs=0.01)


def test_an_oracle_that_stays_inexact_leaves_a_true_gap():
    x = sg.Variable(2, 0, 3, integer=True)
    rough = sg.oracle(lambda z: sg.Cut(np.abs(z - 1.3).sum() - 0.1, np.sign(z - 1.3), 0.2), x)
    result = sg.Problem(rough).solve()
    assert (result.status, result.x.tolist()) == ("stalled", [1, 1])
    assert result.lower_bound <= 0.6 <= result.upper_bound


def marked(core, first, stop):
    opening, closing = (f"    M  'MARKER'  '{word}'\n" for word in ("INTORG", "INTEND"))
    return core.replace(first, opening + first, 1).replace(stop, closing + stop, 1)


@pytest.mark.parametrize(("top", "whole"), [(9, (1, 1, 0, 0, 0)), (1, (1, 1, 1, 1, 0))])
def test_integer_columns_of_smps_files(tmp_path, top, whole):
    core = marked(CORE, "    BUY1", "    RUSH" if whole[2] else "    USE1")
    bounds = f" UP BND BUY1 {top}\n UP BND BUY2 {top}\n UP BND USE1 99\nENDATA"
    path, (_, scenarios) = write(tmp_path, core=core.replace("ENDATA", bounds)), STOCH["indep"]
    firsts = (each for each in product(range(top + 1), repeat=2) if each[0] + 2 * each[1] <= 11)
    optimum = min(extensive_optimum(scenarios, each, whole) for each in firsts)
    with ThreadPoolExecutor(2) as pool:
        for result in (sg.read_smps(path).solve(), sg.read_smps(path).solve(executor=pool)):
            assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6))
    assert sg.read_smps(path, relax=True).solve().fun < optimum - 0.01


def test_integer_recourse_under_a_continuous_variable_is_refused(tmp_path):
    path = write(tmp_path, core=marked(CORE, "    USE1", "    RUSH"))
    with pytest.raises(sg.ModelError, match=r"column BUY1 is not: .*not convex.*relax=True"):
        sg.read_smps(path).solve()


def test_other_variables_may_stand_beside_an_integer_recourse():
    on, other = sg.Variable(2, boolean=True), sg.Variable(2, 0, 9, integer=[0])
    trucks = sg.recourse(on, [1], [[4]], [[3, 6]], [[5], [9]], None, integer=True)
    objective = [0.7, 1.4] @ on + 0.2 * other[0] + 0.5 * other[1]
    result = sg.Problem(objective, [trucks <= [0.4, 0.6] @ other]).solve()
    cost = min(
        0.7 * a
        + 1.4 * b
        + 0.2 * k
        + max(np.ceil((np.array([5, 9]) - 3 * a - 6 * b).clip(0) / 4).mean() - 0.4 * k, 0) / 1.2
        for a, b, k in product((0, 1), (0, 1), range(10))
    )
    assert (result.status, result.fun) == ("optimal", pytest.approx(cost, rel=2e-6))


@pytest.mark.parametrize("seed", range(2))
def test_benders_on_facility_location_agrees_with_highs(seed):
    problem, opened, (cost, M, low, high, lower, upper, whole) = facility_location(7, 6, 5, seed)
    rows, bounds = LinearConstraint(M, low, high), Bounds(lower, upper)
    optimum = milp(
        cost, constraints=rows, bounds=bounds, integrality=whole, options={"mip_rel_gap": 0}
    ).fun
    result = problem.solve("benders", master=[opened])
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6))
    assert result.nodes > 0


@pytest.mark.external
@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("5_25-50", -121.6),
        *(
            pytest.param(*each, marks=pytest.mark.trial)
            for each in [("15_45-5", -262.4), ("10_50-50", -364.64), ("10_50-500", -349.136)]
        ),
    ],
)
def test_server_location_reaches_the_published_optimum(shared_data, name, optimum):
    result = sg.read_smps(shared_data / "smps" / "sslp" / f"sslp_{name}.cor").solve()
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=1e-6))
