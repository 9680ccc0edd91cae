"""Parquet files and workbooks, as pandas, Polars and openpyxl write them."""

import datetime
import decimal
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import subgrad as sg
from subgrad.io.data_files import read_data
from subgrad.io.errors import DataError, LimitError

COLUMNS = {"size": [1.234, -2.0, None], "rooms": [1, 2, 3], "town": ["Malmö", None, " Lund"]}
ROWS = [list(COLUMNS), *map(list, zip(*COLUMNS.values(), strict=True))]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


WRITERS = {
    "pandas": lambda path: pd.DataFrame(COLUMNS).to_parquet(path),
    "pandas with an index": lambda path: pd.DataFrame(COLUMNS, index=[7, 3, 4]).to_parquet(path),
    "categories": lambda path: pd.DataFrame(COLUMNS).astype({"town": "category"}).to_parquet(path),
    "Polars": lambda path: pl.DataFrame(COLUMNS).write_parquet(path),
    "row groups": lambda path: parquet.write_table(pa.table(COLUMNS), path, row_group_size=1),
    "workbook": lambda path: workbook(path, homes=ROWS),
    "pandas workbook": lambda path: pd.DataFrame(COLUMNS).to_excel(path, engine="openpyxl"),
    "CSV": lambda path: pd.DataFrame(COLUMNS).to_csv(path, index=False),
}


@pytest.mark.parametrize("way", ["file", "standard input", "compressed standard input"])
@pytest.mark.parametrize("writer", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, monkeypatch, writer, way):
    path = tmp_path / "table"
    WRITERS[writer](path)
    content = gzip.compress(path.read_bytes()) if "compressed" in way else path.read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    table = sg.read_table(path if way == "file" else "-")
    assert table.names == list(COLUMNS)
    np.testing.assert_array_equal(table.numbers("size"), [1.234, -2, np.nan])
    assert table["rooms"].tolist() == [1, 2, 3]
    assert table.labels("rooms").tolist() == ["1", "2", "3"]
    assert table.labels("town").tolist() == ["Malmö", "", "Lund"]


def test_parquet_types(tmp_path):
    columns = {
        "flag": [True, False],
        "money": [decimal.Decimal("1.25"), decimal.Decimal("-3")],
        "single": pa.array([0.5, np.nan], pa.float32()),
        "large": [2**60 + 1, 0],
        "written": ["1.200,5", "3"],
        "day": [datetime.date(2024, 1, 2)] * 2,
        "nothing": [None, None],
        "nested": [[1], [2]],
        "infinite": [1, np.inf],
    }
    parquet.write_table(pa.table(columns), tmp_path / "t")
    table = sg.read_table(tmp_path / "t")
    numbers = [table[name].tolist() for name in ("flag", "money", "large", "written")]
    assert numbers == [[1, 0], [1.25, -3], [2.0**60, 0], [1200.5, 3]]
    assert table.labels("single").tolist() == ["0.5", ""]
    for name, message in {
        "day": "row 1: column 'day' holds '2024-01-02', which is not a number",
        "single": "column 'single' has no value on row 2",
        "nothing": "2 empty cells",
        "nested": "column 'nested' holds list",
        "infinite": "row 2: column 'infinite' holds 'inf', which is not finite",
    }.items():
        with pytest.raises(DataError, match=message):
            table[name]


def test_a_sheet_is_laid_out_like_a_text_file(tmp_path):
    rows = [
        [], [], [None, "Prices"], [None, "Country", 1990, 2000.0, "two\nlines"],
        [None, "A", 1.234, "..", "1,5"], [], [None, "B", "#DIV/0!", 3, "2,5"],
        [None, "Total", 1.234, 3, 4],
    ]  # fmt: skip
    table = sg.read_table(workbook(tmp_path / "t", data=rows))
    assert table.names == ["Country", "1990", "2000", "two lines"]
    assert table.lines.tolist() == [5, 7]
    np.testing.assert_array_equal(table.numbers("1990"), [1.234, np.nan])
    assert table["two lines"].tolist() == [1.5, 2.5]
    assert "skipped the totals on row 8" in table.notes
    with pytest.raises(DataError, match="sheet 'data', row 5: column 'Country' holds 'A'"):
        table["Country"]


def test_the_decimal_option_leaves_a_sheets_own_numbers_alone(tmp_path):
    path = workbook(tmp_path / "t", data=[["x"], [1.234], ["1.234"], ["2,5"]])
    assert sg.read_table(path, decimal=",")["x"].tolist() == [1.234, 1234, 2.5]


def test_a_sheet_is_chosen_by_name_or_position(tmp_path):
    names = ["hidden", "blank", "First one", "2"]
    sheets = {name: [] if name == "blank" else [["x"], [k]] for k, name in enumerate(names, 1)}
    path = workbook(tmp_path / "t", **sheets)
    chosen = [None, "first_one", 1, "1", "2"]
    assert [sg.read_table(path, sheet=sheet)["x"][0] for sheet in chosen] == [3, 3, 1, 1, 4]
    assert "read the sheet 'First one'" in sg.read_table(path).notes[0]
    for sheet, message in ((2, "'blank' is empty"), (0, "no sheet 0"), ("z", "It has 'hidden'")):
        with pytest.raises(DataError, match=message):
            sg.read_table(path, sheet=sheet)


@pytest.mark.parametrize(
    ("writer", "option"),
    [("CSV", {"sheet": 1}), ("Polars", {"header_line": 1}), ("workbook", {"delimiter": ","})],
)
def test_an_option_of_another_format_is_refused(tmp_path, writer, option):
    WRITERS[writer](tmp_path / "t")
    with pytest.raises(DataError, match="Leave out --"):
        sg.read_table(tmp_path / "t", **option)


@pytest.mark.parametrize("writer", ["Polars", "workbook"])
def test_a_truncated_file_is_refused(tmp_path, writer):
    WRITERS[writer](path := tmp_path / "cut")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match=r"cut (is a damaged Parquet|cannot be read as a workbook)"):
        sg.read_table(path)


def test_a_zip_archive_is_named_as_such(tmp_path):
    with zipfile.ZipFile(tmp_path / "t", "w") as archive:
        archive.writestr("table.csv", "x\n1\n")
    with pytest.raises(DataError, match="zip archive, not a workbook"):
        sg.read_table(tmp_path / "t")


def test_a_stray_cell_far_away_is_refused_but_a_mere_format_is_not(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "t.xlsx", homes=ROWS))
    book.active["XFD1048576"].number_format = "0.0"
    book.save(tmp_path / "t.xlsx")
    assert len(sg.read_table(tmp_path / "t.xlsx")) == 3
    book.active["XFD1048576"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(LimitError, match="row 1,048,576 and column XFD"):
        sg.read_table(tmp_path / "t.xlsx")


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "t", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", bytes(129 * 2**20))
    with pytest.raises(LimitError, match="unpacks to more than the limit"):
        sg.read_table(tmp_path / "t")


def test_a_parquet_file_that_unpacks_too_far_is_refused(tmp_path):
    repeated = pa.DictionaryArray.from_arrays(np.zeros(20_000, np.int32), ["a" * 100_000])
    parquet.write_table(pa.table({"x": repeated}), tmp_path / "t", store_schema=False)
    with pytest.raises(LimitError, match="1,024 MiB"):
        sg.read_table(tmp_path / "t")


def test_the_default_sheet_is_the_first_that_looks_like_the_table(tmp_path):
    path = workbook(tmp_path / "t", cover=[["Read me"]], codes=[["code"], [1]], homes=ROWS)
    assert sg.read_table(path).names == ["code"]
    assert read_data(path, ["Rooms"]).names == list(COLUMNS)
    assert read_data(path, ["rooms"]).decimal_mark("size") is None
