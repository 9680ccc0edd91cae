import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import subgrad as sg
from tests.cli.command import run

EXAMPLE = Path(__file__).parents[2] / "examples" / "constrained_lad.py"


@pytest.fixture
def model(tmp_path):
    def write(*lines):
        path = tmp_path / "model.py"
        path.write_text("\n".join(["import subgrad as sg", "x = sg.Variable(2)", *lines]))
        return path

    return write


def test_a_catalog_problem_is_solved_saved_and_resumed(tmp_path):
    first = run("solve", "wong2", "--save", tmp_path / "r.json")
    assert first.exit_code == 0
    assert "optimal" in first.stdout
    assert sg.load_result(tmp_path / "r.json").fun == pytest.approx(24.3062091, rel=1e-6)
    again = run(
        "solve", "wong2", "-m", "pds", "--max-iter", 0, "--warm-start", tmp_path / "r.json",
        "--json",
    )  # fmt: skip
    assert json.loads(again.stdout)["fun"] == pytest.approx(24.3062091, rel=1e-6)


def test_options_reach_the_method_and_json_is_strict():
    entry = sg.catalog.load("wong3")
    expected = entry.problem.solve("pds", x0=entry.x0, s=1.5, delta=0.9, max_iter=1000)
    options = ("-o", "s=1.5", "-o", "delta=0.9")
    done = run("solve", "wong3", "-m", "pds", *options, "--max-iter", "1e3", "--json")
    record = json.loads(done.stdout)
    assert (done.exit_code, done.stderr) == (3, "")
    assert (record["x"], record["gap"], record["nit"]) == (expected.x.tolist(), None, 1000)


@pytest.mark.parametrize(
    ("problem", "status", "code"),
    [
        ("sg.norm1(x - 1)", "optimal", 0),
        ("x[0], [sg.norm2(x) <= 1, x[1] >= 2]", "infeasible", 4),
        ("x[0] + abs(x[1])", "unbounded", 4),
        ("sg.oracle(lambda z: (z @ z + z[0], -2 * z - [1, 0]), x)", "not_convex", 1),
    ],
)
def test_exit_codes_and_a_models_printing_stays_out_of_the_json(model, problem, status, code):
    done = run("solve", model("print('building')", f"problem = sg.Problem({problem})"), "--json")
    assert (json.loads(done.stdout)["status"], done.exit_code) == (status, code)
    assert "building" in done.stderr


@pytest.mark.parametrize(("failure", "code"), [("KeyboardInterrupt", 130), ("OSError('off')", 1)])
def test_the_best_point_is_saved_when_an_oracle_stops_the_run(model, tmp_path, failure, code):
    path = model(
        "def f(z):",
        f"    if z[0] < 2: raise {failure}",
        "    return z[0], [1, 0]",
        "problem, x0 = sg.Problem(sg.oracle(f, x)), [5, 0]",
    )
    assert run("solve", path, "-m", "pds", "--save", tmp_path / "r.json").exit_code == code
    assert 2 <= sg.load_result(tmp_path / "r.json").fun < 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["wong"], "did you mean 'wong"),
        (["absent.py"], "no such file"),
        (["absent.dat-s"], "absent.dat-s"),
        (["data.csv"], "not a .py model"),
        (["wong2", "extra"], "only a .py model takes arguments"),
        (["wong2", "-m", "pds", "-o", "s=3"], "s must be in [1, 2]"),
        (["wong2", "-o", "s"], "NAME=VALUE"),
        (["wong2", "-o", "self=1"], "not an option"),
        (["wong2", "-o", "x0=start"], "x0"),
        (["wong2", "--max-iter", "-1"], "max_iter"),
        (["wong2", "--save", "absent/r.json"], "cannot write"),
        (["wong2", "--warm-start", "absent.json"], "absent.json"),
    ],
)
def test_bad_input_is_named_with_exit_code_2(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = run("solve", *arguments)
    assert (done.exit_code, done.stdout) == (2, "")
    assert cause in done.stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("problem = sg.Problem(-sg.norm1(x))", "line 3: ModelError: the objective -norm1("),
        ("problem = (", "SyntaxError"),
        ("task = sg.Problem(x[0])", "must define `problem`"),
    ],
)
def test_a_bad_model_file_is_named(model, line, cause):
    done = run("solve", model(line))
    assert done.exit_code == 2
    assert cause in done.stderr


def test_list_shows_the_whole_catalog():
    listed = json.loads(run("list", "--json").stdout)["problems"]
    assert [problem["name"] for problem in listed] == sg.catalog.names()
    assert all(name in run("list").stdout for name in sg.catalog.names())


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "subgrad", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reproduce" in done.stdout
    assert " click" in done.stderr
    assert not any(name in done.stderr for name in ("numpy", "scipy", "numba"))


def budgeted_lad_optimum(data, budget):
    """By HiGHS, on the dual: maximise yᵀu − budget·t with |u| ≤ 1/m, Σu = 0 and |Fᵀu| ≤ t."""
    features, y = data[:, :-1], data[:, -1]
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    rows = np.column_stack([np.vstack([features.T, -features.T]), -np.ones(2 * features.shape[1])])
    total, bounds = [np.append(np.ones(len(y)), 0)], [(-1, 1)] * len(y) + [(0, None)]
    return -linprog(np.append(-y, budget), rows, np.zeros(len(rows)), total, [0], bounds).fun / len(
        y
    )


@pytest.mark.parametrize(
    ("method", "accuracy"),
    [("auto", 1e-5), ("sg", 1e-2), ("single_dsg", 1e-2), ("multi_dsg", 1e-2), ("pds", 1e-2)],
)
def test_the_example_model_fits_a_csv_file(tmp_path, method, accuracy):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(80, 3)) * [1, 30, 0.1]
    data = np.column_stack([features, features @ [1, 0.02, -4] + generator.standard_t(2, 80)])
    np.savetxt(tmp_path / "d.csv", data, delimiter=";", header="a;b;c;y", comments="")
    arguments = [tmp_path / "d.csv", "--budget", 1.5, "--target", "Y"]
    done = run("solve", EXAMPLE, "-m", method, "--json", "--", *arguments)
    expected = budgeted_lad_optimum(data, 1.5)
    assert json.loads(done.stdout)["fun"] == pytest.approx(expected, rel=accuracy)
