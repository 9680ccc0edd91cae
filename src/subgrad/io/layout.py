"""Find the delimiter and the header of a table from its first lines."""

import csv
import operator
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice, pairwise
from typing import NamedTuple, cast

from subgrad.io.errors import DataError
from subgrad.io.limits import MAX_COLUMNS, check_columns
from subgrad.io.numerals import is_number, is_text
from subgrad.io.text import iterate_lines

SPACES = " "
COMMENT_SIGN = re.compile(r"#|(?:%+|;+|!|//|--|\*)(?= |$)")
_DELIMITERS = ("\t", ";", ",", "|")
_SPACES_SHARE = 0.6  # spaces are the last resort, since text cells hold them too
_SAMPLE_ROWS = 100
_SAMPLE_CELLS = 10_000
_YEAR = re.compile(r"(1[789]|2[01])\d\d", re.ASCII)
_USUAL_YEAR_STEPS = (1, 5, 10)
_EXCEL_HINT = re.compile(r'\s*"?sep=([^"\r\n])"?[,;\t ]*\n')
# Blank lines and comments. "#1", "#N/A" and "#tag,3" begin rows of data.
_COMMENT = r' *(?:"(?=.*"))?#(?![0-9]|N/A|\w[^\n ]*[,;\t|] *[-.0-9]).*'
_PREAMBLE = re.compile(rf"(?:(?:{_COMMENT}|[^\S\n]*)\n)*+")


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
                if holds_rows(cells, delimiter):
                    check_quotes("".join(taken), delimiter, line)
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
    return DataError(f"line {line} opens a quote that is not closed. Close it, or delete it.")


def _is_quoted_row(cell: str, delimiter: str) -> bool:
    """A spreadsheet that expected another delimiter saves each row as one quoted cell."""
    return delimiter != SPACES and delimiter in cell and f"{delimiter} " not in cell


def holds_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a quoted cell has lines that could be rows of the table."""
    for lines in (cell.split("\n") for cell in cells if "\n" in cell):
        # The cell's first and last lines may be parts of rows.
        rows = [line.split(delimiter) for line in (*lines[1:], lines[-1] + lines[0])]
        if any(len(row) >= len(cells) and any(is_number(c.strip()) for c in row) for row in rows):
            return True
    return False


def check_quotes(record: str, delimiter: str, line: int) -> None:
    """Refuse the lines of a record unless each quote ends its cell, and is no ditto mark."""
    lines = list(iterate_lines(record))
    first, last = ([cell.strip() for cell in lines[k].split(delimiter)] for k in (0, -1))
    if len(first) == len(last) and ('"', '"') in zip(first, last, strict=True):
        raise unclosed_quote(line)
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise unclosed_quote(line) from None


def split_preamble(text: str) -> tuple[str, str]:
    """The comments that a text begins with, however many they are, and the rest."""
    end = cast(re.Match[str], _PREAMBLE.match(text)).end()
    return (text[:end], text[end:]) if end < len(text) else ("", text)


def sample_rows(all_rows: Iterator[Row]) -> list[Row]:
    rows, cells = [], 0
    for row in islice(all_rows, _SAMPLE_ROWS):
        rows.append(row)
        cells += len(row.cells)
        if cells > _SAMPLE_CELLS and len(rows) >= 10:
            break
    return rows


def hinted_delimiter(text: str) -> str | None:
    hint = _EXCEL_HINT.match(text)
    return hint[1] if hint else None


def find_delimiter(text: str, first_line: int = 1) -> str:
    """Choose the delimiter that yields the largest share of numbers under a header."""
    comments, rest = split_preamble(text)
    # The last comment with a word in it may be the header.
    header = [line + "\n" for line in comments.split("\n") if re.search(r"\w", line)][-1:]
    first_line += comments.count("\n") - len(header)
    text = "".join(header) + rest
    # Delimiters that never occur all give the same cells, so the first stands for the rest.
    absent = [delimiter for delimiter in _DELIMITERS if delimiter not in text]
    scores = {d: _delimiter_score(text, d, first_line) for d in _DELIMITERS if d not in absent[1:]}
    if max(scores.values())[0] < _SPACES_SHARE:
        scores[SPACES] = _delimiter_score(text, SPACES, first_line)
    return max(scores, key=scores.__getitem__)


def _delimiter_score(text: str, delimiter: str, first_line: int) -> tuple[float, int]:
    try:
        rows = sample_rows(split_rows(text, delimiter, first_line))
    except DataError:
        rows = sample_rows(split_rows(text[:_SAMPLE_CELLS].replace('"', ""), delimiter))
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
        and (not any(map(is_number, row.cells)) or lists_years(row, body))
        for row in rows[: max(1, len(rows) // 2)]
    )
    share *= 1.0 if has_header else 0.5
    return (share * _SPACES_SHARE, 0) if delimiter == SPACES else (share, width)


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
    has_table_above = end > 1 and any(map(is_number, rows[end - 1].cells + rows[end - 2].cells))
    return rows[end // 2 : end] if has_table_above else rows[len(rows) // 2 :]


def numeric_columns(rows: Sequence[Row]) -> list[int]:
    """The columns that hold numbers, and mostly either those or marks such as ``..``."""
    body = body_rows(rows)
    width, numeric = _usual_filled_width(body), []
    if width > 1:  # titles between the rows say nothing
        body = [row for row in body if _filled_width(row) > 1 or not is_text(row.cells[0])]
    for column in range(width):
        cells = [cell for row in body if (cell := _cell(row, column))]
        if 2 * (len(cells) - sum(map(is_text, cells))) >= len(body) and any(map(is_number, cells)):
            numeric.append(column)
    return numeric


def is_units(row: Row, numeric: Sequence[int]) -> bool:
    """Whether a row has no number at all, and words or dashes where numbers belong."""
    cells = [_cell(row, column) for column in numeric]
    return not any(map(is_number, row.cells)) and any(c == "-" or is_text(c) for c in cells)


def find_header(
    rows: Sequence[Row],
    numeric: Sequence[int],
    expected: Sequence[str],
    comments: Sequence[Row] = (),
) -> Row | None:
    """Pick the row of column names among those above the data, if there is one."""
    width = _usual_filled_width(body_rows(rows))
    wanted = {name_key(name) for name in expected if name}
    # Without a header the columns are named 1, 2, ..., so such a name speaks against one.
    by_position = not wanted.isdisjoint(map(str, range(1, width + 1)))

    def known(row: Row) -> dict[str, int]:
        keys = (name_key(cell.lstrip("#")) for cell in row.cells) if wanted else ()
        return {key: column for column, key in enumerate(keys) if key in wanted}

    above = [
        row
        for row in comments
        if width <= _filled_width(row) <= usual_width(body_rows(rows))
        and not by_position
        and (known(row) or not any(map(is_number, row.cells)) or lists_years(row, rows))
    ]
    numbered = None
    for index, row in enumerate(rows):
        filled = sum(map(bool, row.cells))
        named = [cell for cell in row.cells if wanted and name_key(cell) in wanted]
        if any(map(is_text, named)):
            above.append(row)
        elif (
            not (numbered or by_position)
            and 2 * filled > width
            and (named or lists_years(row, rows[index + 1 :]))
        ):
            numbered = row
            above.append(row)
        elif _is_data(row, numeric):
            if filled > 1 or width == 1:  # a lone number may be a year, as a title
                break
        elif 2 * filled > width or _names_last_columns(row, width):
            above.append(row)

    # A legend ends with a blank line or a title, so the header is among the rows after that.
    apart = [later.line for row, later in pairwise(above) if later.line > row.line + 1]

    def merit(row: Row) -> tuple[int, bool, int, bool]:
        names = len(set(filter(None if row is numbered else is_text, row.cells[:width])))
        return len(known(row)), not row.cells[0].startswith("# "), names, is_near(row)

    def is_near(row: Row) -> bool:
        return row.line >= max(apart, default=0)

    if not numeric:  # names cannot be told from text cells, so take the first full row
        return max(above, key=lambda row: merit(row)[:2], default=None)
    if (best := max(above, key=merit, default=None)) is None:
        return None
    rivals = [
        row
        for row in above
        if row is best or (merit(row)[:2] == merit(best)[:2] and not any(map(is_number, row.cells)))
    ]
    if all(known(row) == known(best) for row in rivals):
        return best
    near = list(filter(is_near, rivals))
    if not near or any(known(row) != known(near[0]) for row in near):
        first = (near or rivals)[0]
        second = next(row for row in near or rivals if known(row) != known(first))
        raise DataError(
            f"the header may be line {first.line} or line {second.line}, which put the names in "
            "different columns. Give --header-line."
        )
    return max(near, key=merit)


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


def lists_years(row: Row, below: Sequence[Row]) -> bool:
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
