"""Per-row data, in memory or in a Dask array, handled without gathering it."""

import sys
from typing import Any

import numpy as np

from subgrad.errors import ModelError


def is_lazy(data: Any) -> bool:
    """Whether `data` is a Dask array. Nobody has one unless Dask is already imported."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(data, module.Array)


def aligned(vector: Any, X: Any, name: str) -> Any:
    """`vector` with one entry for each row of `X`, held and chunked as those rows are."""
    if not is_lazy(vector):
        vector = np.asarray(vector)
    elif np.isnan(vector.shape[0]):
        vector = vector.copy().compute_chunk_sizes()
    if vector.shape != X.shape[:1]:
        raise ValueError(f"{name} has shape {vector.shape}, but X has {X.shape[0]} rows.")
    if not is_lazy(X):
        return np.asarray(vector)
    if is_lazy(vector):
        return vector.rechunk(X.chunks[:1])
    return sys.modules["dask.array"].from_array(vector, chunks=X.chunks[:1])


def checked_weights(weights: Any, X: Any) -> Any:
    """The weights as floats aligned with `X`, or one number if all rows weigh the same."""
    if weights is None:
        return 1.0
    if not is_lazy(weights):
        weights = np.asarray(weights, dtype=float)
    weights = aligned(weights, X, "sample_weight").astype(float) if weights.ndim else weights
    least, most = float(weights.min()), float(weights.max())
    if not 0 <= least <= most < np.inf:
        raise ModelError("Sample weights must be finite and not negative.")
    if most == 0:
        raise ModelError("All sample weights are zero, so there is nothing to fit.")
    return most if least == most else weights


def weighted_sum(values: Any, weights: Any) -> float:
    return float((values * weights).sum())


def total_weight(weights: Any, X: Any) -> float:
    return weights * X.shape[0] if isinstance(weights, float) else float(weights.sum())
