"""Working on Dask arrays where they live. Nothing here brings a chunk to the client."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from subgrad.errors import ModelError
from subgrad.memory import available_bytes
from subgrad.model.data import finite_matrix, finite_vector
from subgrad.model.deferred import is_dask

# Data is kept between passes if it takes at most this share of the memory. Workers begin to spill
# to disk at 0.6, and one that is lost leaves its chunks to the others.
_KEPT_SHARE = 0.4
_BYTES_PER_SPARSE_ENTRY = 16


class CheckedArray(da.Array):
    """A float array known to be finite and within `limits`, so that no pass need check it."""

    limits: tuple[float, float]

    @classmethod
    def of(cls, array: Any, limits: tuple[float, float] = (-np.inf, np.inf)) -> "CheckedArray":
        array = array.astype(np.float64)
        checked = cls(array.dask, array.name, array.chunks, meta=array)
        checked.limits = limits
        return checked


class Held(NamedTuple):
    """Arrays with the same rows: for each chunk of rows, a Delayed of every array."""

    chunks: list[tuple[Any, ...]]
    heights: tuple[int, ...]
    row_shapes: list[tuple[int, ...]]


def as_rows(data: Any, name: str) -> Any:
    """Dask or in-memory `data` as a float, or as a float64 Dask array of known shape."""
    if isinstance(data, CheckedArray) and data.size > 1:
        return data
    if not is_dask(data):
        data = finite_vector(data, name)
        if data.size == 1:
            return float(data.item())
        return CheckedArray.of(
            da.from_array(data), (data.min(), data.max()) if data.size else (0, 0)
        )
    array = as_dask_array(data, name)
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if array.size == 1 and array.ndim < 2:
        return as_rows(array.compute(), name)
    return array


def as_dask_array(data: Any, name: str, is_numeric: bool = True) -> Any:
    """A Dask array, data frame or series as an array, of float64 if it `is_numeric`.

    Nothing is computed, so the heights of a frame's chunks stay unknown.
    """
    is_frame = not isinstance(data, da.Array)
    if is_numeric:
        kinds = data.dtypes.items() if is_frame and data.ndim == 2 else [(None, data.dtype)]
        for column, dtype in kinds:
            if dtype.kind not in "biuf":
                where = name if column is None else f"column {column!r} of {name}"
                raise ModelError(f"{where} must hold real numbers, not {dtype}")
    if not is_frame:
        return data.astype(np.float64) if is_numeric else data
    # Unfused, so that columns of one frame still share its partitions, and each is read once.
    parts = data.optimize(fuse=False).to_delayed(optimize_graph=False)
    dtype = np.float64 if is_numeric else _values(data._meta, is_numeric).dtype
    shape = (np.nan, *data._meta.shape[1:])
    convert = dask.delayed(_values, pure=True)
    meta = np.empty((0,) * len(shape), dtype)
    arrays = [da.from_delayed(convert(part, is_numeric), shape, meta=meta) for part in parts]
    return da.concatenate(arrays, allow_unknown_chunksizes=True)


def _values(part: Any, is_numeric: bool) -> np.ndarray:
    if not is_numeric:
        return np.asarray(part)
    return np.ascontiguousarray(part.to_numpy(dtype=np.float64, na_value=np.nan))


def extremes(data: Any) -> Any:
    """The least and greatest entries, or limits on them with the same signs."""
    if isinstance(data, CheckedArray) and np.isfinite(data.limits).all():
        return np.array(data.limits)
    return np.array([data] if isinstance(data, float) else dask.compute(data.min(), data.max()))


def held_chunks(arrays: Sequence[Any]) -> Held:
    """The arrays in the same chunks of rows. Their entries are checked."""
    # The largest array keeps its chunks, so that the least data moves.
    tallest = max(arrays, key=lambda array: array.size).chunks[0]
    aligned = [array.rechunk((tallest, *array.shape[1:])) for array in arrays]
    heights = tuple(filter(None, tallest))
    # Whoever checked the arrays has also chosen whether to keep them.
    if not all(isinstance(array, CheckedArray) for array in arrays):
        size = known_bytes(aligned)
        aligned = aligned if size is None else kept(aligned, size)
        starts = np.cumsum([0, *heights[:-1]]).tolist()
        rows = zip(starts, _chunks(aligned), strict=True)
        checks = [dask.delayed(_inspect)(start, *row) for start, row in rows]
        faults, sizes = zip(*dask.compute(*checks, optimize_graph=False), strict=True)
        for fault in filter(None, faults):
            raise ModelError(fault)
        aligned = kept(aligned, sum(sizes)) if size is None else aligned
    return Held(_chunks(aligned), heights, [array.shape[1:] for array in arrays])


def _chunks(arrays: Sequence[Any]) -> list[tuple[Any, ...]]:
    # Optimising would drop a persisted graph's futures, and read a shared source once an array.
    columns = [array.to_delayed(optimize_graph=False).ravel() for array in arrays]
    rows = zip(zip(*columns, strict=True), arrays[0].chunks[0], strict=True)
    return [row for row, height in rows if height]


def known_bytes(arrays: Iterable[Any]) -> int | None:
    """The size of the arrays, or None if only a pass can tell."""
    size = sum(a.nbytes if isinstance(a._meta, np.ndarray) else np.nan for a in arrays)
    return None if np.isnan(size) else int(size)


def chunk_bytes(chunk: Any) -> int:
    return _BYTES_PER_SPARSE_ENTRY * chunk.nnz if sparse.issparse(chunk) else chunk.nbytes


def kept(arrays: Iterable[Any], size: int) -> list[Any]:
    """The arrays, persisted if their `size` fits in memory. Else each pass reads them again."""
    fits = size <= _KEPT_SHARE * _memory()
    return list(dask.persist(*arrays, optimize_graph=False) if fits else arrays)


def streamed(tasks: Sequence[Any]) -> list[Any]:
    """The tasks' results. Each is fetched as it is ready, so that none pile up on the workers."""
    if (client := _client()) is None:
        return list(dask.compute(*tasks, optimize_graph=False))
    from distributed import as_completed

    futures = client.compute(list(tasks), optimize_graph=False)
    results = {}
    try:
        for ready in as_completed(futures).batches():
            for future, result in zip(ready, client.gather(ready), strict=True):
                results[future.key] = result
                future.release()
    finally:
        for future in futures:
            future.release()
    return [results[future.key] for future in futures]


def _client() -> Any:
    """The cluster's client, or None if Dask runs in this process."""
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def _memory() -> int:
    """The bytes that the workers may use, or this process if there is no cluster."""
    if (client := _client()) is None:
        return available_bytes()
    workers = client.sync(client.scheduler.identity)["workers"].values()
    limits = [worker["memory_limit"] for worker in workers]
    return sum(limits) if all(limits) else available_bytes()


def _inspect(start: int, *chunks: Any) -> tuple[str, int]:
    """What is wrong with the chunks that begin at row `start`, if anything; and their bytes."""
    # Returned, not raised, or the worker would log a traceback too.
    try:
        for chunk in chunks:
            kind = "matrix" if chunk.ndim == 2 else "vector"
            finite_matrix(chunk, f"the chunk of a Dask {kind} that starts at row {start}")
    except ModelError as error:
        return str(error), 0
    return "", sum(map(chunk_bytes, chunks))
