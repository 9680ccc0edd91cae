"""A folder of Parquet files as parts, each small enough to be read as one table."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from subgrad.io import arrow
from subgrad.io.columns import Table, clean_label
from subgrad.io.errors import DataError
from subgrad.io.limits import check_columns
from subgrad.memory import require_memory

_MAGIC, _SUFFIXES = b"PAR1", (".parquet", ".parq", ".pq")
_PANDAS_INDEX, _HIVE_NULL = "__index_level_", "__HIVE_DEFAULT_PARTITION__"
# A part is as many row groups as have this many cells, and at least one.
_CELLS_PER_PART, _BYTES_PER_CELL = 2**22, 8


class Part(NamedTuple):
    """Consecutive row groups of one file."""

    path: str  # absolute, so that a worker finds it
    source: str  # as the user would write it
    groups: list[int]
    first_row: int
    height: int
    names: dict[str, str]  # each column's name in the file, by its cleaned name
    keys: dict[str, str]  # the columns that folders named like year=2020 stand for

    @property
    def columns(self) -> list[str]:
        return [*self.names, *self.keys]

    def read(self, wanted: Sequence[str], decimal: str | None) -> Table:
        if lacking := [name for name in wanted if name not in self.columns]:
            raise DataError(f"{self.source} has no column {lacking[0]!r}.")
        require_memory(_BYTES_PER_CELL * self.height * len(wanted), f"a row group of {self.source}")
        stored = [self.names[name] for name in wanted if name in self.names]
        try:
            with parquet.ParquetFile(self.path, pre_buffer=False) as file:
                content = file.read_row_groups(self.groups, stored, use_threads=False)
        except MemoryError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise DataError(f"{self.source} cannot be read as Parquet: {error}") from None
        columns = [
            content.column(self.names[name]) if name in self.names else self._repeated(name)
            for name in wanted
        ]
        rows = np.arange(self.height) + self.first_row + 1
        return Table(self.source, list(wanted), columns, rows, decimal=decimal, line_word="row")

    def _repeated(self, key: str) -> pa.ChunkedArray:
        return pa.chunked_array([pa.repeat(arrow.from_texts([self.keys[key]])[0], self.height)])


def is_parquet(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def find_parts(root: Path) -> tuple[list[Part], list[str]]:
    """The parts of a file, or of all files below a folder in the order of their paths; and notes.

    Names that begin with a point or an underscore are bookkeeping, as for Spark, Dask and Arrow.
    """
    paths = [] if root.is_dir() else [root]
    for folder, below, names in os.walk(root):
        below[:] = [name for name in below if "=" in name or not name.startswith((".", "_"))]
        paths += [Path(folder, name) for name in names if not name.startswith((".", "_"))]
    parts, skipped = [], []
    for path in sorted(paths):
        if path.suffix.lower() in _SUFFIXES or (path.is_file() and is_parquet(path)):
            parts += _parts_of(path, path.relative_to(root).parts[:-1])
        else:
            skipped.append(path)
    if not parts:
        raise DataError(f"{root} holds no Parquet file with rows of data.")
    note = "skipped what is not Parquet ({} of the files; the first is {})"
    return parts, [note.format(len(skipped), skipped[0])] if skipped else []


def _parts_of(path: Path, folders: Sequence[str]) -> list[Part]:
    try:
        metadata = parquet.read_metadata(path)
        stored = metadata.schema.to_arrow_schema().names
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(f"{path} is a damaged Parquet file: {error}") from None
    check_columns(str(path), len(stored))
    stored = [name for name in stored if clean_label(name) and not name.startswith(_PANDAS_INDEX)]
    names = {clean_label(name): name for name in stored}
    if len(names) < len(stored):
        raise DataError(f"{path} names a column more than once. Rename one.")
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    keys = {clean_label(key): "" if value == _HIVE_NULL else value for key, value in pairs}
    keys = {key: value for key, value in keys.items() if key not in names}

    parts: list[Part] = []
    for group in range(metadata.num_row_groups):
        height, last = metadata.row_group(group).num_rows, parts[-1] if parts else None
        if last and (last.height + height) * len(names) <= _CELLS_PER_PART:
            parts[-1] = last._replace(groups=[*last.groups, group], height=last.height + height)
        elif height:
            first_row = last.first_row + last.height if last else 0
            parts.append(
                Part(str(path.resolve()), str(path), [group], first_row, height, names, keys)
            )
    return parts
