"""The linear support vector machine."""

from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.multiclass import check_classification_targets

from subgrad.estimators.base import LinearEstimator
from subgrad.estimators.validation import training_data
from subgrad.fitting.linear import fit_svm
from subgrad.fitting.scores import class_indices
from subgrad.model.deferred import is_dask


class LinearSVC(ClassifierMixin, LinearEstimator):
    """A linear support vector machine with the hinge loss and an unpenalised intercept.

    Minimises ``0.5 * sum_squares(coef) + C * sum(weight * pos(1 - sign * score))``, where
    ``score = X @ coef + intercept``. More than two classes are each fitted against the rest.

    Parameters
    ----------
    C : float, default 1.0
        The cost of the loss; a smaller one regularises more.
    class_weight : dict or "balanced", optional
        A factor on C for each class, as in scikit-learn's estimator of this name.
    fit_intercept, bounds, constraints, method, tol, max_iter, time_limit, warm_start, \
solver_options
        As in `QuantileRegressor`. With more than two classes, they apply to each problem.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) for two classes, else (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    result_ : subgrad.Result, or a list with one for each of more than two classes
        The solver's status, objective and gap. Unless it is optimal, `fit` warns.
    n_iter_ : int
        The most iterations that any class took.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X had column names.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **LinearEstimator._parameter_constraints,
        "C": [Interval(Real, 0, None, closed="neither")],
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }

    def __init__(
        self,
        *,
        C: float = 1.0,
        class_weight: dict[Any, float] | str | None = None,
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
        self.C = C
        self.class_weight = class_weight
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
        """Fit the model to the class labels y; the arguments are as in `QuantileRegressor.fit`."""
        self._validate_params()
        X, y = training_data(self, X, y, y_numeric=False)
        classes = _classes(y)
        labels = classes.tolist()
        fit = fit_svm(X, y, sample_weight, labels, self.C, self.class_weight, self._setup())
        self.classes_, self.coef_, self.intercept_ = classes, fit.coef, fit.intercept
        subjects = [f"The fit of class {label!r}" for label in labels]
        self._report(fit, subjects if len(labels) > 2 else ["The fit"])
        return self

    def decision_function(self, X: Any) -> Any:
        """The scores: for two classes one a row, positive for ``classes_[1]``; else one a class."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        """The class of each row of X; lazily, if X is a Dask array."""
        indices = class_indices(self._scores(X))
        if is_dask(indices):
            return indices.map_blocks(self.classes_.take, meta=self.classes_[:0])
        return self.classes_[indices]


def _classes(y: Any) -> np.ndarray:
    if not is_dask(y):
        check_classification_targets(y)
        return np.unique(y)
    # The distinct values of a continuous target would be as large as y itself.
    if y.dtype.kind == "f" and (y != np.round(y)).any():
        raise ValueError("Unknown label type: continuous. A classifier needs discrete classes.")
    return np.asarray(np.unique(y))
