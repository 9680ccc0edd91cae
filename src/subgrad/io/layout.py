"""Find the delimiter and the header of a table from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from subgrad.io.numerals import is_number, is_text
from subgrad.io.text import DataError, iterate_lines

SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 10_000
_EXCEL_HINT = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\n')


class Row(NamedTuple):
    line: int
    cells: list[str]


def name_key(name: str) -> str:
    """What is left of a column name without its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that hold anything, with trimmed cells."""
    lines = iterate_lines(text)
    if delimiter == SPACES:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line:
                _check_quotes(cells, delimiter, line)
            elif len(cells) == 1 and _is_quoted_row(cells[0], delimiter):
                cells = next(csv.reader(cells, delimiter=delimiter))
            trimmed = list(map(str.strip, cells))
            if any(trimmed):
                yield Row(line, trimmed)
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"line {line} opens a quote that is not closed ({error}).") from error


def _is_quoted_row(cell: str, delimiter: str) -> bool:
    """A spreadsheet that expected another delimiter saves each row as one quoted cell."""
    return delimiter != SPACES and delimiter in cell and f"{delimiter} " not in cell


def _check_quotes(cells: list[str], delimiter: str, line: int) -> None:
    """Refuse a cell that has swallowed the rows after it."""
    for cell in cells:
        for later_line in cell.split("\n")[1:]:
            parts = [part.strip() for part in later_line.split(delimiter)]
            if len(parts) >= len(cells) and any(map(is_number, parts)):
                raise DataError(f"line {line} opens a quote that is not closed.")


def sample_rows(text: str, delimiter: str) -> list[Row]:
    rows, cells = [], 0
    for row in islice(split_rows(text, delimiter), _SAMPLE_ROWS):
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) >= 10:
            break
    return rows


def find_delimiter(text: str) -> str:
    """Choose the delimiter that yields the largest share of numbers under a header."""
    if hint := _EXCEL_HINT.match(text):
        return hint[1]
    return max(_DELIMITERS, key=lambda delimiter: _delimiter_score(text, delimiter))


def _delimiter_score(text: str, delimiter: str) -> tuple[float, int]:
    try:
        rows = sample_rows(text, delimiter)
    except DataError:
        rows = sample_rows(text[:_SAMPLE_CELLS].replace('"', ""), delimiter)
    if not rows:
        return 0.0, 0
    body = rows[len(rows) // 2 :]
    width = _usual_width(body)
    filled = [cell for row in body for cell in row.cells if cell]
    share = sum(map(is_number, filled)) / len(filled)
    has_header = any(
        _filled_width(row) >= _usual_filled_width(body) - (width > 2)
        and len(row.cells) <= width + 1
        and not any(map(is_number, row.cells))
        for row in rows[: max(1, len(rows) // 2)]
    )
    if delimiter == SPACES:  # the last resort, since text cells hold spaces too
        return share * (0.6 if has_header else 0.3), 0
    return share * (1.0 if has_header else 0.5), width


def _filled_width(row: Row) -> int:
    return max(index for index, cell in enumerate(row.cells, 1) if cell)


def _usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _usual_filled_width(rows: Sequence[Row]) -> int:
    return max(Counter(map(_filled_width, rows)).items(), key=lambda item: item[::-1])[0]


def numeric_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that mostly hold numbers, judged well below any title."""
    body = rows[len(rows) // 2 :]
    return [
        column
        for column in range(_usual_filled_width(body))
        if 2 * sum(is_number(_cell(row, column)) for row in body) >= len(body)
    ]


def is_units(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row has no number at all, and words or dashes where numbers belong."""
    cells = [_cell(row, column) for column in numeric]
    return not any(map(is_number, row.cells)) and any(c == "-" or is_text(c) for c in cells)


def find_header(rows: Sequence[Row], expected: Sequence[str]) -> Row | None:
    """Pick the row of column names among those above the data, if there is one."""
    width = _usual_filled_width(rows[len(rows) // 2 :])
    numeric = numeric_columns(rows)
    wanted = {name_key(name) for name in expected if name}
    above = []
    for row in rows:
        filled = sum(map(bool, row.cells))
        if any(name_key(cell) in wanted and is_text(cell) for cell in row.cells):
            above.append(row)
        elif _is_data(row, numeric):
            if filled > 1 or width == 1:  # a lone number may be a year, as a title
                break
        elif 2 * filled > width or (width == 2 and not row.cells[0]):
            above.append(row)

    def merit(row: Row) -> tuple[int, bool, int]:
        known = len(wanted & {name_key(cell.lstrip("#")) for cell in row.cells})
        names = len(set(filter(is_text, row.cells[:width])))
        return known, not row.cells[0].startswith("# "), names

    if not numeric:  # names cannot be told from text cells, so take the first full row
        return max(above, key=lambda row: merit(row)[:2], default=None)
    return max(above, key=merit, default=None)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _is_data(row: Row, numeric: Sequence[int]) -> bool:
    cells = [_cell(row, column) for column in numeric]
    return any(map(is_number, cells)) and not any(map(is_text, cells))
