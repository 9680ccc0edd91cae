"""What the two estimators share: solver settings, warm starts and the report of a fit."""

import warnings
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted

from subgrad.estimators.validation import prediction_data
from subgrad.fitting.linear import LinearFit, Setup
from subgrad.fitting.restrictions import restrictions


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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _setup(self) -> Setup:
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
        return Setup(limits, bool(self.fit_intercept), {**options, **extra}, previous)

    def _report(self, fit: LinearFit, subjects: list[str]) -> None:
        """Expose the results, and warn of each that is not optimal."""
        results = fit.results
        self.result_ = results[0] if len(results) == 1 else results
        self.n_iter_ = max(result.nit for result in results)
        has_callback = (self.solver_options or {}).get("callback") is not None
        if not has_callback and any(result.status == "interrupted" for result in results):
            # Swallowing Ctrl-C would let a grid search carry on with its next fit.
            raise KeyboardInterrupt
        for subject, result in zip(subjects, results, strict=True):
            if result.status != "optimal":
                warnings.warn(
                    f"{subject} ended as {result.status}, not optimal. {result.message}",
                    ConvergenceWarning,
                    stacklevel=3,
                )

    def _scores(self, X: Any) -> Any:
        check_is_fitted(self)
        return prediction_data(self, X) @ np.transpose(self.coef_) + self.intercept_
