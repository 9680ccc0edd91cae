"""Bunching, the pool and the workers save solves, and change no value."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import subgrad as sg
from subgrad.decompose import bunching, pool
from subgrad.evaluate.workers import Workers
from tests.decompose.programs import check_multipliers, draw, scenario_costs, transport


def rounds_of(program, executor=None):
    return program.recourse(sg.Variable(len(program.c))).blocks[0].source.function(executor)


@pytest.fixture
def no_bunching(monkeypatch):
    monkeypatch.setattr(bunching, "MOST_ENTRIES", 0)


@pytest.mark.parametrize("seed", range(12))
def test_values_and_cuts_agree_with_a_solve_of_each_scenario(seed):
    program, rng = draw(seed, scenarios=12), np.random.default_rng(seed)
    problem, x, _ = program.by_recourse()
    points = problem.solve().value(x) + 0.2 * rng.normal(size=(4, x.size)) * np.c_[[0, 1, 1, 5]]
    rounds, costs = rounds_of(program), [program.p * scenario_costs(program, z) for z in points]
    for z, own in zip(points, costs, strict=True):
        answer = rounds(z)
        if np.isfinite(own).all():
            size = 1e-7 * (1 + np.abs(own).max())
            assert answer[0] == pytest.approx(own, abs=size)
            assert (answer[0] + (points - z) @ answer[1].T <= np.array(costs) + size).all()
        else:
            inside = points[np.isfinite(costs).all(axis=1)]
            assert all((cut.violation + (inside - z) @ cut.slope <= 1e-6).all() for cut in answer)


def test_a_few_bases_solve_thousands_of_scenarios():
    program = transport(3000, 2, 3, shortage=30)
    rounds, z = rounds_of(program), np.array([30.0, 35.0])
    rounds(z), rounds(z + 3)
    y = rounds.solutions(z)[0]
    assert rounds.solves <= 30
    assert (y @ program.cost[0])[::100] == pytest.approx(scenario_costs(program.every(100), z))
    program.check_solutions(z, y, program.c @ z + rounds(z)[0].sum())


def test_full_tables_make_way_and_stay_right(monkeypatch):
    program, rng = transport(300, shortage=30), np.random.default_rng(0)
    points, roomy = rng.uniform(10, 60, (8, 4)), rounds_of(program)
    expected = [roomy(z)[0] for z in points]
    monkeypatch.setattr(bunching, "_MOST_BASES", 6)
    monkeypatch.setattr(pool, "MOST_ENTRIES", 200)
    tight = rounds_of(program)
    assert np.array([tight(z)[0] for z in points]) == pytest.approx(np.array(expected))
    (part,) = tight._parts
    assert part._pool.table.size <= 200 and len(part._bunches.table) <= 6
    assert tight.solves > roomy.solves


def test_the_pool_proves_a_high_value_with_no_solve(no_bunching):
    program = transport(200, shortage=30)
    rounds, good, bad = rounds_of(program), np.full(4, 30.0), np.full(4, 20.0)
    level, exact = rounds(good)[0].sum(), rounds_of(program)(bad)[0]
    cut = rounds(bad, level)
    assert rounds.solves == 200 and cut.error == np.inf
    assert level < cut.value.sum() and (cut.value <= exact + 1e-9).all()
    assert rounds(bad, exact.sum() + 1e-6)[0] == pytest.approx(exact)


def test_a_feasibility_cut_comes_from_the_worst_scenario_after_few_solves():
    program = transport(2000)
    rounds = rounds_of(program)
    deepest = max(cut.violation for cut in rounds(np.zeros(4)))
    assert deepest == pytest.approx(program.row_upper.sum(axis=1).max())
    assert rounds.solves <= 30


def test_the_start_saves_rounds():
    problem = transport(200, 8, 10, shortage=30).by_recourse()[0]
    assert (
        problem.solve(max_iter=0).fun
        <= 1.05 * problem.solve().fun
        < problem.solve(x0=0, max_iter=0).fun / 2
    )


class Resident:
    """Says where it is. It waits for the other, so that neither worker takes both."""

    def __call__(self, barrier):
        barrier.wait(60)
        return os.getpid()


def test_on_a_process_pool_scenarios_stay_on_their_workers():
    context, program = multiprocessing.get_context("spawn"), transport(60)
    with ProcessPoolExecutor(2, context) as executor, context.Manager() as manager:
        workers, barrier = (
            Workers(executor, [Resident(), Resident()], stay=True),
            manager.Barrier(2),
        )
        assert len({tuple(workers.call([(barrier,)] * 2)) for _ in range(20)}) == 1
        check_solves_on(executor, program)
        x = sg.Variable(1, 0, 1)
        unbounded = sg.recourse(x, np.c_[[1, 1, 1, -1]], [[0]], [[1]], None, None)
        assert "scenario 3" in sg.Problem(unbounded).solve(executor=executor).message


def test_on_threads_and_on_dask():
    with ThreadPoolExecutor(3) as executor:
        check_solves_on(executor, transport(60))
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    local |= {"protocol": "tcp://", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **local) as client:
        check_solves_on(client.get_executor(), transport(10))


def check_solves_on(executor, program):
    optimum, (whole, x, y) = program.reference()[1], program.whole()
    assert len(rounds_of(program, executor)._parts) > 1
    assert program.by_recourse()[0].solve(executor=executor).fun == pytest.approx(optimum, rel=1e-6)
    result = whole.solve("benders", master=x, executor=executor)
    program.check_solutions(result.value(x), result.value(y), optimum)
    check_multipliers(whole, result, optimum)
