"""The bytes of a file, a pipe or standard input, unpacked if they are compressed."""

import bz2
import gzip
import io
import lzma
import os
import re
import stat
import sys
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from typing import Any, BinaryIO

from subgrad.io.errors import DataError
from subgrad.io.limits import MIB, check_unpacked_size
from subgrad.io.progress import progress_bar
from subgrad.memory import require_memory

STANDARD_INPUT = "-"
CHUNK_BYTES = 4 * MIB
_MAGIC_BYTES = 8
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    """An open input. `chunks` gives its bytes once, beginning with `start`."""

    name: str
    start: bytes
    chunks: Iterator[bytes]
    file: BinaryIO | None = None  # if the bytes lie on a disk as they are

    def seekable(self) -> BinaryIO:
        """All the bytes as a file, for formats that keep their index at the end."""
        if self.file is None:
            return io.BytesIO(b"".join(self.chunks))
        self.file.seek(0)
        return self.file


def source_name(path: str | os.PathLike[str]) -> str:
    """What messages call an input."""
    return "standard input" if os.fspath(path) == STANDARD_INPUT else os.fspath(path)


@contextmanager
def open_source(path: str | os.PathLike[str]) -> Iterator[Source]:
    """Open a file, or standard input for ``-``, and show progress as its chunks are taken."""
    with ExitStack() as stack:
        name, size = source_name(path), None
        if os.fspath(path) == STANDARD_INPUT:
            file = getattr(sys.stdin, "buffer", None)
            if file is None:
                raise DataError("There is no standard input to read bytes from.")
        else:
            file = stack.enter_context(open(path, "rb"))
            status = os.fstat(file.fileno())
            size = status.st_size if stat.S_ISREG(status.st_mode) else None
        stream = _CountedStream(file)
        decompress = next((f for m, f in _DECOMPRESSORS.items() if re.match(m, stream.start)), None)
        if decompress:
            unpacked = _unpack(decompress(stream), stream, name, size)
            size = sum(map(len, unpacked))
            chunks: Iterator[bytes] = (unpacked.popleft() for _ in range(len(unpacked)))
        else:
            require_memory(size or 0, f"reading {name}")
            chunks = iter(lambda: stream.read(min(size or CHUNK_BYTES, CHUNK_BYTES)), b"")
        start = next(chunks, b"")
        report = stack.enter_context(progress_bar(f"Reading {name}", size))
        on_disk = file if size and not decompress else None
        yield Source(name, start, _reported(chain([start], chunks), report), on_disk)


class _CountedStream:
    """A stream whose first bytes are known before it is read, since a pipe cannot be rewound."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.start = file.read(_MAGIC_BYTES)
        self.position = 0

    def read(self, size: int) -> bytes:
        data = self.start[self.position : self.position + size]
        data += self._file.read(size - len(data))
        self.position += len(data)
        return data


def _unpack(archive: BinaryIO, packed: _CountedStream, name: str, size: int | None) -> deque[bytes]:
    """Unpack everything before any of it is parsed, so that a refusal is quick."""
    chunks: deque[bytes] = deque()
    unpacked = 0
    try:
        with archive, progress_bar(f"Unpacking {name}", size) as report:
            while chunk := archive.read(CHUNK_BYTES):
                chunks.append(chunk)
                unpacked += len(chunk)
                check_unpacked_size(name, unpacked, packed.position, "Unpack it first.")
                require_memory(unpacked, f"reading {name}")
                report(packed.position)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{name} is a damaged archive: {error}") from error
    return chunks


def _reported(chunks: Iterator[bytes], report: Callable[[int], None]) -> Iterator[bytes]:
    done = 0
    for chunk in chunks:
        yield chunk
        done += len(chunk)
        report(done)
