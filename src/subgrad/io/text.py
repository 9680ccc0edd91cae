"""Turn the bytes of a data file into text, however it was saved."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from subgrad.io.errors import DataError, LimitError
from subgrad.io.limits import MAX_LINE_BYTES, MIB
from subgrad.io.source import Source, open_source

_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
    b"ARROW1\0": "an Arrow file",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# "surrogateescape" decodes a byte b that is not UTF-8 as U+DC00 + b.
_ESCAPED_TO_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_WINDOWS_NOTE = "read as Windows-1252, since it is not UTF-8; if names look wrong, give --encoding"


class TextBlock(NamedTuple):
    """Whole lines in UTF-8, each ending in ``\\n``, and the number of the first in its file."""

    line: int
    data: bytes


def read_text(
    path: str | os.PathLike[str], max_line: int = MAX_LINE_BYTES
) -> tuple[str, list[str]]:
    """Return a file's text, with ``\\n`` for every line end, and notes on what was assumed."""
    notes: list[str] = []
    with open_source(path) as source:
        blocks = text_blocks(source, None, notes, max_line)
        return "".join(block.data.decode() for block in blocks), notes


def text_blocks(
    source: Source, encoding: str | None, notes: list[str], max_line: int = MAX_LINE_BYTES
) -> Iterator[TextBlock]:
    """The text of `source`, a few megabytes at a time. What is assumed is added to `notes`."""
    for magic, kind in _BINARY_FORMATS.items():
        if source.start.startswith(magic):
            raise DataError(f"{source.name} is {kind}, not text.")
    encoding = encoding or _wide_encoding(source.start)
    chunks = _transcoded(source, encoding) if encoding else source.chunks
    line, is_blank = 1, True
    try:
        for lines in _whole_lines(chunks, max_line):
            data = _cleaned(lines, source.name, notes)
            is_blank = is_blank and data.isspace()
            if not is_blank:
                yield TextBlock(line, data)
            line += count_lines(data)
    except _LongLineError:
        raise LimitError(
            f"{source.name}, line {line}: it is longer than the limit of {max_line // MIB} MiB."
        ) from None
    if is_blank:
        raise DataError(f"{source.name} is empty.")


def single_block(text: str) -> Iterator[TextBlock]:
    """Text in memory, as `text_blocks` would give it."""
    return iter([TextBlock(1, text.removesuffix("\n").encode() + b"\n")])


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))


def line_starts(data: bytes) -> np.ndarray:
    """The offset of each line of a block, and of its end."""
    return np.append(0, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1)


def iterate_lines(text: str, start: int = 0) -> Iterator[str]:
    """The lines with their ends, without the copy of the text that splitting makes."""
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


class _LongLineError(Exception):
    pass


def _whole_lines(chunks: Iterable[bytes], max_line: int) -> Iterator[bytes]:
    """Cut the chunks again, at line ends. Only a line that spans chunks can be past the limit."""
    rest = bytearray()
    for chunk in chunks:
        # Carriage returns at the very end may belong to a line feed in the next chunk.
        end = chunk.rfind(b"\n") + 1 or chunk.rstrip(b"\r").rfind(b"\r") + 1
        if len(rest) + len(chunk) > max_line:
            line_end = re.search(rb"[\r\n]", chunk) if end else None
            if len(rest) + (line_end.start() if line_end else len(chunk)) > max_line:
                raise _LongLineError
        if end:
            yield b"".join([rest, memoryview(chunk)[:end]])
            rest.clear()
        rest += memoryview(chunk)[end:]
    # Old DOS tools end a file with Ctrl-Z, and fixed-width exports pad it with zeros.
    if rest := rest.rstrip(b"\0").removesuffix(b"\x1a"):
        yield bytes(rest) + b"\n"


def _cleaned(data: bytes, name: str, notes: list[str]) -> bytes:
    if b"\0" in data:
        if data.count(b"\0") > len(data) // 4 or re.search(b"[\1-\10]", data):
            raise DataError(f"{name} is not text. If it is, name its encoding with --encoding.")
        data = data.replace(b"\0", b"")
    if not data.isascii():
        data = data.replace(codecs.BOM_UTF8, b"")  # files joined end to end have several
        try:
            data.decode()
        except UnicodeDecodeError:
            # Digits and separators are the same in every Windows code page, so a wrong guess
            # can garble names but not numbers.
            data = data.decode("utf-8", "surrogateescape").translate(_ESCAPED_TO_WINDOWS).encode()
            if _WINDOWS_NOTE not in notes:
                notes.append(_WINDOWS_NOTE)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n")
    return re.sub(rb"\r+\n?", b"\n", data) if b"\r" in data else data


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside every digit.
    start = raw[:4096]
    for encoding, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[high::2].count(0) > len(start) // 4 > 4 * start[low::2].count(0):
            return encoding
    return None


def _transcoded(source: Source, encoding: str) -> Iterator[bytes]:
    try:
        "".encode(encoding)  # refuses codecs such as base64, which are not for text
    except (LookupError, UnicodeError):
        raise DataError(f"Unknown encoding {encoding!r}; try one like cp1252 or gbk.") from None
    codec = codecs.lookup(encoding).name
    if codec in ("utf-16", "utf-32") and not source.start.startswith(tuple(_BYTE_ORDER_MARKS)):
        encoding = codec + ("-be" if source.start.startswith(b"\0") else "-le")
    decoder, done = codecs.getincrementaldecoder(encoding)(), 0
    for chunk in chain(source.chunks, [b""]):
        done += len(chunk)
        try:
            yield decoder.decode(chunk, final=not chunk).encode()
        except UnicodeError as error:
            place = ""
            if isinstance(error, UnicodeDecodeError):
                place = f" at byte {done - len(error.object) + error.start}"
            raise DataError(
                f"{source.name} is not valid {encoding}{place}. Name its encoding with --encoding."
            ) from error
