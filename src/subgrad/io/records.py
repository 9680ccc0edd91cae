"""Split the body of a delimited file into cells with Arrow, keeping each row's line number."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from subgrad.io import arrow
from subgrad.io.layout import SPACES, Row, check_quotes, split_rows, unclosed_quote
from subgrad.io.limits import MIB
from subgrad.io.numerals import USUAL_MISSING
from subgrad.io.text import TextBlock, count_lines, line_starts

# Arrow's delimiter is one ASCII byte; any other is swapped for this one, the unit separator.
_STAND_IN = "\x1f"
# Each batch has a cost for each column, so a wide table takes more text at a time.
_BATCH_BYTES_PER_COLUMN = 2048
_LARGEST_BATCH_BYTES = 64 * MIB
_LONGEST_OPEN_QUOTE = 4 * MIB
# Converting on the way is given up after it fails on this many blocks in a row.
_SPARE_ATTEMPTS = 2
# One thread reads and decodes for all, and cannot feed more than about this many.
_MOST_THREADS = 6
_NOTHING = TextBlock(0, b"")

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


class Records(NamedTuple):
    """Rows of the expected width as untrimmed `cells` with their `lines`, and the other rows.

    If some columns of `cells` are already floats, `text` parses the given columns again as text.
    """

    cells: pa.Table
    lines: np.ndarray
    irregular: Iterable[Row] = ()
    text: Callable[[Sequence[int]], pa.Table] | None = None


def split_records(
    blocks: Iterable[TextBlock], delimiter: str, width: int, floats: Sequence[int], mark: str
) -> Iterator[Records]:
    """Split text whose rows mostly have `width` cells. A quoted cell may span lines and blocks.

    After the first batch, the columns `floats` are converted on the way, with the decimal `mark`,
    in each block that is nothing but rows with such numbers.
    """
    splitter = _Splitter(delimiter, width)
    attempts = _SPARE_ATTEMPTS if floats else 0

    def parse(numbered: tuple[int, TextBlock]) -> tuple[Records, TextBlock]:
        nonlocal attempts  # threads may race for it, which changes only the speed
        index, block = numbered
        if index and attempts > 0:
            converted = splitter.convert(block, floats, mark)
            attempts = _SPARE_ATTEMPTS if converted else attempts - 1
            if converted:
                return converted, _NOTHING
        return splitter.split(block)

    unfinished = _NOTHING
    least_bytes = min(width * _BATCH_BYTES_PER_COLUMN, _LARGEST_BATCH_BYTES)
    for (_, block), parsed in _ahead(parse, enumerate(_joined(blocks, least_bytes))):
        if len(unfinished.data) > _LONGEST_OPEN_QUOTE:
            raise unclosed_quote(unfinished.line)
        if unfinished.data:  # the block begins inside a quote, so its own parse is void
            joined = TextBlock(unfinished.line, unfinished.data + block.data)
            batch, unfinished = splitter.split(joined)
        else:
            batch, unfinished = parsed()
        yield batch
    if unfinished.data:
        rows = split_rows(unfinished.data.decode(), delimiter, unfinished.line)
        yield Records(batch.cells.slice(0, 0), batch.lines[:0], rows)


def rows_at(cells: pa.Table, lines: np.ndarray, positions: np.ndarray) -> Iterator[Row]:
    """Some rows of a batch, trimmed."""
    if len(positions):
        columns = [column.to_pylist() for column in cells.take(arrow.from_numpy(positions)).columns]
        for line, *row in zip(lines[positions].tolist(), *columns, strict=True):
            yield Row(line, [cell.strip() for cell in row])


def _ahead(
    function: Callable[[_Item], _Value], items: Iterator[_Item]
) -> Iterator[tuple[_Item, Callable[[], _Value]]]:
    """Each item with a call that gives `function` of it, which threads work out in advance."""
    threads = min(pa.cpu_count(), _MOST_THREADS)
    start = list(islice(items, 2))
    if threads == 1 or len(start) < 2:
        yield from ((item, partial(function, item)) for item in chain(start, items))
        return
    waiting: deque[tuple[_Item, Callable[[], _Value]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in chain(start, items):
            waiting.append((item, pool.submit(function, item).result))
            if len(waiting) > 2 * threads:
                yield waiting.popleft()
        yield from waiting


def _joined(blocks: Iterable[TextBlock], least_bytes: int) -> Iterator[TextBlock]:
    held: list[TextBlock] = []
    for block in blocks:
        held.append(block)
        if sum(len(each.data) for each in held) >= least_bytes:
            yield TextBlock(held[0].line, b"".join(each.data for each in held))
            held = []
    if held:
        yield TextBlock(held[0].line, b"".join(each.data for each in held))


class _Splitter:
    def __init__(self, delimiter: str, width: int) -> None:
        self.delimiter = delimiter
        self.separator = delimiter if "\0" < delimiter < "\x7f" else _STAND_IN
        self.names = [str(column) for column in range(width)]
        self.as_text = dict.fromkeys(self.names, pa.string())
        separator = re.escape(self.separator.encode())
        self.quoted_cell = re.compile(rb'(?m)(^|%b) *+("(?:[^"]++|"")*+"?)' % separator)

    def split(self, block: TextBlock) -> tuple[Records, TextBlock]:
        """The block's records, and the lines at its end that are still inside a quote."""
        data = self._normalised(block.data)
        has_quotes = b'"' in data
        cells, rejected = self._parse(_buffer(data), has_quotes, column_types=self.as_text)
        is_regular = np.ones(len(cells) + len(rejected), dtype=bool)
        is_regular[list(rejected)] = False
        count = count_lines(data) if has_quotes else len(is_regular) - 1
        breaks = np.zeros(len(is_regular), dtype=np.int64)  # the line ends inside each record
        if len(is_regular) <= count:
            breaks[is_regular] = sum(
                arrow.to_numpy(compute.count_substring(column, "\n"), int)
                for column in cells.columns
            )
            breaks[~is_regular] = [text.count("\n") for text in rejected.values()]
        starts = np.cumsum(breaks + 1) - breaks - 1

        # The last record is the blank line that `_buffer` adds, unless an open quote took that in.
        last = int(starts[-1])
        unfinished = block.data[line_starts(block.data)[last] :] if last < count else b""
        is_regular[-1] = False
        rejected.pop(len(starts) - 1, None)
        lines = block.line + starts
        cells = cells.slice(0, int(is_regular.sum()))
        for row in rows_at(cells, lines[is_regular], np.flatnonzero(breaks[is_regular])):
            check_quotes(row.cells, self.delimiter, row.line)
        irregular = (
            row
            for record, text in rejected.items()
            for row in split_rows(text, self.delimiter, int(lines[record]))
        )
        return Records(cells, lines[is_regular], irregular), TextBlock(
            block.line + last, unfinished
        )

    def convert(self, block: TextBlock, floats: Sequence[int], mark: str) -> Records | None:
        """The block's records, if each is one line and has a number in the columns `floats`."""
        data = self._normalised(block.data)
        buffer, has_quotes = _buffer(data), b'"' in data
        types = self.as_text | {self.names[column]: pa.float64() for column in floats}
        try:
            cells, rejected = self._parse(
                buffer,
                has_quotes,
                column_types=types,
                decimal_point=mark,
                null_values=USUAL_MISSING,
            )
        except pa.ArrowInvalid:
            return None
        count = len(cells) - 1
        if rejected or (has_quotes and count != count_lines(data)):
            return None
        cells = cells.slice(0, count)
        lacks_numbers = np.ones(count, dtype=bool)
        for column in floats:
            lacks_numbers &= np.isnan(arrow.to_numpy(cells.column(column), float, np.nan))
            if not lacks_numbers.any():
                break
        else:
            return None

        def text(columns: Sequence[int]) -> pa.Table:
            names = [self.names[column] for column in columns]
            cells, _ = self._parse(
                buffer, has_quotes, column_types=self.as_text, include_columns=names
            )
            return cells[:count]

        return Records(cells, block.line + np.arange(count), text=text)

    def _normalised(self, data: bytes) -> bytes:
        """Rewrite what Arrow has no option for, keeping the lines as they are."""
        if self.delimiter == SPACES:
            return _single_spaced(data)
        if self.separator != self.delimiter:
            data = data.replace(self.delimiter.encode(), self.separator.encode())
        if b'"' in data and b' "' in data:  # a quote counts only at the very start of a cell
            data = self.quoted_cell.sub(rb"\1\2", data)
        return data

    def _parse(
        self, buffer: pa.Buffer, has_quotes: bool, **conversion: Any
    ) -> tuple[pa.Table, dict[int, str]]:
        """The records of the right width, and the text of the others by their position."""
        rejected = {}

        def reject(row: Any) -> str:
            rejected[row.number - 1] = row.text.replace(self.separator, self.delimiter)
            return "skip"

        cells = csv.read_csv(
            pa.BufferReader(buffer),
            # Arrow numbers the rejected rows only on one thread.
            csv.ReadOptions(use_threads=False, block_size=len(buffer) + 1, column_names=self.names),
            csv.ParseOptions(
                delimiter=self.separator,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=reject,
            ),
            csv.ConvertOptions(check_utf8=False, **conversion),
        )
        if self.separator != self.delimiter:
            columns = [
                compute.replace_substring(column, self.separator, self.delimiter)
                if column.type == pa.string()
                else column
                for column in cells.columns
            ]
            cells = pa.Table.from_arrays(columns, cells.column_names)
        return cells, rejected


def _buffer(data: bytes) -> pa.Buffer:
    """The lines and a blank one, in memory that Arrow's threads can free by themselves."""
    buffer = pa.allocate_buffer(len(data) + 1)
    view = memoryview(buffer).cast("B")
    view[:-1], view[-1] = data, ord("\n")
    return buffer


def _single_spaced(data: bytes) -> bytes:
    """One space for each run of spaces and tabs, and none at either end of a line."""
    text = np.frombuffer(b"\n" + data.replace(b"\t", b" "), np.uint8)
    is_space = text == ord(" ")
    text = text[1:][~(is_space[1:] & (is_space[:-1] | (text[:-1] == ord("\n"))))]
    return text.tobytes().replace(b" \n", b"\n")
