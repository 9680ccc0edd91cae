"""Preparing Dask arrays where they live. Nothing here brings a chunk to the client."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from subgrad.errors import ModelError
from subgrad.memory import available_bytes
from subgrad.model.data import finite_matrix, finite_vector
from subgrad.model.deferred import is_dask


def as_rows(data: Any, name: str) -> Any:
    """Dask or in-memory `data` as a float, or as a float64 Dask array of known shape."""
    if not is_dask(data):
        data = finite_vector(data, name)
        return float(data.item()) if data.size == 1 else da.from_array(data)
    array = data if isinstance(data, da.Array) else data.to_dask_array(lengths=True)
    if array.dtype.kind not in "biuf":
        raise ModelError(f"{name} must hold real numbers, not {array.dtype}")
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if array.size == 1 and array.ndim < 2:
        return as_rows(array.compute(), name)
    return array.astype(np.float64)


def extremes(data: Any) -> Any:
    """The least and greatest entries."""
    return np.array([data] if isinstance(data, float) else dask.compute(data.min(), data.max()))


def held_chunks(arrays: Sequence[Any]) -> list[tuple[Any, ...]]:
    """For each chunk of rows, that chunk of every array as a Delayed. The entries are checked."""
    # The largest array keeps its chunks, so that the least data moves.
    heights = tuple(filter(None, max(arrays, key=lambda array: array.size).chunks[0]))
    aligned = [array.rechunk((heights, *array.shape[1:])) for array in arrays]
    is_kept = _has_cluster() or 2 * sum(array.nbytes for array in aligned) < available_bytes()
    if is_kept:
        aligned = list(dask.persist(*aligned))
    # Optimising a persisted graph drops its futures, and the workers would then free the data.
    columns = [array.to_delayed(optimize_graph=not is_kept).ravel() for array in aligned]
    chunks = list(zip(*columns, strict=True))
    starts = np.cumsum([0, *heights[:-1]]).tolist()
    checks = [dask.delayed(_fault)(start, *row) for start, row in zip(starts, chunks, strict=True)]
    for fault in filter(None, dask.compute(*checks)):
        raise ModelError(fault)
    return chunks


def _has_cluster() -> bool:
    return hasattr(getattr(dask.base.get_scheduler(), "__self__", None), "scheduler_info")


def _fault(start: int, *chunks: Any) -> str:
    # Returned, not raised, or the worker would log a traceback too.
    try:
        for chunk in chunks:
            kind = "matrix" if chunk.ndim == 2 else "vector"
            finite_matrix(chunk, f"the chunk of a Dask {kind} that starts at row {start}")
    except ModelError as error:
        return str(error)
    return ""
