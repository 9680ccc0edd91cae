"""Read a file of examples, whether it is a table or in LIBSVM format."""

import os
from collections.abc import Sequence
from typing import Any

from subgrad.io.libsvm import SparseTable, looks_like_libsvm, parse_libsvm
from subgrad.io.tables import Table, parse_table
from subgrad.io.text import read_text


def read_data(
    path: str | os.PathLike[str],
    expected: Sequence[str] = (),
    *,
    encoding: str | None = None,
    **table_options: Any,
) -> Table | SparseTable:
    """Tell the format from the content; `expected` and the options are those of `parse_table`."""
    text, notes = read_text(path, encoding)
    if looks_like_libsvm(text):
        return parse_libsvm(text, str(path), notes)
    return parse_table(text, str(path), notes, expected=expected, **table_options)
