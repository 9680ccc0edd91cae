"""Read a file of examples, telling its format from its content."""

import os
import re
from collections.abc import Sequence
from itertools import chain, islice
from typing import Any

from subgrad.io.columns import Table
from subgrad.io.delimited import read_delimited
from subgrad.io.errors import DataError
from subgrad.io.libsvm import SparseTable, looks_like_libsvm, read_libsvm
from subgrad.io.options import FileOptions, chosen_lines
from subgrad.io.source import open_source
from subgrad.io.text import text_blocks

_PARQUET_MAGIC = b"PAR1\x15"
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# How the files of other programs begin, once they are unpacked.
_OTHER_FORMATS = {
    "a Stata": rb"<stata_dta>|[\x66-\x73][\0-\x02]\x01\0",
    "an SPSS": rb"\$FL[23]@|.{40}ASCII SPSS PORT FILE",
    "a SAS": rb"\0{12}\xc2\xea\x81|HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\* ",
    "an R": rb"RD[ABX][23]\n[ABX]\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0|A\n[23]\n(\d{6}\n){2}",
    "a MATLAB": rb"MATLAB \d\.\d MAT-file",
    "an HDF5": rb"\x89HDF\r\n",
    "an SQLite": rb"SQLite format 3\0",
}


def read_data(
    path: str | os.PathLike[str], expected: Sequence[str] = (), libsvm: bool = True, **given: Any
) -> Table | SparseTable:
    """Like `read_table`, but also for LIBSVM. Names in `expected` help to find the header."""
    options = FileOptions(**given)
    with open_source(path) as source:
        name = source.name
        if source.start.startswith(_WORKBOOK_MAGIC):
            from subgrad.io.workbook import read_workbook

            options.refuse(name, "a workbook", "delimiter", "encoding")
            return read_workbook(source.seekable(), name, options, expected)
        options.refuse(name, "no workbook", "sheet")
        if source.start.startswith(_PARQUET_MAGIC):
            from subgrad.io.parquet import read_parquet

            options.check_for_parquet(name)
            return read_parquet(source.seekable(), name, options)
        for kind, start in _OTHER_FORMATS.items():
            if re.match(start, source.start):
                raise DataError(f"{name} is {kind} data file. Export the table as CSV or Parquet.")
        notes: list[str] = []
        blocks = chosen_lines(text_blocks(source, options.encoding, notes), options, notes)
        first = list(islice(blocks, 1))
        blocks = chain(first, blocks)
        if libsvm and first and looks_like_libsvm(first[0].data.decode()):
            options.refuse(name, "a LIBSVM file", "missing")
            return read_libsvm(blocks, name, notes)
        return read_delimited(blocks, name, notes, options, expected)
