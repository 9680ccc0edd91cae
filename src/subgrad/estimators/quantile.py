"""Quantile regression."""

import warnings
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_pinball_score, r2_score
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted

from subgrad.estimators.base import LinearEstimator
from subgrad.estimators.validation import training_data
from subgrad.fitting.coefficients import CoefficientTable
from subgrad.fitting.inference import Request, infer
from subgrad.fitting.linear import LinearFit
from subgrad.fitting.quantiles import fit_quantiles


class QuantileRegressor(RegressorMixin, LinearEstimator):
    """Linear regression of a quantile: least absolute deviations at the default, the median.

    Minimises ``mean(pinball(y - X @ coef - intercept, quantile)) + alpha * norm1(coef)``,
    the mean taken with the sample weights, as scikit-learn's estimator of this name does.

    Parameters
    ----------
    quantile : float in (0, 1) or a sequence of them, default 0.5
        With a sequence, `coef_` has a row for each quantile, and `predict` gives a column.
    alpha : float, default 1.0
        The weight of the penalty. Set it to 0 for a plain fit.
    non_crossing : bool, default False
        Keep the fitted quantiles in order at every training row.
    fit_intercept : bool, default True
        The intercept is never penalised, bounded or constrained.
    bounds : (lower, upper), list of pairs, dict or scipy.optimize.Bounds, optional
        Bounds on the coefficients. Each side is a number, one number a feature, or None.
        A dict maps column names or indices to pairs.
    constraints : scipy.optimize.LinearConstraint or list of them, optional
        ``lb <= A @ coef <= ub``.
    method, tol, max_iter, time_limit
        As in `subgrad.Problem.solve`. `tol` is 1e-8 by default, to settle the coefficients too.
    warm_start : bool, default False
        Start from the previous fit, if it had as many features.
    solver_options : dict, optional
        Further arguments of `subgrad.Problem.solve`, such as ``verbose`` or a method's options.
    solver : str, default "highs"
        scikit-learn's parameter. It is accepted and has no effect.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_quantiles, n_features)
    intercept_ : float, or ndarray of shape (n_quantiles,)
    result_ : subgrad.Result, or a list with one for each of a sequence of quantiles
        The solver's status, objective and gap. Unless it is optimal, `fit` warns. Quantiles that
        were solved as one problem share one result.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **LinearEstimator._parameter_constraints,
        "quantile": [Interval(Real, 0, 1, closed="neither"), "array-like"],
        "non_crossing": ["boolean"],
        "solver": [str],
        "alpha": [Interval(Real, 0, None, closed="left")],
    }

    def __init__(
        self,
        *,
        quantile: Any = 0.5,
        alpha: float = 1.0,
        non_crossing: bool = False,
        fit_intercept: bool = True,
        bounds: Any = None,
        constraints: Any = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = False,
        solver_options: dict[str, Any] | None = None,
        solver: str = "highs",
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.non_crossing = non_crossing
        self.solver = solver
        super().__init__(
            fit_intercept,
            bounds,
            constraints,
            method,
            tol,
            max_iter,
            time_limit,
            warm_start,
            solver_options,
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            It may be a Dask array or data frame.
        y : array of shape (n_samples,)
            The targets.
        sample_weight : array of shape (n_samples,), optional
            Not negative. A whole number counts as that many copies of the row.

        Returns
        -------
        self
        """
        self._validate_params()
        quantiles, is_listed = self._quantiles(), bool(np.ndim(self.quantile))
        data = training_data(self, X, y, sample_weight, classify=False)
        fit = fit_quantiles(data, quantiles, self.alpha, self._setup(), bool(self.non_crossing))
        self.coef_ = fit.coef if is_listed else fit.coef[0]
        self.intercept_ = fit.intercept if is_listed else float(fit.intercept[0])
        self._report(fit, [f"The fit of quantile {level:g}" for level in quantiles], is_listed)
        return self

    def predict(self, X: Any) -> Any:
        """The fitted quantiles at each row.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            It may be a Dask array or data frame.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_quantiles)
            A lazy Dask array, if X is lazy.
        """
        return self._scores(X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """R², as in scikit-learn; for a sequence of quantiles, the mean of their pinball D².

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            It may be a Dask array or data frame.
        y : array of shape (n_samples,)
        sample_weight : array of shape (n_samples,), optional

        Returns
        -------
        float
            At most 1, and 0 for the best constant.
        """
        y, predicted, weights = self._gathered(X, y, sample_weight)
        if predicted.ndim == 1:
            return float(r2_score(y, predicted, sample_weight=weights))
        pairs = zip(self._quantiles(), predicted.T, strict=True)
        scores = [d2_pinball_score(y, own, sample_weight=weights, alpha=q) for q, own in pairs]
        return float(np.mean(scores))

    def inference(
        self,
        X: Any,
        y: Any,
        se: str = "robust",
        cluster: Any = None,
        level: float = 0.95,
        *,
        sample_weight: Any = None,
        replicates: int = 200,
        seed: int | None = 0,
    ) -> CoefficientTable:
        """Standard errors, intervals and p-values of the coefficients.

        Where none is valid, as with a penalty, they are NaN, and a warning says why.

        Parameters
        ----------
        X, y : as in `fit`
            The rows that were fitted. The bootstrap does not take Dask data.
        se : {"robust", "iid", "bootstrap"}, default "robust"
            A kernel sandwich; the estimate for noise that does not depend on X; or the spread of
            refits with random weights.
        cluster : array of shape (n_samples,), optional
            A label for each row. Rows with the same label may depend on each other.
        level : float in (0, 1), default 0.95
            That of the intervals.
        sample_weight : array of shape (n_samples,), optional
            Those of the fit. They count as sampling weights, so their scale does not matter.
        replicates : int, default 200
            The bootstrap's refits of each quantile.
        seed : int or None, default 0
            The same seed gives the same bootstrap.

        Returns
        -------
        CoefficientTable

        Raises
        ------
        ValueError
            If the columns are linearly dependent, or these are not the rows of the fit.
        """
        check_is_fitted(self)
        quantiles, is_listed = self._quantiles(), bool(np.ndim(self.quantile))
        results = self.result_ if isinstance(self.result_, list) else [self.result_]
        if len(results) != len(quantiles):
            raise ValueError("quantile has changed since the fit. Fit again.")
        data = training_data(self, X, y, sample_weight, classify=False, reset=False)
        fit = LinearFit(np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_), results)
        names = getattr(self, "feature_names_in_", [f"x{k}" for k in range(self.n_features_in_)])
        request = Request(se, cluster, level, replicates, seed)
        table = infer(
            data, fit, quantiles, self.alpha, self._setup(), names, request, bool(self.non_crossing)
        )
        for reason in table._withheld:
            warnings.warn(f"{reason[0].upper()}{reason[1:]}.", stacklevel=2)
        return table if is_listed else table._only_row()

    def _quantiles(self) -> list[float]:
        levels = np.atleast_1d(np.asarray(self.quantile, dtype=object))
        if not (levels.size and all(isinstance(q, Real) and 0 < float(q) < 1 for q in levels)):
            raise ValueError(
                "quantile must be a number strictly between 0 and 1, or a flat sequence of them, "
                f"not {self.quantile!r}."
            )
        return levels.astype(float).tolist()
