"""Read a Parquet file as a table."""

from typing import BinaryIO

import numpy as np
import pyarrow as pa
from pyarrow import compute, parquet

from subgrad.io.columns import TEXT_TYPES, Table, clean_label
from subgrad.io.errors import DataError
from subgrad.io.limits import ALWAYS_UNPACKED_PARQUET_BYTES, check_columns, check_unpacked_size
from subgrad.io.options import FileOptions
from subgrad.io.progress import progress_bar
from subgrad.memory import require_memory

_PANDAS_INDEX = "__index_level_"
_BYTES_PER_VALUE = 8


def read_parquet(file: BinaryIO, source: str, options: FileOptions) -> Table:
    try:
        content = _read_checked(file, source)
        names = [clean_label(name) for name in content.column_names]
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataError(f"{source} is a damaged Parquet file: {error}") from None
    if not content.num_rows:
        raise DataError(f"{source}: it has no rows of data.")
    kept = [k for k, name in enumerate(names) if name and not name.startswith(_PANDAS_INDEX)]
    notes = ["skipped the index, which has no name, as row labels"] * (len(kept) < len(names))
    columns = [content.column(k) for k in kept]
    rows = np.arange(1, content.num_rows + 1)
    names = [names[k] for k in kept]
    return Table(source, names, columns, rows, options=options, notes=notes, line_word="row")


def _read_checked(file: BinaryIO, source: str) -> pa.Table:
    packed = file.seek(0, 2)
    # Without read-ahead, only this thread touches the Python file.
    reader = parquet.ParquetFile(file, pre_buffer=False)
    metadata = reader.metadata
    check_columns(source, metadata.num_columns)

    def check_size(unpacked: int) -> None:
        advice = "Save it in parts, or as CSV."
        check_unpacked_size(source, unpacked, packed, advice, ALWAYS_UNPACKED_PARQUET_BYTES)

    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    declared = max(
        sum(group.total_byte_size for group in groups),
        sum(group.num_rows for group in groups) * metadata.num_columns * _BYTES_PER_VALUE,
    )
    check_size(declared)
    require_memory(declared, f"reading {source}")
    # A text that is repeated in many rows is stored once, so its full size is not declared.
    texts = [field.name for field in reader.schema_arrow if field.type in TEXT_TYPES]
    reader = parquet.ParquetFile(file, metadata=metadata, read_dictionary=texts, pre_buffer=False)
    batches, rows, size = [], 0, 0
    with progress_bar(f"Reading {source}", metadata.num_rows, " rows") as report:
        for batch in reader.iter_batches(use_threads=False):
            batch.validate(full=True)
            batches.append(batch)
            rows, size = rows + len(batch), size + sum(map(_unpacked_bytes, batch.columns))
            check_size(size)
            report(rows)
    return pa.Table.from_batches(batches, None if batches else reader.schema_arrow)


def _unpacked_bytes(cells: pa.Array) -> int:
    if pa.types.is_dictionary(cells.type) and cells.type.value_type in TEXT_TYPES:
        lengths = compute.binary_length(cells.dictionary).take(cells.indices)
        return compute.sum(lengths, min_count=0).as_py()
    return cells.nbytes
