"""Read CSV and TSV files as people save them."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
from pyarrow import compute

from subgrad.io import arrow, layout
from subgrad.io.cell_numbers import ConvertedColumn
from subgrad.io.columns import Table
from subgrad.io.errors import DataError
from subgrad.io.head import REMARK, REPEATED_HEADER, Head, take_head
from subgrad.io.layout import COMMENT_SIGN, Row
from subgrad.io.numerals import is_missing, is_number, is_text
from subgrad.io.options import FileOptions, list_lines
from subgrad.io.records import Records, rows_at, split_records
from subgrad.io.text import TextBlock

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|итого|合计|合計):?", re.IGNORECASE)
_SHORT_ROW = "took the cells missing at the end of {} as empty"
_SWALLOWING = "kept a quoted cell whole that begins on {}, though its lines look like rows"
_COMMENTED_OUT = "took {} as data, though '#' may begin a comment (--comment)"


def read_delimited(
    blocks: Iterator[TextBlock],
    source: str,
    notes: list[str],
    options: FileOptions,
    expected: Sequence[str],
    line_word: str = "line",
) -> Table:
    """Read a table from text. Names in `expected` help to tell the header from a title."""
    start = take_head(blocks, options)
    try:
        head = Head(start, options, expected)
        cells, lines = _Body(head).read(blocks, options.decimal)
    except DataError as error:
        if str(error).startswith(source):  # raised in decoding a later block
            raise
        message = re.sub(r"(?<!-)\bline(?=s? \d)", line_word, str(error))
        raise type(error)(f"{source}: {message}") from None
    for remark, where in head.remarks.items():
        notes += [remark.format(list_lines(sorted(where), line_word))] if where else []
    names = head.names
    if head.header is None:
        notes.append("found no header, so the columns are named 1, 2, ... (--header-line)")
        names = [str(n) if _has_values(column) else "" for n, column in enumerate(cells, 1)]
    columns, unnamed = [], []
    for number, (name, column) in enumerate(zip(names, cells, strict=False), 1):
        if name:
            columns.append((name, column))
        elif _has_values(column) and number == 1:
            notes.append("skipped the first column, which has no name, as row labels")
        elif _has_values(column):
            unnamed.append(f"column {number}")
            columns.append((unnamed[-1], column))
            notes.append(f"column {number} has values but no name, so it is called {unnamed[-1]!r}")
    return Table(
        source,
        [name for name, _ in columns],
        [column for _, column in columns],
        lines,
        head.delimiter,
        options,
        notes,
        unnamed,
        line_word,
        has_lines=True,
    )


class _Body:
    """Separates the data rows from what lies among them, and notes each line it leaves out."""

    def __init__(self, head: Head) -> None:
        self._head, self._count, self._width = head, len(head.names), head.width
        self._long: list[Row] = []  # with more cells than the table has columns

    def read(
        self, later_blocks: Iterator[TextBlock], decimal: str | None
    ) -> tuple[list[pa.ChunkedArray | ConvertedColumn], np.ndarray]:
        """The columns of the data rows, and the line on which each row starts."""
        head, marks = self._head, self._head.plain_marks()
        mark = decimal or max(".,", key=marks.count)
        kinds = {mark: pa.float64(), "": pa.int64()}
        types = {column: kinds[own] for column, own in enumerate(marks) if own in kinds}
        blocks, batches = chain([head.body()], later_blocks), []
        for records in split_records(blocks, head.delimiter, self._width, types, mark):
            if len((batch := self._data_rows(records)).lines):
                batches.append(batch)
            if self._long[1:] or not all(map(self._is_total, self._long)):
                break
        if batches:
            batches[0] = self._as_text(batches[0])
            batches[-1] = self._without_totals(batches[-1])
        if not any(len(batch.lines) for batch in batches):
            raise DataError("it has no rows of data.")
        lines = np.concatenate([batch.lines for batch in batches])
        self._check_one_table(batches, lines)
        if self._long and (row := min(self._long)).line <= lines[-1]:  # not the totals
            sign = COMMENT_SIGN.match(row.cells[0])
            raise DataError(
                f"line {row.line} has {len(row.cells)} cells but the table has {self._count} "
                f"columns. Quote cells that hold {head.delimiter!r}, or give --delimiter, "
                f"--header-line or {f'--comment {sign[0]!r}' if sign else '--last-line'}."
            )
        columns = [_column(batches, k, mark) for k in range(self._count)]
        if isinstance(columns[0], pa.ChunkedArray):
            head.remarks[_COMMENTED_OUT] = lines[_commented_out(columns[0])].tolist()
        return columns, lines

    def _check_one_table(self, batches: list[Records], lines: np.ndarray) -> None:
        """Refuse a header among the rows, unless it only repeats the first, with no title."""
        head, names = self._head, self._head.header.cells if self._head.header else []
        titles, repeats = (
            # By the position of the next row of data.
            {
                int(lines.searchsorted(n)): n
                for n in sorted(head.remarks.get(kind, ()))
                if lines[0] < n < lines[-1]
            }
            for kind in (REMARK, REPEATED_HEADER)
        )
        gaps = set(titles)
        if has_numbers := any(map(is_number, names)):  # another such header would pass for data
            gaps.update((np.flatnonzero(np.diff(lines) > 1) + 1).tolist())
        wanted = {0, *gaps, *(gap + 1 for gap in gaps), *(gap - 1 for gap in repeats)}
        rows = {k: head.marked(row) for k, row in _rows_by_position(batches, wanted)}
        for gap in sorted({*gaps, *repeats}):
            end, start = gap - 1, None
            if gap in repeats and gap in titles:
                start = repeats[gap]
            elif gap in repeats:
                cells = filter(None, rows[end].cells)
                is_title = not any(is_number(cell) or is_missing(cell) for cell in cells)
                if is_title and end and any(map(is_number, rows[0].cells)):
                    end, start = end - 1, repeats[gap]
            elif (
                (gap in titles and layout.is_units(rows[gap], head.numeric))
                or (has_numbers and layout.lists_years(rows[gap], [rows.get(gap + 1, rows[gap])]))
                or (has_numbers and is_text(names[0]) and rows[gap].cells[0] == names[0])
            ):
                start = rows[gap].line
            if start:
                first = head.header.line if head.header else lines[0]
                raise DataError(
                    f"lines {first} to {lines[end]} hold one table, and another begins on line "
                    f"{start}. Give --last-line {lines[end]} for the first, or --header-line "
                    f"{start} for the second. If they are one table, give the start of the titles "
                    "between them as --comment."
                )

    def _as_text(self, batch: Records) -> Records:
        return Records(batch.text(range(self._width)), batch.lines) if batch.text else batch

    def _without_totals(self, batch: Records) -> Records:
        (last,) = rows_at(batch.cells, batch.lines, np.array([len(batch.lines) - 1]))
        if not self._is_total(last):
            return batch
        self._head.remark("skipped the totals on {}", last.line)
        if last.line in self._head.remarks.get(_SHORT_ROW, ()):
            self._head.remarks[_SHORT_ROW].remove(last.line)
        return Records(self._as_text(batch).cells[:-1], batch.lines[:-1])

    def _is_total(self, row: Row) -> bool:
        return bool(self._head.numeric and _TOTAL.fullmatch(next(filter(None, row.cells), "")))

    def _data_rows(self, batch: Records) -> Records:
        """Drop the rows that are no data, and put the irregular ones in their places."""
        if batch.text and not any(map(_has_values, batch.cells.columns[self._count :])):
            return batch  # each row has a number, so none is blank, a remark or the header
        cells, lines, irregular, _, swallowing = self._as_text(batch)
        for line in swallowing:
            self._head.remark(_SWALLOWING, line)
        is_kept, is_suspect = self._screen(cells)
        suspects = np.flatnonzero(is_suspect)
        for position, row in zip(suspects, rows_at(cells, lines, suspects), strict=True):
            is_kept[position] = self._is_data(row)
        if not is_kept.all():
            cells, lines = cells.filter(arrow.from_numpy(is_kept)), lines[is_kept]
        added = []
        for row in irregular:
            if layout.holds_rows(row.cells, self._head.delimiter):
                self._head.remark(_SWALLOWING, row.line)
            added += [row] * self._is_data(row)
        if added:
            padded = ((row.cells + [""] * self._width)[: self._width] for row in added)
            columns = list(map(arrow.from_texts, zip(*padded, strict=True)))
            cells = pa.concat_tables([cells, pa.Table.from_arrays(columns, schema=cells.schema)])
            lines = np.append(lines, [row.line for row in added])
            order = np.argsort(lines)
            cells, lines = cells.take(arrow.from_numpy(order)), lines[order]
        return Records(cells, lines)

    def _screen(self, cells: pa.Table) -> tuple[np.ndarray, np.ndarray]:
        """Which rows hold anything, and which of those `_is_data` might refuse."""
        first, *others = cells.columns
        first, header = arrow.trimmed(first), self._head.header
        is_alone = _rows_equal(others, [""] * len(others), len(cells))
        is_filled = ~(is_alone & _equals(first, ""))
        is_suspect = ~_rows_equal(cells.columns[self._count :], [""] * self._width, len(cells))
        if self._head.is_wide:
            is_suspect |= is_alone | arrow.to_numpy(compute.starts_with(first, "#"), bool)
        if header and (is_repeat := _equals(first, header.cells[0])).any():
            is_suspect |= is_repeat & _rows_equal(others, header.cells[1:], len(cells))
        return is_filled, is_filled & is_suspect

    def _is_data(self, row: Row) -> bool:
        """Whether a row with something in it is data."""
        if self._head.is_skipped(row):
            return False
        if any(row.cells[self._count :]):
            self._long.append(row)
        elif len(row.cells) < self._count:
            self._head.remark(_SHORT_ROW, row.line)
        return True


def _rows_by_position(batches: Sequence[Records], wanted: set[int]) -> Iterator[tuple[int, Row]]:
    positions, start = np.array(sorted(wanted), int), 0
    for batch in batches:
        own = positions[(start <= positions) & (positions < start + len(batch.lines))]
        yield from zip(own.tolist(), rows_at(batch.cells, batch.lines, own - start), strict=True)
        start += len(batch.lines)


def _commented_out(first: pa.ChunkedArray) -> np.ndarray:
    """Which rows begin with a "#" that marks no empty cell, unless most of them do."""
    rows = np.flatnonzero(arrow.to_numpy(compute.starts_with(first, "#"), bool))
    if not 0 < 2 * len(rows) < len(first):
        return rows[:0]
    return rows[[not is_missing(cell) for cell in first.take(arrow.from_numpy(rows)).to_pylist()]]


def _column(
    batches: Sequence[Records], position: int, mark: str
) -> pa.ChunkedArray | ConvertedColumn:
    def as_text() -> pa.ChunkedArray:
        texts = (
            batch.text([position]).column(0) if batch.text and part.type != pa.string() else part
            for batch, part in zip(batches, parts, strict=True)
        )
        return pa.chunked_array([chunk for text in texts for chunk in text.chunks], pa.string())

    parts = [batch.cells.column(position) for batch in batches]
    if all(part.type == pa.string() for part in parts):
        return as_text()
    is_whole = all(part.type != pa.float64() for part in parts)
    return ConvertedColumn(parts, None if is_whole else mark, as_text)


def _rows_equal(columns: Sequence[pa.ChunkedArray], texts: Sequence[str], rows: int) -> np.ndarray:
    """Which rows begin with these texts. Few do, so the first column usually settles it."""
    is_equal = np.ones(rows, dtype=bool)
    for column, text in zip(columns, texts, strict=False):
        is_equal &= _equals(arrow.trimmed(column), text)
        if not is_equal.any():
            break
    return is_equal


def _equals(column: pa.ChunkedArray, text: str) -> np.ndarray:
    if not text:
        return arrow.to_numpy(compute.binary_length(column), np.int32) == 0
    return arrow.to_numpy(compute.equal(column, arrow.from_texts([text])[0]), bool)


def _has_values(column: pa.ChunkedArray | ConvertedColumn) -> bool:
    if isinstance(column, ConvertedColumn):
        return True
    return not _rows_equal([column], [""], len(column)).all()
