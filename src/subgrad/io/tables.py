"""Read CSV and TSV files as people save them."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np

from subgrad.io.columns import Table, clean_label
from subgrad.io.layout import (
    Row,
    find_delimiter,
    find_header,
    is_units,
    numeric_columns,
    sample_rows,
    split_rows,
)
from subgrad.io.numerals import is_number, is_text
from subgrad.io.text import DataError, read_text

__all__ = ["Table", "parse_table", "read_table"]

_TOTAL = re.compile(r"(grand )?(totals?|totale|sum|summe|gesamt|итого|合计|合計):?", re.IGNORECASE)
_BATCH_ROWS = 4096
_LINES_IN_A_NOTE = 5


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
) -> Table:
    """Read a delimited text file, finding whatever is not given from its content.

    Parameters
    ----------
    path : path-like
        The file, which may be compressed with gzip, bzip2 or xz.
    delimiter : str, optional
        One character; a space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        Needed only for names in a code page other than Windows-1252.
    header_line : int, optional
        The line that holds the column names, from 1; 0 if there is none.

    Returns
    -------
    Table
        ``table.names`` are the columns, ``table[name]`` is one of them as floats, and
        ``table.notes`` says what was skipped or assumed.

    Raises
    ------
    DataError
        If the file is no table, or can be read in more than one way.
    """
    text, notes = read_text(path, encoding)
    return parse_table(
        text, str(path), notes, delimiter=delimiter, decimal=decimal, header_line=header_line
    )


def parse_table(
    text: str,
    source: str,
    notes: Sequence[str] = (),
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    expected: Sequence[str] = (),
) -> Table:
    """Like `read_table`, from text. Names in `expected` help to tell the header from a title."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise DataError(f"The delimiter is one character such as ',' or ';', not {delimiter!r}.")
    reader = _TableReader(text, delimiter or find_delimiter(text), list(notes))
    try:
        names, cells, lines = reader.read(header_line, expected)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None
    return Table(source, names, cells, lines, reader.delimiter, decimal, reader.notes)


class _TableReader:
    """Separates the data rows from what surrounds them, and notes each line it leaves out."""

    def __init__(self, text: str, delimiter: str, notes: list[str]) -> None:
        self.text = text
        self.delimiter = delimiter
        self.notes = notes
        self.remarks: dict[str, list[int]] = {}

    def read(
        self, header_line: int | None, expected: Sequence[str]
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        sample = sample_rows(self.text, self.delimiter)
        if not sample:
            raise DataError("it holds only separators.")
        header = self._header(sample, header_line, expected)
        if header:
            names = self._names(header, sample)
            first = header.line + 1
        else:
            names = [""] * max(len(row.cells) for row in sample[len(sample) // 2 :])
            first = next((row.line for row in sample if any(map(is_number, row.cells))), 1)
        rows = split_rows(self.text, self.delimiter)
        cells, lines = self._collect(self._data_rows(rows, first, header, sample), len(names))
        for remark, where in self.remarks.items():
            self.notes.append(remark.format(_list_lines(where)))
        if not header:
            self.notes.append("found no header, so the columns are named 1, 2, ... (--header-line)")
            is_used = (cells != "").any(axis=0)
            names = [str(number) if used else "" for number, used in enumerate(is_used, 1)]
        return (*self._drop_unnamed(names, cells), lines)

    def _remark(self, remark: str, row: Row) -> None:
        self.remarks.setdefault(remark, []).append(row.line)

    def _header(self, sample: list[Row], line: int | None, expected: Sequence[str]) -> Row | None:
        if line is None:
            return find_header(sample, expected)
        if line == 0:
            return None
        for row in split_rows(self.text, self.delimiter):
            if row.line == line:
                return row
        raise DataError(f"line {line}, given as the header, holds nothing.")

    def _names(self, header: Row, sample: list[Row]) -> list[str]:
        names = [clean_label(cell) for cell in header.cells]
        if names[0] == "#" and self.delimiter == " ":  # as numpy.savetxt writes its header
            del names[0]
        names[0] = names[0].removeprefix("# ")
        below = [row.cells for row in sample if row.line > header.line]
        if below and all(len(cells) == len(names) + 1 and cells[-1] for cells in below):
            labels = [cells[0] for cells in below]
            counts_up = labels == [str(number) for number in range(1, len(labels) + 1)]
            if counts_up or (len(set(labels)) == len(labels) and all(map(is_text, labels))):
                names.insert(0, "")  # R leaves out the name of its row labels
        repeated = [name for name, count in Counter(names).items() if name and count > 1]
        if repeated:
            raise DataError(f"line {header.line} names the column {repeated[0]!r} more than once.")
        if any(map(is_number, names)):
            self._remark("took {} as the header, though it holds numbers (--header-line)", header)
        return names

    def _data_rows(
        self, rows: Iterator[Row], first: int, header: Row | None, sample: list[Row]
    ) -> Iterator[Row]:
        numeric = numeric_columns(sample)
        is_wide = bool(numeric) and sum(map(bool, (header or sample[-1]).cells)) > 1
        last = None  # held back, since a row of totals is known only by being the last
        for row in rows:
            if row.line < first:
                if row != header:
                    self._remark("skipped {} above the table", row)
            elif header and row.cells == header.cells:
                self._remark("skipped the repeated header on {}", row)
            elif is_wide and _is_remark(row):
                self._remark("skipped the remark on {}", row)
            elif is_wide and last is None and is_units(row, numeric):
                self._remark("skipped {} under the header, which holds no number", row)
            else:
                if last:
                    yield last
                last = row
        if last and numeric and _TOTAL.fullmatch(next(filter(None, last.cells))):
            self._remark("skipped the totals on {}", last)
        elif last:
            yield last

    def _collect(self, rows: Iterator[Row], width: int) -> tuple[np.ndarray, np.ndarray]:
        # In batches, since a Python string for every cell takes several times the file's size.
        batches = []
        lines: list[int] = []
        while batch := list(islice(rows, _BATCH_ROWS)):
            cells = list(chain.from_iterable(self._fit_width(row, width) for row in batch))
            batches.append(np.array(cells, dtype=np.dtypes.StringDType()).reshape(-1, width))
            lines.extend(row.line for row in batch)
        if not batches:
            raise DataError("it has no rows of data.")
        return np.concatenate(batches), np.array(lines)

    def _fit_width(self, row: Row, width: int) -> list[str]:
        if len(row.cells) == width:
            return row.cells
        if any(row.cells[width:]):
            raise DataError(
                f"line {row.line} has {len(row.cells)} cells but the table has {width} columns. "
                f"Quote cells that hold {self.delimiter!r}, or give --delimiter or --header-line."
            )
        if len(row.cells) < width:
            self._remark("took the cells missing at the end of {} as empty", row)
        return row.cells[:width] + [""] * (width - len(row.cells))

    def _drop_unnamed(self, names: list[str], cells: np.ndarray) -> tuple[list[str], np.ndarray]:
        kept = {}
        for column, name in enumerate(names):
            if name:
                kept[name] = column
            elif not (cells[:, column] != "").any():
                continue
            elif column == 0:
                self.notes.append("skipped the first column, which has no name, as row labels")
            else:
                raise DataError(
                    f"column {column + 1} has values but no name (the first is "
                    f"{next(filter(None, cells[:, column].tolist()))[:40]!r}). "
                    "Name it, or give --header-line."
                )
        return list(kept), cells if len(kept) == len(names) else cells[:, list(kept.values())]


def _is_remark(row: Row) -> bool:
    """A comment or a footnote: text in the first cell alone, or after a comment sign."""
    first = row.cells[0]
    if first.startswith("# ") and not any(map(is_number, row.cells)):
        return True
    return not any(islice(row.cells, 1, None)) and is_text(first)


def _list_lines(lines: list[int]) -> str:
    listed = ", ".join(map(str, lines[:_LINES_IN_A_NOTE]))
    more = len(lines) - _LINES_IN_A_NOTE
    return f"line{'s' * (len(lines) > 1)} {listed}" + (f" and {more} more" if more > 0 else "")
