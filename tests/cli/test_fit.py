import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from subgrad.cli.main import main
from subgrad.estimators import QuantileRegressor

# price = 10 + 2 size + 5 in Malmö, but for one outlier.
HOMES = """\
size,town,price
1,Lund,12
2,Lund,14
3,Lund,16
4.5,Lund,19
1,Malmö,17
2,Malmö,19
2.5,Malmö,99
3,Malmö,21
"""
LINE = "x,y\n0,0\n1,-1\n2,-2\n3,-3\n4,-4\n"


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def fit(content, options, code=0):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "data").write_bytes(data)
        kind, *rest = options.split()
        run = CliRunner().invoke(main, ["fit", kind, "data", *rest], catch_exceptions=False)
        assert run.exit_code == code, run.output
        return run

    return fit


def coefficients(run, row=0):
    found = json.loads(run.stdout)["fits"][row]
    return pytest.approx({"": found["intercept"], **found["coefficients"]}, abs=1e-5)


def test_prints_coefficients_objective_gap_and_status(fit):
    lines = fit(HOMES, "lad --target price --encode town").stdout.splitlines()
    printed = dict(line.split() for line in lines if len(line.split()) == 2)
    assert printed.pop("status") == "optimal"
    expected = {"(intercept)": 10, "size": 2, "town=Lund": 0, "town=Malmö": 5}
    assert {name: float(text) for name, text in printed.items()} == pytest.approx(
        {**expected, "objective": 79 / 16, "gap": 0}, abs=1e-5
    )


def test_a_spreadsheet_export_gives_the_same_fit(fit):
    options = "lad --target price --encode town --json"
    export = "Prices;;\r\n;;\r\n" + HOMES.replace(",", " ; ").replace(".", ",")
    run = fit(export.encode("cp1252"), options)
    assert json.loads(run.stdout)["fits"] == json.loads(fit(HOMES, options).stdout)["fits"]
    assert "skipped line 1" in run.stderr


def test_one_message_names_every_column_and_its_options(fit):
    run = fit(HOMES.replace("4.5", ""), "lad --target price", code=2)
    empty, text = run.stderr.splitlines()
    assert all(word in empty for word in ("'size'", "line 5", "--drop-missing", "--fill-missing"))
    assert all(word in text for word in ("'town'", "--encode town", "--drop town"))


def test_dropped_and_filled_cells_are_reported(fit):
    content, options = HOMES.replace("4.5", "NA"), "lad --target price --drop town --json"
    dropped = fit(content, f"{options} --drop-missing")
    assert "dropped 1 of 8 rows" in dropped.stderr
    assert json.loads(dropped.stdout)["rows"] == 7
    filled = fit(content, f"{options} --fill-missing")
    assert "with its median, 2" in filled.stderr
    by_hand = fit(HOMES.replace("4.5", "2"), options)
    assert json.loads(filled.stdout)["fits"] == json.loads(by_hand.stdout)["fits"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("lad --bound x=0:", {"": -2, "x": 0}),
        ("lad --bound *=-0.5: --bound X=:3", {"": -1, "x": -0.5}),
        ("lad --alpha 10", {"": -2, "x": 0}),
        ("quantile -q 0.9 --bound x=0:0", {"": 0, "x": 0}),
        ("lad --bound x=1: --no-intercept", {"": 0, "x": 1}),
    ],
)
def test_options_reach_the_fit(fit, options, expected):
    assert coefficients(fit(LINE, f"{options} --target y --json")) == expected


def test_bounded_indicators_have_no_reference_level(fit):
    run = fit(HOMES, "lad --target price --encode town --bound town=-2.5:2.5 --json")
    assert coefficients(run) == {"": 12.5, "size": 2, "town=Lund": -2.5, "town=Malmö": 2.5}


def test_many_levels_give_each_group_its_median(fit):
    rows = [f"g{group:03},{group + noise}" for group in range(150) for noise in (-1, 0, 7)]
    run = fit("\n".join(["group,y", *rows]), "lad --target y --encode group --json")
    assert coefficients(run) == {"": 0} | {f"group=g{group:03}": group for group in range(150)}


def test_weights_count_as_copies(fit):
    run = fit("x,y,n\n1,1,1\n1,2,1\n1,9,3\n", "lad --target y --weight n --no-intercept --json")
    assert coefficients(run) == {"": 0, "x": 9}


def test_libsvm_and_csv_give_the_same_svm(fit):
    expected = {"": -3, "2": 2}
    assert coefficients(fit("-1 2:1\n+1 2:2 5:1\n-1\n", "svm -C 99 --drop 5 --json")) == expected
    table = "2;kind\n1;no\n2;yes\n0;no\n"
    assert coefficients(fit(table, "svm -C 99 --target kind --json")) == expected


def test_several_classes_each_get_a_column(fit):
    content = "x,y,kind\n0,0,a\n0,1,a\n5,0,b\n6,0,b\n0,5,c\n0,6,c\n"
    output = fit(content, "svm --target kind -C 100").stdout
    assert ["class", "a", "b", "c"] in [line.split() for line in output.splitlines()]
    assert "100.00%" in output


def test_na_is_a_class_unless_missing_rows_are_dropped(fit):
    content, options = "x,kind\n0,EU\n5,NA\n9,AS\n", "svm --target kind --json"
    kept, dropped = fit(content, options), fit(content, f"{options} --drop-missing")
    assert json.loads(kept.stdout)["classes"] == ["AS", "EU", "NA"]
    assert "took 'NA' as a class" in kept.stderr
    assert json.loads(dropped.stdout)["classes"] == ["AS", "EU"]


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=301), "firm": rng.integers(40, size=301)})
    return frame.assign(w=rng.uniform(1, 2, 301), y=frame.x + rng.normal(size=301))


@pytest.mark.parametrize(
    ("options", "se"),
    [
        ("--se iid --drop firm", "iid"),
        ("--cluster firm", "robust"),
        ("--se bootstrap --drop firm", "bootstrap"),
    ],
)
def test_standard_errors_are_the_estimators(fit, survey, options, se):
    run = fit(
        survey.to_csv(), f"quantile -q 0.75,0.25 -q 0.5 --target y --weight w --json {options}"
    )
    found, X = json.loads(run.stdout)["inference"], survey[["x"]]
    model = QuantileRegressor(quantile=[0.75, 0.25, 0.5], alpha=0).fit(X, survey.y, survey.w)
    cluster = survey.firm if "cluster" in options else None
    table = model.inference(X, survey.y, se, cluster, sample_weight=survey.w)
    assert found["names"] == ["(intercept)", "x"]
    np.testing.assert_allclose([found["coef"], found["se"]], [table.coef, table.se], rtol=1e-5)


def test_a_range_of_quantiles_is_printed_plotted_and_saved(fit, survey, tmp_path):
    options = "quantile -q 0.1:0.9:0.2 --target y --features x"
    plain = [line.split() for line in fit(survey.to_csv(), options).stdout.splitlines()]
    assert plain[2] == ["quantile", "0.1", "0.3", "0.5", "0.7", "0.9"]
    printed = fit(survey.to_csv(), f"{options} --plot p.png --save m").stdout
    assert printed.count("std. error") == 5
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "new").write_text("x\n0\nNA\n")
    _, zero, empty = CliRunner().invoke(main, "predict m new --drop-missing").stdout.splitlines()
    assert list(map(float, zero.split(",")[1:])) == pytest.approx(list(map(float, plain[3][1:])))
    assert empty == "3,,,,,"


def test_errors_that_cannot_be_given_cost_no_coefficients(fit, survey, tmp_path):
    content = survey.assign(z=2 * survey.x).to_csv()
    run = fit(content, "lad --target y --se robust --save m", code=2)
    assert "'x', 'z' are not determined" in run.stderr
    assert "(intercept)" in run.stdout and (tmp_path / "m").exists()
    assert "a penalty biases" in fit(content, "lad --target y --se robust --alpha 0.01").stdout


def test_a_limit_exits_with_3_and_the_saved_model_says_so(fit, tmp_path):
    fit(HOMES, "lad --target price --drop town --max-iter 1 --save model.json", code=3)
    saved = json.loads((tmp_path / "model.json").read_text("utf-8"))
    assert (saved["fits"][0]["status"], saved["fits"][0]["gap"]) == ("iteration_limit", None)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LINE, "lad", "--target"),
        (HOMES, "lad --target prise", "Did you mean 'price'"),
        (HOMES, "lad --target town", "'Lund', which is not a number"),
        (LINE, "lad --target y --drop x", "no column left"),
        (LINE, "lad --target y --encode y", "is the target"),
        (LINE, "lad --target y --bound x=1", "is not like"),
        (LINE, "lad --target y --bound x=2:1", "bounds of 'x'"),
        (LINE, "lad --target y --bound x=nan:", "NaN"),
        (LINE, "lad --target y --bound z=0:", "no column 'z'"),
        (LINE, "lad --target y -C 2", "-C is for svm"),
        (LINE, "quantile --target y -q nan", "--quantile"),
        (LINE, "quantile --target y -q 0,9", "'0' is not between 0 and 1"),
        (LINE, "quantile --target y -q 0.1:0.9", "is not like"),
        (LINE, "quantile --target y -q 0.1:0.9:0", "in steps of"),
        (LINE, "svm --target y --se iid", "not svm"),
        (LINE, "lad --target y --se iid --cluster x", "not iid"),
        (LINE, "lad --target y --plot p.docx", "image format"),
        (LINE, "lad --target y --plot p.png --save p.png", "would overwrite"),
        ("x,y,g\n1,2,1\n2,3,NA\n", "lad --target y --cluster g", "'g' has no value on line 3"),
        (LINE, "lad --target y --method alp", "did you mean 'alm'"),
        (LINE, "lad --target y --save data", "overwrite the input"),
        (LINE, "lad --target y --save absent/model.json", "cannot write"),
        ("x,y,w\n1,2,1\n2,3,-1\n", "lad --target y --weight w", "negative on line 3"),
        ("x,y\n1,2\n2,\n", "lad --target y --fill-missing", "--drop-missing"),
        ("x,y\n1,a\n2,a\n", "svm --target y", "only one class"),
        ("x,y\n1,0.5\n2,0.7\n3,0.1\n", "svm --target y", "do not look like classes"),
        ("1 1:2\n-1 1:3\n", "svm --target y", "Leave out --target"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(fit, content, options, message):
    assert message in fit(content, options, code=2).stderr


def test_needs_no_extra_and_loads_nothing_heavy_for_help(tmp_path):
    (tmp_path / "line.csv").write_text(LINE)
    script = """
import sys
sys.modules.update(dict.fromkeys(["sklearn", "pandas", "dask", "cvxpy", "matplotlib"]))
from subgrad.cli.main import main
for command in ("fit", "predict"):
    main([command, "--help"], standalone_mode=False)
assert "numpy" not in sys.modules
main(["fit", "lad", "line.csv", "--target", "y", "--se", "robust"])
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.external
@pytest.mark.parametrize(
    ("name", "options", "objective"),
    [
        ("engel.csv", "quantile -q 0.9 --target foodexp", 14.43397324),
        ("winequality-white.csv", "lad --target quality", 0.2905611123),
        (
            "housing.csv",
            "lad --target median_house_value --encode ocean_proximity --drop-missing",
            24239.22674,
        ),
        ("heart_scale", "svm", 92.47337462),
    ],
)
def test_public_data(fit, shared_data, name, options, objective):
    """The objectives are Clarabel's."""
    content = (shared_data / "ml" / name).read_bytes()
    assert json.loads(fit(content, f"{options} --json").stdout)["fun"] == pytest.approx(objective)
