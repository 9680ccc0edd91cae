"""A table whose columns are read as numbers or labels on demand."""

import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import pyarrow as pa
from pyarrow import compute

from subgrad.io import arrow
from subgrad.io.cell_numbers import (
    ConvertedColumn,
    Patterns,
    as_floats,
    distinct,
    plain_numbers,
    some_mark,
)
from subgrad.io.errors import DataError, TextCellError
from subgrad.io.layout import COMMENT_SIGN, name_key
from subgrad.io.numerals import Numeral, is_missing, is_number, parse_numeral
from subgrad.io.options import FileOptions

# The rows that are asked first for a decimal mark; all of them are if these prove none.
_SAMPLE_ROWS = 100
_SHOWN_CHARACTERS, _LONGEST_MARK = 40, 16
TEXT_TYPES = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def find_name(name: str, names: Sequence[str], source: str) -> int:
    """The position of a column: by its exact name, else whatever its case and spacing."""
    name = clean_label(name)
    if name in names:
        return names.index(name)
    close = list(dict.fromkeys(other for other in names if name_key(other) == name_key(name)))
    if len(close) == 1:
        return names.index(close[0])
    if nearest := close or difflib.get_close_matches(name, names, 1):
        hint = f"Did you mean {' or '.join(map(repr, nearest))}?"
    else:
        hint = f"It has {', '.join(map(repr, names[:20]))}{', ...' if len(names) > 20 else '.'}"
    raise DataError(f"{source} has no column {name!r}. {hint}")


def clean_label(text: str) -> str:
    """Make texts that look the same equal: one form of accents, one kind of space."""
    return " ".join(unicodedata.normalize("NFC", text).split())


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a table. ``table["price"]`` is a column as floats.

    Attributes
    ----------
    source : str
        The file's name, for messages.
    names : list of str
        The column names. One that occurs twice is an error only when it is asked for.
    columns : list of pyarrow.ChunkedArray or ConvertedColumn
        The cells: text as it stands in the file, or a Parquet file's own types.
    lines : ndarray of int, shape (rows,)
        The line of the file on which each row starts.
    delimiter : str or None
        That of a text file.
    options : FileOptions
        What the user said about the file.
    notes : list of str
        What the reader skipped or assumed.
    unnamed : list of str
        The names that were made up, for columns with values under an empty header cell.
    line_word : str
        What `lines` counts: "line", or "row" in a workbook or a Parquet file.
    has_lines : bool
        Whether the options on lines apply, as they do to text and to workbooks.
    shared_marks : dict or None
        For a part of a folder, the `proven_marks` of all its parts.
    """

    source: str
    names: list[str]
    columns: list[pa.ChunkedArray | ConvertedColumn] = field(repr=False)
    lines: np.ndarray = field(repr=False)
    delimiter: str | None = None
    options: FileOptions = field(default_factory=FileOptions)
    notes: list[str] = field(default_factory=list)
    unnamed: list[str] = field(default_factory=list)
    line_word: str = "line"
    has_lines: bool = False
    shared_marks: Mapping[str, str] | None = None
    _marks: dict[str, str] = field(default_factory=dict, init=False, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Earlier releases kept only the decimal mark of the options.
        vars(self).update({"options": FileOptions(decimal=state.get("decimal"))} | state)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        empty = np.isnan(values)
        if empty.any():
            raise DataError(f"{self.source}: {self.describe_empty(name, empty)}.")
        return values

    def resolve(self, name: str) -> str:
        """The table's own spelling of a column name.

        Parameters
        ----------
        name : str
            It may differ from the table's in case and spacing.

        Returns
        -------
        str
        """
        if name in self._positions:
            return name
        return self.names[find_name(name, self.names, self.source)]

    def labels(self, name: str) -> np.ndarray:
        """A column as an object array of texts, with "" for each empty cell."""
        texts, codes = distinct(self._text(name))
        return np.array(list(map(clean_label, texts)), dtype=object)[codes]

    def numbers(self, name: str, usual_mark: str | None = None) -> np.ndarray:
        """A column as floats, with NaN for each empty cell and each mark such as ``NA``.

        `usual_mark` is the decimal mark of an earlier file of this kind. It decides what
        ``1.200`` is, where this file does not.
        """
        cells = self._column(name)
        values = None
        if isinstance(cells, ConvertedColumn):
            if not cells.mark or cells.mark == self._likely_mark(name, cells.parts[0], usual_mark):
                values = cells.numbers()
            if values is not None and cells.mark:
                self._marks[self.resolve(name)] = cells.mark
        elif _is_numeric(cells.type):
            values = as_floats(cells)
        if values is None:
            values = self._text_numbers(name, self._text(name), usual_mark)
        for text in filter(is_number, self.options.missing):  # -999 stands for -999.0 too
            number = cast(Numeral, parse_numeral(text))
            value = number.value(number.proven_mark or self.decimal_mark(name) or ".")
            if isinstance(cells, pa.ChunkedArray) and cells.type == pa.float32():
                value = float(np.float32(value))
            if (is_marked := values == value).any():
                values[is_marked] = np.nan
                self._note_missing(name)
        if np.isinf(values).any():
            raise DataError(f"{self._holds(name, np.isinf(values))}, which is not finite.")
        return values

    def decimal_mark(self, name: str) -> str | None:
        """The mark with which `numbers` read a column or, if it had none, that of the table."""
        mark = self.options.decimal or self._marks.get(self.resolve(name)) or self._table_mark
        # The points in a workbook's own numbers say nothing of how its author writes them.
        return None if mark == "." and self.delimiter is None else mark

    def proven_marks(self) -> dict[str, str]:
        """The decimal mark of each column of numbers stored as text, where some cell proves one."""
        marks = {
            name: _proven_mark(Patterns(cells).numerals) for name, cells in self._number_columns
        }
        return {name: mark for name, mark in marks.items() if mark}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def place(self, row: int) -> str:
        """Where a row is in the file, such as "line 7"."""
        return f"{self.line_word} {self.lines[row]}"

    def describe_empty(self, name: str, empty: np.ndarray) -> str:
        """Say how many cells of a column are empty, and where the first is."""
        count, place = int(empty.sum()), self.place(int(np.argmax(empty)))
        if count == 1:
            return f"column {name!r} has no value on {place}"
        return f"column {name!r} has {count} empty cells (the first on {place})"

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(name, []).append(position)
        return positions

    def _column(self, name: str) -> pa.ChunkedArray | ConvertedColumn:
        position, *repeats = self._positions[self.resolve(name)]
        if repeats:
            raise DataError(
                f"{self.source} names the column {name!r} more than once. Rename one, or leave "
                "them out."
            )
        cells = self.columns[position]
        if isinstance(cells, ConvertedColumn) or not pa.types.is_duration(cells.type):
            return cells
        unit, counts = cells.type.unit, cells.cast(pa.int64())
        if self.options.is_legacy:
            self.note(f"read the durations in column {name!r} in {unit}, as this older model did")
            return counts
        self.note(f"read the durations in column {name!r} as seconds")
        per_second = arrow.from_numpy(np.array([_PER_SECOND[unit]], float))[0]
        return compute.divide(counts.cast(pa.float64(), safe=False), per_second)

    def _text(self, name: str) -> pa.ChunkedArray:
        cells = self._column(name)
        try:
            text = cells.text if isinstance(cells, ConvertedColumn) else _as_text(cells)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise DataError(
                f"{self.source}: column {name!r} holds {cast(Any, cells).type}, which is neither "
                "numbers nor text. Leave it out."
            ) from None
        if self.options.missing:
            marks = arrow.from_texts([mark.strip() for mark in self.options.missing])
            if compute.any(is_marked := compute.is_in(arrow.trimmed(text), marks)).as_py():
                self._note_missing(name)
                return _as_text(arrow.null_where(is_marked, text))
        return text

    def _note_missing(self, name: str) -> None:
        marks = " or ".join(map(repr, self.options.missing))
        self.note(f"took {marks} in column {name!r} as an empty cell (--missing)")

    def _cell(self, name: str, where: np.ndarray | int) -> tuple[int, str]:
        """The row and the text of a cell, which is given by its row or as the first of a mask."""
        row = where if isinstance(where, int) else int(np.argmax(where))
        return row, self._text(name)[row].as_py().strip()

    def _holds(self, name: str, where: np.ndarray | int) -> str:
        row, cell = self._cell(name, where)
        shown = cell[:_SHOWN_CHARACTERS]
        return f"{self.source}, {self.place(row)}: column {name!r} holds {shown!r}"

    def _text_numbers(self, name: str, cells: pa.ChunkedArray, usual: str | None) -> np.ndarray:
        mark = some_mark(cells)
        is_plain = mark is None or mark == self._likely_mark(name, cells, usual)
        values = plain_numbers(cells, mark or ".") if is_plain else None
        if values is None:
            return self._written_numbers(name, Patterns(cells), usual)
        if mark:
            self._marks[self.resolve(name)] = mark
        return values

    def _likely_mark(self, name: str, cells: pa.ChunkedArray, usual: str | None) -> str | None:
        """The decimal mark, if the options or the first rows settle it."""
        if mark := self._given_mark(name) or _proven_mark(_sample(cells)):
            return mark
        if len(self._sampled_marks) == 1:
            return next(iter(self._sampled_marks))
        return "." if self.delimiter == "," and not self._sampled_marks and usual != "," else None

    def _given_mark(self, name: str) -> str | None:
        return self.options.decimal or (self.shared_marks or {}).get(self.resolve(name))

    def _remedies(self, name: str, patterns: Patterns, row: int) -> str:
        """The options for a cell of text, if it is a stray one among numbers."""
        is_numeral, cell = patterns.rows_where(lambda _: True), self._cell(name, row)[1]
        if not is_numeral.any():
            return ""
        text = ""
        if len(cell) <= _LONGEST_MARK:
            text = f" If it marks an empty cell, give --missing {cell!r}."
        if row and self.has_lines:
            last = self.lines[row - 1]
            if last + 1 < self.lines[row] or not is_numeral[row:].any():
                text += f" If the table ends above it, give --last-line {self.lines[row] - 1}."
            if sign := COMMENT_SIGN.match(cell):
                text += f" If it begins a comment, give --comment {sign[0]!r}."
        return text

    def _written_numbers(self, name: str, patterns: Patterns, usual: str | None) -> np.ndarray:
        if (row := patterns.first_text()) is not None:
            remedies = self._remedies(name, patterns, row)
            raise TextCellError(f"{self._holds(name, row)}, which is not a number.{remedies}")
        mark = self._given_mark(name) or self._find_mark(name, patterns, usual)
        conflicts = patterns.rows_where(lambda numeral: numeral.value(mark) is None)
        if conflicts.any():
            raise DataError(
                f"{self._holds(name, conflicts)}, but its decimal mark is {mark!r} elsewhere."
            )
        values = patterns.values(mark)
        self._check_units(name, patterns, values != 0)
        if any(n and n.with_point != n.with_comma for n in patterns.numerals):
            self._marks[self.resolve(name)] = mark
        return values

    def _check_units(self, name: str, patterns: Patterns, is_nonzero: np.ndarray) -> None:
        """A currency sign may be left out of some cells, but a percent sign may not."""
        units = np.array([numeral.unit if numeral else "?" for numeral in patterns.numerals])
        first_rows = {}
        for unit in set(units.tolist()) - {"?"}:
            if (rows := is_nonzero & (units == unit)[patterns.codes]).any():
                first_rows[unit] = int(np.argmax(rows))
        if "%" not in first_rows:
            first_rows.pop("", None)
        if len(first_rows) > 1:
            first, second, *_ = sorted(first_rows.values())
            other = self._cell(name, first)[1][:_SHOWN_CHARACTERS]
            raise DataError(f"{self._holds(name, second)} but also {other!r}. Use one unit.")

    def _find_mark(self, name: str, patterns: Patterns, usual: str | None) -> str:
        """Ask the column, the rest of the table, then an earlier file; never guess by 1000."""
        points = patterns.rows_where(lambda numeral: numeral.proven_mark == ".").sum()
        commas = patterns.rows_where(lambda numeral: numeral.proven_mark == ",").sum()
        doubtful = patterns.rows_where(lambda numeral: numeral.with_point != numeral.with_comma)
        if points or commas:
            return "," if commas > points else "."
        if not doubtful.any():
            return "."
        proven = self._table_marks
        cell = self._cell(name, doubtful)[1]
        readings = parse_numeral(cell)
        assert readings is not None
        # Commas between cells speak against decimal commas, and semicolons for them.
        unlikely = {",": ",", ";": "."}.get(self.delimiter or "")
        if mark := self._table_mark or (usual if not proven and usual != unlikely else None):
            if mark == "," or "," in cell:
                self.note(
                    f"read {cell!r} in column {name!r} as {readings.value(mark):g}, with the "
                    f"decimal mark of {'other columns' if proven else 'the fit'} (--decimal)"
                )
            return mark
        is_point = not patterns.rows_where(_is_larger_with_point).any()
        if not proven and not usual and unlikely != "." and is_point:
            return "."
        raise DataError(
            f"{self._holds(name, doubtful)}, which may be {readings.with_point:g} or "
            f"{readings.with_comma:g}. Give the decimal mark: --decimal . or --decimal ,"
        )

    @cached_property
    def _number_columns(self) -> list[tuple[str, pa.ChunkedArray]]:
        """The evidence of a mark: columns of text that have one, and begin mostly with numbers."""
        columns = []
        for name, cells in zip(self.names, self.columns, strict=False):
            if isinstance(cells, ConvertedColumn):
                chunks = [c for p in cells.parts if p.type == pa.string() for c in p.chunks]
                cells = pa.chunked_array(chunks, pa.string())
            elif is_text_type(cells.type) and not self.options.is_legacy:
                with suppress(pa.ArrowInvalid):  # bytes that are no text
                    cells = _as_text(cells)
            if cells.type == pa.string() and not cells.null_count and some_mark(cells):
                sample = list(_sample(cells))
                if 2 * sum(map(bool, sample)) >= len(sample):
                    columns.append((name, cells))
        return columns

    @cached_property
    def _sampled_marks(self) -> set[str]:
        if self.shared_marks is not None:
            return set(self.shared_marks.values())
        return set(filter(None, (_proven_mark(_sample(c)) for _, c in self._number_columns)))

    @cached_property
    def _table_marks(self) -> set[str]:
        return self._sampled_marks or set(self.proven_marks().values())

    @property
    def _table_mark(self) -> str | None:
        return next(iter(self._table_marks)) if len(self._table_marks) == 1 else None


def is_text_type(kind: pa.DataType) -> bool:
    return (kind.value_type if pa.types.is_dictionary(kind) else kind) in (
        *TEXT_TYPES,
        pa.string_view(),
    )


def _as_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Plain strings, with "" for null and NaN."""
    if cells.type == pa.string() and not cells.null_count:
        return cells
    if pa.types.is_floating(cells.type):
        cells = arrow.null_where(compute.is_nan(cells), cells)
    return compute.coalesce(cells.cast(pa.string()), arrow.from_texts([""])[0])


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def _is_larger_with_point(numeral: Numeral) -> bool:
    """True of 1,234, which has a comma, and not of 1.234."""
    return abs(numeral.with_point or 0) > abs(numeral.with_comma or 0)


def _sample(cells: pa.ChunkedArray) -> Iterator[Numeral | None]:
    texts = map(str.strip, cells.slice(0, _SAMPLE_ROWS).to_pylist())
    return (parse_numeral(text) for text in texts if not is_missing(text))


def _proven_mark(numerals: Iterable[Numeral | None]) -> str | None:
    """The mark that the first telling number proves."""
    return next(filter(None, (numeral.proven_mark for numeral in numerals if numeral)), None)
