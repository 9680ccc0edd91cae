"""Read a file of examples, telling its format from its content."""

import os
from collections.abc import Sequence
from itertools import chain

from subgrad.io.columns import Table
from subgrad.io.delimited import read_delimited
from subgrad.io.errors import DataError
from subgrad.io.libsvm import SparseTable, looks_like_libsvm, read_libsvm
from subgrad.io.source import open_source
from subgrad.io.text import text_blocks

_PARQUET_MAGIC = b"PAR1\x15"
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_data(
    path: str | os.PathLike[str],
    expected: Sequence[str] = (),
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    libsvm: bool = True,
) -> Table | SparseTable:
    """Like `read_table`, but also for LIBSVM. Names in `expected` help to find the header."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    if header_line is not None and header_line < 0:
        raise DataError(f"The header's line is counted from 1, or 0 for none, not {header_line}.")
    with open_source(path) as source:
        name = source.name
        if source.start.startswith(_WORKBOOK_MAGIC):
            from subgrad.io.workbook import read_workbook

            _refuse(name, "a workbook", delimiter=delimiter, encoding=encoding)
            return read_workbook(
                source.seekable(), name, sheet=sheet, decimal=decimal, header_line=header_line,
                expected=expected,
            )  # fmt: skip
        _refuse(name, "no workbook", sheet=sheet)
        if source.start.startswith(_PARQUET_MAGIC):
            from subgrad.io.parquet import read_parquet

            _refuse(
                name, "Parquet", delimiter=delimiter, encoding=encoding, header_line=header_line
            )
            return read_parquet(source.seekable(), name, decimal)
        notes: list[str] = []
        blocks = text_blocks(source, encoding, notes)
        first = next(blocks)
        blocks = chain([first], blocks)
        if libsvm and looks_like_libsvm(first.data.decode()):
            return read_libsvm(blocks, name, notes)
        return read_delimited(
            blocks, name, notes, delimiter=delimiter, decimal=decimal, header_line=header_line,
            expected=expected,
        )  # fmt: skip


def _refuse(source: str, kind: str, **options: object) -> None:
    for option, value in options.items():
        if value is not None:
            raise DataError(f"{source} is {kind}. Leave out --{option.replace('_', '-')}.")
