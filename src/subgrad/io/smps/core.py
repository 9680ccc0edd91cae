"""The core file, in the terms by which the other two files refer to it."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.io.errors import DataError
from subgrad.io.mps import has_spaced_names, model_text, parse_text, section, without_set_names
from subgrad.io.source import source_name

_FIELD = re.compile(r"'([^']+)'(?!\S)|\"([^\"]+)\"(?!\S)|(\S+)")
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


class Line(NamedTuple):
    """A line of a time or stoch file. A header has its `title` in capitals, and others have ""."""

    file: str
    number: int
    title: str
    fields: list[str]

    def error(self, reason: str) -> DataError:
        return DataError(f"{self.file}, line {self.number}: {reason}.")

    def unlike(self, expected: str) -> DataError:
        return self.error(f"expected {expected}, not {' '.join(self.fields)!r:.80}")

    def number_in(self, field: str) -> float:
        try:
            value = float(field.replace("D", "E").replace("d", "e").replace("_", "?"))
        except ValueError:
            value = np.nan
        if not abs(value) < np.inf:
            raise self.error(
                f"{field!r:.40} is not a number" + "; write 0.5 for 0,5" * ("," in field)
            )
        return value


class Place(NamedTuple):
    """One number of the core: an "entry" of the matrix, or one of `Core.vectors`."""

    kind: str
    position: int
    column: int = -1


class Core:
    """`rows` and `columns` give each name's position. A free row has that of the next row."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name, text = source_name(path), without_set_names(model_text(path))
        self.file = file = parse_text(text, self.name)
        if file.hessian.nnz:
            raise DataError(f"{self.name} has a quadratic objective, and SMPS is read as linear.")
        self._is_fixed = has_spaced_names(file)
        self.columns = {name: j for j, name in enumerate(file.columns)}
        self.rows = {name: i for i, name in enumerate(file.rows)}
        self.free_rows: dict[str, int] = {}  # the objective first
        kinds: list[str] = []
        for fields in self._lines_of(text, "ROWS"):
            if fields[0].startswith("N"):
                self.free_rows[fields[-1]] = len(kinds)
            else:
                kinds.append(fields[0][0])
        if len(kinds) != len(file.rows):
            raise DataError(f"{self.name}: each line of ROWS must have N, L, G or E, and a name.")
        self.kinds, data = np.array(kinds, str), file.data
        ranges = self._lines_of(text, "RANGES")
        self.set_names = {each[0]: "rhs" for each in self._lines_of(text, "RHS") if len(each) % 2}
        self.set_names |= {each[0]: "range" for each in ranges if len(each) % 2}
        # The range of an equality lies below its right-hand side if it is negative.
        pairs = (zip(f[len(f) % 2 :: 2], f[len(f) % 2 + 1 :: 2], strict=True) for f in ranges)
        negative = [row for each in pairs for row, value in each if value.startswith("-")]
        is_below = (self.kinds == "L") | ((self.kinds == "E") & np.isin(file.rows, negative))
        self.vectors = {
            "rhs": np.where(is_below, data.row_upper, data.row_lower),
            "range": np.where(is_below & (self.kinds == "E"), -1, 1)
            * (data.row_upper - data.row_lower),
            "cost": data.cost,
            "lower": data.lower,
            "upper": data.upper,
            "objective": np.array([-data.constant]),  # its right-hand side
        }
        self.matrix = data.matrix

    def value(self, place: Place) -> float:
        kind, index, column = place
        return float(self.matrix[index, column] if kind == "entry" else self.vectors[kind][index])

    def row_limit(self, side: int, rows: Array, rhs: Array, ranges: Array) -> Array:
        """The lower (side -1) or upper (side 1) limits of rows with these sides and ranges."""
        kinds = self.kinds[rows]
        reach = np.where(kinds == "E", np.maximum(side * ranges, 0.0), np.abs(ranges))
        reach = np.where(kinds == ("L" if side > 0 else "G"), 0.0, reach)
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(reach), side * np.inf, rhs + side * reach)

    def lines(self, path: str | os.PathLike[str], titles: set[str]) -> Iterator[Line]:
        """The lines of a time or stoch file before ENDATA, without comments."""
        name = source_name(path)
        for number, text in enumerate(model_text(path).split("\n"), 1):
            if not (fields := text.split()) or text[0] == "*":
                continue
            is_name = text[0] == " " and (fields[0] in self.columns or fields[0] in self.rows)
            title = "" if is_name else fields[0].upper()
            if title == "ENDATA":
                return
            if title in titles:
                yield Line(name, number, title, [each.upper() for each in fields[1:]])
            elif not title.startswith("*"):
                yield Line(name, number, "", self._fields(text))
        raise DataError(f"{name} has no ENDATA: it is cut short, or is not an SMPS file.")

    def _fields(self, text: str) -> list[str]:
        if self._is_fixed:
            fields = (text[start:stop].strip().strip("'") for start, stop in _FIXED_FIELDS)
            return [each for each in fields if each] or [text.strip()]
        if "'" not in text and '"' not in text:
            return text.split()
        # A quote that the core has too is part of the name.
        matches = _FIELD.finditer(text)
        return [
            m[0] if m[0] in self.columns or m[0] in self.rows else m[1] or m[2] or m[3]
            for m in matches
        ]

    def _lines_of(self, text: str, title: str) -> list[list[str]]:
        lines = found[1].split("\n") if (found := section(text, title)) else []
        return [self._fields(each) for each in lines if each.strip() and each.strip()[0] != "*"]
