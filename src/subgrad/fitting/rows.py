"""Per-row data, in memory or in a Dask array, handled without gathering it."""

from typing import Any

import numpy as np

from subgrad.errors import ModelError
from subgrad.model.deferred import is_dask


def aligned(vector: Any, X: Any, name: str) -> Any:
    """`vector` with one entry for each row of `X`, held and chunked as those rows are."""
    if not is_dask(vector):
        vector = np.asarray(vector)
    elif np.isnan(vector.shape[0]):
        vector = vector.copy().compute_chunk_sizes()
    if vector.shape != X.shape[:1]:
        raise ValueError(f"{name} has shape {vector.shape}, but X has {X.shape[0]} rows.")
    if not is_dask(X):
        return np.asarray(vector)
    if is_dask(vector):
        return vector.rechunk(X.chunks[:1])
    import dask.array as da

    return da.from_array(vector, chunks=X.chunks[:1])


def checked_weights(weights: Any, X: Any) -> Any:
    """The weights as floats aligned with `X`, or one number if all rows weigh the same."""
    if weights is None:
        return 1.0
    if not is_dask(weights):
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
