"""Conversions between Arrow and NumPy through their buffers.

Arrow's own (`pa.array`, `to_numpy`, and any Python value given to a compute function) import pandas
wherever it is installed, which takes longer than reading most files.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import compute


def to_numpy(
    array: pa.Array | pa.ChunkedArray | list[pa.Array], dtype: type, null: float = 0
) -> np.ndarray:
    """A new array of `dtype`, with `null` for each null. Text is parsed, or raises ArrowInvalid."""
    stored = np.dtype(np.uint8 if dtype is bool else dtype)  # Arrow packs booleans into bits
    values, start = np.empty(sum(map(len, _chunks(array))), stored), 0
    kind = pa.from_numpy_dtype(stored)
    for chunk in _chunks(array):
        cast = chunk if chunk.type in (kind, pa.int64()) else chunk.cast(kind, safe=False)
        own = stored if cast.type == kind else np.dtype(np.int64)
        part = values[start : start + len(chunk)]
        part[:] = np.frombuffer(cast.buffers()[1], own, len(cast), cast.offset * own.itemsize)
        if cast.null_count:
            part[to_numpy(cast.is_null(), bool)] = null
        start += len(chunk)
    return values.view(dtype)


def from_numpy(values: np.ndarray) -> pa.Array:
    """Numbers or booleans."""
    is_mask = values.dtype == bool
    data = np.packbits(values, bitorder="little") if is_mask else np.ascontiguousarray(values)
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(data)])


def from_texts(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode() for text in texts]
    return from_bytes(b"".join(encoded), np.cumsum([0, *map(len, encoded)]))


def from_bytes(data: bytes | np.ndarray, offsets: np.ndarray) -> pa.Array:
    """The texts that lie between consecutive `offsets` in UTF-8 `data`."""
    buffers = pa.py_buffer(offsets.astype(np.int32, copy=False)), pa.py_buffer(data)
    return pa.StringArray.from_buffers(len(offsets) - 1, *buffers)


def to_bytes(texts: pa.ChunkedArray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The arguments of `from_bytes` for each chunk."""
    for chunk in _chunks(texts):
        _, offset_buffer, data = chunk.buffers()
        offsets = np.frombuffer(offset_buffer, np.int32, len(chunk) + 1, 4 * chunk.offset)
        start, end = offsets[0], offsets[-1]
        yield np.frombuffer(data, np.uint8)[start:end], offsets - start if start else offsets


def trimmed(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """The texts without white space at either end. Most columns have none, which is soon seen."""
    # As signed bytes, those of letters beyond ASCII are negative.
    if all(data.view(np.int8).min(initial=ord("!")) > ord(" ") for data, _ in to_bytes(texts)):
        return texts
    return compute.utf8_trim_whitespace(texts)


def null_where(mask: pa.Array | pa.ChunkedArray, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return compute.if_else(mask, pa.nulls(1, cells.type)[0], cells)


def _chunks(array: pa.Array | pa.ChunkedArray | list[pa.Array]) -> Iterator[pa.Array]:
    return filter(len, [array] if isinstance(array, pa.Array) else getattr(array, "chunks", array))
