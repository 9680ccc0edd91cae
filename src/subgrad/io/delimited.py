"""Read CSV and TSV files as people save them."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa
from pyarrow import compute

from subgrad.io import arrow, layout
from subgrad.io.cell_numbers import ConvertedColumn
from subgrad.io.columns import Table, clean_label
from subgrad.io.errors import DataError
from subgrad.io.layout import Row
from subgrad.io.limits import MIB
from subgrad.io.numerals import are_plain_fractions, is_number, is_text
from subgrad.io.records import Records, rows_at, split_records
from subgrad.io.text import TextBlock, count_lines, line_starts

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|итого|合计|合計):?", re.IGNORECASE)
_FILLED_LINE = re.compile(rb"\S.*")
# The layout is found from the first block, or from as many as hold this many lines.
_HEAD_LINES = 12
_LONG_BLOCK_BYTES = 10 * MIB
_LINES_IN_A_NOTE = 5
_SHORT_ROW = "took the cells missing at the end of {} as empty"


def read_delimited(
    blocks: Iterator[TextBlock],
    source: str,
    notes: list[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    expected: Sequence[str] = (),
    line_word: str = "line",
) -> Table:
    """Read a table from text. Names in `expected` help to tell the header from a title."""
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter is one character such as ',' or ';', not {delimiter!r}.")
    head = _take_head(blocks, (header_line or 0) + _HEAD_LINES)
    try:
        reader = _TableReader(head, delimiter, header_line, expected)
        cells, lines = reader.read(blocks, decimal)
    except DataError as error:
        if str(error).startswith(source):  # raised in decoding a later block
            raise
        raise type(error)(f"{source}: {error}") from None
    notes += [remark.format(_list_lines(where, line_word)) for remark, where in reader.remarks()]
    names = reader.names
    if reader.header is None:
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
        reader.delimiter,
        decimal,
        notes,
        unnamed,
        line_word,
    )


def _take_head(blocks: Iterator[TextBlock], lines: int) -> TextBlock:
    taken, found = [], 0
    for block in blocks:
        taken.append(block)
        found += sum(1 for _ in islice(_FILLED_LINE.finditer(block.data), lines))
        # Lines this long are likely past the limit on columns, so look now.
        if found >= lines or len(block.data) > _LONG_BLOCK_BYTES or block.data.isspace():
            break
    return TextBlock(taken[0].line, b"".join(block.data for block in taken))


class _TableReader:
    """Separates the data rows from what surrounds them, and notes each line it leaves out."""

    def __init__(
        self,
        head: TextBlock,
        delimiter: str | None,
        header_line: int | None,
        expected: Sequence[str],
    ) -> None:
        self._head = head
        self._text = head.data.decode()
        self._remarks: dict[str, list[int]] = {}
        self._long_total: Row | None = None
        self.delimiter = delimiter or layout.find_delimiter(self._text, head.line)
        self._sample = sample = layout.sample_rows(self._text, self.delimiter, head.line)
        if not sample:
            raise DataError("it holds only separators.")
        self.header = self._find_header(header_line, expected)
        self._numeric = layout.numeric_columns(sample)
        body = layout.body_rows(sample)
        filled = sum(map(bool, (self.header or body[-1]).cells))
        self._is_wide = bool(self._numeric) and filled > 1
        if self.header:
            self.names = self._names(self.header)
        else:
            self.names = [""] * max(len(row.cells) for row in body)
        # Rows may end with a separator that the header lacks.
        self._width = max(len(self.names), layout.usual_width(body))

    def remarks(self) -> list[tuple[str, list[int]]]:
        return [(remark, sorted(lines)) for remark, lines in self._remarks.items() if lines]

    def read(
        self, later_blocks: Iterator[TextBlock], decimal: str | None
    ) -> tuple[list[pa.ChunkedArray | ConvertedColumn], np.ndarray]:
        """The columns of the data rows, and the line on which each row starts."""
        first = self._first_data_line()
        start = line_starts(self._head.data)[first - self._head.line]
        blocks = chain([TextBlock(first, self._head.data[start:])], later_blocks)
        floats, mark = self._float_columns(first, decimal)
        records = split_records(blocks, self.delimiter, self._width, floats, mark)
        batches = [batch for batch in map(self._data_rows, records) if len(batch.lines)]
        if batches:
            batches[-1] = self._without_totals(self._as_text(batches[-1]))
            batches[0] = self._as_text(batches[0])
        if not any(len(batch.lines) for batch in batches):
            raise DataError("it has no rows of data.")
        lines = np.concatenate([batch.lines for batch in batches])
        if self._long_total and self._long_total.line <= lines[-1]:
            raise self._too_long(self._long_total)
        return [_column(batches, k, mark) for k in range(len(self.names))], lines

    def _float_columns(self, first: int, decimal: str | None) -> tuple[list[int], str]:
        """The columns that begin with plain fractions, and their decimal mark.

        Whole numbers stay text, since they are often labels.
        """
        rows = [r for r in self._sample if r.line >= first and len(r.cells) >= len(self.names)]
        if not rows or (self.header and any(map(is_number, self.header.cells))):
            return [], "."  # such a header, if repeated, would pass for data
        columns = list(zip(*(row.cells[: len(self.names)] for row in rows), strict=True))
        found = {
            mark: [k for k, cells in enumerate(columns) if are_plain_fractions(cells, mark)]
            for mark in decimal or ".,"
        }
        mark = max(found, key=lambda mark: len(found[mark]))
        return found[mark], mark

    def _as_text(self, batch: Records) -> Records:
        return Records(batch.text(range(self._width)), batch.lines) if batch.text else batch

    def _without_totals(self, batch: Records) -> Records:
        (last,) = rows_at(batch.cells, batch.lines, np.array([len(batch.lines) - 1]))
        if not self._is_total(last):
            return batch
        self._remark("skipped the totals on {}", last)
        if last.line in self._remarks.get(_SHORT_ROW, ()):
            self._remarks[_SHORT_ROW].remove(last.line)
        return Records(batch.cells[:-1], batch.lines[:-1])

    def _remark(self, remark: str, row: Row) -> None:
        self._remarks.setdefault(remark, []).append(row.line)

    def _head_rows(self) -> Iterator[Row]:
        return layout.split_rows(self._text, self.delimiter, self._head.line)

    def _find_header(self, line: int | None, expected: Sequence[str]) -> Row | None:
        if line is None:
            return layout.find_header(self._sample, expected)
        if line == 0:
            return None
        row = next((row for row in self._head_rows() if row.line >= line), None)
        if row is None or row.line != line:
            raise DataError(f"line {line}, given as the header, holds nothing.")
        return row

    def _names(self, header: Row) -> list[str]:
        names = [clean_label(cell) for cell in header.cells]
        if names[0] == "#" and self.delimiter == layout.SPACES:  # as numpy.savetxt writes it
            names = names[1:] or [""]
        names[0] = names[0].removeprefix("# ")
        below = [row for row in self._sample if row.line > header.line]
        if layout.has_row_names(below, len(names), self.delimiter):
            names.insert(0, "")
        widest = max((len(row.cells) for row in below), default=len(names))
        while len(names) > widest and not names[-1]:  # a separator ends the header alone
            names.pop()
        if any(map(is_number, names)):
            self._remark("took {} as the header, though it holds numbers (--header-line)", header)
        return names

    def _first_data_line(self) -> int:
        if self.header:
            start = self.header.line + 1
        else:
            start = next((row.line for row in self._sample if any(map(is_number, row.cells))), 1)
        for row in self._head_rows():
            if row.line < start:
                if row != self.header:
                    self._remark("skipped {} above the table", row)
            elif self._is_skipped(row):
                continue
            elif self._is_wide and layout.is_units(row, self._numeric):
                self._remark("skipped {} under the header, which holds no number", row)
            else:
                return row.line
        return self._head.line + count_lines(self._head.data)

    def _is_skipped(self, row: Row) -> bool:
        if self.header and row.cells == self.header.cells:
            self._remark("skipped the repeated header on {}", row)
        elif self._is_wide and _is_remark(row):
            self._remark("skipped the remark on {}", row)
        else:
            return False
        return True

    def _is_total(self, row: Row) -> bool:
        return bool(self._numeric and _TOTAL.fullmatch(next(filter(None, row.cells), "")))

    def _data_rows(self, batch: Records) -> Records:
        """Drop the rows that are no data, and put the irregular ones in their places."""
        if batch.text and not any(map(_has_values, batch.cells.columns[len(self.names) :])):
            return batch  # each row has a number, so none is blank, a remark or the header
        cells, lines, irregular, _ = self._as_text(batch)
        is_kept, is_suspect = self._screen(cells)
        suspects = np.flatnonzero(is_suspect)
        for position, row in zip(suspects, rows_at(cells, lines, suspects), strict=True):
            is_kept[position] = self._is_data(row)
        if not is_kept.all():
            cells, lines = cells.filter(arrow.from_numpy(is_kept)), lines[is_kept]
        if added := [row for row in irregular if self._is_data(row)]:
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
        first = arrow.trimmed(first)
        is_alone = _rows_equal(others, [""] * len(others), len(cells))
        is_filled = ~(is_alone & _equals(first, ""))
        is_suspect = ~_rows_equal(cells.columns[len(self.names) :], [""] * self._width, len(cells))
        if self._is_wide:
            is_suspect |= is_alone | arrow.to_numpy(compute.starts_with(first, "# "), bool)
        if self.header and (is_repeat := _equals(first, self.header.cells[0])).any():
            is_suspect |= is_repeat & _rows_equal(others, self.header.cells[1:], len(cells))
        return is_filled, is_filled & is_suspect

    def _is_data(self, row: Row) -> bool:
        """Whether a row with something in it is data; one with too many cells is an error."""
        if self._is_skipped(row):
            return False
        if any(row.cells[len(self.names) :]):
            if self._long_total or not self._is_total(row):
                raise self._too_long(self._long_total or row)
            self._long_total = row  # no fault if it turns out to be the last
        elif len(row.cells) < len(self.names):
            self._remark(_SHORT_ROW, row)
        return True

    def _too_long(self, row: Row) -> DataError:
        return DataError(
            f"line {row.line} has {len(row.cells)} cells but the table has {len(self.names)} "
            f"columns. Quote cells that hold {self.delimiter!r}, or give --delimiter or "
            "--header-line."
        )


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
    return ConvertedColumn(parts, mark, as_text)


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


def _is_remark(row: Row) -> bool:
    """A comment or a footnote: text in the first cell alone, or after a comment sign."""
    first = row.cells[0]
    if first.startswith("# ") and not any(map(is_number, row.cells)):
        return True
    return not any(islice(row.cells, 1, None)) and is_text(first)


def _list_lines(lines: list[int], word: str) -> str:
    listed = ", ".join(map(str, lines[:_LINES_IN_A_NOTE]))
    more = len(lines) - _LINES_IN_A_NOTE
    return f"{word}{'s' * (len(lines) > 1)} {listed}" + (f" and {more} more" if more > 0 else "")
