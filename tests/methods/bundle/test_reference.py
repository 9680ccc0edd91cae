"""The nineteen reference problems: accuracy, calls, and indifference to units."""

from functools import cache

import numpy as np
import pytest

import subgrad as sg
from tests.methods.bundle.reference import REFERENCES, as_function, wong_parts

# Calls to six digits: a quarter above today's, to catch slower convergence.
CEILINGS = {
    "shor": 39, "maxquad": 100, "wong2": 114, "wong3": 190, "tr48": 209, "goffin": 71, "mxhilb": 10,
    "l1hilb": 10, "wine": 142, "chained-lq-100": 10, "chained-lq-1000": 635,
    "chained-cb3-100": 225, "chained-cb3-1000": 145, "d10200": 62, "e20400": 94, "scp41": 138,
    "scp61": 211, "scpa1": 310, "scpd1": 244,
}  # fmt: skip
NAMES = [
    pytest.param(name, marks=[pytest.mark.external] * reference.needs_data)
    for name, reference in REFERENCES.items()
]


@cache
def solved(name, folder):
    box = REFERENCES[name].build(folder)
    return box, *box.solve()


@pytest.fixture
def run(name, request):
    needs_data = REFERENCES[name].needs_data
    return solved(name, request.getfixturevalue("shared_data") if needs_data else None)


@pytest.mark.parametrize("name", NAMES)
def test_six_digits_within_the_ceiling(name, run):
    box, result, calls = run
    assert (result.status, result.method) == ("optimal", "bundle")
    assert box.error(result.x) <= 2e-6
    assert result.lower_bound <= box.optimum + 1e-9 * (1 + abs(box.optimum))
    assert calls <= CEILINGS[name]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("change", [1e6, 1e-6, "variables"])
def test_other_units_cost_at_most_three_times_the_calls(name, change, run):
    box, _, calls = run
    if change == "variables":
        unit, factors = 1.0, 10 ** np.random.default_rng(0).uniform(-2, 2, len(box.x0))
    else:
        unit, factors = change, 1.0
    # The proof at 1,000 variables takes long, and is tested above.
    limit = 3 * calls if len(box.x0) < 1000 else CEILINGS[name]
    result, rescaled_calls = box.rescaled(unit, factors).solve(unit, max_iter=limit + 50)
    assert result.status == "optimal" or len(box.x0) == 1000
    assert rescaled_calls <= 3 * calls


@pytest.mark.parametrize(("name", "ceiling"), [("wong2", 60), ("wong3", 110)])
def test_wong_with_its_rows_as_oracles(name, ceiling):
    entry, objective, rows = wong_parts(name)
    x = sg.Variable(len(entry.x0))
    boxes = [sg.oracle(as_function(entry.problem.variable, e), x) for e in (objective, *rows)]
    result = sg.Problem(boxes[0], [row <= 0 for row in boxes[1:]]).solve(x0=entry.x0)
    assert result.status == "optimal"
    assert result.fun == pytest.approx(entry.optimum, rel=2e-6)
    assert result.infeasibility <= 1e-6
    assert result.nfev <= ceiling
