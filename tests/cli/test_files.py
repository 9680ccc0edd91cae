"""How every command treats its inputs, its outputs and the console."""

import bz2
import json
import lzma
import os
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from subgrad.cli.main import main
from tests.cli.command import run

SDPA = b"1\n1\n-1\n1\n0 1 1 1 2\n1 1 1 1 1\n"  # minimise x with x >= 2
LINE = "a,y\n1,2\n2,4\n3,6\n"


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.dat-s").write_bytes(SDPA)
    Path("line.csv").write_text(LINE)
    Path("model.py").write_text("import subgrad as sg\nproblem = sg.catalog.load('wong2').problem")


def slope(done):
    assert done.exit_code == 0, done.output
    (coefficient,) = json.loads(done.stdout)["fits"][0]["coefficients"].values()
    return pytest.approx(coefficient)


@pytest.mark.parametrize(
    "command",
    [
        "solve p.dat-s --save p.dat-s",
        "solve p.dat-s --save linked.svg",
        "solve model.py --save ./model.py",
        "solve model.py --save line.csv -- line.csv",
        "solve model.py --save line.csv -- --data=line.csv",
        "compare p.dat-s --csv p.dat-s",
        "compare p.dat-s --plot linked.svg",
        "compare p.dat-s --plot new.svg --csv new.svg",
        "fit lad line.csv --target y --save line.csv",
        "predict model.json line.csv --save line.csv",
    ],
)
def test_no_output_replaces_an_input_or_another_output(command):
    os.link("p.dat-s", "linked.svg")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(*command.split())
    assert done.exit_code == 2
    assert "would overwrite" in done.stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_file_behind_standard_input_is_an_input_too(monkeypatch, capsys):
    with open("line.csv") as file:
        monkeypatch.setattr("sys.stdin", file)
        with pytest.raises(SystemExit):
            main(["fit", "lad", "-", "--target", "y", "--save", "line.csv"])
    assert "would overwrite" in capsys.readouterr().err


def test_a_result_may_replace_the_one_that_it_resumes():
    assert run("solve", "p.dat-s", "--save", "r.json").exit_code == 0
    assert run("solve", "p.dat-s", "--warm-start", "r.json", "--save", "r.json").exit_code == 0


@pytest.mark.parametrize(
    ("name", "content"),
    [("p.dat-s.xz", lzma.compress(SDPA)), ("p.dat-s.bz2", bz2.compress(SDPA)), ("-", b"")],
    ids=["xz", "bzip2", "standard input"],
)
def test_sdpa_files_are_solved_however_they_come(name, content):
    Path(name).write_bytes(content)
    done = CliRunner().invoke(main, ["solve", name, "--json"], input=SDPA)
    assert json.loads(done.stdout)["fun"] == pytest.approx(2)


@pytest.mark.parametrize("source", ["line.parquet", "line.xlsx --sheet data", "-"])
def test_fit_and_predict_read_every_format(source):
    frame = pd.read_csv("line.csv")
    frame.to_parquet("line.parquet")
    with pd.ExcelWriter("line.xlsx") as book:
        (frame**2).to_excel(book, sheet_name="other")
        frame.to_excel(book, sheet_name="data")
    fit = CliRunner().invoke(main, f"fit lad {source} --target y --save m --json", input=LINE)
    assert slope(fit) == 2
    predict = CliRunner().invoke(main, f"predict m {source} --json", input=LINE)
    assert json.loads(predict.stdout)["predictions"] == pytest.approx([2, 4, 6])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("Country,1990,2000,2010\nA,1,2,2\nB,2,3,4\n", "--target 2010 --features 1990"),
        (";;a;y\n2020;Jan;1;2\n2020;Feb;2;4\n", "--target y --features a"),
        ("a,,y\n1,7,2\n2,9,4\n", "--target y --drop column2"),
        ("a,n,n,y\n1,7,7,2\n2,9,8,4\n", "--target y --features a"),
        ("a,n,n,y\n1,7,7,2\n2,9,8,4\n", "--target y --drop n"),
        ('"a" "y"\n"2" 1 2\n"5" 2 4\n"9" 3 6\n', "--target y"),
        ("a,y\n1,2\n..,3\n5,:\n...,1\n2,4\n", "--target y --drop-missing"),
    ],
)
def test_tables_of_statistics_offices_and_r_are_fitted(content, options):
    Path("t").write_text(content)
    assert slope(run("fit", "lad", "t", "--json", *options.split())) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,,y\n1,7,2\n2,9,4\n", "column 2 has values but no name"),
        ("a,a,y\n1,7,2\n2,9,4\n", "'a' more than once"),
    ],
)
def test_a_column_without_a_name_of_its_own_is_never_used_unasked(content, message):
    Path("t").write_text(content)
    done = run("fit", "lad", "t", "--target", "y")
    assert done.exit_code == 2
    assert message in done.stderr


def test_letters_that_the_console_lacks_are_replaced():
    Path("t").write_text("ż,kind\n0,źle\n1,café\n", "utf-8")
    console = CliRunner(charset="cp1252")
    fit = console.invoke(main, "fit svm t --target kind -C 100 --save m")
    assert fit.exit_code == 0
    assert "\n?  " in fit.stdout
    predict = console.invoke(main, "predict m t")
    assert predict.stdout == "line,prediction\n2,?le\n3,café\n"
    assert "use --save or --json" in predict.stderr
