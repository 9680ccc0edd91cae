"""Bounds and ties written as constraints: they hold at every call, and keep their multipliers."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse, special

import subgrad as sg
from subgrad.interfaces import cvxpy as bridge
from subgrad.methods.bundle import separate
from subgrad.solve.presolve.engine import Presolved
from subgrad.solve.presolve.reduction import Presolve

pytestmark = pytest.mark.filterwarnings("error")


class Agents:
    """Copies of a vector, each with a function, tied and bounded by rows in many spellings."""

    def __init__(self, seed, count=None):
        self.seed, self.calls, rng = seed, [], np.random.default_rng([seed, 0])
        self.count, self.n = count or rng.choice([1, 2, 3, 5, 11]), rng.integers(1, 7)
        self.inside, self.sense = rng.normal(size=self.n), rng.choice([1, -1])
        self.lower, self.upper = self.inside + rng.uniform(0.05, 1, (2, self.n)) * [[-1], [1]]

    def model(self, m, oracle=None):
        """The objective to minimise, the constraints, and those that a twin needs besides."""
        rng, n, inside, hidden = np.random.default_rng([self.seed, 1]), self.n, self.inside, []
        xs = [m.Variable(n) for _ in range(self.count)]

        def function(k, may_have_domain=True):
            G, h = rng.normal(size=(3 * n, n)), rng.normal(size=3 * n)
            d = rng.normal(size=n) * (may_have_domain and rng.random() < 0.3)

            def fn(z):
                self.calls.append(z)
                if (excess := d @ (z - inside) - 0.1) > 1e-9:
                    return sg.Infeasible(excess, d)
                return (G @ z + h).max(), G[(G @ z + h).argmax()]

            hidden.append(d @ (xs[k] - inside) <= 0.1)
            return oracle(fn, xs[k]) if oracle else m.max(G @ xs[k] + h), (G @ inside + h).max()

        def any_copy():
            return xs[rng.integers(self.count)]

        objective = sum(rng.uniform(0.5, 2) * function(k)[0] for k in range(self.count))
        objective += rng.normal(size=n) @ any_copy()
        objective += [0, m.norm1(any_copy()), m.sum_squares(any_copy())][rng.integers(3)]
        rows = []
        for k in range(1, self.count):
            order, other = rng.permutation(n), xs[rng.integers(k)]
            spellings = xs[k] == other, 3 * other - 3 * xs[k] == 0, xs[k][order] == other[order]
            rows.append(spellings[rng.integers(3)])
        rows += [xs[-1] == xs[0]] * bool(self.count > 1 and rng.random() < 0.3)  # a cycle
        both = np.vstack([2 * np.eye(n), rng.normal(size=(1, n))])
        limits = np.append(2 * self.upper, both[-1] @ inside + 0.2)
        rows += [any_copy() >= self.lower, any_copy() >= self.lower - rng.integers(2)]
        rows += [(both if rng.random() < 0.5 else sparse.csr_array(both)) @ any_copy() <= limits]
        rows += [-2 * any_copy()[0] == -2 * inside[0]] * (rng.random() < 0.3)
        rows += [m.sum(any_copy() - any_copy() / 2) <= inside.sum() / 2 + 0.1]
        if rng.random() < 0.4:
            f, level = function(rng.integers(self.count), False)
            rows.append(f <= level + 0.1)
        if rng.random() < 0.35:  # atoms of every copy
            kinds = m.norm1, m.norm2, m.sum_squares, m.max
            objective += sum(kinds[rng.integers(4)](x - inside) / 3 for x in xs)
            rows += [m.norm2(any_copy() - inside) <= 0.3]
        self.xs = xs
        return objective, rows, hidden

    def problem(self, objective, rows, m=sg):
        return m.Problem(m.Minimize(objective) if self.sense > 0 else m.Maximize(-objective), rows)

    def least(self, multipliers=None, more=lambda xs: [], weight=1.0):
        """The optimum, or the least value of the Lagrangian within 3 of the point inside."""
        objective, rows, hidden = self.model(cp)
        rows += more(self.xs)
        if multipliers is not None:
            pairs = zip(rows, multipliers, strict=True)
            objective = weight * objective + sum(cp.sum(cp.multiply(y, r.expr)) for r, y in pairs)
            rows = [cp.abs(x - self.inside) <= 3 for x in self.xs]
        return cp.Problem(cp.Minimize(objective), rows + hidden).solve(cp.CLARABEL)

    def check(self, result, multipliers):
        optimum = self.least()
        assert result.status == "optimal", result.message
        assert self.sense * result.fun == pytest.approx(optimum, rel=3e-6, abs=3e-6)
        assert result.lower_bound - 1e-6 <= self.sense * optimum <= result.upper_bound + 1e-6
        assert self.least(multipliers) >= optimum - 1e-4 * max(1, abs(optimum))
        assert ((self.lower <= self.calls) & (self.calls <= self.upper)).all()


def duals(problem, result):
    return [result.dual(each) for each in problem.constraints]


MANY = [pytest.param(seed, marks=pytest.mark.trial) for seed in range(1000, 1400)]


@pytest.mark.parametrize("seed", [*range(24), *MANY])
def test_random_agents_agree_with_clarabel(seed, monkeypatch):
    monkeypatch.delattr(Presolved, "_start_again")
    case, options = Agents(seed), {"exact_atoms": seed % 3 == 0}
    if seed % 4:
        problem = case.problem(*case.model(sg, sg.oracle)[:2])
        assert Presolve.of(problem._model).model.variable.size == case.n
        result = problem.solve(**options)
        case.check(result, duals(problem, result))
    else:
        problem = case.problem(*case.model(cp, bridge.oracle)[:2], m=cp)
        bridge.solve(problem, **options)
        case.check(problem.solver_stats.extra_stats, [c.dual_value for c in problem.constraints])


CONFLICTS = {
    "bounds cross": lambda case, xs: [xs[0][0] >= 9, xs[0][0] <= 8],
    "copies' bounds cross": lambda case, xs: [xs[0] >= 9, xs[-1] <= -9],
    "a row and the bounds": lambda case, xs: [np.ones(case.n) @ xs[-1] >= case.upper.sum() + 1],
    "a row and the ties": lambda case, xs: [xs[1][0] - xs[2][0] >= 1],
}


@pytest.mark.parametrize("conflict", CONFLICTS)
@pytest.mark.parametrize("seed", range(3))
def test_the_multipliers_of_a_conflict_prove_it(seed, conflict):
    case = Agents(seed, count=3)
    objective, rows, _ = case.model(sg, sg.oracle)
    problem = sg.Problem(objective, rows + CONFLICTS[conflict](case, case.xs))
    result = problem.solve(exact_atoms=seed == 1)
    multipliers = duals(problem, result)
    largest = max(np.abs(each).max() for each in multipliers)
    assert result.status == "infeasible"
    assert case.least(multipliers, lambda xs: CONFLICTS[conflict](case, xs), 0.0) > 1e-3 * largest


@pytest.mark.parametrize("route", ["memory", "file"])
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_cuts_go_between_tied_and_untied_problems(seed, route, tmp_path):
    def after(earlier, problem):
        if route == "file":
            earlier.save(tmp_path / "r.json", cuts=True)
            earlier = sg.load_result(tmp_path / "r.json")
        return problem.solve(warm_start=earlier, keep_cuts=True)

    case = Agents(seed, count=4)
    objective, rows, _ = case.model(sg, sg.oracle)
    tied = sg.Problem(objective, rows)
    apart = sg.Problem(objective, [row for x in case.xs for row in (x >= -9, x <= 9)])
    first, loose = tied.solve(), apart.solve()
    assert loose.fun < first.fun - 0.1
    assert after(first, apart).fun == pytest.approx(loose.fun, abs=1e-5)
    again = after(first, tied)
    assert again.nfev <= 4
    for result in (again, tied.solve(warm_start=loose, keep_cuts=True)):
        assert case.least(duals(tied, result)) == pytest.approx(first.fun, rel=1e-4, abs=1e-4)


def test_a_proof_from_merged_terms_is_made_again_with_the_ties(monkeypatch):
    monkeypatch.setattr(separate, "_MOST_TERMS", 3)
    case, seen = Agents(2, count=11), []
    problem = case.problem(*case.model(sg, sg.oracle)[:2])
    result = problem.solve(exact_atoms=False, callback=seen.append)
    assert result.nfev == len(case.calls) // len(result._cuts.witnesses[0].values)
    assert (np.diff([each.nit for each in seen]) > 0).all()
    case.calls = [case.inside]  # with the ties as rows, the bounds hold for one copy only
    case.check(result, duals(problem, result))


def test_copies_that_one_cut_would_see_together_stay_apart():
    x, y, z = (sg.Variable(2) for _ in range(3))
    f = sg.oracle(lambda a, b: ((a - 1) @ (a - 1) + b @ b, (2 * a - 2, 2 * b)), (x, y))
    problem = sg.Problem(f + sg.sum(z), [x == y, z[0] == z[1], z >= 1])
    assert Presolve.of(problem._model).model.variable.size == 5
    assert problem.solve(tol=1e-9).dual(0) == pytest.approx([1, 1], abs=1e-3)


def test_starts_callbacks_and_limits_are_in_the_users_variables():
    x, y, seen = sg.Variable(2), sg.Variable(2), []
    f, g = (sg.oracle(lambda z: (np.abs(z).sum(), np.sign(z)), v) for v in (x, y - 1))
    problem = sg.Problem(f + 2 * g, [x == y, y[1] >= 5])
    start = problem.solve(x0={x: 2, y: 4}, max_iter=0)
    assert (start.x.tolist(), start.infeasibility, start.fun) == ([3, 5, 3, 5], 0, 20)
    result = problem.solve(warm_start=start, callback=seen.append)
    assert all(each.x[0] == each.x[2] and each.x[1] == each.x[3] >= 5 for each in seen)
    assert (result.x, result.dual(1)) == (pytest.approx([1, 5, 1, 5]), pytest.approx(3))
    assert problem.solve("pds", warm_start=result, max_iter=0).dual(1) == pytest.approx(3)


def test_a_message_counts_the_constraints_as_the_user_does():
    x = sg.Variable(2)
    problem = sg.Problem(sg.sum(x), [x >= 0, sg.oracle(lambda z: (np.nan, z), x) <= 1])
    with pytest.raises(sg.OracleError, match="constraint 1 is NaN"):
        problem.solve(x0=[1, 1])


def test_zeros_are_exact_in_every_copy_and_never_cross_a_bound():
    x, y, points = sg.Variable(3), sg.Variable(3), []

    def squares(z):
        points.append(z[2])
        return (z - [3, 0.1, 0]) @ (z - [3, 0.1, 0]), 2 * (z - [3, 0.1, 0])

    result = sg.Problem(sg.oracle(squares, y) + sg.norm1(x), [x == y, x[2] >= 1e-7]).solve()
    assert (result.x[1], result.x[4], min(points)) == (0, 0, 1e-7)


def test_consensus_takes_the_calls_of_one_variable():
    X = np.random.default_rng(0).normal(size=(10, 80, 40))
    X *= np.sign(X[..., :6].sum(2))[..., None]
    losses = [lambda w, A=A: (np.logaddexp(0, -A @ w).sum(), -special.expit(-A @ w) @ A) for A in X]
    results = []
    for copies in (1, 10):
        xs = [sg.Variable(40) for _ in range(copies)]
        terms = [sg.oracle(fn, xs[k % copies]) for k, fn in enumerate(losses)]
        problem = sg.Problem(sum(terms) + 5 * sg.norm1(xs[0]), [x == xs[0] for x in xs[1:]])
        results.append(problem.solve(tol=1e-5, exact_atoms=False))
    one, tied = results
    assert (tied.status, tied.fun) == ("optimal", pytest.approx(one.fun, rel=2e-5))
    assert tied.nfev <= 1.1 * one.nfev
    for k in range(1, 10):
        assert tied.dual(k - 1) == pytest.approx(-losses[k](tied.x[:40])[1], abs=0.1)
