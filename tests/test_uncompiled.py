"""With NUMBA_DISABLE_JIT=1 every method runs as plain Python, and gives the compiled answer."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

import subgrad as sg


def answers():
    rng, x, X = np.random.default_rng(0), sg.Variable(3), sg.Variable((8, 8), symmetric=True)
    D, C = rng.normal(size=(9, 3)), rng.normal(size=(8, 8))
    loss, rows = sg.norm1(D @ x - 1) + sg.sum(sg.exp(x)), [sg.sum(x) == 1, sg.norm2(x) <= 2]
    paper = ("sg", "single_dsg", "multi_dsg", "pds")
    barrier = sg.oracle(lambda z: (z @ z, 2 * z), x) - sg.sum(sg.log(x))
    cut = sg.Problem(sg.trace(C @ X), [X >> 0, sg.diag(X) == 1])
    results = [
        *(sg.Problem(loss, rows).solve(method, max_iter=30) for method in paper),
        *(sg.Problem(loss, rows).solve(method) for method in ("bundle", "alm", "clarabel")),
        sg.Problem(barrier, rows).solve(),
        *(cut.solve(method) for method in ("interior_point", "low_rank")),
    ]
    return [[str(result.status), result.fun] for result in results]


def test_every_method_runs_without_the_compiler():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    child = subprocess.run(
        [sys.executable, __file__], env=environment, capture_output=True, text=True, check=False
    )
    assert child.returncode == 0, child.stderr
    expected = [[status, pytest.approx(value, rel=1e-5)] for status, value in answers()]
    assert json.loads(child.stdout) == expected


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    print(json.dumps(answers()))
