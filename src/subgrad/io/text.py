"""Turn the bytes of a data file into text, however it was saved."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from subgrad.errors import ModelError


class DataError(ModelError):
    """A data file cannot be read, or not in just one way."""


_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"\x93NUMPY": "a NumPy file",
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


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> tuple[str, list[str]]:
    """Return a file's text, with ``\\n`` for every line end, and notes on what was assumed."""
    raw = _decompress(Path(path).read_bytes(), path)
    for magic, kind in _BINARY_FORMATS.items():
        if raw.startswith(magic):
            raise DataError(f"{path} is {kind}, not text. Save the table as CSV.")
    text, notes = _decode(raw, encoding or _wide_encoding(raw), path)
    if "\0" in text:
        if text.count("\0") > len(text.rstrip("\0")) // 4 or re.search("[\1-\10]", text):
            raise DataError(f"{path} is not text. If it is, name its encoding with --encoding.")
        text = text.replace("\0", "")  # padding from fixed-width exports
    # Files joined end to end have marks in the middle; old DOS tools end with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if not text or text.isspace():
        raise DataError(f"{path} is empty.")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text, notes


def iterate_lines(text: str) -> Iterator[str]:
    """The lines with their ends, without the copy of the text that splitting makes."""
    return (found[0] for found in re.finditer(r".*\n|.+", text))


def _decompress(raw: bytes, path: object) -> bytes:
    for magic, decompress in _DECOMPRESSORS.items():
        if re.match(magic, raw):
            try:
                return decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise DataError(f"{path} is a damaged archive: {error}") from error
    return raw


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


def _decode(raw: bytes, encoding: str | None, path: object) -> tuple[str, list[str]]:
    try:
        return raw.decode(encoding or "utf-8"), []
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}; try one like cp1252 or gbk.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise DataError(
                f"{path} is not valid {encoding} at byte {error.start}. "
                "Name its encoding with --encoding."
            ) from error
    # Digits and separators are the same in every Windows code page, so a wrong guess
    # can garble names but not numbers.
    note = "read as Windows-1252, since it is not UTF-8; if names look wrong, give --encoding"
    return raw.decode("utf-8", "surrogateescape").translate(_ESCAPED_TO_WINDOWS), [note]
