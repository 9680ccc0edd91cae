"""Layouts and types that could give a wrong fit in silence: each is read right, or refused."""

import datetime
import gzip
import json
import os
from contextlib import nullcontext
from pathlib import Path

import dask
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.optimize import linprog

import subgrad as sg
from subgrad.io import records, source
from subgrad.io.data_files import read_data
from tests.cli.command import run
from tests.io.test_binary_tables import workbook

ROWS = "2001,1,2\n2002,2,4\n2003,3,6\n2004,4,8\n"
OTHER_ROWS = "2019,10,90\n2020,20,150\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("subgrad.cli.cluster.connected", lambda *where: nullcontext())
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(params=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(source, "CHUNK_BYTES", 23)
        monkeypatch.setattr(records, "_BATCH_BYTES_PER_COLUMN", 1)


def text(content):
    Path("t").write_text(content, "utf-8")
    return "t"


def stored(path, **columns):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pa.table(columns), path)
    return path


def fitted(path, options):
    """The intercept and the coefficients, and the notes."""
    done = run("fit", "lad", path, "--json", *options.split())
    assert done.exit_code == 0, done.output
    answer = json.loads(done.stdout)
    assert all(note in done.stderr for note in answer["notes"])
    (fit,) = answer["fits"]
    values = [fit["intercept"], *fit["coefficients"].values()]
    return pytest.approx(values, abs=1e-7), "; ".join(answer["notes"])


def refusal(path, options):
    done = run("fit", "lad", path, *options.split())
    assert done.exit_code == 2, done.output
    return done.stderr


def predicted(*arguments):
    return json.loads(run("predict", *arguments, "--json").stdout)["predictions"]


@pytest.mark.parametrize(
    ("between", "start"),
    [
        ("\n Annual figures \n,x,y\n", 8),
        ("Annual figures,,\n,x,y\n", 7),
        ("\n# Annual\n# figures\n\n,x,y\n", 10),
        ("\nAnnual, all towns\n,x,y\n", 8),
        ("\nAnnual figures\n,a,b\n", 8),
        ("\nAnnual figures\n,a,b,c,d\n", 8),
    ],
)
def test_a_second_table_is_refused_with_its_lines(blocks, between, start):
    path = text(f",x,y\n{ROWS}{between}{OTHER_ROWS}")
    message = refusal(path, "--target y --drop-missing")
    assert f"lines 1 to 5 hold one table, and another begins on line {start}" in message
    line, notes = fitted(path, "--target y --last-line 5")
    assert line == [0, 2]
    assert "below line 5" in notes
    assert sg.read_table(path, header_line=start).lines.tolist() == [start + 1, start + 2]


@pytest.mark.parametrize("title", ["", "Later years\n"])
def test_a_second_header_of_years_is_no_data(blocks, title):
    path = text(f"Land,1990,2000\nA,1,2\nB,2,4\nC,3,6\n\n{title}Land,2010,2020\nA,5,1\nB,7,1\n")
    assert "--last-line 4" in refusal(path, "--target 2000 --features 1990")


def test_one_table_in_sections_or_pages_is_still_one(blocks):
    assert len(sg.read_table(text(f"t,x,y\n{ROWS}\nAsia\n{ROWS}\nt,x,y\n{ROWS}"))) == 12
    paged = sg.read_table(text(f"t,x,y\n{ROWS}Page 2\nt,x,y\n{ROWS}"), comment="Page")
    assert len(paged) == 8
    assert "skipped the comments on line 6" in paged.notes


def test_a_given_header_has_a_layout_of_its_own():
    path = text("a;b\n" + "1,5;2,5\n" * 300 + '\nThe "other\nt,x,y\n' + ROWS)
    table = sg.read_table(path, header_line=304)
    assert (table.names, table["y"].tolist()) == (["t", "x", "y"], [2, 4, 6, 8])
    assert "and 297 more above" in table.notes[0]


def test_a_second_table_in_a_sheet_is_named_by_its_rows():
    rows = [["x", "y"], [1, 2], [2, 4], [3, 6], [], ["Annual"], ["x", "y"], [10, 90]]
    assert "rows 1 to 4 hold one table" in refusal(workbook("t", data=rows), "--target y")
    assert fitted("t", "--target y --last-line 4")[0] == [0, 2]


@pytest.mark.parametrize("count", [1, 7, 400])
@pytest.mark.parametrize(
    "comment", ["# Monthly means", "# Free to use; please cite, if used", "#Made in 2020", "#"]
)
@pytest.mark.parametrize("delimiter", " ,\t")
def test_comments_never_become_the_table(count, comment, delimiter):
    rows = "1958 1.0\n1959 2.0\n1960 3.0\n".replace(" ", delimiter)
    line, notes = fitted(text(f"{comment}\n" * count + rows), "--target 2")
    assert line == [-1957, 1]
    assert "above the table" in notes
    for header in ("# year co2\n", "#year co2\n", "year co2\n"):
        header = header.replace("r c", f"r{delimiter}c")
        table = read_data(text(f"{comment}\n" * count + header + rows), ["co2"])
        assert table["co2"].tolist() == [1, 2, 3]


@pytest.mark.parametrize("sign", ["%", ";", "!", "//"])
def test_other_comments_are_refused_until_they_are_named(blocks, sign):
    path = text(f"{sign} Monthly means\n" * 7 + f"{sign} x y\n1 2\n2 4\n{sign} 3 99\n4 8\n")
    assert f"--comment {sign!r}" in refusal(path, "--target 2")
    assert fitted(path, f"--target 2 --comment {sign}")[0] == [0, 2]
    assert fitted(path, f"--target y --comment {sign} --header-line 8")[0] == [0, 2]


def test_a_row_that_may_be_commented_out_is_noted():
    path = text('day,x,y\nmon,1,2\n#tue,2,99\n"wed\n# or thu",3,6\n#N/A,4,8\nfri,5,10\n')
    assert sg.read_table(path).notes == [
        "took line 3 as data, though '#' may begin a comment (--comment)"
    ]
    assert sg.read_table(path, comment="#")["y"].tolist() == [2, 6, 10]
    assert len(sg.read_table(text("#tag,3\n#other,4\nthird,5\n"))) == 3


@pytest.mark.parametrize("options", ["--features Germany", "--drop Year"])
@pytest.mark.parametrize(
    "mention",
    [
        [["Dimension", "Label"], ["Country", "Belgium"], ["Country", "Germany"], ["Time", "2020"]],
        [["Belgium", "in euro"], ["Germany", "in euro"], ["Year", "calendar"]],
        [["Country", "Rows"], ["Belgium", 3], ["Germany", 3], ["Year", 3]],
    ],
)
def test_a_sheet_that_only_mentions_the_columns_is_passed_over(mention, options):
    data = [["Year", "Belgium", "Germany"], [2020, 2, 1], [2021, 4, 2], [2022, 6, 3]]
    path = workbook("t", about=mention, data=data)
    line, notes = fitted(path, f"--target Belgium {options}")
    assert line == [0, 2]
    assert "read the sheet 'data'" in notes
    assert read_data(path, ["Belgium"])["Germany"].tolist() == [1, 2, 3]


def test_a_legend_is_no_header():
    legend = [["Observations"], [], ["RATE", "Loan rate, daily"], [], ["Frequency: daily"]]
    days = [[datetime.date(2020, 1, day), day + 3.25] for day in range(1, 6)]
    path = workbook("t", rates=[*legend, ["observation_date", "RATE"], *days])
    assert sg.read_table(path)["RATE"].tolist() == [4.25, 5.25, 6.25, 7.25, 8.25]
    assert "no column left" in refusal(path, "--target RATE --drop observation_date")
    assert fitted(text("y,the price\nx,the size\n\nx,y\n1,2\n2,4\n"), "--target y")[0] == [0, 2]
    touching = text("y,the price\nx,y\n1,2\n2,4\n")
    assert "line 1 or line 2" in refusal(touching, "--target y")
    assert fitted(touching, "--target y --header-line 2")[0] == [0, 2]
    assert len(read_data(text("x,ok,y\n1,y,2\n2,n,4\n"), ["y"])) == 2


@pytest.mark.parametrize("note", [",the price is a close,\n", ",,estimated\n", ",a,b\n\n"])
def test_text_below_the_table_names_its_remedy(note):
    path = text(f"t,x,y\n{ROWS}{note}")
    assert "give --last-line 5" in refusal(path, "--target y --features x --drop-missing")
    assert fitted(path, "--target y --features x --last-line 5")[0] == [0, 2]


@pytest.mark.parametrize("position", [0, 2, 30])
@pytest.mark.parametrize(("cell", "mark"), [("***", "***"), ("-999.0", "-999"), (" x ", "x")])
def test_a_mark_of_ones_own_is_an_empty_cell_also_in_predict(blocks, position, cell, mark):
    rows = [f"{k}.5,{2 * k + 1}\n" for k in range(30)]
    path = text("".join(["x,y\n", *rows[:position], f"{cell},7\n", *rows[position:]]))
    if mark != "-999":
        assert f"give --missing {mark!r}" in refusal(path, "--target y --drop-missing")
    line, notes = fitted(path, f"--target y --drop-missing --missing {mark} --save m")
    assert line == [0, 2]
    assert f"took {mark!r} in column 'x'" in notes
    assert predicted("m", path, "--drop-missing").index(None) == position


def test_marks_apply_to_labels_and_to_every_format():
    columns = {"x": pa.array([-99.9, 1], pa.float32()), "kind": ["?!", "a"]}
    rows = [["x", "kind"], [-99.9, "?!"], [1, "a"]]
    for path in (stored("p", **columns), workbook("w", a=rows), text("x;kind\n-99,90;?!\n1;a\n")):
        table = sg.read_table(path, missing=[-99.9, "?!"])
        np.testing.assert_array_equal(table.numbers("x"), [np.nan, 1])
        assert table.labels("kind").tolist() == ["", "a"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"last_line": 0}, "counted from 1"),
        ({"last_line": 2, "header_line": 2}, "below the header"),
        ({"last_line": 1}, "no rows"),
        ({"last_line": 2}, "no rows"),
        ({"comment": " "}, "such as '#'"),
        ({"header_line": 9}, "holds nothing"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        sg.read_table(text("\nx,y\n1,2\n"), **options)


@pytest.mark.parametrize("position", [0, 2, 30])
@pytest.mark.parametrize("cell", ["1,2,3\n4,5,6", "a,1,2\nb", '\n1,2,3\n""a"",5,6\n'])
def test_a_quoted_cell_may_look_like_rows(blocks, position, cell):
    rows = [f"a,{k},{2 * k}\n" for k in range(30)]
    path = text("".join(["note,x,y\n", *rows[:position], f'"{cell}",3,6\n', *rows[position:]]))
    line, notes = fitted(path, "--target y --features x")
    assert line == [0, 2]
    assert notes.startswith(f"kept a quoted cell whole that begins on line {position + 2},")


@pytest.mark.parametrize("rows", ['"a,1,2\nb,2,4\n"c,3,6\n', '",1,2\n",2,4\n', 'a,",2\nb,",4\n'])
@pytest.mark.parametrize("before", [1, 200])
def test_stray_quotes_and_ditto_marks_swallow_no_rows(rows, before):
    path = text("note,x,y\n" + "a,1,2\n" * before + rows + "z,4,8\n")
    assert f"line {before + 2} opens a quote" in refusal(path, "--target y --features x")


@pytest.mark.parametrize(
    ("one", "other", "is_noted"),
    [
        ("YSTAD", "Ystad", True), ("Malmo", "Malmö", True), ("New York", "New-York", True),
        ("St Ives", "St. Ives", True), ("01", "1", True), ("A", "A-", False), ("-1", "1", False),
        ("1.5", "15", False), ("1-10", "11-0", False),
    ],
)  # fmt: skip
def test_levels_that_differ_only_in_spelling_are_noted(one, other, is_noted):
    columns = {"town": [one, other, other], "y": [1, 2, 2]}
    for path in (stored("d/p", **columns), "d"):
        notes = fitted(path, "--target y --encode town")[1]
        assert (f"{one!r} and {other!r} in column 'town'" in notes) == is_noted


@pytest.mark.parametrize("shown", ["[h]:mm", "[mm]:ss", "h:mm", "mm:ss.0"])
def test_a_time_in_a_sheet_is_its_stored_value(shown):
    values = [0.25, 0.5, 0.875 + 2 * shown.startswith("[")]
    book = openpyxl.load_workbook(workbook("t.xlsx", a=[["time", "y"], *([v, 1] for v in values)]))
    for (cell,) in book.active["A2:A4"]:
        cell.number_format = shown
    book.save("t.xlsx")
    table = sg.read_table("t.xlsx")
    assert table["time"].tolist() == values
    assert "in days" in table.notes[0]


@pytest.mark.parametrize(
    "kind", [pa.string(), pa.large_string(), pa.dictionary(pa.int8(), pa.string())]
)
def test_text_in_parquet_has_the_decimal_mark_of_a_text_file(kind):
    a, b = pa.array(["1,5", "2,25", None], kind), pa.array(["1.234", "12.000", "3"], kind)
    table = sg.read_table(stored("d/p", a=a, b=b, y=[1234, 12000, 3]))
    assert table["b"].tolist() == [1234, 12000, 3]
    assert "as 1234" in table.notes[0]
    assert fitted("d", "--target y --features b")[0] == [0, 1]


def test_the_parts_of_a_folder_share_their_decimal_marks():
    stored("d/a.parquet", x=["4.000", "5.000", "6.000"], y=[4.0, 5, 6])
    stored("d/b.parquet", x=["1.000", "2.000", "3.000,5"], y=[1.0, 2, 3.0005])
    assert fitted("d", "--target y")[0] == [0, 0.001]
    fitted(text("x,y\n0,0\n1000,1\n"), "--target y --save m")
    assert predicted("m", "d") == pytest.approx([4, 5, 6, 1, 2, 3.0005])
    stored("d/c.parquet", x=["0.5"], y=[1.0])
    assert "but its decimal mark is" in refusal("d", "--target y")


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_a_duration_is_in_seconds_except_for_an_older_model(unit):
    wait = pa.array([datetime.timedelta(minutes=m) for m in (1, 2, 4)], pa.duration(unit))
    for path in (stored("d/p", wait=wait, y=[60, 120, 240]), "d"):
        line, notes = fitted(path, "--target y --save m")
        assert line == [0, 1]
        assert notes == "read the durations in column 'wait' as seconds"
        assert predicted("m", path) == pytest.approx([60, 120, 240])
        Path("old").write_text(Path("m").read_text().replace('"format": 3', '"format": 2'))
        assert predicted("old", path) == pytest.approx(wait.cast("int64").to_pylist())


def test_links_in_a_folder_are_followed_once():
    stored("d/year=1/p.parquet", y=[2.0])
    stored("elsewhere/p.parquet", y=[4.0])
    stored("d/_old/p.parquet", y=[9.0])
    os.symlink("../elsewhere", "d/year=2")
    os.symlink("year=1", "d/latest")
    os.symlink("../d", "elsewhere/loop")
    line, notes = fitted("d", "--target y")
    assert line == [0, 2]
    assert "read already (2 in all; the first is d/latest)" in notes
    assert "the first is d/_old" in notes
    os.symlink("../gone", "d/year=3")
    assert "year=3 is a link that leads nowhere" in refusal("d", "--target y")


@pytest.mark.parametrize("given", ["lake", "lake/t", "lake/t/data", "lake/t/data/year=1"])
@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/a", "Hudi"),
    ],
)
def test_a_table_format_with_dead_files_is_refused_by_name(given, log, name):
    stored("lake/t/data/year=1/p.parquet", x=[1, 2], y=[2, 4])
    stored(f"lake/t/{log}", x=[1])
    assert name in refusal(given, "--target y")


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (114, "Stata"), (118, "Stata"), (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (bytes(12) + bytes.fromhex("c2ea8160b31411cf"), "SAS"),
        (b"HEADER RECORD*******LIBRARY HEADER RECORD", "SAS"),
        (gzip.compress(b"X\n\0\0\0\3\0\4\2\2", mtime=0), "R"), (b"RDX3\nX\n\0\0\0\3", "R"),
    ],
)  # fmt: skip
def test_the_files_of_statistics_packages_are_named(start, name):
    if isinstance(start, int):
        pd.DataFrame({"y": [1.0]}).to_stata("t", version=start)
    else:
        Path("t").write_bytes(start)
    assert f" {name} data file. Export" in refusal("t", "--target y")


@pytest.mark.parametrize("seed", range(12))
def test_the_digits_printed_are_those_of_the_exact_vertex(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1000, 4000, (401, 1 + seed % 3))
    y = (x.sum(axis=1) + 8 * rng.normal(size=401)) * 10.0 ** (seed % 4 * 2 - 6)
    np.savetxt("t", np.column_stack([y, x]), delimiter=",")
    A = np.column_stack([np.ones(401), x])
    Q = np.linalg.qr(A)[0]
    r = (y - Q @ (Q.T @ y)) / y.std() * 100
    dual = linprog(-r, A_eq=Q.T, b_eq=np.zeros(A.shape[1]), bounds=(-1, 1))
    held = np.abs(r + Q @ dual.eqlin.marginals).argsort()[: A.shape[1]]
    lines = run("fit", "lad", "t", "--target", 1).stdout.splitlines()[3 : 3 + A.shape[1]]
    exact = [f"{value:.8g}" for value in np.linalg.solve(A[held], y[held])]
    assert [line.split()[1] for line in lines] == exact


def test_rounding_prints_as_0_and_a_loose_fit_says_so():
    rows = "".join(f"{k / 7},{k * k / 3e12},{0.3 * k / 7}\n" for k in range(9))
    lines = run("fit", "lad", text(f"a,b,y\n{rows}"), "--target", "y").stdout.splitlines()
    assert [line.split()[1] for line in lines[3:6]] == ["0", "0.3", "0"]
    np.savetxt("t", np.random.default_rng(0).normal(size=(300, 4)))
    assert "digits may be wrong" in fitted("t", "--target 1 --tol 0.01")[1]
