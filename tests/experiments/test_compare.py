import csv

import numpy as np
import pytest

import subgrad as sg
from subgrad.experiments.grid import Field, Grid


def test_each_method_runs_as_it_would_alone():
    entry = sg.catalog.load("wong2")
    found = sg.compare(entry, ["sg", "pds:s=1.5", ("pds", {"s": 1.5}), "auto"], max_iter=500)
    alone = entry.problem.solve("pds", x0=entry.x0, s=1.5, max_iter=500)
    assert list(found.results) == ["sg", "pds s=1.5", "pds s=1.5 (2)", "auto"]
    row = found.rows[1]
    assert (row["value"], row["evaluations"]) == (alone.fun, alone.nfev)
    assert row["gap"] == pytest.approx(abs(alone.fun - 24.3062091) / (1 + max(alone.fun, 24.3062)))


def test_the_printed_table_shows_the_points_where_the_plot_ends():
    found = sg.compare("wong2", max_iter=3000)
    ours = [label for label in found.results if label.endswith("(ours)")]
    assert ours == [f"{name} restart=True (ours)" for name in ("single_dsg", "multi_dsg", "pds")]
    lines, printed = found.plot().axes[0].lines, repr(found).splitlines()[2:]
    for row, line, text in zip(found.rows, lines, printed, strict=True):
        assert line.get_ydata()[-1] == max(row["last gap"], 1e-10)
        assert f"{row['last gap']:.1e}" in text
        assert f"{row['last value']:.8g}" in text
    assert any(row["last value"] != row["value"] for row in found.rows)


def test_restart_may_be_written_as_text():
    found = sg.compare("wong2", ["pds:restart=true", "pds:restart=False"], max_iter=3000)
    assert list(found.results) == ["pds restart=True (ours)", "pds restart=False"]
    assert found.rows[0]["gap"] < found.rows[1]["gap"] / 10


def test_an_optimal_run_gives_the_optimum_and_without_one_there_is_no_gap():
    x = sg.Variable(2)
    problem = sg.Problem(sg.norm1(x - 2), [sg.sum(x) <= 1])
    assert sg.compare(problem, ["pds", "auto"], max_iter=99).optimum == pytest.approx(3, abs=1e-5)
    assert sg.compare(problem, ["pds"], max_iter=99).rows[0]["gap"] is None


@pytest.mark.parametrize(
    ("failure", "statuses"),
    [
        (ZeroDivisionError(), ["iteration_limit", "failed", "iteration_limit"]),
        (KeyboardInterrupt(), ["iteration_limit", "interrupted"]),
    ],
)
def test_a_failure_or_ctrl_c_loses_no_result(failure, statuses):
    calls = iter(range(1000))

    def fails_once(z):
        if next(calls) == 15:
            raise failure
        return abs(z[0] - 9), np.sign(z - 9)

    problem = sg.Problem(sg.oracle(fails_once, sg.Variable(1)))
    found = sg.compare(problem, ["sg", "pds", "pds:s=2"], max_iter=10)
    assert [row["status"].partition(":")[0] for row in found.rows] == statuses
    assert found.results["pds"].fun < 9


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1", "@SUM(A1)", r"$\frac{$"])
def test_names_stay_text(name, tmp_path):
    found = sg.compare("wong2", {name: "pds"}, name=name, max_iter=20)
    assert "<script>" not in found._repr_html_()
    found.to_csv(tmp_path / "t.csv")
    _, row = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert row[0] == row[1] == ("'" + name if name[0] in "=@" else name)
    assert found.plot(tmp_path / "p.png").get_suptitle() == name


def test_markdown_cells_stay_text_and_negative_numbers_stay_numbers():
    grid = Grid([Field("name"), Field("value", ".1f")], [["<b>|*x*", -1.5]])
    assert grid.markdown().splitlines()[2] == r"| &lt;b&gt;\|\*x\* | -1.5 |"
    assert grid.csv().splitlines()[1].endswith(",-1.5")


@pytest.mark.parametrize(("against", "field"), [("evaluations", "nfev"), ("time", "time")])
def test_a_plot_shows_the_history_and_a_method_keeps_its_colour(against, field):
    def line_of_pds(methods):
        found = sg.compare("wong2", methods, max_iter=50)
        line = found.plot(against=against).axes[0].lines[methods.index("pds:s=2")]
        assert np.array_equal(line.get_xdata(), found.results["pds s=2"].history[field][1:])
        return line

    assert line_of_pds(["pds:s=2", "sg"]).get_color() == line_of_pds(["sg", "pds:s=2"]).get_color()


def test_a_misspelt_method_is_refused_before_any_run():
    with pytest.raises(sg.ModelError, match="did you mean 'pds'"):
        sg.compare("wong2", ["sg", "psd"])
