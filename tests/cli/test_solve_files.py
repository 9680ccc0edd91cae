import json

import pytest

import subgrad as sg
from tests.cli.command import run
from tests.io.smps_files import CORE, STOCH, extensive_optimum, write
from tests.io.test_mps import LP

SCENARIOS = STOCH["indep"][1]


def test_the_first_stage_is_printed_by_name(tmp_path):
    core = write(tmp_path)
    (tmp_path / "other.sto").write_text(STOCH["blocks"][0])
    printed = run("solve", core)
    assert printed.exit_code == 0
    assert [line.split()[0] for line in printed.stdout.splitlines()[-3:]] == [
        "first",
        "BUY1",
        "BUY2",
    ]
    record = json.loads(run("solve", core, "--stoch", tmp_path / "other.sto", "--json").stdout)
    assert record["fun"] == pytest.approx(extensive_optimum(STOCH["blocks"][1]), rel=2e-6)
    assert record["solution"] == dict(zip(["BUY1", "BUY2"], record["x"], strict=True))


def test_validation_covers_the_true_cost_of_a_samples_solution(tmp_path):
    core, covered = write(tmp_path), 0
    for seed in range(20):
        line = ("solve", core, "--scenarios", 50, "--seed", seed, "--validate", 50, "--json")
        record = json.loads(run(*line).stdout)
        estimate, truth = record["validation"], extensive_optimum(SCENARIOS, record["x"])
        covered += estimate["lower"] <= truth <= estimate["upper"]
        assert estimate["upper"] - estimate["lower"] < 0.5 * truth
    assert covered >= 17
    assert estimate["mean"] != pytest.approx(record["fun"])  # the scenarios are fresh
    assert "1,000 fresh scenarios, 95% interval" in run("solve", core, "--validate", 1e3).stdout


def test_validation_counts_the_scenarios_that_the_solution_cannot_serve(tmp_path):
    stoch = "STOCH\nINDEP UNIFORM\n RHS NEED 1 9\nENDATA\n"
    core = write(tmp_path, stoch, CORE.replace("ENDATA", " UP BND RUSH 0\nENDATA"))
    printed = run("solve", core, "--scenarios", 2, "--validate", 100).stdout
    assert "of 100 fresh scenarios have no feasible second stage" in printed


def test_an_lp_file_is_solved_whole_or_relaxed(tmp_path):
    (path := tmp_path / "bakery.lp").write_text(LP)
    assert run("solve", path).stdout.endswith("solution\n  cake   4\n  bread  0\n")
    assert json.loads(run("solve", path, "--relax", "--json").stdout)["fun"] == pytest.approx(22)


def test_master_decomposes_an_mps_file(tmp_path):
    (path := tmp_path / "shop.mps").write_text(CORE)
    record = json.loads(run("solve", path, "--master", "BUY*", "--json").stdout)
    assert record["method"] == "benders"
    assert record["fun"] == pytest.approx(extensive_optimum([(1, {})]), rel=2e-6)
    assert "USE1" not in run("solve", path, "--master", "BUY1", "--master", "BUY2").stdout


def test_a_checkpoint_is_resumed_with_its_cuts(tmp_path):
    core, saved = write(tmp_path), tmp_path / "run.json"
    assert run("solve", core, "--checkpoint", saved, "--max-iter", 0).exit_code == 3
    again = run("solve", core, "--checkpoint", saved, "--warm-start", saved, "--keep-cuts")
    assert again.exit_code == 0
    assert sg.load_result(saved).fun == pytest.approx(extensive_optimum(SCENARIOS), rel=2e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("wong2 --scenarios 5", "--scenarios is for a program in SMPS files"),
        ("wong2 --time 60", "use --time-limit"),
        ("wong2 --relax", "--relax is for MPS"),
        ("wong2 --keep-cuts", "needs --warm-start"),
        ("shop.sto", "name the core file"),
        ("shop.cor --validate 1", "--validate"),
        ("shop.cor --scenarios 0", "scenarios"),
        ("shop.cor --save shop.sto", "would overwrite the input shop.sto"),
        ("shop.cor --checkpoint shop.cor", "would overwrite the input shop.cor"),
        ("absent.mps", "absent.mps: No such file"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, monkeypatch, arguments, message):
    write(tmp_path)
    monkeypatch.chdir(tmp_path)
    printed = run("solve", *arguments.split())
    assert (printed.exit_code, printed.stdout) == (2, "")
    assert message in printed.stderr
