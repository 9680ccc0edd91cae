"""Read one sheet of a workbook with calamine, and find the table in it as in a text file."""

import csv
import datetime
import io
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, BinaryIO

import python_calamine as calamine

from subgrad.io.columns import Table
from subgrad.io.delimited import read_delimited
from subgrad.io.errors import DataError, LimitError
from subgrad.io.head import Head, take_head
from subgrad.io.layout import name_key
from subgrad.io.limits import MAX_SHEET_CELLS, check_unpacked_size
from subgrad.io.options import FileOptions, chosen_lines
from subgrad.io.progress import progress_bar
from subgrad.io.source import CHUNK_BYTES
from subgrad.io.text import TextBlock
from subgrad.memory import require_memory

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_CELL_COLUMN = re.compile(rb' r="([A-Z]{1,3})\d+"[^<>/]*>')  # of a cell that has content
_CELL_ROW = re.compile(rb' r="[A-Z]{1,3}(\d{1,9})"[^<>/]*>')
_DOUBTFUL = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_BYTES_PER_CELL = 32  # in calamine's grid
_TOP_ROWS = 100
_BLOCK_CELLS = 200_000
# Whole numbers above this are not all doubles, and are written with an exponent.
_LARGEST_EXACT = 2**53
_TIMES = datetime.time, datetime.timedelta
_DAYS_NOTE = "read times and durations as the sheet stores them, in days"


def read_workbook(
    file: BinaryIO, source: str, options: FileOptions, expected: Sequence[str]
) -> Table:
    """Read the sheet that the options name; by default the likeliest table."""
    options = replace(options, delimiter="\t")
    notes: list[str] = []
    try:
        if zipfile.is_zipfile(file):
            _check_archive(file, source)
        file.seek(0)
        content = _choose_sheet(calamine.load_workbook(file), options, expected, source, notes)
    except (DataError, MemoryError, KeyboardInterrupt):
        raise
    except BaseException as error:  # a panic in calamine is no Exception
        raise DataError(
            f"{source} cannot be read as a workbook ({error}). "
            "Save the table as CSV, if it opens in a spreadsheet."
        ) from None
    source = f"{source}, sheet {content.name!r}"
    if not content.height:
        raise DataError(f"{source} is empty.")
    with progress_bar(f"Reading {source}", content.total_height + 1, " rows") as report:
        blocks = _as_text(content.iter_rows(), content.width, options, notes, report)
        blocks = chosen_lines(blocks, options, notes, "row")
        table = read_delimited(blocks, source, notes, options, expected, "row")
    return replace(table, delimiter=None)


def _check_archive(file: BinaryIO, source: str) -> None:
    packed = file.seek(0, io.SEEK_END)
    with zipfile.ZipFile(file) as archive:
        if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
            raise DataError(f"{source} is a zip archive, not a workbook. Unpack it first.")
        unpacked = sum(part.file_size for part in archive.infolist())
        check_unpacked_size(source, unpacked, packed, "Save the table as CSV.")
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                with archive.open(name) as part:
                    _check_extent(part, source)


def _check_extent(part: Any, source: str) -> None:
    """One stray cell far from the table would make calamine ask for the whole grid up to it."""
    rows, letters, tail = 0, b"A", b""
    while chunk := part.read(CHUNK_BYTES):
        text, _, tail = (tail[-CHUNK_BYTES:] + chunk).rpartition(b"<")
        rows = max(rows, max(map(int, set(_CELL_ROW.findall(text))), default=0))
        letters = max({letters, *_CELL_COLUMN.findall(text)}, key=lambda name: (len(name), name))
    columns = sum(26**k * (letter - ord("A") + 1) for k, letter in enumerate(reversed(letters)))
    if rows * columns > MAX_SHEET_CELLS:
        raise LimitError(
            f"{source} has a sheet that reaches row {rows:,} and column {letters.decode()}, past "
            f"the limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells, or save the table as CSV."
        )
    require_memory(rows * columns * _BYTES_PER_CELL, f"reading {source}")


def _choose_sheet(
    workbook: Any, options: FileOptions, expected: Sequence[str], source: str, notes: list[str]
) -> Any:
    sheet, names = options.sheet, workbook.sheet_names
    listed = ", ".join(map(repr, names))
    if sheet is None:
        shown = [
            each.name
            for each in workbook.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
            and each.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        content = _likeliest_table(map(workbook.get_sheet_by_name, shown), options, expected)
        if content is None:
            raise DataError(f"{source} is empty.")
        if len(shown) > 1:
            notes.append(f"read the sheet {content.name!r}, of {listed} (--sheet)")
        return content
    positions = {str(position): name for position, name in enumerate(names, 1)}
    if isinstance(sheet, str):
        matches = [name for name in names if name_key(name) == name_key(sheet)]
        if sheet in names or len(matches) == 1:
            return workbook.get_sheet_by_name(sheet if sheet in names else matches[0])
    if str(sheet) not in positions:
        raise DataError(f"{source} has no sheet {sheet!r}. It has {listed}, counted from 1.")
    return workbook.get_sheet_by_name(positions[str(sheet)])


def _likeliest_table(sheets: Iterator[Any], options: FileOptions, expected: Sequence[str]) -> Any:
    """The first sheet with the most `expected` names as its columns: no cover page or legend."""
    wanted = {name_key(name) for name in expected if name}
    best, best_merit = None, (-1, False, False)
    for sheet in sheets:
        if sheet.height and (merit := _merit(sheet, options, wanted)) > best_merit:
            best, best_merit = sheet, merit
        if best_merit == (len(wanted), True, True):
            break
    return best


def _merit(sheet: Any, options: FileOptions, wanted: set[str]) -> tuple[int, bool, bool]:
    """How many names head a column, whether they lead to numbers, and whether directly."""
    rows = islice(sheet.iter_rows(), (options.header_line or 0) + _TOP_ROWS)
    blocks = chosen_lines(_as_text(rows, sheet.width, options, [], lambda _: None), options, [])
    start = take_head(blocks, options)
    try:
        head = Head(start, options, list(wanted))
    except DataError:  # if it has the names, its fault is the one to report
        return (
            len(wanted & set(map(name_key, start.data.decode().replace("\n", "\t").split("\t")))),
            False,
            False,
        )
    named = {name_key(name): k for k, name in enumerate(head.names) if name_key(name) in wanted}
    has_numbers = any(column in head.numeric for column in named.values() or head.numeric)
    is_direct = not wanted or head.header is None or head.header == Head(start, options, ()).header
    return len(named), has_numbers, is_direct


def _as_text(
    rows: Iterator[list[Any]],
    width: int,
    options: FileOptions,
    notes: list[str],
    report: Callable[[int], None],
) -> Iterator[TextBlock]:
    """A line for each row, with tabs between its cells."""

    def written(cell: Any) -> str:
        if isinstance(cell, _TIMES) and not options.is_legacy:
            notes.extend([_DAYS_NOTE] * (_DAYS_NOTE not in notes))
            if isinstance(cell, datetime.time):
                cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
            cell /= datetime.timedelta(days=1)
        return _cell_text(cell, options.decimal or ".")

    line = 1
    while batch := list(islice(rows, 1 + _BLOCK_CELLS // width)):
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows(map(written, row) for row in batch)
        yield TextBlock(line, text.getvalue().encode())
        line += len(batch)
        report(line)


def _cell_text(cell: Any, mark: str) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < _LARGEST_EXACT:
            return str(int(cell))
        text = repr(cell)
        # A fourth decimal shows that the mark of 1.234 does not separate thousands.
        return (text + "0" if _DOUBTFUL.fullmatch(text) else text).replace(".", mark)
    if isinstance(cell, bool):
        return str(cell).upper()
    return " ".join(str(cell).split())
