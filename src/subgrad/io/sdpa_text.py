"""Parse and check the text of an SDPA sparse file."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from subgrad.io.text import DataError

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

    def __init__(self, text: str, name: str) -> None:
        self.number = 0
        self._name = name
        self._matches = enumerate(re.finditer(r"[^\n]*\n|[^\n]+", text), start=1)

    def __iter__(self) -> Iterator[list[str]]:
        for number, match in self._matches:
            self.number = number
            words = match[0].translate(_SEPARATORS).replace("=", " = ").split()
            if words and not words[0].startswith(_COMMENT_MARKS):
                yield words

    def next(self, expected: str) -> list[str]:
        for words in self:
            return words
        raise self.error(f"the file ends where {expected} should follow")

    def error(self, message: str, number: int | None = None) -> DataError:
        return DataError(f"{self._name}, line {number or self.number}: {message}.")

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
    indices, values = array("q"), array("d")
    for words in lines:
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
        values.append(lines.real(words[4], "a value"))
        indices.extend((matrix, block - 1, row - 1, column - 1, lines.number))
    if not values:
        raise lines.error("the file ends before its first matrix entry")
    return _distinct(lines, np.array(indices).reshape(-1, 5), np.array(values))


def _distinct(lines: _Lines, table: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Keep one of each pair of mirror images, and refuse any other repeat.

    Programs disagree on whether a repeat adds to the earlier entry or replaces it.
    """
    keys = np.column_stack([table[:, 1], table[:, 0], np.sort(table[:, 2:4], axis=1)])
    order = np.lexsort((table[:, 2], *keys.T[::-1]))
    keys, table, values = keys[order], table[order], values[order]
    repeat = (keys[1:] == keys[:-1]).all(axis=1)
    twice = repeat & (table[1:, 2] == table[:-1, 2])
    unequal = repeat & (values[1:] != values[:-1])
    for faults, fault in ((twice, "repeats"), (unequal, "differs from its mirror image,")):
        if faults.any():
            first, second = sorted(table[np.argmax(faults) :][:2, 4])
            raise lines.error(f"this entry {fault} the one on line {first}", second)
    keep = np.concatenate([[True], ~repeat])
    return (*table[keep, :4].T, values[keep])
