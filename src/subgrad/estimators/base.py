"""What the two estimators share: solver settings, warm starts and the report of a fit."""

import warnings
from collections.abc import Mapping
from inspect import signature
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted

from subgrad.estimators.validation import linear_scores
from subgrad.fitting.linear import LinearFit, Setup
from subgrad.fitting.restrictions import restrictions
from subgrad.model.deferred import is_dask


class LinearEstimator(BaseEstimator):
    """A linear model fitted by `subgrad.Problem.solve`."""

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "fit_intercept": ["boolean"],
        "bounds": "no_validation",
        "constraints": "no_validation",
        "method": [str],
        "tol": [Interval(Real, 0, None, closed="neither")],
        "max_iter": [Interval(Integral, 1, None, closed="left"), None],
        "time_limit": [Interval(Real, 0, None, closed="neither"), None],
        "warm_start": ["boolean"],
        "solver_options": [Mapping, None],
    }

    def __init__(
        self,
        fit_intercept: bool,
        bounds: Any,
        constraints: Any,
        method: str,
        tol: float,
        max_iter: int | None,
        time_limit: float | None,
        warm_start: bool,
        solver_options: dict[str, Any] | None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.bounds = bounds
        self.constraints = constraints
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.warm_start = warm_start
        self.solver_options = solver_options

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from an earlier release lacks the parameters added since.
        defaults = {name: each.default for name, each in signature(type(self)).parameters.items()}
        super().__setstate__(defaults | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _setup(self, verbose: bool = False) -> Setup:
        names = list(getattr(self, "feature_names_in_", [])) or None
        limits = restrictions(self.bounds, self.constraints, self.n_features_in_, names)
        options = {
            "method": self.method,
            "tol": self.tol,
            "max_iter": self.max_iter,
            "time_limit": self.time_limit,
        }
        extra = self.solver_options or {}
        if repeated := sorted(extra.keys() & {*options, "warm_start"}):
            raise ValueError(f"Set {repeated[0]} on the estimator, not in solver_options.")
        previous = getattr(self, "result_", []) if self.warm_start else []
        previous = previous if isinstance(previous, list) else [previous]
        return Setup(
            limits, bool(self.fit_intercept), {"verbose": verbose, **options, **extra}, previous
        )

    def _report(self, fit: LinearFit, subjects: list[str], is_listed: bool) -> None:
        """Expose the results, and warn of each that is not optimal."""
        results = fit.results
        self.result_ = results if is_listed else results[0]
        self.n_iter_ = max(result.nit for result in results)
        has_callback = (self.solver_options or {}).get("callback") is not None
        if not has_callback and any(result.status == "interrupted" for result in results):
            # Swallowing Ctrl-C would let a grid search carry on with its next fit.
            raise KeyboardInterrupt
        if len(set(map(id, results))) == 1:
            subjects, results = ["The fit"], results[:1]
        for subject, result in zip(subjects, results, strict=True):
            if result.status != "optimal":
                warnings.warn(
                    f"{subject} ended as {result.status}, not optimal. {result.message}",
                    ConvergenceWarning,
                    stacklevel=3,
                )

    def _gathered(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
        """y, its predictions and the weights, in memory."""
        columns = y, self.predict(X), sample_weight
        if not any(map(is_dask, columns)):
            return columns
        import dask

        from subgrad.model.chunked.arrays import as_dask_array

        lazy = (as_dask_array(c, "y", is_numeric=False) if is_dask(c) else c for c in columns)
        return dask.compute(*lazy, traverse=False)

    def _scores(self, X: Any) -> Any:
        check_is_fitted(self)
        return linear_scores(self, X, np.asarray(self.coef_), self.intercept_)
