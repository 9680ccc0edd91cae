"""From the chosen columns of a data file to a model that can be saved."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from subgrad.fitting.coefficients import CoefficientTable
from subgrad.fitting.features import feature_names
from subgrad.fitting.inference import Request, infer
from subgrad.fitting.linear import LinearFit, Setup
from subgrad.fitting.observations import Observations, observations
from subgrad.fitting.problems import Margin
from subgrad.fitting.quantiles import fit_quantiles
from subgrad.fitting.restrictions import Restrictions, restrictions
from subgrad.fitting.saved import SavedModel
from subgrad.fitting.scores import class_indices
from subgrad.fitting.svm import fit_svm
from subgrad.fitting.training_set import TrainingSet
from subgrad.io.columns import find_name
from subgrad.io.errors import DataError
from subgrad.model.deferred import is_dask

_EVERY_FEATURE = "*"


class Trained(NamedTuple):
    model: SavedModel
    fit: LinearFit
    data: Observations
    setup: Setup

    def inference(self, request: Request) -> CoefficientTable:
        model, setup = self.model, replace(self.setup, settles=False)
        alpha = model.parameters["alpha"]
        return infer(self.data, self.fit, model.quantiles, alpha, setup, model.features, request)


def train(
    kind: str,
    examples: TrainingSet,
    parameters: dict[str, Any],
    bounds: Sequence[tuple[str, float, float]],
    solve_options: Mapping[str, Any],
) -> Trained:
    """Fit a model of one of `saved.KINDS`; each of `bounds` is a name, a lower and an upper."""
    labels = examples.classes
    if labels is not None and len(labels) > 1 and is_dask(examples.y):
        labels = list(range(len(labels)))
    data = observations(examples.X, examples.y, examples.weights, labels)
    fit_intercept = parameters["fit_intercept"]
    is_unpenalised = kind != "svm" and parameters["alpha"] == 0
    limits = _limits(examples, bounds, needs_references=is_unpenalised and fit_intercept)
    setup = Setup(limits, fit_intercept, solve_options, settles=True)
    classes = examples.classes
    if classes is not None:
        fit = fit_svm(data, Margin(parameters["C"]), parameters["class_weight"], setup)
    else:
        quantiles = np.atleast_1d(parameters.get("quantile", 0.5)).tolist()
        fit = fit_quantiles(data, quantiles, parameters["alpha"], setup)
    reports = [{"status": str(r.status), "objective": r.fun, "gap": r.gap} for r in fit.results]
    model = SavedModel(
        kind,
        examples.target,
        parameters,
        examples.columns,
        classes,
        fit.coef,
        fit.intercept,
        reports,
    )
    return Trained(model, fit, data, setup)


def training_score(model: SavedModel, examples: TrainingSet) -> tuple[np.ndarray, np.ndarray]:
    """Each fit's mean absolute error or the accuracy on the rows fitted; each feature's size."""

    is_lazy = is_dask(examples.X)

    def summary(X: Any, y: Any) -> tuple[Any, Any]:
        scores, classes = X @ model.coef.T + model.intercept, model.classes
        sizes = np.maximum(*(abs(_dense(each(axis=0))) for each in (X.min, X.max)))
        if classes is None:
            return abs(y[:, None] - scores).sum(axis=0), sizes
        labels = np.arange(len(classes)) if is_lazy else np.array(classes, object)
        return np.array([(y == labels[class_indices(scores)]).sum()]), sizes

    if is_lazy:
        import dask

        X, y = (each.to_delayed(optimize_graph=False).ravel() for each in (examples.X, examples.y))
        parts = dask.compute(*map(dask.delayed(summary), X, y), optimize_graph=False)
    else:
        parts = [summary(examples.X, examples.y)]
    totals, sizes = zip(*parts, strict=True)
    return np.sum(totals, axis=0) / len(examples.y), np.max(sizes, axis=0)


def _dense(vector: Any) -> np.ndarray:
    return vector.toarray().ravel() if sparse.issparse(vector) else vector


def _limits(
    examples: TrainingSet, bounds: Sequence[tuple[str, float, float]], needs_references: bool
) -> Restrictions:
    names = feature_names(examples.columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"{repeated[0]!r} names both a column and an indicator. Rename the column.")
    positions = {name: position for position, name in enumerate(names)}
    encoded = {
        column.name: [positions[name] for name in feature_names([column])]
        for column in examples.columns
        if column.levels
    }
    lower, upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
    groups = {**encoded, _EVERY_FEATURE: list(range(len(names)))}
    for name, low, high in bounds:
        known = [*names, *groups]
        position = find_name(name, known, "The model")
        where = [position] if position < len(names) else groups[known[position]]
        lower[where], upper[where] = np.maximum(lower[where], low), np.minimum(upper[where], high)
    if needs_references:
        # A full set of indicators adds up to the intercept. Holding the first at 0 makes the
        # others unique, and costs nothing unless some of them are bounded.
        for where in encoded.values():
            if np.isinf(lower[where]).all() and np.isinf(upper[where]).all():
                lower[where[0]] = upper[where[0]] = 0.0
    return restrictions((lower, upper), None, len(names), names)
