"""Quantile regression."""

from numbers import Real
from typing import Any, ClassVar, Self

from sklearn.base import RegressorMixin
from sklearn.utils._param_validation import Interval

from subgrad.estimators.base import LinearEstimator
from subgrad.estimators.validation import training_data
from subgrad.fitting.linear import fit_quantile


class QuantileRegressor(RegressorMixin, LinearEstimator):
    """Linear regression of a quantile: least absolute deviations at the default, the median.

    Minimises ``mean(pinball(y - X @ coef - intercept, quantile)) + alpha * norm1(coef)``,
    the mean taken with the sample weights, as scikit-learn's estimator of this name does.

    Parameters
    ----------
    quantile : float in (0, 1), default 0.5
    alpha : float, default 1.0
        The weight of the penalty. Set it to 0 for a plain fit.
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

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    result_ : subgrad.Result
        The solver's status, objective and gap. Unless it is optimal, `fit` warns.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **LinearEstimator._parameter_constraints,
        "quantile": [Interval(Real, 0, 1, closed="neither")],
        "alpha": [Interval(Real, 0, None, closed="left")],
    }

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        bounds: Any = None,
        constraints: Any = None,
        method: str = "auto",
        tol: float = 1e-8,
        max_iter: int | None = None,
        time_limit: float | None = None,
        warm_start: bool = False,
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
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
        X : array, data frame, sparse matrix or Dask array of shape (n_samples, n_features)
        y : array of shape (n_samples,)
        sample_weight : array of shape (n_samples,), optional
            Not negative. A whole number counts as that many copies of the row.
        """
        self._validate_params()
        X, y = training_data(self, X, y, y_numeric=True)
        fit = fit_quantile(X, y, sample_weight, self.quantile, self.alpha, self._setup())
        self.coef_, self.intercept_ = fit.coef[0], float(fit.intercept[0])
        self._report(fit, ["The fit"])
        return self

    def predict(self, X: Any) -> Any:
        """The fitted quantile for each row of X; lazily, if X is a Dask array."""
        return self._scores(X)
