"""One pass over lazy data that learns all that a fit needs to know before it is solved."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from subgrad.errors import ModelError
from subgrad.fitting.weights import check_height, is_constant
from subgrad.model.chunked.arrays import CheckedArray, as_dask_array, chunk_bytes, kept, known_bytes
from subgrad.model.data import finite_matrix
from subgrad.model.deferred import is_dask


class _Summary(NamedTuple):
    """What the pass learns of one chunk."""

    height: int
    size: int = 0  # in bytes
    least: float = np.inf
    greatest: float = -np.inf
    total: float = 0.0
    labels: Any = None
    counts: Any = None
    fault: str = ""  # returned, not raised, or the worker would log a traceback too


def surveyed(X: Any, y: Any, weights: Any, classes: Sequence[Any] | None) -> tuple[Any, ...]:
    """The fields of `Observations`: arrays with X's chunks, persisted if they fit in memory."""
    given = {"X": X, "y": y}
    if is_dask(weights) or np.ndim(weights):
        given["sample_weight"] = weights
    arrays = {
        name: _lazy(data, name, name != "y" or classes is None) for name, data in given.items()
    }
    if (size := known_bytes(arrays.values())) is not None:
        arrays = dict(zip(arrays, kept(arrays.values(), size), strict=True))
    summaries = _summaries(arrays, is_classified=classes is not None)
    arrays = _aligned(arrays, summaries)
    if size is None:
        size = sum(part.size for parts in summaries.values() for part in parts)
        arrays = dict(zip(arrays, kept(arrays.values(), size), strict=True))

    X, y = CheckedArray.of(arrays["X"], _limits(summaries["X"])), arrays["y"]
    if (parts := summaries.get("sample_weight")) is None:
        limits = (1.0 if weights is None else float(weights),) * 2
    else:
        limits = _limits(parts)
    if is_constant(*limits):
        weights, total = limits[1], limits[1] * X.shape[0]
    else:
        weights = CheckedArray.of(arrays["sample_weight"], limits)
        total = sum(part.total for part in summaries["sample_weight"])
    if classes is None:
        return X, CheckedArray.of(y), weights, total
    counts: Counter[Any] = Counter()
    for part in summaries["y"]:
        counts.update(dict(zip(part.labels, part.counts.tolist(), strict=True)))
    if not len(classes):
        classes = np.unique(np.concatenate([part.labels for part in summaries["y"]]))  # type: ignore[assignment]
    return X, y, weights, total, classes, [counts[label] for label in classes]


def _lazy(data: Any, name: str, is_numeric: bool) -> Any:
    if is_dask(data):
        array = as_dask_array(data, name, is_numeric)
    else:
        values = np.asarray(data, dtype=float if is_numeric else None)
        array = da.from_array(values, chunks=-1)
    if name == "X":
        return array.rechunk({1: -1}) if array.numblocks[1] > 1 else array
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1:
        raise ValueError(f"{name} must be one column, not of shape {array.shape}.")
    return array


def _summaries(arrays: dict[str, Any], is_classified: bool) -> dict[str, list[_Summary]]:
    tasks = {}
    for name, array in arrays.items():
        summarise = dask.delayed(_labels if name == "y" and is_classified else _numbers)
        chunks = array.to_delayed(optimize_graph=False).ravel()
        tasks[name] = [summarise(chunk, name, k) for k, chunk in enumerate(chunks)]
    (summaries,) = dask.compute(tasks, optimize_graph=False)
    for parts in summaries.values():
        for part in filter(lambda part: part.fault, parts):
            raise ModelError(part.fault)
    return summaries


def _aligned(arrays: dict[str, Any], summaries: dict[str, list[_Summary]]) -> dict[str, Any]:
    heights = {name: tuple(part.height for part in parts) for name, parts in summaries.items()}
    if not (height := sum(heights["X"])):
        raise ValueError("X has no rows.")
    aligned = {}
    for name, array in arrays.items():
        sized = da.Array(array.dask, array.name, (heights[name], *array.chunks[1:]), meta=array)
        if name != "X":
            check_height(name, sized.shape, height)
        aligned[name] = sized.rechunk({0: heights["X"]})
    return aligned


def _limits(parts: list[_Summary]) -> tuple[float, float]:
    least, greatest = np.min([p.least for p in parts]), np.max([p.greatest for p in parts])
    return float(least), float(greatest)


def _numbers(chunk: Any, name: str, position: int) -> _Summary:
    values = sparse.csr_array(chunk).data if sparse.issparse(chunk) else np.asarray(chunk)
    least, greatest = values.min(initial=np.inf), values.max(initial=-np.inf)
    if name == "sample_weight":
        return _Summary(len(values), values.nbytes, least, greatest, values.sum())
    if not (least > -np.inf and greatest < np.inf):
        try:
            finite_matrix(chunk, f"chunk {position} of {name}")
        except ModelError as error:
            return _Summary(chunk.shape[0], fault=str(error))
    return _Summary(chunk.shape[0], chunk_bytes(chunk), least, greatest)


def _labels(chunk: Any, name: str, position: int) -> _Summary:
    chunk = np.asarray(chunk)
    try:
        labels, counts = np.unique(chunk, return_counts=True)
        is_missing = bool((labels != labels).any()) or any(label is None for label in labels[:1])
    except TypeError:
        is_missing = True
    if is_missing or (chunk.dtype.kind == "f" and np.isinf(labels).any()):
        fault = "NaN, infinity, a missing value or labels of several types"
        return _Summary(len(chunk), fault=f"chunk {position} of {name} contains {fault}")
    # The distinct values of a continuous target would be as large as y itself.
    if chunk.dtype.kind == "f" and (labels != np.round(labels)).any():
        fault = "Unknown label type: continuous. A classifier needs discrete classes."
        return _Summary(len(chunk), fault=fault)
    return _Summary(len(chunk), chunk.nbytes, labels=labels, counts=counts)
