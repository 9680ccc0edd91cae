from functools import partial

import numpy as np
import pytest

import subgrad as sg
from subgrad.methods.paper import fused


@pytest.mark.parametrize("rows", [5, 12, 17])
@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(
    ("method", "options"), [("multi_dsg", {}), ("multi_dsg", {"rho": 0.3}), ("pds", {"s": 2})]
)
def test_one_pass_takes_the_steps_of_two(method, options, restart, rows, monkeypatch):
    rng = np.random.default_rng(rows)
    A, B = rng.normal(size=(rows, 40)), rng.normal(size=(rows, 10))
    x = sg.Variable(55, lower=-3, upper=3)
    equalities = rng.uniform(1, 2, rows) * (A @ x[5:45]) + B @ x[45:] == 1
    problem = sg.Problem(sg.norm2(x - 1), [x[0] == 2, equalities, sg.sum(x) <= 1])
    solve = partial(problem.solve, method, restart=restart, max_iter=80, **options)
    two, blocks = solve(), []
    monkeypatch.setattr(fused, "_LEAST_ENTRIES", 1)
    build = fused.FusedBlock
    monkeypatch.setattr(fused, "FusedBlock", lambda *given: blocks.append(1) or build(*given))
    one = solve()
    assert blocks
    assert one.last == pytest.approx(two.last, abs=1e-8)
    assert one.history.infeasibility == pytest.approx(two.history.infeasibility, abs=1e-7)
    assert one.lower_bound == pytest.approx(two.lower_bound, abs=1e-6)
    monkeypatch.setattr("subgrad.solve.driver._CHUNK_SECONDS", 0)
    assert solve().last.tolist() == one.last.tolist()
