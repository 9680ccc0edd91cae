"""Parse and check the text of an SDPA sparse file."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np

from subgrad.io.errors import DataError
from subgrad.io.progress import progress_bar
from subgrad.io.text import iterate_lines

MAX_VARIABLES = 10_000_000
MAX_BLOCKS = 100_000
MAX_ROWS = 10_000_000

_SEPARATORS = str.maketrans(",(){}−", "     -")
_COMMENT_MARKS = ('"', "*", "#", "%", "“")
_INTEGER = re.compile(r"([-+]?[0-9]{1,30})(?:\.0*)?")
# Fortran drops the letter from an exponent of three digits, as in 1.0-100.
_REAL = re.compile(
    r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[eEdDqQ]([-+]?[0-9]+)|([-+][0-9]{3}))?"
)
_NUMERIC_START = re.compile(r"[-+.0-9]")
# SCIP-SDP's extensions are sections of comment lines: a keyword, then an index on each line.
_EXTENSION = re.compile(r"\*[ \t]*(INTEGER|RANK1)[ \t*:]*$", re.IGNORECASE | re.MULTILINE)
_EXTENSION_INDEX = re.compile(r"\n[ \t]*\*[ \t]*[0-9]")
_UNSUPPORTED = {"INTEGER": "integer variables", "RANK1": "rank-one constraints"}
_TO_PLAIN = _SEPARATORS | str.maketrans("dD", "ee")
_INDICES = ("matrix", "block", "row", "column")
_ENTRY = np.dtype([*((name, np.int64) for name in _INDICES), ("value", np.float64)])
_LARGEST_INDEX = 2**63 - 1
# The entries are parsed this many characters at a time, so one odd line slows only its part.
_PART_LENGTH = 2**18

_Number = TypeVar("_Number", int, float)


@dataclass(frozen=True)
class SdpaData:
    """The numbers of a file: minimise cost @ x with sum(x[i] * F[i + 1]) - F[0] semidefinite.

    Entry k puts ``value[k]`` at ``(row[k], column[k])`` and its mirror image, in block ``block[k]``
    of ``F[matrix[k]]``. Indices start at 0, and the entries are distinct and sorted by block.
    """

    cost: np.ndarray
    sizes: list[int]
    matrix: np.ndarray
    block: np.ndarray
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


def parse_sdpa(text: str, name: str) -> SdpaData:
    """Return the contents of `text`, or raise `DataError` with `name` and the line at fault."""
    lines = _Lines(text, name)
    found = _EXTENSION.search(text)
    if found and _EXTENSION_INDEX.search(text, found.end()):
        raise lines.error(
            f"{_UNSUPPORTED[found[1].upper()]} are not supported. "
            f"Delete the *{found[1]} section to solve the relaxation",
            text.count("\n", 0, found.start()) + 1,
        )
    count = _read_count(lines, "the number of variables", MAX_VARIABLES)
    blocks = _read_count(lines, "the number of blocks", MAX_BLOCKS)
    sizes = _read_list(lines, "block sizes", blocks, lines.integer)
    if 0 in sizes:
        raise lines.error("a block cannot have size 0")
    if (rows := sum(map(abs, sizes))) > MAX_ROWS:
        raise lines.error(f"the blocks have {rows:,} rows in all, above the limit of {MAX_ROWS:,}")
    cost = _read_list(lines, "costs", count, lines.real)
    return SdpaData(np.array(cost), sizes, *_read_entries(lines, count, sizes))


class _Lines:
    """The lines that hold data, as lists of words, and errors that point at the current one."""

    def __init__(self, text: str, name: str, number: int = 0, offset: int = 0) -> None:
        self.text = text
        self.name = name
        self.number = number
        self.offset = offset  # of the next line

    def __iter__(self) -> Iterator[list[str]]:
        for line in iterate_lines(self.text, self.offset):
            self.number += 1
            self.offset += len(line)
            words = line.translate(_SEPARATORS).replace("=", " = ").split()
            if words and not words[0].startswith(_COMMENT_MARKS):
                yield words

    def next(self, expected: str) -> list[str]:
        for words in self:
            return words
        raise self.error(f"the file ends where {expected} should follow")

    def error(self, message: str, number: int | None = None) -> DataError:
        return DataError(f"{self.name}, line {number or self.number}: {message}.")

    def integer(self, word: str, what: str) -> int:
        if match := _INTEGER.fullmatch(word):
            return int(match[1])
        raise self.error(f"{word[:40]!r} is not a whole number, as {what} must be")

    def real(self, word: str, what: str) -> float:
        if match := _REAL.fullmatch(word):
            value = float(f"{match[1]}e{match[2] or match[3] or 0}")
            if math.isfinite(value):
                return value
        raise self.error(f"{word[:40]!r} is not a finite number, as {what} must be")


def _read_count(lines: _Lines, what: str, limit: int) -> int:
    count = lines.integer(lines.next(what)[0], what)
    if count < 1:
        raise lines.error(f"{what} must be at least 1, not {count}")
    if count > limit:
        raise lines.error(f"{what}, {count:,}, is above the limit of {limit:,}")
    return count


def _read_list(
    lines: _Lines, what: str, count: int, convert: Callable[[str, str], _Number]
) -> list[_Number]:
    """Read `count` numbers, which may run over several lines and be followed by a label."""
    numbers: list[_Number] = []
    width = 0
    while len(numbers) < count:
        words = lines.next(f"{count - len(numbers)} of the {count} {what}")
        missing = count - len(numbers)
        if len(words) > missing and _NUMERIC_START.match(words[missing]):
            raise lines.error(_miscount(what, count, len(numbers)))
        # A list that is five short would otherwise swallow the first entry unnoticed.
        if width not in (0, 5) and len(words) == 5 and _is_first_entry(words):
            raise lines.error(_miscount(what, count, len(numbers)))
        numbers += [convert(word, f"each of the {what}") for word in words[:missing]]
        width = len(words)
    return numbers


def _miscount(what: str, count: int, found: int) -> str:
    if found:
        return f"the header asks for {count} {what}, but the list before this line has {found}"
    return f"the header asks for {count} {what}, but this line has more"


def _is_first_entry(words: list[str]) -> bool:
    return words[:2] in (["0", "1"], ["1", "1"]) and all(
        word.isdigit() and word != "0" for word in words[2:4]
    )


def _read_entries(lines: _Lines, count: int, sizes: list[int]) -> tuple[np.ndarray, ...]:
    """Parse and check the lines after the header, and return the fields of `SdpaData`."""
    text, start, number = lines.text, lines.offset, lines.number
    parts, orders = [], np.array(sizes)
    with progress_bar(f"Reading {lines.name}", len(text)) as report:
        while start < len(text):
            end = text.find("\n", start + _PART_LENGTH) + 1 or len(text)
            part = _Lines(text[start:end], lines.name, number)
            rows = part.text.split("\n")
            entries = _plain_entries(rows)
            if entries is None:
                entries = _plain_entries(part.text.translate(_TO_PLAIN).split("\n"))
            if entries is None or not _are_valid(entries, count, orders):
                entries = np.array([_entry(part, words, count, sizes) for words in part], _ENTRY)
            parts.append(entries)
            start, number = end, number + len(rows) - 1
            report(start)
    if not any(map(len, parts)):
        raise lines.error("the file ends before its first matrix entry", number)
    fields = [np.concatenate([part[name] for part in parts]) for name in (*_INDICES, "value")]
    for index in fields[1:4]:
        index -= 1
    kept = _distinct(lines, *fields)
    return tuple(field[kept] for field in fields)


def _plain_entries(rows: list[str]) -> np.ndarray | None:
    """The entries if every line is blank or five plain numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns as it rounds an index
        try:
            return np.loadtxt(rows, _ENTRY, comments=None, ndmin=1)
        except (ValueError, OverflowError, Warning):
            return None


def _are_valid(entries: np.ndarray, count: int, sizes: np.ndarray) -> bool:
    """The checks of `_entry`, for many entries at once."""
    matrix, block, row, column = (entries[name] for name in _INDICES)
    if matrix.min() < 0 or matrix.max() > count or block.min() < 1 or block.max() > len(sizes):
        return False
    size = sizes[block - 1]
    is_inside = (np.minimum(row, column) >= 1) & (np.maximum(row, column) <= abs(size))
    return bool((is_inside & ((size > 0) | (row == column)) & np.isfinite(entries["value"])).all())


def _entry(lines: _Lines, words: list[str], count: int, sizes: list[int]) -> tuple[float, ...]:
    """One entry in any spelling, or the error that says what is wrong with it."""
    if len(words) < 5 or (len(words) > 5 and not words[5].startswith(_COMMENT_MARKS)):
        raise lines.error(
            f"an entry has 5 fields (matrix, block, row, column, value), not {len(words)}"
        )
    matrix, block, row, column = (lines.integer(word, "an index") for word in words[:4])
    if not 0 <= matrix <= count:
        raise lines.error(f"matrix {matrix} is outside 0 to {count}")
    if not 1 <= block <= len(sizes):
        raise lines.error(f"block {block} is outside 1 to {len(sizes)}")
    size = sizes[block - 1]
    if not (1 <= row <= abs(size) and 1 <= column <= abs(size)):
        raise lines.error(f"({row}, {column}) is outside block {block}, of size {abs(size)}")
    if size < 0 and row != column:
        raise lines.error(f"({row}, {column}) is off the diagonal of diagonal block {block}")
    return matrix, block, row, column, lines.real(words[4], "a value")


def _distinct(lines: _Lines, *fields: np.ndarray) -> np.ndarray:
    """The entries to keep, sorted by block: one of each pair of mirror images.

    Any other repeat is refused, since programs disagree on whether it adds to the earlier entry
    or replaces it.
    """
    matrix, block, row, column, value = fields
    low, high = np.minimum(row, column), np.maximum(row, column)
    order_of_block = int(high.max()) + 1
    which = block * (int(matrix.max()) + 1) + matrix
    where = 2 * (low * order_of_block + high) + (row > column)
    span = 2 * order_of_block**2
    if (int(which.max()) + 1) * span <= _LARGEST_INDEX:  # one key sorts several times faster
        order = np.argsort(which * span + where, kind="stable")
    else:
        order = np.lexsort((where, which))
    which, where = which[order], where[order]
    repeats = np.flatnonzero((which[1:] == which[:-1]) & (where[1:] >> 1 == where[:-1] >> 1))
    twice = where[repeats] == where[repeats + 1]
    unequal = value[order[repeats]] != value[order[repeats + 1]]
    for faults, fault in ((twice, "repeats"), (unequal, "differs from its mirror image,")):
        if faults.any():
            first, second = sorted(order[repeats[np.argmax(faults)] :][:2].tolist())
            numbers = (lines.number for _ in lines)
            earlier = next(islice(numbers, first, None))
            later = next(islice(numbers, second - first - 1, None))
            raise lines.error(f"this entry {fault} the one on line {earlier}", later)
    return np.delete(order, repeats + 1) if len(repeats) else order
