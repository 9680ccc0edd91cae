"""Random programs against HiGHS on the extensive form, and public ones against their optima."""

import csv
import os

import numpy as np
import pytest

import subgrad as sg
from tests.decompose.programs import check_multipliers, draw

FIRST = int(os.environ.get("SUBGRAD_TRIAL_SEED", 10_000))
MANY = [pytest.param(seed, marks=pytest.mark.trial) for seed in range(FIRST, FIRST + 500)]
SEEKS_FEASIBILITY = 3106  # with no costs, and so with cuts that are false for the real run
SAMPLED = {"20term": "20", "ssn": "ssn", "storm": "storm", "gbd": "gbd", "lands": "lands"}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", [*range(70, 95), SEEKS_FEASIBILITY, *MANY])
def test_a_random_program_agrees_with_its_extensive_form(seed):
    program = draw(seed)
    status, optimum = program.reference()
    short, x, future = program.by_recourse()
    whole, whole_x, y = program.whole()
    first, second = short.solve(), whole.solve("benders", master=[whole_x])
    assert (first.status, second.status) == (status, status)
    if status != "unbounded":
        check_multipliers(whole, second, optimum)
    if status == "optimal":
        size = max(1.0, abs(optimum))
        for result in (first, second):
            assert abs(result.fun - optimum) <= 1e-6 * size
            assert result.lower_bound - 1e-8 * size <= optimum <= result.upper_bound + 1e-7 * size
        program.check_solutions(first.value(x), first.recovered(future), first.fun)
        program.check_solutions(second.value(whole_x), second.value(y), second.fun)
        assert program.relaxed(first.dual(0)) >= optimum - 1e-5 * size


def test_the_draws_have_every_ending():
    assert {draw(seed).reference()[0] for seed in range(70, 95)} == {
        "optimal",
        "infeasible",
        "unbounded",
    }


@pytest.mark.external
@pytest.mark.parametrize("is_large", [False, pytest.param(True, marks=pytest.mark.trial)])
def test_public_programs_reach_their_optima(shared_data, is_large):
    with open(shared_data / "smps" / "optima.csv") as table:
        rows = [row for row in csv.DictReader(table) if not row["core"].startswith("sslp")]
    for row in (row for row in rows if (int(row["scenarios"]) > 30) == is_large):
        files = (shared_data / "smps" / row[name] for name in ("core", "time", "stoch"))
        result, optimum = sg.read_smps(*files).solve(), float(row["optimum"])
        assert (result.status, result.fun) == ("optimal", pytest.approx(optimum, rel=1e-6)), row
        assert -np.inf < result.lower_bound <= optimum + 1e-8 * abs(optimum), row


@pytest.mark.external
@pytest.mark.trial
@pytest.mark.parametrize("family", SAMPLED)
def test_samples_of_public_programs_end_with_a_bound(shared_data, family):
    core = shared_data / "smps" / family / f"{SAMPLED[family]}.cor"
    result = sg.read_smps(core, scenarios=200, seed=FIRST).solve()
    assert result.status == "optimal" and result.lower_bound > -np.inf
    assert result.fun - result.lower_bound <= 1e-5 * abs(result.fun)
