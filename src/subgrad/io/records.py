"""Split the body of a delimited file into cells with Arrow, keeping each row's line number."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from subgrad.io import arrow
from subgrad.io.layout import SPACES, Row, check_quotes, holds_rows, split_rows, unclosed_quote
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

    If some columns of `cells` are already numbers, `text` parses the given columns again as text.
    `swallowing` are the lines of those with a quoted cell that looks like further rows.
    """

    cells: pa.Table
    lines: np.ndarray
    irregular: Iterable[Row] = ()
    text: Callable[[Sequence[int]], pa.Table] | None = None
    swallowing: Sequence[int] = ()


def split_records(
    blocks: Iterable[TextBlock], delimiter: str, width: int, types: Mapping[int, Any], mark: str
) -> Iterator[Records]:
    """Split text whose rows mostly have `width` cells. A quoted cell may span lines and blocks.

    After the first batch, some columns are converted to their `types` on the way, with the decimal
    `mark`, in each block that is nothing but rows with such numbers.
    """
    splitter = _Splitter(delimiter, width)
    # Whole numbers may turn out to be fractions further down.
    floats = {column: kind for column, kind in types.items() if kind == pa.float64()}
    plans = [plan for plan in (types, floats if floats != types else None) if plan]
    attempts = [_SPARE_ATTEMPTS] * len(plans)  # threads may race, which changes only the speed

    def parse(numbered: tuple[int, TextBlock]) -> tuple[Records, TextBlock]:
        index, block = numbered
        for k, plan in enumerate(plans):
            if index and attempts[k] > 0:
                converted = splitter.convert(block, plan, mark)
                attempts[k] = _SPARE_ATTEMPTS if converted else attempts[k] - 1
                if converted:
                    return converted, _NOTHING
        return splitter.split(block)

    unfinished = _NOTHING
    least_bytes = min(width * _BATCH_BYTES_PER_COLUMN, _LARGEST_BATCH_BYTES)
    for (_, block), parsed in _ahead(parse, enumerate(_batched(blocks, least_bytes))):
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
            yield Row(line, [("" if cell is None else str(cell)).strip() for cell in row])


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


def _batched(blocks: Iterable[TextBlock], least_bytes: int) -> Iterator[TextBlock]:
    """The text in blocks that threads can share evenly. The first, which stays text, is small."""
    held: list[TextBlock] = []
    size = least_bytes
    for block in chain(blocks, [_NOTHING]):
        held.append(block)
        if sum(len(each.data) for each in held) < least_bytes and block is not _NOTHING:
            continue
        line, data, start = held[0].line, b"".join(each.data for each in held), 0
        while start < len(data):
            end = len(data) if len(data) - start < 2 * size else data.index(b"\n", start + size) + 1
            yield TextBlock(line, piece := data[start:end])
            line, start, size = line + count_lines(piece), end, max(least_bytes, MIB)
        held = []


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
        spanning, swallowing = np.flatnonzero(breaks[is_regular]), []
        if len(spanning):
            offsets, records = line_starts(data), np.flatnonzero(is_regular)[spanning]
            rows = cells.take(arrow.from_numpy(spanning)).to_pylist()
            for k, row in zip(records, rows, strict=True):
                if holds_rows(list(row.values()), self.delimiter):
                    swallowing.append(int(lines[k]))
                    text = data[offsets[starts[k]] : offsets[starts[k + 1]]].decode()
                    check_quotes(text, self.separator, swallowing[-1])
        irregular = (
            row
            for record, text in rejected.items()
            for row in split_rows(text, self.delimiter, int(lines[record]))
        )
        batch = Records(cells, lines[is_regular], irregular, swallowing=swallowing)
        return batch, TextBlock(block.line + last, unfinished)

    def convert(self, block: TextBlock, plan: Mapping[int, Any], mark: str) -> Records | None:
        """The block's records, if each is one line and has a number in the columns of `plan`."""
        data = self._normalised(block.data)
        if pa.int64() in plan.values() and _has_hexadecimal(data):
            return None
        buffer, has_quotes = _buffer(data), b'"' in data
        types = self.as_text | {self.names[column]: kind for column, kind in plan.items()}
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
        for column in plan:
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


def _has_hexadecimal(data: bytes) -> bool:
    """Arrow would read 0x1F as a whole number."""
    if b"x" not in data and b"X" not in data:
        return False
    text = np.frombuffer(data, np.uint8)
    return bool(((text[:-1] == ord("0")) & (text[1:] | 32 == ord("x"))).any())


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
