"""The linear support vector machine."""

from numbers import Real
from typing import Any, ClassVar, Self

from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils._param_validation import Interval, StrOptions

from subgrad.estimators.base import LinearEstimator
from subgrad.estimators.validation import training_data
from subgrad.fitting.problems import Margin
from subgrad.fitting.scores import class_indices
from subgrad.fitting.svm import fit_svm, shown
from subgrad.model.deferred import is_dask


class LinearSVC(ClassifierMixin, LinearEstimator):
    """A linear support vector machine with an unpenalised intercept.

    By default it minimises ``0.5 * sum_squares(coef) + C * sum(weight * pos(1 - sign * score))``,
    where ``score = X @ coef + intercept``. More than two classes are each fitted against the rest.

    Parameters
    ----------
    penalty : {"l2", "l1"}, default "l2"
        With "l1" the penalty is ``norm1(coef)``, which makes coefficients exactly 0.
    loss : {"hinge", "squared_hinge"}, default "hinge"
        scikit-learn's default is "squared_hinge".
    C : float, default 1.0
        The cost of the loss; a smaller one regularises more.
    class_weight : dict or "balanced", optional
        A factor on C for each class, as in scikit-learn's estimator of this name.
    fit_intercept, bounds, constraints, method, tol, max_iter, time_limit, warm_start, \
solver_options
        As in `QuantileRegressor`. With more than two classes, they apply to each problem.
    verbose : int, default 0
        Show live progress on standard error.
    dual, random_state, intercept_scaling, multi_class
        scikit-learn's parameters. They are accepted and have no effect; `multi_class` must be
        "ovr".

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
        "penalty": [StrOptions({"l1", "l2"})],
        "loss": [StrOptions({"hinge", "squared_hinge"})],
        "verbose": ["verbose"],
        "dual": ["boolean", StrOptions({"auto"})],
        "random_state": ["random_state"],
        "intercept_scaling": [Interval(Real, 0, None, closed="neither")],
        "multi_class": [StrOptions({"ovr"})],
        "C": [Interval(Real, 0, None, closed="neither")],
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "hinge",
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
        verbose: int = 0,
        dual: bool | str = "auto",
        random_state: Any = None,
        intercept_scaling: float = 1,
        multi_class: str = "ovr",
    ) -> None:
        self.penalty = penalty
        self.loss = loss
        self.verbose = verbose
        self.dual = dual
        self.random_state = random_state
        self.intercept_scaling = intercept_scaling
        self.multi_class = multi_class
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
        """Fit the model.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            It may be a Dask array or data frame.
        y : array of shape (n_samples,)
            The class labels.
        sample_weight : array of shape (n_samples,), optional
            Not negative. A whole number counts as that many copies of the row.

        Returns
        -------
        self
        """
        self._validate_params()
        data = training_data(self, X, y, sample_weight, classify=True)
        margin, setup = Margin(self.C, self.loss, self.penalty), self._setup(bool(self.verbose))
        fit = fit_svm(data, margin, self.class_weight, setup)
        self.classes_: Any = data.classes
        self.coef_, self.intercept_ = fit.coef, fit.intercept
        subjects = [f"The fit of class {label!r}" for label in shown(data.classes)]
        self._report(fit, subjects, is_listed=len(subjects) > 2)
        return self

    def decision_function(self, X: Any) -> Any:
        """The scores of each row.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            It may be a Dask array or data frame.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            Of two classes, a positive score picks ``classes_[1]``. Lazy, if X is.
        """
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        """The class of each row.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            It may be a Dask array or data frame.

        Returns
        -------
        ndarray of shape (n_samples,)
            A lazy Dask array, if X is lazy.
        """
        scores = self._scores(X)
        if is_dask(scores):
            classes = self.classes_
            return scores.map_blocks(_predicted, classes=classes, drop_axis=1, meta=classes[:0])
        return _predicted(scores, self.classes_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy on some rows.

        Parameters
        ----------
        X : array, data frame or sparse matrix of shape (n_samples, n_features)
            It may be a Dask array or data frame.
        y : array of shape (n_samples,)
        sample_weight : array of shape (n_samples,), optional

        Returns
        -------
        float
            The share of the weight that is classified rightly.
        """
        y, predicted, weights = self._gathered(X, y, sample_weight)
        return float(accuracy_score(y, predicted, sample_weight=weights))


def _predicted(scores: Any, classes: Any) -> Any:
    return classes[class_indices(scores)]
