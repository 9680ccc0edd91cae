"""Find the delimiter and the header of a table from its first lines."""

import csv
import operator
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice, pairwise
from typing import NamedTuple

from subgrad.io.errors import DataError
from subgrad.io.limits import MAX_COLUMNS, check_columns
from subgrad.io.numerals import is_number, is_text
from subgrad.io.text import iterate_lines

SPACES = " "
_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 10_000
_YEAR = re.compile(r"(1[789]|2[01])\d\d", re.ASCII)
_USUAL_YEAR_STEPS = (1, 5, 10)
_EXCEL_HINT = re.compile(r'\s*"?sep=([^"\r\n])"?[,;\t ]*\n')


class Row(NamedTuple):
    line: int
    cells: list[str]
    starts_with_quote: bool = False


def name_key(name: str) -> str:
    """What is left of a column name without its case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


def split_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield the rows that hold anything, with trimmed cells.

    This is for a table's first lines and its irregular rows; `subgrad.io.records` splits the rest.
    """
    taken: list[str] = []  # the lines of the current row

    def lines() -> Iterator[str]:
        for content in iterate_lines(text):
            if len(content) > MAX_COLUMNS:
                parts = content.split(None if delimiter == SPACES else delimiter, MAX_COLUMNS)
                check_columns(f"line {line}", len(parts))
            taken.append(content)
            yield content.replace("\t", " ").strip() + "\n" if delimiter == SPACES else content

    line = first_line
    try:
        for cells in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            is_quoted = taken[0].startswith('"')
            if len(taken) > 1:
                check_quotes(cells, delimiter, line)
            elif len(cells) == 1 and _is_quoted_row(cells[0], delimiter):
                is_quoted = cells[0].startswith('"')
                cells = next(csv.reader(cells, delimiter=delimiter))
            trimmed = list(map(str.strip, cells))
            if any(trimmed):
                yield Row(line, trimmed, is_quoted)
            line += len(taken)
            taken.clear()
    except csv.Error as error:
        if len(taken) > 1:
            raise unclosed_quote(line) from error
        raise DataError(
            f"line {line} has a cell longer than the limit of {csv.field_size_limit():,} "
            "characters."
        ) from error


def unclosed_quote(line: int) -> DataError:
    return DataError(f"line {line} opens a quote that is not closed.")


def _is_quoted_row(cell: str, delimiter: str) -> bool:
    """A spreadsheet that expected another delimiter saves each row as one quoted cell."""
    return delimiter != SPACES and delimiter in cell and f"{delimiter} " not in cell


def check_quotes(cells: list[str], delimiter: str, line: int) -> None:
    """Refuse a cell that has swallowed the rows after it."""
    for cell in cells:
        for later_line in cell.split("\n")[1:]:
            parts = [part.strip() for part in later_line.split(delimiter)]
            if len(parts) >= len(cells) and any(map(is_number, parts)):
                raise unclosed_quote(line)


def sample_rows(text: str, delimiter: str, first_line: int = 1) -> list[Row]:
    rows, cells = [], 0
    for row in islice(split_rows(text, delimiter, first_line), _SAMPLE_ROWS):
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) >= 10:
            break
    return rows


def find_delimiter(text: str, first_line: int = 1) -> str:
    """Choose the delimiter that yields the largest share of numbers under a header."""
    if hint := _EXCEL_HINT.match(text):
        return hint[1]
    return max(_DELIMITERS, key=lambda delimiter: _delimiter_score(text, delimiter, first_line))


def _delimiter_score(text: str, delimiter: str, first_line: int) -> tuple[float, int]:
    try:
        rows = sample_rows(text, delimiter, first_line)
    except DataError:
        rows = sample_rows(text[:_SAMPLE_CELLS].replace('"', ""), delimiter)
    if not rows:
        return 0.0, 0
    body = rows[len(rows) // 2 :]
    width = usual_width(body)
    filled = [cell for row in body for cell in row.cells if cell][:_SAMPLE_CELLS]
    share = sum(map(is_number, filled)) / len(filled)
    least_names = _usual_filled_width(body) - (width > 2)
    has_header = any(
        _filled_width(row) >= least_names
        and len(row.cells) <= width + 1
        and (not any(map(is_number, row.cells)) or _lists_years(row, body))
        for row in rows[: max(1, len(rows) // 2)]
    )
    if delimiter == SPACES:  # the last resort, since text cells hold spaces too
        return share * (0.6 if has_header else 0.3), 0
    return share * (1.0 if has_header else 0.5), width


def _filled_width(row: Row) -> int:
    return next(width for width in range(len(row.cells), 0, -1) if row.cells[width - 1])


def usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def _usual_filled_width(rows: Sequence[Row]) -> int:
    return max(Counter(map(_filled_width, rows)).items(), key=lambda item: item[::-1])[0]


def body_rows(rows: Sequence[Row]) -> Sequence[Row]:
    """The rows by which to judge a table: well below any title, and above its footnotes."""
    end = len(rows)
    while end and _filled_width(rows[end - 1]) == 1 and is_text(rows[end - 1].cells[0]):
        end -= 1
    has_table_above = end > 2 and any(map(is_number, rows[end - 1].cells + rows[end - 2].cells))
    return rows[end // 2 : end] if has_table_above else rows[len(rows) // 2 :]


def numeric_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that hold numbers, and mostly either those or marks such as ``..``."""
    body = body_rows(rows)
    numeric = []
    for column in range(_usual_filled_width(body)):
        cells = [cell for row in body if (cell := _cell(row, column))]
        if 2 * (len(cells) - sum(map(is_text, cells))) >= len(body) and any(map(is_number, cells)):
            numeric.append(column)
    return numeric


def is_units(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row has no number at all, and words or dashes where numbers belong."""
    cells = [_cell(row, column) for column in numeric]
    return not any(map(is_number, row.cells)) and any(c == "-" or is_text(c) for c in cells)


def find_header(rows: Sequence[Row], expected: Sequence[str]) -> Row | None:
    """Pick the row of column names among those above the data, if there is one."""
    width = _usual_filled_width(body_rows(rows))
    numeric = numeric_columns(rows)
    wanted = {name_key(name) for name in expected if name}
    # Without a header the columns are named 1, 2, ..., so such a name speaks against one.
    by_position = not wanted.isdisjoint(map(str, range(1, width + 1)))
    above, numbered = [], None
    for index, row in enumerate(rows):
        filled = sum(map(bool, row.cells))
        named = [cell for cell in row.cells if wanted and name_key(cell) in wanted]
        if any(map(is_text, named)):
            above.append(row)
        elif (
            not (numbered or by_position)
            and 2 * filled > width
            and (named or _lists_years(row, rows[index + 1 :]))
        ):
            numbered = row
            above.append(row)
        elif _is_data(row, numeric):
            if filled > 1 or width == 1:  # a lone number may be a year, as a title
                break
        elif 2 * filled > width or _names_last_columns(row, width):
            above.append(row)

    def merit(row: Row) -> tuple[int, bool, int]:
        known = len(wanted & {name_key(cell.lstrip("#")) for cell in row.cells})
        names = len(set(filter(None if row is numbered else is_text, row.cells[:width])))
        return known, not row.cells[0].startswith("# "), names

    if not numeric:  # names cannot be told from text cells, so take the first full row
        return max(above, key=lambda row: merit(row)[:2], default=None)
    return max(above, key=merit, default=None)


def has_row_names(rows: Sequence[Row], names: int, delimiter: str) -> bool:
    """Whether each row begins with a label that the header has no name for, as R writes them."""
    labels = [row.cells[0] for row in rows]
    if any(len(row.cells) != names + 1 for row in rows) or len(set(labels)) < len(labels):
        return False
    if 2 * sum(bool(row.cells[-1]) for row in rows) <= len(rows):  # a separator ends each row
        return False
    return (
        all(row.starts_with_quote for row in rows)
        or all(map(is_text, labels))
        or labels == [str(number) for number in range(1, len(labels) + 1)]
        # Between commas, the extra cell may come from a decimal comma.
        or (delimiter != "," and all(map(str.isdigit, labels)))
    )


def _names_last_columns(row: Row, width: int) -> bool:
    """Whether only a row's first cells are empty, as they are above columns of row labels."""
    cells = list(dropwhile(operator.not_, row.cells[:width]))
    return len(row.cells) >= width > len(cells) > 0 and all(cells)


def _lists_years(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row's numbers are years in order, above cells that mostly are not."""
    columns = [column for column, cell in enumerate(row.cells) if _YEAR.fullmatch(cell)]
    if len(columns) < 2 or len(columns) < sum(map(is_number, row.cells)):
        return False
    steps = [int(row.cells[right]) - int(row.cells[left]) for left, right in pairwise(columns)]
    under = [cell for other in below for column in columns if (cell := _cell(other, column))]
    is_ordered = min(steps) > 0 or max(steps) < 0
    if len(steps) == 1:  # two measurements may well look like years
        is_ordered = abs(steps[0]) in _USUAL_YEAR_STEPS and len(columns) < len(row.cells)
    return is_ordered and 2 * sum(bool(_YEAR.fullmatch(cell)) for cell in under) < len(under)


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _is_data(row: Row, numeric: Sequence[int]) -> bool:
    cells = [_cell(row, column) for column in numeric]
    return any(map(is_number, cells)) and not any(map(is_text, cells))
