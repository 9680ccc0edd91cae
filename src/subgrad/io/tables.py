"""Read a table from a text file, a workbook or a Parquet file."""

import os
from collections.abc import Sequence
from typing import cast

import numpy as np

from subgrad.io.columns import Table
from subgrad.io.data_files import read_data
from subgrad.io.delimited import read_delimited
from subgrad.io.options import FileOptions
from subgrad.io.text import single_block

__all__ = ["Table", "parse_table", "read_table"]


def read_table(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    comment: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    last_line: int | None = None,
) -> Table:
    """Read a table, finding its format and whatever is not given from its content.

    Parameters
    ----------
    path : path-like
        A delimited text file, an Excel or OpenDocument workbook, or a Parquet file; ``"-"`` is
        standard input. It may be compressed with gzip, bzip2 or xz.
    delimiter : str, optional
        One character; a space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        Needed only for names in a code page other than Windows-1252.
    header_line : int, optional
        The line or sheet row that holds the column names, from 1; 0 if there is none.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 1. By default the first with numbers.
    comment : str, optional
        Lines that begin with this text are skipped.
    missing : str, float or a sequence of them, optional
        More marks of an empty cell, such as ``"***"`` or ``-999``.
    last_line : int, optional
        The last line or sheet row of the table, from 1.

    Returns
    -------
    Table
        ``table.names`` are the columns, ``table[name]`` is one of them as floats, and
        ``table.notes`` says what was skipped or assumed.

    Raises
    ------
    ValueError
        If the file is no table, can be read in more than one way, or is past a limit on its
        unpacked size, line length or number of columns.
    """
    marks = () if missing is None else tuple(map(str, np.array(missing, object, ndmin=1)))
    table = read_data(
        path, delimiter=delimiter, decimal=decimal, encoding=encoding, header_line=header_line,
        sheet=sheet, comment=comment, missing=marks, last_line=last_line, libsvm=False,
    )  # fmt: skip
    return cast(Table, table)


def parse_table(text: str, source: str, expected: Sequence[str] = ()) -> Table:
    """Like `read_table`, from delimited text in memory; `source` names it in messages."""
    return read_delimited(single_block(text), source, [], FileOptions(), expected)
