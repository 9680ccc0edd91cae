"""Checks of X and y that leave a Dask array where it is."""

from typing import Any

import numpy as np
from sklearn.utils.validation import column_or_1d, validate_data

from subgrad.fitting.rows import aligned
from subgrad.model.deferred import is_dask

_CHECKS = {"accept_sparse": "csr", "dtype": np.float64}


def training_data(estimator: Any, X: Any, y: Any, *, y_numeric: bool) -> tuple[Any, Any]:
    """X as a float matrix and y as a vector; sets ``n_features_in_`` and ``feature_names_in_``."""
    _refuse_dask_frames(X, y)
    if not is_dask(X):
        X, y = validate_data(estimator, X, y, y_numeric=y_numeric, **_CHECKS)
    else:
        X = _lazy_matrix(estimator, X, reset=True)
        if np.isnan(X.shape[0]):
            X = X.copy().compute_chunk_sizes()
        if X.shape[0] == 0:
            raise ValueError("X has no rows.")
        if not is_dask(y):
            y = column_or_1d(y, warn=True)
        y = aligned(y[:, 0] if y.shape[1:] == (1,) else y, X, "y")
    if y_numeric:
        y = y.astype(np.float64, copy=False)
    # The entries of a Dask X are checked by the model, once they are held on the workers.
    if y.dtype.kind == "f" and not np.isfinite(y).all():
        raise ValueError("Input y contains NaN or infinity.")
    return X, y


def prediction_data(estimator: Any, X: Any) -> Any:
    """X as a float matrix with the features seen in the fit. Nothing lazy is computed."""
    _refuse_dask_frames(X)
    if is_dask(X):
        return _lazy_matrix(estimator, X, reset=False)
    return validate_data(estimator, X, reset=False, **_CHECKS)


def _lazy_matrix(estimator: Any, X: Any, reset: bool) -> Any:
    if X.ndim != 2 or X.dtype.kind not in "biuf" or not X.shape[1] > 0:
        raise ValueError(f"X must be a real matrix, not of shape {X.shape} and dtype {X.dtype}.")
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return X.rechunk({1: -1}) if X.numblocks[1] > 1 else X


def _refuse_dask_frames(*inputs: Any) -> None:
    # scikit-learn's checks would gather them without a word.
    if any(hasattr(data, "to_dask_array") for data in inputs):
        raise TypeError("Pass a Dask data frame as an array: frame.to_dask_array(lengths=True).")
