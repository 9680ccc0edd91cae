"""Cuts that go through a file: they serve their own functions, and no others."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import subgrad as sg
from subgrad.interfaces import cvxpy as bridge
from subgrad.solve.held_data import data_digests
from tests.methods.bundle.decomposition.problems import Pieces, TwoStage, UnitCommitment

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def reopened(tmp_path):
    def reopen(result):
        result.save(tmp_path / "r.json", cuts=True)
        return sg.load_result(tmp_path / "r.json")

    return reopen


def data(seed=0, n=8):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(15 * n, n)), rng.normal(size=15 * n)


def largest(G, h, x, name=None, oracle=sg.oracle):
    return oracle(lambda z: ((G @ z + h).max(), G[(G @ z + h).argmax()]), x, name=name)


def resumed(problem, saved, optimum, **options):
    result = problem.solve(warm_start=saved, keep_cuts=True, **options)
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=2e-6, abs=2e-6))
    assert result.history.lower_bound.max() <= optimum + 1e-7 * max(1, abs(optimum))
    return result


@pytest.mark.parametrize("exact_atoms", [False, True])
@pytest.mark.parametrize("kind", ["complete", "incomplete"])
def test_scenarios_without_names_are_matched_by_position(reopened, kind, exact_atoms):
    build = partial(TwoStage, 3, 20, n=10, m=6, kind=kind)
    cold = build().problem().solve(exact_atoms=exact_atoms)
    with ThreadPoolExecutor(2) as executor:
        result = resumed(build().problem(), reopened(cold), build().optimum(), executor=executor)
    assert result.nfev <= 4


def test_named_oracles_are_found_in_another_order_and_another_problem(reopened):
    def build(seeds, is_changed):
        extra, x = sg.Variable(2, 0, 1, name="extra"), sg.Variable(8, name="x")
        tilt = 0.01 * x[0] + sg.sum(extra) if is_changed else 0
        problem = sg.Problem(sum(largest(*data(k), x, f"s{k}") for k in seeds) + tilt)
        twin = sg.Problem(sum(sg.max(data(k)[0] @ x + data(k)[1]) for k in seeds) + tilt)
        return problem, twin.solve(tol=1e-9).fun

    saved, (problem, optimum) = reopened(build([0, 1, 2], False)[0].solve()), build([2, 0, 1], True)
    assert resumed(problem, saved, optimum).nfev <= problem.solve(warm_start=saved).nfev / 2
    problem, optimum = build([3, 1], False)
    resumed(problem, saved, optimum)


def test_third_items_and_a_maximum_survive_a_file_that_is_saved_again(reopened):
    saved = reopened(reopened(UnitCommitment(0, 12, 8).problem().solve()))
    case = UnitCommitment(0, 12, 8)
    result = case.problem().solve(warm_start=saved, keep_cuts=True)
    assert (result.status, result.nfev <= 4) == ("optimal", True)
    np.testing.assert_allclose(sum(map(result.recovered, case.profits)), case.demand, rtol=1e-5)


@pytest.mark.parametrize("manner", ["lazy", "first"])
def test_an_inexact_oracle_is_recognised_within_its_errors(reopened, manner):
    def build():
        return sg.Problem(sg.oracle(Pieces(*data(), manner), sg.Variable(8), inexact=True))

    cold = build().solve()
    assert resumed(build(), reopened(cold), cold.fun).nfev <= cold.nfev / 3


def test_a_compiled_oracle_is_tested_too(reopened):
    def build(shift):
        fn = pytest.importorskip("numba").njit(lambda z: (abs(z[0] - 1) + shift, np.sign(z - 1)))
        return sg.Problem(sg.oracle(fn, sg.Variable(1)))

    problem = build(0.0)
    resumed(problem, saved := reopened(problem.solve()), 0.0)
    with pytest.warns(UserWarning, match="differs by 1 "):
        resumed(build(-1.0), saved, -1.0)


def lowered_active_piece(G, h, x):
    """The function is as it was at the optimum and nearly everywhere else, and its least is not."""
    tied = np.argsort(G @ x + h)[-len(x) :]
    return [(G, h - 5.0 * (np.arange(len(h)) == k)) for k in tied]


def test_cuts_of_other_data_are_never_used(reopened):
    G, h = data()
    saved = reopened(sg.Problem(largest(G, h, sg.Variable(8))).solve())
    others = [data(1), (G, h - 1), (G, h + 1), (G, h - 1e-5), (G / 2, h), (G[:-60], h[:-60])]
    for G2, h2 in others + lowered_active_piece(G, h, saved.x):
        x = sg.Variable(8)
        optimum = sg.Problem(sg.max(G2 @ x + h2)).solve(tol=1e-9).fun
        with pytest.warns(UserWarning, match="belong to another function.*oracle '<lambda>'"):
            resumed(sg.Problem(largest(G2, h2, x)), saved, optimum)


def test_data_that_cannot_be_seen_is_noticed_by_its_values(reopened):
    def build(seeds):
        def scenario(seed):
            return lambda z: Pieces(*data(seed))(z)

        x = sg.Variable(8)
        return sg.Problem(sum(sg.oracle(scenario(seed), x) for seed in seeds))

    saved, other = reopened(build(range(12)).solve()), build([*range(7), 99, *range(8, 12)])
    with pytest.warns(UserWarning, match=r"number 7\) differs by"):
        resumed(other, saved, other.solve().fun)


def test_state_is_not_taken_for_data(reopened):
    class Buffered:
        def __init__(self):
            (self.G, self.h), self.slope, self.calls = data(), np.zeros(8), np.zeros(1)

        def __call__(self, z):
            self.slope[:], self.calls[0] = self.G[(self.G @ z + self.h).argmax()], self.calls[0] + 1
            return (self.G @ z + self.h).max(), self.slope

    cold = sg.Problem(sg.oracle(Buffered(), sg.Variable(8))).solve()
    problem = sg.Problem(sg.oracle(Buffered(), sg.Variable(8)))
    assert resumed(problem, reopened(cold), cold.fun).nfev <= 5


TABLE = np.ones(3)


class Holder:
    __slots__ = ("matrix", "unset")

    def method(self):
        return [TABLE for _ in range(1)]


def test_arrays_are_found_wherever_a_function_keeps_them():
    holder, frame = Holder(), pytest.importorskip("pandas").DataFrame({"a": [1.0, 2]})
    holder.matrix, costs = sparse.eye_array(2, format="csr"), {"a": [1, 2.5]}
    fn = partial(lambda z, more, scale=np.ones(2): (holder.method, costs), more=frame)  # noqa: B008
    paths = {"keywords['more']", "costs['a']", "defaults[0]", "holder.method.TABLE"}
    assert {f"f: {path}" for path in {*paths, "holder.matrix.data"}} <= set(data_digests({"f": fn}))


def test_cuts_of_atoms_whose_data_changed_are_left_out(reopened):
    def build(scale):
        x = sg.Variable(8)
        others = sg.norm2(sg.affine(aslinearoperator(scale * np.eye(8)), x) - 1)
        return sg.Problem(largest(*data(), x) + others + sg.norm2(scale * x - 1))

    resumed(build(3.0), reopened(build(1.0).solve()), build(3.0).solve().fun)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: largest(*data(), x, "other"), "none is for an oracle of this problem"),
        (lambda x: largest(*data(), 2 * x, "f"), "none is for an oracle of this problem"),
        (lambda x: largest(*data(), sg.Variable(8, 50, 60), "f"), "within the bounds"),
    ],
)
def test_cuts_that_cannot_be_matched_or_tested_get_a_warning(reopened, change, cause):
    saved = reopened(sg.Problem(largest(*data(), sg.Variable(8), "f")).solve())
    problem = sg.Problem(change(sg.Variable(8)))
    with pytest.warns(UserWarning, match=cause):
        resumed(problem, saved, problem.solve().fun)


def test_a_file_that_is_cut_off_or_damaged_is_refused(tmp_path):
    path = tmp_path / "r.json"
    sg.Problem(largest(*data(), sg.Variable(8))).solve().save(path, cuts=True)
    text, rng = path.read_text(), np.random.default_rng(0)
    record, cuts = json.loads(text), sg.load_result(path)._cuts
    for length in (0, 50, len(text) // 2, len(text) - 3):
        path.write_text(text[:length])
        with pytest.raises(sg.ModelError, match="is cut off"):
            sg.load_result(path)
    good, refused = record["cuts"], 0
    flipped = [good[:k] + "AB"[good[k] == "A"] + good[k + 1 :] for k in rng.choice(len(good), 150)]
    for damaged in [good[:-400], "", None, 3, *flipped]:
        path.write_text(json.dumps(record | {"cuts": damaged}))
        try:
            found = sg.load_result(path)._cuts
        except sg.ModelError as error:
            refused += "is damaged" in str(error)
        else:  # a date in the zip file, say
            assert found.encoded() == cuts.encoded()
    assert refused >= 120


def test_the_cvxpy_interface_takes_the_same_keywords(tmp_path, capsys):
    def build():
        x, t = cp.Variable(8), cp.Variable()
        f = largest(*data(), x, "f", bridge.oracle)
        return cp.Problem(cp.Minimize(t), [f <= t]), f

    (first, _), (problem, f), path = build(), build(), tmp_path / "r.json"
    first.solve(method="subgrad", checkpoint=path, verbose=True)
    problem.solve(method="subgrad", warm_start=sg.load_result(path), keep_cuts=True)
    result = problem.solver_stats.extra_stats
    assert problem.value == pytest.approx(first.value, abs=2e-6)
    assert result.nfev <= 5
    assert result.cuts(f)[0].shape[1] == 8
    assert "bounds [" in capsys.readouterr().err


def two_stage(is_whole, seed=0, count=40, n=12, m=8):
    rng, x = np.random.default_rng(seed), sg.Variable(n, 0, name="x")
    W, T = np.hstack([np.eye(m), rng.normal(size=(m, m))]), rng.random((m, n)) ** 3
    q, h, c = rng.uniform(1, 5, 2 * m), 3 * rng.random((count, m)) * T.sum(1), 0.5 + rng.random(n)
    if not is_whole:
        return sg.Problem(c @ x + sg.recourse(x, q, W, T, h, None), [x <= 9]), {}
    Y = sg.Variable((count, 2 * m), 0, name="Y")
    problem = sg.Problem(c @ x + sg.sum(Y @ q) / count, [Y @ W.T + T @ x >= h, x <= 9])
    return problem, {"method": "benders", "master": [x]}


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_recourse_is_known_by_its_data(reopened, is_whole):
    problem, options = two_stage(is_whole)
    cold = problem.solve(**options)
    saved, (problem, options) = reopened(cold), two_stage(is_whole)
    result = resumed(problem, saved, cold.fun, **options)
    assert result.nit <= 1
    assert is_whole or result.nfev <= 4  # the calls of benders are tested with checkpoints
    problem, options = two_stage(is_whole, seed=1)
    with pytest.warns(UserWarning, match="none is for an oracle"):
        resumed(problem, saved, problem.solve(**options).fun, **options)


@pytest.mark.parametrize("n", [40, 170])
def test_a_smooth_run_goes_on_with_its_metric(reopened, n):
    def build():
        X = np.random.default_rng(n).normal(size=(5 * n, n)) * np.geomspace(1, 20, n)

        def loss(z):
            return np.logaddexp(0, X @ z).mean(), expit(X @ z) @ X / len(X)

        return sg.Problem(sg.oracle(loss, x := sg.Variable(n)), [x[0] >= 0.1])

    cold = build().solve()
    saved = reopened(build().solve(max_iter=4 * cold.nfev // 5))
    assert resumed(build(), saved, cold.fun).nfev <= cold.nfev / 2
