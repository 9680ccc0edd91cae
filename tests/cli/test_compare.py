import csv
import json

from tests.cli.command import run


def test_compare_prints_a_table_and_saves_it_with_a_plot(tmp_path):
    done = run(
        "compare", "wong2", "-m", "pds:s=1.5,delta=0.9", "-m", "auto", "--max-iter", 2000,
        "--plot", tmp_path / "p.svg", "--against", "time", "--csv", tmp_path / "t.csv",
    )  # fmt: skip
    assert done.exit_code == 0
    assert "pds s=1.5 delta=0.9" in done.stdout
    assert "<svg" in (tmp_path / "p.svg").read_text()
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["iteration_limit", "optimal"]


def test_a_method_that_fails_is_a_row_unless_all_do():
    done = run("compare", "mad8", "-m", "alm", "-m", "sg", "--max-iter", 10, "--json")
    statuses = {row["method"]: row["status"] for row in json.loads(done.stdout)["rows"]}
    assert statuses["sg"] == "iteration_limit"
    assert statuses["alm"].startswith("failed: method 'alm' cannot take oracle")
    assert run("compare", "mad8", "-m", "alm").exit_code == 2


def test_an_unknown_plot_format_is_refused_before_the_runs(tmp_path):
    done = run("compare", "wong2", "--plot", tmp_path / "p.docx")
    assert (done.exit_code, done.stdout) == (2, "")
    assert "png" in done.stderr
