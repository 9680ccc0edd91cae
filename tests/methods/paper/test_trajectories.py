import json

import numpy as np
import pytest

import subgrad as sg


def as_atoms(x, D, w, C, d):
    return sg.norm1(D @ x - w), sg.norm2(x) <= 0.5, C @ x <= d


def as_oracles(x, D, w, C, d):
    deviation = sg.oracle(lambda z: (np.abs(D @ z - w).sum(), D.T @ np.sign(D @ z - w)), x)
    length = sg.oracle(lambda z: (np.linalg.norm(z), z / np.linalg.norm(z)), x)
    return deviation, length <= 0.5, sg.oracle(lambda z: (C @ z, C), x, size=len(d)) <= d


@pytest.mark.external
@pytest.mark.parametrize("build", [as_atoms, as_oracles])
def test_iterates_match_a_transcription_of_the_formulas(shared_data, build):
    case = json.loads((shared_data.parent / "trajectories.json").read_text())
    D, w, C, d, A, b = (np.array(case[name]) for name in "DwCdAb")
    x = sg.Variable(4)
    objective, *rows = build(x, D, w, C, d)
    problem = sg.Problem(objective, [*rows, A @ x == b])
    assert len(case["runs"]) == 28
    for run in case["runs"]:
        result = problem.solve(
            run["method"], x0=case["x0"], max_iter=run["max_iter"], **run["options"]
        )
        assert result.last == pytest.approx(run["last"], abs=1e-9), run
        assert result.history.fun[-1] == pytest.approx(run["fun"], abs=1e-9)
        assert result.history.infeasibility[-1] == pytest.approx(run["infeasibility"], abs=1e-9)
        assert result.history.iteration[-1] == result.nit == run["max_iter"]
