"""A folder of Parquet files as parts, each small enough to be read as one table."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from subgrad.io import arrow
from subgrad.io.columns import Table, clean_label, is_text_type
from subgrad.io.errors import DataError
from subgrad.io.limits import check_columns
from subgrad.io.options import FileOptions
from subgrad.memory import require_memory

_MAGIC, _SUFFIXES = b"PAR1", (".parquet", ".parq", ".pq")
_PANDAS_INDEX, _HIVE_NULL = "__index_level_", "__HIVE_DEFAULT_PARTITION__"
# Table formats, by the log that says which of their files are live.
_TABLE_LOGS = {
    "_delta_log": "a Delta Lake",
    "metadata/*.metadata.json*": "an Iceberg",
    ".hoodie": "a Hudi",
}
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
    texts: list[str]  # the columns of text, in which numbers may have a decimal mark
    marks: dict[str, str] | None = None  # those that any part proves

    @property
    def columns(self) -> list[str]:
        return [*self.names, *self.keys]

    def read(self, wanted: Sequence[str], options: FileOptions | None = None) -> Table:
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
        return Table(
            self.source, list(wanted), columns, rows, options=options or FileOptions(),
            line_word="row", shared_marks=self.marks,
        )  # fmt: skip

    def _repeated(self, key: str) -> pa.ChunkedArray:
        return pa.chunked_array([pa.repeat(arrow.from_texts([self.keys[key]])[0], self.height)])


def is_parquet(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_MAGIC)) == _MAGIC


def find_parts(root: Path) -> tuple[list[Part], list[str]]:
    """The parts of a file, or of all files below a folder in the order of their paths; and notes.

    Names that begin with a point or an underscore are bookkeeping, as for Spark, Dask and Arrow.
    """
    paths, repeats, hidden = _walk(root) if root.is_dir() else ([root], [], [])
    parts, others = [], []
    for path in sorted(paths):
        if path.suffix.lower() in _SUFFIXES or (path.is_file() and is_parquet(path)):
            parts += _parts_of(path, path.relative_to(root).parts[:-1])
        else:
            others.append(path)
    if not parts:
        raise DataError(f"{root} holds no Parquet file with rows of data.")
    skipped = {
        "what is not Parquet": others,
        "links to what is read already": repeats,
        "names that begin with a point or an underscore": hidden,
    }
    note = "skipped {} ({} in all; the first is {})"
    return parts, [note.format(why, len(each), min(each)) for why, each in skipped.items() if each]


def with_shared_marks(
    parts: list[Part],
    numeric: Iterable[str],
    options: FileOptions,
    each: Callable[[Any, list[Part]], Iterable[Any]] = map,
) -> list[Part]:
    """The parts with the decimal marks that any of them proves, for `numeric` columns of text."""
    if options.decimal or {name for part in parts for name in part.texts}.isdisjoint(numeric):
        return parts
    votes = Counter(
        pair for marks in each(partial(_proven, options), parts) for pair in marks.items()
    )
    marks = dict(pair for pair, _ in reversed(votes.most_common()))
    return [part._replace(marks=marks) for part in parts]


def _proven(options: FileOptions, part: Part) -> dict[str, str]:
    try:
        return part.read(part.texts, options).proven_marks()
    except DataError:  # it comes again when the part is read for its rows
        return {}


def _walk(root: Path) -> tuple[list[Path], list[Path], list[Path]]:
    """The files, each once; further links to them; and what is hidden but may hold rows."""
    above = root.resolve()
    while "=" in above.name or above.name == "data":  # these lie inside a table
        _refuse_table(above := above.parent)
    paths, repeats, hidden, seen = [], [], [], set()
    own = [root]
    links: list[Path] = []
    while own or links:  # links come last, so that a file keeps its own partition
        path = own.pop() if own else links.pop(0)
        if not path.exists():
            raise DataError(f"{path} is a link that leads nowhere. Repair it, or delete it.")
        if (real := path.resolve()) in seen:
            repeats.append(path)
        elif path.is_dir():
            _refuse_table(path)
            for entry in sorted(path.iterdir()):
                if not entry.name.startswith((".", "_")) or ("=" in entry.name and entry.is_dir()):
                    (links if entry.is_symlink() else own).append(entry)
                elif entry.is_dir() or entry.suffix.lower() in _SUFFIXES:
                    hidden.append(entry)
        else:
            paths.append(path)
        seen.add(real)
    return paths, repeats, hidden


def _refuse_table(folder: Path) -> None:
    for log, kind in _TABLE_LOGS.items():
        if any(folder.glob(log)):
            raise DataError(
                f"{folder} is {kind} table, whose files also hold rows that were deleted or "
                "replaced. Export its current rows to plain Parquet."
            )


def _parts_of(path: Path, folders: Sequence[str]) -> list[Part]:
    try:
        metadata = parquet.read_metadata(path)
        schema = metadata.schema.to_arrow_schema()
        stored = schema.names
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
    texts = [name for name, own in names.items() if is_text_type(schema.field(own).type)]
    texts += [key for key, value in keys.items() if "." in value or "," in value]

    parts: list[Part] = []
    for group in range(metadata.num_row_groups):
        height, last = metadata.row_group(group).num_rows, parts[-1] if parts else None
        if last and (last.height + height) * len(names) <= _CELLS_PER_PART:
            parts[-1] = last._replace(groups=[*last.groups, group], height=last.height + height)
        elif height:
            first_row = last.first_row + last.height if last else 0
            parts.append(
                Part(str(path.resolve()), str(path), [group], first_row, height, names, keys, texts)
            )
    return parts
