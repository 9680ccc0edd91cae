"""SDPLIB's problems, with each answer checked on matrices built here from the file."""

import csv

import numpy as np
import pytest
from scipy import sparse

import subgrad as sg
from subgrad.io.sdpa_text import parse_sdpa

pytestmark = pytest.mark.external

# With a ceiling on the steps.
FILES = {
    "arch0": 30, "control1": 20, "gpp100": 18, "hinf1": 25, "infd1": 60, "infp1": 15,
    "maxG11": 900, "maxG32": 900, "maxG51": 500, "maxG55": 1000, "mcp100": 12, "mcp250-1": 250,
    "mcp500-2": 250, "qap5": 15, "theta1": 14, "theta2": 14, "theta4": 14, "truss1": 12,
    "truss2": 14, "truss4": 12, "truss5": 17,
}  # fmt: skip


def assert_is_feasible(path, x, tol):
    """Factorise each block, plus tol times the identity."""
    data = parse_sdpa(path.read_text(), path.name)
    values = np.append(-1.0, x)[data.matrix] * data.value / (1 + (data.row == data.column))
    for k, order in enumerate(np.abs(data.sizes)):
        own = data.block == k
        half = sparse.csr_array((values[own], (data.row[own], data.column[own])), (order, order))
        np.linalg.cholesky((half + half.T + tol * sparse.eye_array(order)).toarray())


@pytest.mark.parametrize(("name", "most_steps"), FILES.items())
def test_the_listed_answer(shared_data, name, most_steps):
    path = shared_data / "sdplib" / f"{name}.dat-s"
    listed = dict(csv.reader(path.with_name("optima.csv").read_text().splitlines()))[name]
    result = sg.read_sdpa(path).solve(tol=1e-4)
    assert result.nit <= most_steps
    if listed in ("infeasible", "unbounded"):
        assert result.status == listed
    else:
        assert result.status == "optimal"
        assert abs(result.fun - float(listed)) <= 1.1e-4 * (1 + abs(float(listed)))
    if listed != "infeasible":
        assert_is_feasible(path, result.x, 1e-4)
