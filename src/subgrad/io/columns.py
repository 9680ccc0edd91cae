"""A table of text cells whose columns are read as numbers or labels on demand."""

import difflib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from subgrad.io.layout import name_key
from subgrad.io.numerals import Numeral, is_missing, is_number, parse_numeral
from subgrad.io.text import DataError


class TextCellError(DataError):
    """A column read as numbers holds something else."""


def find_name(name: str, names: Sequence[str], source: str) -> int:
    """The position of a column: by its exact name, else whatever its case and spacing."""
    name = clean_label(name)
    if name in names:
        return names.index(name)
    close = [index for index, other in enumerate(names) if name_key(other) == name_key(name)]
    if len(close) == 1:
        return close[0]
    nearest = [names[index] for index in close] or difflib.get_close_matches(name, names, 1)
    if nearest:
        hint = f"Did you mean {' or '.join(map(repr, nearest))}?"
    else:
        hint = f"It has {', '.join(map(repr, names[:20]))}{', ...' if len(names) > 20 else '.'}"
    raise DataError(f"{source} has no column {name!r}. {hint}")


def clean_label(text: str) -> str:
    """Make texts that look the same equal: one form of accents, one kind of space."""
    return " ".join(unicodedata.normalize("NFC", text).split())


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a delimited file. ``table["price"]`` is a column as floats.

    Attributes
    ----------
    source : str
        The file's name, for messages.
    names : list of str
        The column names.
    cells : ndarray of str, shape (rows, columns)
        The trimmed cells.
    lines : ndarray of int, shape (rows,)
        The line of the file on which each row starts.
    notes : list of str
        What the reader skipped or assumed.
    """

    source: str
    names: list[str]
    cells: np.ndarray
    lines: np.ndarray
    delimiter: str = ","
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        empty = np.isnan(values)
        if empty.any():
            raise DataError(f"{self.source}: {self.describe_empty(name, empty)}.")
        return values

    def resolve(self, name: str) -> str:
        """The table's own spelling of a column name."""
        return self.names[find_name(name, self.names, self.source)]

    def labels(self, name: str) -> np.ndarray:
        """A column as an object array of texts, with "" for each empty cell."""
        cells = self._column(name)
        cleaned = {cell: clean_label(cell) for cell in set(cells)}
        return np.array([cleaned[cell] for cell in cells], dtype=object)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN for each empty cell and each mark such as ``NA``."""
        cells = self._column(name)
        values = self._plain_numbers(cells)
        if values is None:
            values = self._written_numbers(name, cells)
        if np.isinf(values).any():
            infinite = cells[int(np.argmax(np.isinf(values)))]
            raise DataError(f"{self._place(name, infinite)}, which is not finite.")
        return values

    def describe_empty(self, name: str, empty: np.ndarray) -> str:
        count, line = int(empty.sum()), self.lines[np.argmax(empty)]
        if count == 1:
            return f"column {name!r} has no value on line {line}"
        return f"column {name!r} has {count} empty cells (the first on line {line})"

    def _column(self, name: str) -> list[str]:
        return self.cells[:, find_name(name, self.names, self.source)].tolist()

    def _place(self, name: str, cell: str) -> str:
        line = self.lines[self._column(name).index(cell)]
        return f"{self.source}, line {line}: column {name!r} holds {cell[:40]!r}"

    def _plain_numbers(self, cells: list[str]) -> np.ndarray | None:
        """The fast path, for a column of digits and one decimal mark."""
        joined = "".join(cells)
        marks = [mark for mark in ".," if mark in joined]
        if "_" in joined or len(marks) > 1:
            return None
        if marks:
            # The mark of 1.234 may separate thousands, unless some cell rules that out.
            numerals = (parse_numeral(cell) for cell in cells if marks[0] in cell)
            proven = (numeral.proven_mark for numeral in numerals if numeral)
            if (self.decimal or next(filter(None, proven), None)) != marks[0]:
                return None
        try:
            return np.array([cell.replace(",", ".") or "nan" for cell in cells], dtype=float)
        except ValueError:
            return None

    def _written_numbers(self, name: str, cells: list[str]) -> np.ndarray:
        numerals: dict[str, Numeral] = {}
        for cell in dict.fromkeys(cells):
            if numeral := parse_numeral(cell):
                numerals[cell] = numeral
            elif not is_missing(cell):
                raise TextCellError(f"{self._place(name, cell)}, which is not a number.")
        units = {
            numeral.unit: cell for cell, numeral in numerals.items() if numeral.with_point != 0
        }
        if len(units) > 1 + ("" in units and "%" not in units):
            *_, first, second = units.values()
            raise DataError(f"{self._place(name, second)} but also {first!r}. Use one unit.")
        mark = self.decimal or self._decimal_mark(name, numerals)
        values = {cell: numeral.value(mark) for cell, numeral in numerals.items()}
        for cell, value in values.items():
            if value is None:
                raise DataError(
                    f"{self._place(name, cell)}, but its decimal mark is {mark!r} elsewhere."
                )
        return np.array([values.get(cell, np.nan) for cell in cells], dtype=float)

    def _decimal_mark(self, name: str, numerals: dict[str, Numeral]) -> str:
        """Ask the column, then the rest of the table; never guess a factor of 1000."""
        proven = [numeral.proven_mark for numeral in numerals.values() if numeral.proven_mark]
        if proven:
            return max(".,", key=proven.count)
        doubtful = [cell for cell, n in numerals.items() if n.with_point != n.with_comma]
        if not doubtful:
            return "."
        if len(self._proven_marks) == 1:
            return next(iter(self._proven_marks))
        if not self._proven_marks and self.delimiter != ";" and "," not in "".join(doubtful):
            return "."
        readings = numerals[doubtful[0]]
        raise DataError(
            f"{self._place(name, doubtful[0])}, which may be {readings.with_point:g} or "
            f"{readings.with_comma:g}. Give the decimal mark: --decimal . or --decimal ,"
        )

    @cached_property
    def _proven_marks(self) -> set[str]:
        marks = set()
        for column in self.cells.T:
            cells = column.tolist()
            if 2 * sum(map(is_number, cells[:100])) >= len(cells[:100]):
                numerals = (parse_numeral(cell) for cell in cells if not cell.isdigit())
                marks.add(next((n.proven_mark for n in numerals if n and n.proven_mark), ""))
        return marks - {""}
