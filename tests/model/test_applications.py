import cvxpy as cp
import numpy as np
import pytest

import subgrad as sg
from tests.model.applications import APPLICATIONS

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("application", APPLICATIONS)
def test_an_application_agrees_with_cvxpy_in_value_and_duals(application, method):
    ours, theirs = (lib.Problem(*application(lib, np.random.default_rng(0))) for lib in (sg, cp))
    theirs.solve(cp.CLARABEL, **TIGHT)
    result = ours.solve(method, tol=1e-8)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(theirs.value, rel=1e-7, abs=1e-7)
    slack = 1e-9 * (1 + abs(theirs.value))
    assert result.lower_bound - slack <= theirs.value <= result.upper_bound + slack
    assert any(np.abs(each.dual_value).max() > 1e-3 for each in theirs.constraints)
    for mine, twin in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.shape(result.dual(mine)) == twin.shape
        expected = np.reshape(twin.dual_value, twin.shape)
        assert result.dual(mine) == pytest.approx(expected, abs=5e-4 * max(1, abs(expected).max()))
