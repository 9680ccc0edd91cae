"""Checks of X and y that leave Dask data where it is."""

from typing import Any

import numpy as np
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d, validate_data

from subgrad.fitting.observations import Observations, observations
from subgrad.model.deferred import is_dask

_CHECKS: dict[str, Any] = {"accept_sparse": "csr", "dtype": np.float64}


def training_data(
    estimator: Any, X: Any, y: Any, weights: Any, classify: bool, reset: bool = True
) -> Observations:
    """The checked rows. `reset` sets ``n_features_in_`` and the names; else they must match."""
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y is None."
        )
    if is_dask(X):
        X = _lazy_matrix(estimator, X, reset)
        y = y if is_dask(y) else column_or_1d(y, warn=True)
    else:
        y, weights = (each.compute() if is_dask(each) else each for each in (y, weights))
        X, y = validate_data(estimator, X, y, reset=reset, y_numeric=not classify, **_CHECKS)
        if classify:
            if y.dtype.kind in "mM" and np.isnat(y).any():
                raise ValueError("Input y contains NaT.")
            check_classification_targets(y)
        elif not np.isfinite(y := y.astype(np.float64, copy=False)).all():
            raise ValueError("Input y contains NaN or infinity.")
    return observations(X, y, weights, () if classify else None)


def linear_scores(estimator: Any, X: Any, coef: np.ndarray, intercept: Any) -> Any:
    """``X @ coef.T + intercept``, for an X with the features of the fit. Dask data stays lazy."""
    if not is_dask(X):
        return validate_data(estimator, X, reset=False, **_CHECKS) @ coef.T + intercept
    X = _lazy_matrix(estimator, X, reset=False)
    layout = {"drop_axis": 1} if coef.ndim == 1 else {"chunks": (X.chunks[0], (len(coef),))}
    meta = np.empty((0,) * coef.ndim)
    return X.map_blocks(_chunk_scores, coef=coef, intercept=intercept, meta=meta, **layout)


def _chunk_scores(chunk: Any, coef: np.ndarray, intercept: Any) -> np.ndarray:
    return check_array(chunk, input_name="X", ensure_min_samples=0, **_CHECKS) @ coef.T + intercept


def _lazy_matrix(estimator: Any, X: Any, reset: bool) -> Any:
    from subgrad.model.chunked.arrays import as_dask_array

    if X.ndim != 2 or not X.shape[1] > 0:
        raise ValueError(f"X must be a matrix with at least one column, not {X.ndim}-dimensional.")
    # An empty pandas frame gives the names, and scikit-learn would gather the Dask one.
    named = X._meta if hasattr(X, "to_dask_array") else X
    validate_data(estimator, named, reset=reset, skip_check_array=True)
    X = as_dask_array(X, "X")
    return X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
