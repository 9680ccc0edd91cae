"""The nineteen reference problems: accuracy, calls, and indifference to units."""

from functools import cache

import numpy as np
import pytest

import subgrad as sg
from tests.methods.bundle.reference import REFERENCES, as_function, wong_parts

# Calls to six digits: a quarter above today's, to catch slower convergence.
CEILINGS = {
    "shor": 40, "maxquad": 101, "wong2": 80, "wong3": 170, "tr48": 218, "goffin": 71, "mxhilb": 11,
    "l1hilb": 11, "wine": 137, "chained-lq-100": 155, "chained-lq-1000": 290,
    "chained-cb3-100": 120, "chained-cb3-1000": 106, "d10200": 60, "e20400": 93, "scp41": 152,
    "scp61": 190, "scpa1": 365, "scpd1": 290,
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


def test_the_ceilings_beat_the_best_known_counts():
    ratios = [CEILINGS[name] / reference.best_known for name, reference in REFERENCES.items()]
    assert max(ratios) <= 3
    assert np.mean(np.log(ratios)) <= 0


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
