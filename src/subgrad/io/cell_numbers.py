"""Read a whole column of text cells as numbers, without a Python call for each cell.

Arrow converts plain numbers. For the other ways to write one, such as ``$1,200.50`` or ``(12)``,
`numerals.parse_numeral` is asked about each *pattern*: a cell with its digits masked, like
``$1,111.11``. A column has few patterns, and a pattern settles all but the magnitude: whether the
cell is a number, its sign, its unit, and the decimal marks that it allows.
"""

import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import compute

from subgrad.io import arrow
from subgrad.io.numerals import USUAL_MISSING, Numeral, is_missing, parse_numeral

_USUAL_MISSING = pa.chunked_array([arrow.from_texts(USUAL_MISSING)])
# Arrow is slow to fail on many cells, so it tries a few first.
_PROBE_ROWS = 100

# Takes a chunk's bytes and the offset of each cell in them, and returns new ones.
_Rewrite = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def some_mark(cells: pa.ChunkedArray) -> str | None:
    """A point or a comma that occurs in the cells, if either does."""
    texts = (text.tobytes() for text, _ in arrow.to_bytes(cells))
    return next((mark for text in texts for mark in ",." if mark.encode() in text), None)


def plain_numbers(cells: pa.ChunkedArray, mark: str) -> np.ndarray | None:
    """The values if each cell is missing or has no more than digits, sign, `mark` and exponent."""
    missing = _USUAL_MISSING
    if mark == ",":
        cells, missing = _rewritten(cells, _marks_swapped), _rewritten(missing, _marks_swapped)
    with suppress(pa.ArrowInvalid):
        if len(cells) > 10 * _PROBE_ROWS:
            as_floats(cells.slice(0, _PROBE_ROWS))
        return as_floats(cells)
    trimmed = arrow.trimmed(cells)
    with suppress(pa.ArrowInvalid):
        return as_floats(arrow.null_where(compute.is_in(trimmed, missing), trimmed))
    return None


def as_floats(cells: pa.ChunkedArray) -> np.ndarray:
    """A new array of doubles, with NaN for null."""
    return arrow.to_numpy(cells, float, np.nan)


def distinct(cells: pa.ChunkedArray) -> tuple[list[str], np.ndarray]:
    """The different texts in order of appearance, and each cell's position among them."""
    encoded = compute.dictionary_encode(cells).combine_chunks()
    return encoded.dictionary.to_pylist(), arrow.to_numpy(encoded.indices, np.int32)


@dataclass(frozen=True)
class ConvertedColumn:
    """A column of a long text file, of which some `parts` are numbers, read with `mark`.

    The other parts, the first among them, are text. `reparse` gives all of it as text.
    """

    parts: list[pa.ChunkedArray]
    mark: str | None  # None if they are whole
    reparse: Callable[[], pa.ChunkedArray]

    @cached_property
    def text(self) -> pa.ChunkedArray:
        """Every cell as it is written, for labels and for messages."""
        return self.reparse()

    def numbers(self) -> np.ndarray | None:
        """The values, if the parts that are text hold plain numbers too."""
        chunks = []
        for part in self.parts:
            if part.type != pa.string():
                chunks += part.chunks
            elif not self.mark and some_mark(part):
                return None
            elif (values := plain_numbers(part, self.mark or ".")) is not None:
                chunks.append(arrow.from_numpy(values))
            else:
                return None
        return arrow.to_numpy(chunks, float, np.nan)


class Patterns:
    """A column of text by its patterns; `codes` gives each cell's position in `numerals`."""

    def __init__(self, cells: pa.ChunkedArray) -> None:
        self._cells = cells
        texts, self.codes = distinct(_rewritten(cells, _masked))
        self._texts = [text.strip() for text in texts]

    @cached_property
    def numerals(self) -> list[Numeral | None]:
        return list(map(parse_numeral, self._texts))

    def first_text(self) -> int | None:
        """The first row that is neither a number nor missing."""
        for code, text in enumerate(self._texts):
            if not (parse_numeral(text) or is_missing(text)):
                return int(np.argmax(self.codes == code))
        return None

    def rows_where(self, test: Callable[[Numeral], bool]) -> np.ndarray:
        """Which rows hold a number that passes the test."""
        return np.array([bool(numeral and test(numeral)) for numeral in self.numerals])[self.codes]

    def values(self, mark: str) -> np.ndarray:
        """The numbers, which must all allow `mark`, with NaN for the missing ones."""
        cells = self._cells
        if any(map(_has_wide_characters, self._texts)):
            texts, codes = distinct(cells)
            narrow = arrow.from_texts([unicodedata.normalize("NFKC", text) for text in texts])
            cells = pa.chunked_array([narrow.take(arrow.from_numpy(codes))])
        digits = _rewritten(cells, lambda text, offsets: _magnitudes(text, offsets, mark))
        is_empty = arrow.from_numpy(~self.rows_where(lambda _: True))
        magnitudes = as_floats(arrow.null_where(is_empty, digits))
        signs = np.array([numeral.value(mark) if numeral else 1 for numeral in self.numerals])
        is_percent = self.rows_where(lambda numeral: numeral.unit == "%")
        return np.copysign(magnitudes / np.where(is_percent, 100, 1), signs[self.codes])


def _has_wide_characters(text: str) -> bool:
    """Whether it has digits or signs in another form than ASCII's, such as the full-width one."""
    others = "".join(letter for letter in text if not letter.isascii())
    return any("!" <= letter <= "~" for letter in unicodedata.normalize("NFKC", others))


def _rewritten(cells: pa.ChunkedArray, rewrite: _Rewrite) -> pa.ChunkedArray:
    chunks = [arrow.from_bytes(*rewrite(*buffers)) for buffers in arrow.to_bytes(cells)]
    return pa.chunked_array(chunks, pa.string())


def _marks_swapped(text: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Commas as points and points as commas. Their codes differ in one bit."""
    bit = np.uint8(ord(".") ^ ord(","))
    swapped = text | bit
    np.equal(swapped, ord("."), out=swapped.view(bool))
    swapped *= bit
    swapped ^= text
    return swapped, offsets


def _is_digit(text: np.ndarray) -> np.ndarray:
    return (text >= ord("0")) & (text <= ord("9"))


def _follows(is_before: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Which bytes come right after a marked one in the same cell."""
    follows = np.append(False, is_before)
    follows[offsets] = False
    return follows[:-1]


def _masked(text: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every digit as 1, except a leading 0: 0.123 proves a decimal point, and 1.123 does not."""
    is_digit = _is_digit(text)
    is_masked = is_digit & ((text != ord("0")) | _follows(is_digit, offsets))
    return np.where(is_masked, np.uint8(ord("1")), text), offsets


def _magnitudes(text: np.ndarray, offsets: np.ndarray, mark: str) -> tuple[np.ndarray, np.ndarray]:
    """Only the digits, the decimal mark and the exponent of each cell, as Arrow reads them."""
    lower = text | np.uint8(ord("a") - ord("A"))
    is_exponent = (lower == ord("e")) | (lower == ord("d"))
    is_mark = text == ord(mark)
    is_kept = _is_digit(text) | is_mark | is_exponent
    # The sign of an exponent; a typographic minus begins with a byte above ASCII.
    is_minus = _follows(is_exponent, offsets) & ((text == ord("-")) | (text > ord("~")))
    is_kept |= is_minus
    plain = text.copy()
    plain[is_mark], plain[is_exponent], plain[is_minus] = b".e-"
    kept_before = np.append(np.int32(0), np.cumsum(is_kept, dtype=np.int32))
    return plain[is_kept], kept_before[offsets]
