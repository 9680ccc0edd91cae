import json
from pathlib import Path

import pytest
from click.testing import CliRunner

from subgrad.cli.main import main

# y = 1 + 2 a - b + 10 in the south.
TABLE = "a,b,side,y\n0,0,north,1\n1,0,north,3\n0,1,north,0\n0,0,south,11\n2,2,south,13\n"
TABLE_FIT = "lad --target y --encode side"


@pytest.fixture
def predict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def predict(training, fit_options, new, options="", code=0):
        Path("old").write_text(training)
        Path("new").write_text(new)
        CliRunner().invoke(main, f"fit {fit_options} old --save model.json")
        run = CliRunner().invoke(main, f"predict model.json new {options}", catch_exceptions=False)
        assert run.exit_code == code, run.output
        return run

    return predict


def predictions(run):
    return json.loads(run.stdout)["predictions"]


def test_columns_are_found_by_name_and_rows_by_line(predict):
    run = predict(TABLE, TABLE_FIT, "note;B;Side;A\nx;0,5;south;3\n\ny;0;north;1\n")
    header, *rows = (line.split(",") for line in run.stdout.splitlines())
    assert header == ["line", "prediction"]
    assert {int(line): float(value) for line, value in rows} == pytest.approx({2: 16.5, 4: 3})


def test_save_writes_what_would_be_printed(predict):
    printed = predict(TABLE, TABLE_FIT, TABLE).stdout
    assert predict(TABLE, TABLE_FIT, TABLE, "--save out.csv").stdout == ""
    assert Path("out.csv").read_text() == printed


def test_empty_cells_are_refused_skipped_or_filled_as_in_the_fit(predict):
    new = "a,b,side\n,1,north\n1,1,north\n"
    assert "--drop-missing" in predict(TABLE, TABLE_FIT, new, code=2).stderr
    skipped = predict(TABLE, TABLE_FIT, new, "--drop-missing --json")
    assert predictions(skipped) == [None, pytest.approx(2)]
    filled = predict(TABLE, f"{TABLE_FIT} --fill-missing", new, "--json")
    assert predictions(filled) == pytest.approx([0, 2], abs=1e-6)
    assert "filled with 0" in filled.stderr


def test_libsvm_indices_keep_their_meaning(predict):
    training = "1 1:1\n2 3:1\n3 7:1\n"
    run = predict(training, "svm -C 100", "0 7:1\n0 0:5 3:1\n", "--json")
    assert predictions(run) == [3, 2]
    assert "the model lacks (1; the first is 0)" in run.stderr


def test_a_class_name_cannot_become_a_formula(predict):
    run = predict("x,kind\n0,=1+1\n1,plain\n", "svm --target kind -C 100", "x\n0\n1\n")
    assert run.stdout == "line,prediction\n2,'=1+1\n3,plain\n"


def test_an_unfinished_model_is_pointed_out(predict):
    assert "iteration_limit" in predict(TABLE, f"{TABLE_FIT} --max-iter 1", TABLE).stderr


@pytest.mark.parametrize(
    ("new", "options", "message"),
    [
        ("a,side\n1,north\n", "", "no column 'b'"),
        ("a,b,side\n1,1,east\n", "", "line 2: column 'side' holds 'east', which the fit never saw"),
        ("1 1:2\n", "", "the model needs a table"),
        (TABLE, "--save model.json", "overwrite the input"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(predict, new, options, message):
    assert message in predict(TABLE, TABLE_FIT, new, options, code=2).stderr


GERMAN = "a;y\n1.200,5;10\n2.400,5;20\n900,5;7,5\n"


@pytest.mark.parametrize("new", ["a\n1.200\n2.400\n", "a;b\n1.200;x\n2.400;y\n"])
def test_the_model_remembers_its_decimal_mark(predict, new):
    run = predict(GERMAN, "lad --target y", new, "--json")
    assert predictions(run) == pytest.approx([10, 20], abs=0.01)
    assert "read '1.200' in column 'a' as 1200" in run.stderr


def test_a_column_of_whole_numbers_remembers_the_mark_of_its_table(predict):
    training = "a;y\n100;1,5\n200;2,5\n..;3\n"
    run = predict(training, "lad --target y --drop-missing", "a\n1.200\n", "--json")
    assert predictions(run) == pytest.approx([12.5])


def test_the_new_file_and_the_option_outrank_the_remembered_mark(predict):
    for new, option in (("a\n1.200\n0.5\n", ""), ("a\n1.200\n", "--decimal .")):
        assert abs(predictions(predict(GERMAN, "lad --target y", new, f"--json {option}"))[0]) < 0.1
    doubtful = predict(GERMAN, "lad --target y", "a,b\n1.200,3\n", code=2)
    assert "may be 1.2 or 1200" in doubtful.stderr


@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10"], ["01", "1"], ["1.1", "1.10", "1.2"], ["-1", "+1"], ["0.0", "1.0"],
        ["002", "010"], ["1", "1.0"], ["9007199254740992", "9007199254740993"], ["9", "10"],
    ],
    ids=" ".join,
)  # fmt: skip
def test_classes_are_given_back_as_written_and_sorted_by_value(predict, labels):
    rows = [f"{int(k == 0)},{int(k == 1)},{label}\n" for k, label in enumerate(labels)]
    table = "".join(["a,b,kind\n", *rows])
    printed = predict(table, "svm --target kind -C 100", table).stdout
    assert [line.split(",")[1] for line in printed.splitlines()[1:]] == labels
    assert list(map(str, json.loads(Path("model.json").read_bytes())["classes"])) == labels


def test_plain_numbers_as_classes_stay_numbers_in_json(predict):
    table = "x,kind\n0,-1\n1,2\nNA,..\n"
    run = predict(table, "svm --target kind -C 100 --drop-missing", "x\n0\n1\n", "--json")
    assert predictions(run) == [-1, 2]
